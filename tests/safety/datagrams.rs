//! What UDP adds: ports that cannot be left, several addresses, and no connection to close.

use std::net::SocketAddr;

use melrelay::Relay;
use tokio::net::UdpSocket;

use crate::{
    rig::*,
    support::{Peer, hex, receive, route_file, start},
};

const VALUE: &str = "D0 00 00 FF FF 03 00 04 00 00 00 34 12";

async fn socket() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").await.unwrap()
}

/// A PLC that replies to one port of the relay, and that relay's file.
async fn fixed_port(keys: &str) -> (UdpSocket, String) {
    let (plc, source) = (socket().await, socket().await.local_addr().unwrap());
    plc.connect(source).await.unwrap();
    let keys = format!("transport = 'udp'\nsource = '{source}'\n{keys}\n");
    let file = listener("mc", "") + &station(plc.local_addr().unwrap(), &keys);
    (plc, file)
}

/// That relay, with a client's read in hand, once its first datagram has reached the PLC.
async fn awaiting_a_reply(keys: &str) -> (Relay, Peer, UdpSocket) {
    let (plc, file) = fixed_port(keys).await;
    let relay = start(&file).await;
    let mut client = Peer::of(&relay).await;
    client.send(&mc(READ_D100)).await;
    receive(&plc).await;
    (relay, client, plc)
}

#[tokio::test]
async fn a_stray_datagram_to_a_fixed_port_costs_no_request() {
    let (_relay, mut client, plc) = awaiting_a_reply("").await;
    for datagram in ["01 02 03", "D0 00 00", VALUE] {
        plc.send(&hex(datagram)).await.unwrap();
    }
    assert_eq!(client.mc_frame().await, hex(VALUE));
}

#[tokio::test]
async fn the_unlock_of_a_fixed_port_is_waited_out_like_any_request() {
    let (_relay, mut client, plc) = awaiting_a_reply("password = 'ABCD'").await;
    skip(6).await;
    assert_eq!(client.next_code().await, LINK_FAILED);

    skip(7).await;
    client.send(&mc(READ_D100)).await;
    receive(&plc).await;
    for datagram in ["01 02 03", WRITTEN] {
        plc.send(&hex(datagram)).await.unwrap();
    }
    assert_eq!(receive(&plc).await.0[11..], hex(READ_D100));
}

#[tokio::test]
async fn after_a_reply_that_does_not_fit_a_fixed_port_waits_out_the_one_that_may() {
    let (_relay, mut client, plc) = awaiting_a_reply("").await;
    plc.send(&hex(WRITTEN)).await.unwrap();
    assert_eq!(client.next_code().await, LINK_FAILED);
    skip(1100).await;
    assert_eq!(client.outcome(READ_D100).await, LINK_FAILED);
    skip(101).await;
    client.send(&mc(&write_d100(1))).await;
    assert_eq!(receive(&plc).await.0[11..], hex(&write_d100(1)));
}

#[tokio::test]
async fn a_new_link_on_a_fixed_port_does_not_repeat_the_old_ones_ids() {
    let (plc, file) = fixed_port("protocol = '4e'").await;
    let mut relay = start(&file).await;
    let (mut client, mut ids) = (Peer::of(&relay).await, Vec::new());
    for keys in ["", "queue = 9"] {
        relay.reload(&route_file(&(file.clone() + keys))).await.unwrap();
        client.send(&mc(READ_D100)).await;
        ids.push(receive(&plc).await.0[2..4].to_vec());
        skip(600).await;
        assert_eq!(client.next_code().await, TIMED_OUT);
    }
    assert_ne!(ids[0], ids[1]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_reply_leaves_from_the_address_that_its_request_came_to() {
    let listener = listener("mc", "transport = 'udp'\nallow = '127.0.0.0/8'").replace("127.0.0.1:0", "0.0.0.0:0");
    let (relay, client) = (start(&(listener + SIMULATOR)).await, socket().await);
    for last in [1, 50] {
        let dialled = SocketAddr::from(([127, 0, 0, last], relay.addresses()[0].port()));
        client.send_to(&mc(&write_d100(1)), dialled).await.unwrap();
        assert_eq!(receive(&client).await, (hex(WRITTEN), dialled));
    }
}

#[tokio::test]
async fn a_stopping_relay_still_hears_a_sender_that_waits_for_a_reply() {
    let ((relay, port), client) = (relay_to_port("transport = 'udp'", "").await, socket().await);
    client.connect(relay.addresses()[0]).await.unwrap();
    client.send(&mc4e(1, 1, &write_d100(1))).await.unwrap();
    let mut plc = port.accept().await;
    plc.next_value().await;
    let clients = async {
        client.send(&mc4e(2, 1, &write_d100(2))).await.unwrap();
        let refused = end_code(&receive(&client).await.0);
        plc.send(&hex(WRITTEN)).await;
        [refused, end_code(&receive(&client).await.0)]
    };
    assert_eq!(tokio::join!(biased; relay.stop(), clients).1, [BUSY, DONE]);
}
