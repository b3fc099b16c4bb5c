//! Stations that share a gateway, move, or fall silent.

use std::time::Duration;

use melrelay::{Forward, Relay, RelayBuilder, Request};
use tower::{Service, layer::layer_fn, service_fn};

use crate::support::{Peer, Port, READ, hex, route_file, soon, start};

const WRITTEN: &str = "D000 00FFFF0300 0200 0000";

fn one_station(plc: &Port, keys: &str) -> String {
    format!(
        "[[listen]]\nprotocol = 'mc'\nbind = '127.0.0.1:0'\nlocal = '1/1'\n[[station]]\nid = '1/1'\naddress = '{}'\n{keys}",
        plc.address()
    )
}

/// 3E binary: writes one word to D1.
fn write(value: u8) -> Vec<u8> {
    hex(&format!("5000 00FFFF0300 0E00 0000 0114 0000 010000A8 0100 {value:02X}00"))
}

/// Two writes are queued at the old address when a reload moves the station, and a third follows.
/// `let_go` is called once the third has had its chance to overtake them.
async fn moving_keeps_the_order(builder: RelayBuilder, let_go: impl FnOnce()) {
    let (old_port, new_port) = (Port::open().await, Port::open().await);
    let mut relay = builder.start(&route_file(&one_station(&old_port, "timeout = '60s'"))).await.unwrap();
    let mut client = Peer::connect(relay.addresses()[0]).await;
    client.send(&[write(1), write(2), hex(READ)].concat()).await;
    let mut old = old_port.accept().await;
    assert_eq!(old.mc_frame().await[21], 1);

    relay.reload(&route_file(&one_station(&new_port, "timeout = '60s'"))).await.unwrap();
    client.send(&write(3)).await;
    let early = tokio::time::timeout(Duration::from_millis(200), new_port.accept()).await;
    assert!(early.is_err(), "the third write was about to overtake the second");

    let_go();
    old.send(&hex(WRITTEN)).await;
    assert_eq!(old.mc_frame().await[21], 2);
    old.send(&hex(WRITTEN)).await;
    assert_eq!(new_port.accept().await.mc_frame().await[21], 3);
}

/// A layer that passes writes on, and gives each read to `keep` in place of the station.
fn keeping_reads(keep: impl Fn(Request) + Clone + Send + Sync + 'static) -> RelayBuilder {
    Relay::builder().layer(layer_fn(move |inner: Forward| {
        let keep = keep.clone();
        service_fn(move |request: Request| {
            if request.changes_state() {
                return inner.clone().call(request);
            }
            keep(request);
            Box::pin(std::future::pending())
        })
    }))
}

#[tokio::test]
async fn a_station_that_a_reload_moves_is_dialled_only_after_its_old_requests_have_run() {
    moving_keeps_the_order(keeping_reads(drop), || ()).await;
}

/// A request holds the route file that it arrived under, as one on another thread may at a reload.
#[tokio::test]
async fn a_moved_station_keeps_its_order_while_the_old_route_file_is_still_in_use() {
    let (keep, kept) = std::sync::mpsc::channel();
    let builder = keeping_reads(move |request| keep.send(request).unwrap());
    moving_keeps_the_order(builder, || drop(kept.try_recv().unwrap())).await;
}

#[tokio::test]
async fn units_that_share_a_connection_reach_a_gateway_that_takes_one_peer() {
    let gateway = Port::open().await;
    let station = |unit| {
        let address = gateway.address();
        format!(
            "[[station]]\nid = '1/{unit}'\nprotocol = 'modbus'\naddress = '{address}'\nunit = {unit}\nshare_connection = true\n"
        )
    };
    let listener = "[[listen]]\nprotocol = 'modbus'\nbind = '127.0.0.1:0'\nunits = { 11 = '1/1', 12 = '1/2' }\n";
    let relay = start(&format!("{listener}{}{}", station(1), station(2))).await;
    let mut client = Peer::connect(relay.addresses()[0]).await;
    client.send(&hex("0001 0000 0006 0B 03 0000 0001  0002 0000 0006 0C 03 0000 0001")).await;

    let mut connection = gateway.accept().await;
    for unit in [1, 2] {
        let request = connection.modbus_frame().await;
        assert_eq!(request[6], unit);
        connection.send(&[&request[..4], &[0, 5, unit, 3, 2, 0, unit]].concat()).await;
        assert_eq!(client.modbus_frame().await, [0, unit, 0, 0, 0, 5, 10 + unit, 3, 2, 0, unit]);
    }
}

#[tokio::test]
async fn a_plc_that_has_answered_is_not_suspected_of_being_set_to_the_other_code() {
    let port = Port::open().await;
    let client = melrelay::Client::builder(port.address()).timeout(Duration::from_secs(1)).build();
    let answer_once = async {
        let mut plc = port.accept().await;
        assert_eq!(plc.mc_frame().await[11..], hex(READ)[11..]);
        plc.send(&hex("D000 00FFFF0300 0400 0000 3412")).await;
        plc
    };
    let (first, _silent_plc) = tokio::join!(client.read("D100", 1), answer_once);
    assert_eq!(first.unwrap(), [0x1234]);

    let message = client.read("D100", 1).await.unwrap_err().to_string();
    assert!(message.contains("has answered before") && !message.contains("ASCII"), "{message}");
}

#[tokio::test]
async fn a_relay_that_stops_tells_its_udp_peers_that_their_sessions_are_over() {
    let relay = start("[[listen]]\nprotocol = 'relay'\ntransport = 'udp'\nbind = '127.0.0.1:0'").await;
    let peer = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut hello = hex("4D52 01 01 001A 0000000000000007 0000000000000001");
    hello.extend(crc32fast::hash(&hello).to_be_bytes());
    peer.send_to(&hello, relay.addresses()[0]).await.unwrap();
    let (mut welcome, mut reset) = ([0; 64], [0; 64]);
    soon(peer.recv(&mut welcome)).await.unwrap();

    relay.stop().await;
    soon(peer.recv(&mut reset)).await.unwrap();
    assert_eq!((welcome[3], reset[3], &reset[6..14]), (2, 5, &welcome[6..14]));
}
