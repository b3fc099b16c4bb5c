//! What one client may take of the relay (`docs/limits.md`).

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use melrelay::{Relay, Request};
use tokio::{io::AsyncWriteExt, net::TcpSocket, time::Instant};
use tower::util::MapRequestLayer;

use crate::{
    rig::*,
    support::{Peer, Port, hex, route_file, soon, start},
};

fn writes(values: impl Iterator<Item = u8>) -> Vec<u8> {
    values.flat_map(|value| mc4e(value, 1, &write_d100(value))).collect()
}

/// A relay, and the number of requests that it has begun.
async fn counting(text: &str) -> (Relay, Arc<AtomicUsize>) {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    let layer = MapRequestLayer::new(move |request: Request| {
        counted.fetch_add(1, SeqCst);
        request
    });
    (Relay::builder().layer(layer).start(&route_file(text)).await.unwrap(), count)
}

#[tokio::test]
async fn a_station_serves_its_clients_in_turn() {
    let (relay, port) = relay_to_port("", "").await;
    let (mut greedy, mut modest) = (Peer::of(&relay).await, Peer::of(&relay).await);
    greedy.send(&writes(1..=50)).await;
    greedy.settle().await;
    let mut plc = port.accept().await;
    assert_eq!(plc.next_value().await, 1);
    modest.send(&writes(101..=102)).await;
    modest.settle().await;
    plc.send(&hex(WRITTEN)).await;
    for value in [2, 101, 3, 102, 4, 5] {
        assert_eq!(plc.confirm().await, value);
    }
}

#[tokio::test]
async fn in_a_full_queue_the_greedy_client_gives_way() {
    let (relay, port) = relay_to_port("", "queue = 3").await;
    let (mut greedy, mut modest) = (Peer::of(&relay).await, Peer::of(&relay).await);
    greedy.send(&writes(1..=1)).await;
    let mut plc = port.accept().await;
    assert_eq!(plc.next_value().await, 1);
    let refusal = |reply: Vec<u8>| (reply[2], end_code(&reply));
    assert_eq!(refusal(greedy.ask_mc(&writes(2..=5)).await), (5, BUSY));
    modest.send(&writes(101..=101)).await;
    assert_eq!(refusal(greedy.mc_frame().await), (4, BUSY));
    plc.send(&hex(WRITTEN)).await;
    for value in [2, 101, 3] {
        assert_eq!(plc.confirm().await, value);
    }
}

#[tokio::test]
async fn a_silent_station_holds_up_no_other_even_over_one_relay_link() {
    let port = Port::open().await;
    let far = start(&(listener("relay", "") + &station(port.address(), "") + &SIMULATOR.replace("1/1", "1/2"))).await;
    let hop = station(far.addresses()[0], "protocol = 'relay'");
    let near = start(&(listener("mc", "") + &hop + &hop.replace("1/1", "1/2"))).await;
    let mut client = Peer::of(&near).await;
    client.send(&writes(1..=200)).await;
    let reply = client.ask_mc(&mc4e(201, 2, READ_D100)).await;
    assert_eq!((reply[2], end_code(&reply)), (201, DONE));
}

#[tokio::test]
async fn a_client_with_256_requests_in_flight_is_not_read_until_one_is_answered() {
    let port = Port::open().await;
    let (relay, begun) = counting(&(listener("mc", "") + &station(port.address(), ""))).await;
    let mut client = Peer::of(&relay).await;
    client.send(&mc(&write_d100(1)).repeat(300)).await;
    let mut plc = port.accept().await;
    plc.next_value().await;
    assert_eq!(begun.load(SeqCst), 256);
    plc.send(&hex(WRITTEN)).await;
    for _ in 1..300 {
        plc.confirm().await;
    }
    assert_eq!(client.take(300 * 11).await, hex(WRITTEN).repeat(300));
}

#[tokio::test]
async fn rate_holds_each_client_to_its_own_share() {
    let relay = start(&(listener("mc", "rate = 5") + SIMULATOR)).await;
    let mut client = Peer::of(&relay).await;
    for _ in 0..2 {
        client.send(&mc(READ_D100).repeat(7)).await;
        for code in [DONE, DONE, DONE, DONE, DONE, BUSY, BUSY] {
            assert_eq!(client.next_code().await, code);
        }
        assert_eq!(Peer::of(&relay).await.outcome(READ_D100).await, DONE);
        skip(1).await;
    }
}

#[tokio::test]
async fn a_client_that_is_refused_as_busy_goes_unread_for_a_while() {
    let relay = start(&(listener("mc", "rate = 1") + SIMULATOR)).await;
    let (mut client, began) = (Peer::of(&relay).await, Instant::now());
    client.send(&mc(READ_D100).repeat(21)).await;
    client.take(13 + 20 * 20).await;
    client.outcome(READ_D100).await;
    assert!(began.elapsed() >= Duration::from_millis(20 * 10));
}

