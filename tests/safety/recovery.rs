//! Deadlines, lost connections and panics, one at a time.

use std::future::pending;

use futures_util::{FutureExt, future::select_all};
use melrelay::{Relay, Request};
use tokio::io::AsyncWriteExt;
use tower::util::MapRequestLayer;

use crate::{
    rig::*,
    support::{Peer, hex, route_file, soon},
};

/// Two replies to a read of one word.
const STALE: &str = "D0 00 00 FF FF 03 00 04 00 00 00 11 11";
const FRESH: &str = "D0 00 00 FF FF 03 00 04 00 00 00 22 22";

#[tokio::test]
async fn a_late_reply_is_never_given_to_the_next_client() {
    let (relay, port) = relay_to_port("", "").await;
    let (mut hasty, mut next) = (Peer::of(&relay).await, Peer::of(&relay).await);
    hasty.send(&timed(240, READ_D100)).await;
    let mut plc = port.accept().await;
    plc.mc_frame().await;
    skip(60).await;
    assert_eq!(hasty.next_code().await, TIMED_OUT);
    next.send(&mc(READ_D100)).await;
    next.settle().await;
    plc.ask_mc(&hex(STALE)).await;
    plc.send(&hex(FRESH)).await;
    assert_eq!(next.mc_frame().await, hex(FRESH));
}

#[tokio::test]
async fn a_write_that_expires_in_the_queue_is_never_sent() {
    let (relay, port) = relay_to_port("", "").await;
    let (mut first, mut hasty) = (Peer::of(&relay).await, Peer::of(&relay).await);
    first.send(&mc(&write_d100(1))).await;
    let mut plc = port.accept().await;
    plc.next_value().await;
    assert_eq!(end_code(&hasty.ask_mc(&timed(1, &write_d100(2))).await), TIMED_OUT);
    hasty.send(&mc(&write_d100(3))).await;
    plc.send(&hex(WRITTEN)).await;
    assert_eq!(plc.confirm().await, 3);
}

#[tokio::test]
async fn a_write_is_neither_resent_nor_confirmed_when_the_plc_hangs_up_or_stays_silent() {
    for code in [LINK_FAILED, TIMED_OUT] {
        let (relay, port) = relay_to_port("", "").await;
        let mut client = Peer::of(&relay).await;
        client.send(&mc(&write_d100(1))).await;
        let mut plc = port.accept().await;
        assert_eq!(plc.next_value().await, 1);
        if code == TIMED_OUT {
            skip(600).await;
            assert_eq!(plc.rest().await, b"");
        }
        drop(plc);
        assert_eq!(client.next_code().await, code);
        client.send(&mc(&write_d100(2))).await;
        assert_eq!(port.accept().await.confirm().await, 2);
    }
}

/// Closes a connection as a PLC does that finds it idle, and returns once the relay has noticed.
async fn close_idle(mut plc: Peer) {
    plc.0.shutdown().await.unwrap();
    assert_eq!(plc.rest().await, b"");
}

#[tokio::test]
async fn a_spare_connection_that_the_plc_closes_costs_no_request() {
    let (relay, port) = relay_to_port("", "connections = 2").await;
    let mut client = Peer::of(&relay).await;
    for value in 1..=8 {
        // Long enough for both lanes to be waiting for work.
        skip(1).await;
        client.send(&mc(&write_d100(value))).await;
        let mut open = Vec::new();
        let mut first_byte = [0];
        let code = loop {
            let asked = async {
                let readable = open.iter().map(|plc: &Peer| Box::pin(async { plc.0.peek(&mut [0]).await }));
                if open.is_empty() { pending().await } else { select_all(readable).await.1 }
            };
            tokio::select! {
                biased;
                plc = port.accept() => open.push(plc),
                index = asked => assert_eq!(open[index].confirm().await, value),
                _ = client.0.peek(&mut first_byte) => break client.next_code().await,
            }
        };
        assert_eq!(code, DONE, "write {value}");
        for plc in open {
            close_idle(plc).await;
        }
    }
}

#[tokio::test]
async fn a_connection_that_was_never_used_is_no_reason_to_go_to_the_standby() {
    let standby = Recorder::start().await;
    let (relay, port) = relay_to_port("", &format!("standby = '{}'\nconnect_delay = '1s'", standby.address)).await;
    let mut client = Peer::of(&relay).await;
    client.send(&timed(1, &write_d100(1))).await;
    let unused = port.accept().await;
    assert_eq!(client.next_code().await, TIMED_OUT);

    close_idle(unused).await;
    client.send(&mc(&write_d100(2))).await;
    tokio::select! {
        mut plc = port.accept() => assert_eq!(plc.confirm().await, 2),
        _ = client.next_code() => panic!("the standby has answered {:?}", standby.take()),
    }
}

#[tokio::test]
async fn a_wrong_password_is_tried_too_slowly_to_lock_the_port_within_five_minutes() {
    let (relay, port) = relay_to_port("", "password = 'ABCD'").await;
    let (mut client, mut tries) = (Peer::of(&relay).await, 0);
    for _ in 0..150 {
        let plc = async {
            let mut plc = port.accept().await;
            plc.mc_frame().await;
            tries += 1;
            plc.send(&hex("D0 00 00 FF FF 03 00 02 00 10 C8")).await;
            pending().await
        };
        tokio::select! {
            code = client.outcome(READ_D100) => assert_eq!(code, 0xC201),
            () = plc => {}
        }
        skip(2).await;
    }
    assert!((5..10).contains(&tries), "{tries} tries");
}

async fn panicking_at_writes(text: &str) -> Relay {
    let layer = MapRequestLayer::new(|request: Request| {
        assert!(!request.changes_state(), "this panic is the test's own");
        request
    });
    Relay::builder().layer(layer).start(&route_file(text)).await.unwrap()
}

#[tokio::test]
async fn a_panic_in_one_clients_task_closes_only_that_client() {
    let relay = panicking_at_writes(&(listener("mc", "max_clients = 1") + SIMULATOR)).await;
    let mut client = Peer::of(&relay).await;
    client.send(&mc(&write_d100(1))).await;
    assert_eq!(client.rest().await, b"");
    assert_eq!(Peer::of(&relay).await.outcome(READ_D100).await, DONE);
    assert!(relay.broken().now_or_never().is_none());
}

#[tokio::test]
async fn a_panic_in_a_vital_task_breaks_the_relay() {
    let copy = "[[copy]]\nfrom = '1/1:D0'\nto = '1/1:D1'\ncount = 1\nevery = '1s'\n";
    let relay = panicking_at_writes(&(listener("mc", "") + SIMULATOR + copy)).await;
    soon(relay.broken()).await;
}
