//! Deadlines, lost connections, reloads and panics, one at a time.

use futures_util::FutureExt;
use melrelay::{Relay, Request};
use tower::util::MapRequestLayer;

use crate::{
    rig::*,
    support::{Peer, Port, hex, route_file, soon, start},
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

#[tokio::test]
async fn a_reload_that_changes_a_link_finishes_the_old_ones_requests_first() {
    let (mut relay, port) = relay_to_port("", "").await;
    let mut client = Peer::of(&relay).await;
    client.send(&[mc(&write_d100(1)), mc(&write_d100(2))].concat()).await;
    client.settle().await;
    let mut old = port.accept().await;
    relay.reload(&route_file(&(listener("mc", "") + &station(port.address(), "queue = 9")))).await.unwrap();
    client.send(&mc(&write_d100(3))).await;
    client.settle().await;
    assert_eq!([old.confirm().await, old.next_value().await], [1, 2]);
    assert!(port.0.accept().now_or_never().is_none(), "a PLC port takes one peer");
    old.send(&hex(WRITTEN)).await;
    assert_eq!(old.rest().await, b"");
    assert_eq!(port.accept().await.confirm().await, 3);
    assert_eq!(client.take(33).await, hex(WRITTEN).repeat(3));
}

#[tokio::test]
async fn a_reload_that_cannot_bind_changes_nothing() {
    let (mut relay, taken) = (start(&(listener("mc", "") + SIMULATOR)).await, Port::open().await);
    let addresses = relay.addresses();
    let clash = format!("[[listen]]\nprotocol = 'relay'\nbind = '{}'\n", taken.address());
    let error = relay.reload(&route_file(&(listener("mc", "access = 'read'") + &clash + SIMULATOR))).await.unwrap_err();
    assert!(error.to_string().contains("already in use"), "{error}");
    assert_eq!(relay.addresses(), addresses);
    assert_eq!(Peer::of(&relay).await.outcome(&write_d100(1)).await, DONE);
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
