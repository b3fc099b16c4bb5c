//! The seeded fault test (`docs/promises.md`). Many clients cross three relays while PLCs and links
//! misbehave and the relays reload and restart. What the clients saw is then held against what the
//! PLCs ran.
//!
//! `FAULTS_SEED` and `FAULTS_REQUESTS` choose another run. A seed fixes the dice but not the
//! scheduler, so a failure may take a few runs to show again.

mod client;
mod frames;
mod plant;
mod plc;
mod proxy;
mod verdict;
mod world;

use std::{sync::Arc, time::Duration};

use plant::Plant;
use tokio::{task::JoinSet, time::sleep};
use world::World;

const CLIENTS: usize = 40;
/// A relay reloads or restarts after this many requests.
const UPSET_EVERY: u32 = 1000;

fn setting(name: &str, default: u32) -> u32 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

async fn run(merges: bool) {
    let (seed, requests) = (setting("FAULTS_SEED", 1), setting("FAULTS_REQUESTS", 20_000));
    let world = Arc::new(World::new(seed, requests));
    let mut plant = Plant::start(&world, merges).await;
    let mut clients = JoinSet::new();
    for number in 0..CLIENTS {
        clients.spawn(client::run(number, plant.entrance(), world.clone(), world.rng()));
    }
    for upset in 1..requests / UPSET_EVERY {
        while world.issued() < upset * UPSET_EVERY && !world.is_over() {
            sleep(Duration::from_millis(5)).await;
        }
        if !world.is_over() {
            plant.upset(upset).await;
        }
    }
    let requests = clients.join_all().await.concat();
    plant.stop().await;
    verdict::judge(&world, requests);
    println!("seed {seed}, merge = {merges}\n{}", world.summary());
    verdict::check_coverage(&world, merges);
}

#[tokio::test]
async fn the_promises_hold_under_faults_with_reads_merged() {
    run(true).await;
}

#[tokio::test]
async fn the_promises_hold_under_faults_with_reads_unmerged() {
    run(false).await;
}
