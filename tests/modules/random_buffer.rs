//! The random access buffer (QE71 manual chapter 8).

use melrelay::Relay;

use crate::{
    becomes, connect, datagrams_to, exchange, plc, receive,
    support::{Peer, hex, route_file, start},
};

const WRITE: &str = "62 00 64 00 02 00 34 12 78 56";
const READ: &str = "61 00 64 00 02 00";

/// A TCP listener with `keys`, and a UDP one.
fn file(keys: &str) -> String {
    let listener = r#"protocol = "mc", bind = "127.0.0.1:0""#;
    format!(r#"listen = [{{ {listener}, {keys} }}, {{ {listener}, transport = "udp" }}]"#)
}

async fn relay() -> Relay {
    start(&file("")).await
}

#[tokio::test]
async fn all_clients_share_it_in_either_code_and_it_starts_as_zeros() {
    let relay = relay().await;
    let (mut binary, mut ascii) = (connect(&relay).await, connect(&relay).await);
    exchange(&mut binary, &hex(READ), &hex("E1 00 00 00 00 00")).await;
    exchange(&mut binary, &hex(WRITE), &hex("E2 00")).await;
    exchange(&mut ascii, b"610000640002", b"E10012345678").await;
    exchange(&mut ascii, b"620000650001ABCD", b"E200").await;

    let udp = datagrams_to(relay.addresses()[1]).await;
    udp.send(&hex(READ)).await.unwrap();
    assert_eq!(receive(&udp).await.0, hex("E1 00 34 12 CD AB"));
    udp.send(&hex("62 00 64 00 02 00 34 12")).await.unwrap();
    assert_eq!(receive(&udp).await.0, hex("E2 52"));
}

#[tokio::test]
async fn the_largest_frames_reach_its_last_word() {
    let relay = relay().await;
    let mut client = connect(&relay).await;
    let words = "34 12".repeat(1017);
    exchange(&mut client, &hex(&format!("62 00 07 14 F9 03 {words}")), &hex("E2 00")).await;
    exchange(&mut client, &hex("61 00 07 14 F9 03"), &hex(&format!("E1 00 {words}"))).await;
    exchange(&mut client, b"6100160401FC", format!("E100{}", "1234".repeat(508)).as_bytes()).await;
}

#[tokio::test]
async fn a_bad_frame_gets_the_manuals_end_code_and_changes_nothing() {
    let relay = relay().await;
    let mut client = connect(&relay).await;
    for (request, reply) in [
        ("61 00 00 18 01 00", "E1 51"),
        ("62 00 00 18 01 00 01 00", "E2 51"),
        ("61 00 FF 17 02 00", "E1 52"),
        ("62 00 FF 17 02 00 01 00 02 00", "E2 52"),
        ("61 00 00 00 00 00", "E1 52"),
        ("62 00 00 00 00 00", "E2 52"),
        ("61 00 00 00 FA 03", "E1 52"),
    ] {
        exchange(&mut client, &hex(request), &hex(reply)).await;
    }
    exchange(&mut client, b"6100000001FD", b"E152").await;
    exchange(&mut client, b"620017FE00020001000G", b"E254").await;
    exchange(&mut client, &hex("61 00 FE 17 02 00"), &hex("E1 00 00 00 00 00")).await;
}

#[tokio::test]
async fn a_frame_whose_end_cannot_be_found_is_answered_and_ends_the_connection() {
    let relay = relay().await;
    let cases: [(&[u8], &[u8]); 4] = [
        (&hex("62 00 00 00 FA 03"), &hex("E2 52")),
        (&hex("61 01 00 00 01 00"), &hex("E1 50")),
        (b"650000000001", b"E550"),
        (b"620000000G01", b"E254"),
    ];
    for (request, reply) in cases {
        let mut client = connect(&relay).await;
        client.send(request).await;
        assert_eq!(client.rest().await, reply);
    }
}

#[tokio::test]
async fn frames_may_come_in_pieces_or_together() {
    let relay = relay().await;
    let mut client = connect(&relay).await;
    for byte in [hex(WRITE), b"610000650001".to_vec()].concat() {
        client.send(&[byte]).await;
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    assert_eq!(client.take(10).await, b"\xE2\x00E1005678");
    let together = hex(&format!("{READ} 62 00 64 00 01 00 01 00 {READ}"));
    exchange(&mut client, &together, &hex("E1 00 34 12 78 56  E2 00  E1 00 01 00 78 56")).await;
}

#[tokio::test]
async fn the_listeners_rules_apply() {
    for (keys, write, read) in [
        (r#"access = "read""#, "E2 55", "E1 00 00 00 00 00"),
        (r#"writable = ["D100-D199"]"#, "E2 55", "E1 00 00 00 00 00"),
        (r#"writable = ["buffer:100"]"#, "E2 55", "E1 00 00 00 00 00"),
        (r#"writable = ["buffer:100-101"]"#, "E2 00", "E1 00 34 12 78 56"),
        (r#"password = "ABCD""#, "E2 55", "E1 55"),
    ] {
        let relay = start(&file(keys)).await;
        exchange(&mut connect(&relay).await, &hex(&format!("{WRITE} {READ}")), &hex(&format!("{write} {read}"))).await;
    }
}

#[tokio::test]
async fn it_outlasts_a_reload() {
    let mut relay = relay().await;
    exchange(&mut connect(&relay).await, &hex(WRITE), &hex("E2 00")).await;
    relay.reload(&route_file(&file("rate = 1000"))).await.unwrap();
    exchange(&mut connect(&relay).await, &hex(READ), &hex("E1 00 34 12 78 56")).await;
}

#[tokio::test]
async fn a_copy_job_reaches_it_by_the_relays_own_station_number() {
    let relay = start(&format!(
        r#"{}
        network = [{{ number = 1, station = 100 }}]
        station = [{{ id = "1/1", protocol = "sim" }}]
        copy = [{{ from = "1/100:buffer:100", to = "1/1:D0", count = 2, every = "5ms" }}]"#,
        file(r#"local = "1/1""#)
    ))
    .await;
    exchange(&mut Peer::connect(relay.addresses()[0]).await, &hex(WRITE), &hex("E2 00")).await;
    becomes(&plc(&relay, "1/1"), "D0", &[0x1234, 0x5678]).await;
}
