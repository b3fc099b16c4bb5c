//! What a capture holds. `tests/page/run` has tshark decode it.

use std::fs;

use tokio::io::AsyncWriteExt;

use crate::{
    HEAD, SIMULATED,
    process::{Running, melrelay},
    program::Program,
    support::{Peer, READ, hex},
};

const FLAGS: [&str; 2] = ["--capture", "plant.pcapng"];

async fn assert_captured(mut program: Program, bytes: &[u8]) {
    program.stop().await;
    let capture = fs::read(program.folder.path().join(FLAGS[1])).unwrap();
    assert_eq!(capture.windows(bytes.len()).filter(|window| *window == bytes).count(), 1);
}

#[tokio::test]
async fn a_frame_that_never_ends_is_captured() {
    let program = Program::run(&format!("{HEAD}{SIMULATED}"), &FLAGS).await;
    let (mut client, too_long) = (Peer::connect(program.listener("mc")).await, hex(&READ.replace("0C", "0D")));
    client.send(&too_long).await;
    client.0.shutdown().await.unwrap();
    client.rest().await;
    assert_captured(program, &too_long).await;
}

#[tokio::test]
async fn a_second_relay_leaves_the_first_ones_capture_alone() {
    let program = Program::run(&format!("{HEAD}{SIMULATED}"), &FLAGS).await;
    Peer::connect(program.listener("mc")).await.ask_mc(&hex(READ)).await;
    let second = Running::start(melrelay().args(["run", "plant.toml"]).args(FLAGS).current_dir(&program.folder));
    second.end().await.with(1).saying("another relay is capturing to it");
    assert_captured(program, &hex(READ)).await;
}