#[tokio::test]
async fn a_client_beyond_max_clients_is_turned_away_until_another_leaves() {
    let relay = start(&(listener("mc", "max_clients = 2") + SIMULATOR)).await;
    let (mut first, mut second) = (Peer::of(&relay).await, Peer::of(&relay).await);
    assert_eq!(Peer::of(&relay).await.rest().await, b"");
    assert_eq!(second.outcome(READ_D100).await, DONE);
    first.0.shutdown().await.unwrap();
    first.rest().await;
    assert_eq!(Peer::of(&relay).await.outcome(READ_D100).await, DONE);
}

#[tokio::test]
async fn a_frame_above_the_limit_is_refused_at_its_header() {
    let relay = start(&(listener("mc", "") + &listener("modbus", "") + SIMULATOR)).await;
    let mut client = Peer::of(&relay).await;
    assert_eq!(end_code(&client.ask_mc(&hex("50 00 00 FF FF 03 00 03 40")).await), 0xC061);
    assert_eq!(client.rest().await, b"");
    let mut modbus = Peer::connect(relay.addresses()[1]).await;
    modbus.send(&hex("00 01 00 00 00 FF")).await;
    assert_eq!(modbus.rest().await, b"");
}

#[tokio::test]
async fn a_frame_must_be_finished_in_ten_seconds_but_an_idle_client_may_stay() {
    let relay = start(&(listener("mc", "") + SIMULATOR)).await;
    let (mut idle, mut slow, frame) = (Peer::of(&relay).await, Peer::of(&relay).await, mc(READ_D100));
    // Each reply shows that the relay has read the part behind its request.
    slow.ask_mc(&[&frame[..], &frame[..5]].concat()).await;
    skip(5).await;
    assert_eq!(end_code(&slow.ask_mc(&[&frame[5..], &frame[..5]].concat()).await), DONE);
    // A byte now and then buys no more time.
    for byte in &frame[5..20] {
        skip(3).await;
        let _ = slow.0.write_all(&[*byte]).await;
        assert_eq!(idle.outcome(READ_D100).await, DONE);
    }
    let _ = slow.0.write_all(&frame[20..]).await;
    assert_eq!(slow.rest().await, b"");
    skip(24 * 3600).await;
    assert_eq!(idle.outcome(READ_D100).await, DONE);
}

#[tokio::test]
async fn a_client_that_never_reads_is_not_read_either_and_is_disconnected() {
    let (relay, begun) = counting(&(listener("mc", "") + SIMULATOR)).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut deaf = socket.connect(relay.addresses()[0]).await.unwrap();
    let reads_of_960_words = mc("01 04 00 00 00 00 00 A8 C0 03").repeat(100);
    let flood = tokio::spawn(async move { while deaf.write_all(&reads_of_960_words).await.is_ok() {} });
    let (mut other, mut served) = (Peer::of(&relay).await, 0);
    while !flood.is_finished() {
        assert_eq!(other.outcome(READ_D100).await, DONE);
        served += 1;
        // 200 replies are 384 KB, which is more than the relay's and the kernel's buffers hold.
        assert!(begun.load(SeqCst) - served < 200 && served < 1000);
        skip(10).await;
    }
}

#[tokio::test]
async fn a_half_closed_client_gets_all_its_replies() {
    let (relay, port) = relay_to_port("", "").await;
    let mut client = Peer::of(&relay).await;
    client.send(&[mc(&write_d100(1)), mc(&write_d100(2))].concat()).await;
    client.0.shutdown().await.unwrap();
    let mut plc = port.accept().await;
    assert_eq!([plc.confirm().await, plc.confirm().await], [1, 2]);
    assert_eq!(client.rest().await, hex(WRITTEN).repeat(2));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn keep_alive_watches_clients_and_plcs() {
    let (relay, port) = relay_to_port("", "").await;
    let mut client = Peer::of(&relay).await;
    client.send(&mc(&write_d100(1))).await;
    let _plc = port.accept().await;
    for peer in [client.0.local_addr().unwrap(), port.address()] {
        // In this table the third column is the peer, and timer 02 is keep-alive's.
        let is_watched = |line: &str| {
            let columns: Vec<_> = line.split_whitespace().collect();
            columns[2].ends_with(&format!(":{:04X}", peer.port())) && columns[5].starts_with("02:")
        };
        soon(async {
            while !std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_watched) {
                tokio::task::yield_now().await;
            }
        })
        .await;
    }
}
