//! Fixed buffer messages, with procedure (QE71 manual chapter 6) and without (chapter 7).

use std::time::Duration;

use melrelay::Relay;
use tokio::{io::AsyncReadExt, net::UdpSocket, time::timeout};

use crate::{
    LISTENER, assert_refused, becomes, connect, datagrams_to, exchange, plc, receive,
    support::{Peer, Port, hex, start},
};

const MESSAGE: &str = "60 00 02 00 34 12 78 56";
const SIMULATED: &str = r#"protocol = "sim""#;

/// Its second listener takes messages into D100-D102 of a station.
async fn receiver(listener: &str, station: &str) -> Relay {
    start(&format!(
        r#"listen = [{LISTENER}, {{ bind = "127.0.0.1:0", local = "1/1", fixed_buffer = "D100-D102", {listener} }}]
        station = [{{ id = "1/1", {station} }}]"#
    ))
    .await
}

/// It sends D100-D101 to a station whenever M0 comes on, which it does once here.
async fn sender(station: &str) -> Relay {
    let relay = start(&format!(
        r#"listen = [{LISTENER}]
        station = [{{ id = "1/1", protocol = "sim" }}, {{ id = "2/1", {station} }}]
        copy = [{{ from = "1/1:D100", to = "2/1", count = 2, every = "5ms", when = "1/1:M0 = 1" }}]"#
    ))
    .await;
    plc(&relay, "1/1").write("D100", &[0x1234, 0x5678]).await.unwrap();
    plc(&relay, "1/1").write("M0", &[1]).await.unwrap();
    relay
}

#[tokio::test]
async fn a_message_is_written_to_the_start_of_the_range() {
    let relay = receiver(r#"protocol = "mc""#, SIMULATED).await;
    let (mut client, plc) = (Peer::connect(relay.addresses()[1]).await, plc(&relay, "1/1"));
    plc.write("D100", &[9; 4]).await.unwrap();
    exchange(&mut client, &hex(MESSAGE), &hex("E0 00")).await;
    assert_eq!(plc.read("D100", 4).await.unwrap(), [0x1234, 0x5678, 9, 9]);
    exchange(&mut client, b"6000000300010002ABCD", b"E000").await;
    assert_eq!(plc.read("D100", 4).await.unwrap(), [1, 2, 0xABCD, 9]);
}

#[tokio::test]
async fn a_message_is_acknowledged_only_once_the_plc_has_it() {
    let port = Port::open().await;
    let relay = receiver(r#"protocol = "mc""#, &format!(r#"address = "{}", timeout = "50s""#, port.address())).await;
    let mut client = Peer::connect(relay.addresses()[1]).await;
    client.send(&hex(MESSAGE)).await;
    let mut plc = port.accept().await;
    assert_eq!(plc.mc_frame().await[11..], hex("01 14 00 00 64 00 00 A8 02 00 34 12 78 56"));
    assert!(timeout(Duration::from_millis(100), client.0.read_u8()).await.is_err());
    plc.send(&hex("D0 00 00 FF FF 03 00 02 00 00 00")).await;
    assert_eq!(client.take(2).await, hex("E0 00"));

    client.send(&hex(MESSAGE)).await;
    plc.mc_frame().await;
    plc.send(&hex("D0 00 00 FF FF 03 00 0B 00 31 40 00 FF FF 03 00 01 14 00 00")).await;
    assert_eq!(client.take(2).await, hex("E0 58"));

    client.send(&hex(MESSAGE)).await;
    plc.mc_frame().await;
    drop(plc);
    client.send(&hex("60 00 00 00")).await;
    assert_eq!(client.take(4).await, hex("E0 5B  E0 52"));
}

#[tokio::test]
async fn a_message_that_is_refused_writes_nothing() {
    let relay = receiver(r#"protocol = "mc", writable = ["D100"]"#, SIMULATED).await;
    let mut client = Peer::connect(relay.addresses()[1]).await;
    exchange(&mut client, &hex("60 00 04 00 01 00 02 00 03 00 04 00"), &hex("E0 52")).await;
    exchange(&mut client, b"6000000112G4", b"E054").await;
    exchange(&mut client, &hex(MESSAGE), &hex("E0 55")).await;
    // This listener has no `fixed_buffer`.
    exchange(&mut connect(&relay).await, &hex(MESSAGE), &hex("E0 50")).await;
    client.send(&hex("60 00 FA 03")).await;
    assert_eq!(client.rest().await, hex("E0 52"));
    assert_eq!(plc(&relay, "1/1").read("D100", 4).await.unwrap(), [0; 4]);
}

#[tokio::test]
async fn a_raw_stream_is_cut_into_messages_and_never_answered() {
    for (keys, bytes, words) in [
        ("", "01 00 02 00 03 00  04 00 05 00 06 00  07", [4, 5, 6]),
        ("message_size = 3", "01 02 03  04 05 06  07", [0x0504, 6, 0]),
    ] {
        let relay = receiver(&format!(r#"protocol = "raw", {keys}"#), SIMULATED).await;
        let mut client = Peer::connect(relay.addresses()[1]).await;
        client.send(&hex(bytes)).await;
        tokio::io::AsyncWriteExt::shutdown(&mut client.0).await.unwrap();
        assert_eq!(client.rest().await, b"");
        assert_eq!(plc(&relay, "1/1").read("D100", 3).await.unwrap(), words, "{keys}");
    }
}

#[tokio::test]
async fn a_raw_datagram_is_one_message_and_one_too_long_is_dropped() {
    let relay = receiver(r#"protocol = "raw", transport = "udp""#, SIMULATED).await;
    let socket = datagrams_to(relay.addresses()[1]).await;
    socket.send(&[0xFF; 7]).await.unwrap();
    socket.send(b"ABC").await.unwrap();
    becomes(&plc(&relay, "1/1"), "D100", &[0x4241, 0x0043, 0, 0]).await;
}

#[tokio::test]
async fn a_copy_job_sends_one_message_for_each_edge_in_each_form() {
    let forms: [(&str, &[u8], &[u8]); 4] = [
        (r#"protocol = "fixed""#, &hex(MESSAGE), &hex("E0 00")),
        // A message that is refused is not sent again.
        (r#"protocol = "fixed""#, &hex(MESSAGE), &hex("E0 52")),
        (r#"protocol = "fixed", code = "ascii""#, b"6000000212345678", b"E000"),
        (r#"protocol = "raw""#, &hex("34 12 78 56"), b"ignored"),
    ];
    for (keys, message, answer) in forms {
        let port = Port::open().await;
        let relay = sender(&format!(r#"{keys}, address = "{}""#, port.address())).await;
        let mut module = port.accept().await;
        assert_eq!(module.take(message.len()).await, message, "{keys}");
        module.send(answer).await;
        assert!(timeout(Duration::from_millis(100), module.0.read_u8()).await.is_err(), "{keys}: it sent more");
        assert_eq!(tokio::join!(relay.stop(), async move { module.rest().await }).1, b"", "{keys}");
    }
}

#[tokio::test]
async fn a_message_over_udp_is_one_datagram() {
    for (protocol, message) in [("fixed", MESSAGE), ("raw", "34 12 78 56")] {
        let module = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = module.local_addr().unwrap();
        let _relay = sender(&format!(r#"protocol = "{protocol}", transport = "udp", address = "{address}""#)).await;
        assert_eq!(receive(&module).await.0, hex(message));
    }
}

#[tokio::test]
async fn a_station_that_takes_messages_has_no_devices() {
    let port = Port::open().await;
    let relay = receiver(r#"protocol = "mc""#, &format!(r#"protocol = "fixed", address = "{}""#, port.address())).await;
    assert_eq!(plc(&relay, "1/1").read("D0", 1).await.unwrap_err().code(), Some(0xC059));
    assert_eq!(plc(&relay, "1/1").write("D0", &[1]).await.unwrap_err().code(), Some(0xC059));
}

#[test]
fn listener_settings_that_cannot_work_are_refused() {
    for (keys, words) in [
        (r#"protocol = "raw""#, "has no `fixed_buffer`"),
        (r#"protocol = "modbus", fixed_buffer = "D0-D9""#, "only for `mc` and `raw`"),
        (r#"protocol = "mc", fixed_buffer = "M0-M15""#, "not a range of word devices"),
        (r#"protocol = "mc", fixed_buffer = "D0-D1023""#, "at most 1023 words"),
        (r#"protocol = "mc", fixed_buffer = "D0-D9", message_size = 2"#, "only for a `raw` listener"),
        (r#"protocol = "raw", fixed_buffer = "D0-D9", message_size = 21"#, "`message_size`"),
    ] {
        let listener = format!(r#"{{ bind = "127.0.0.1:0", local = "1/1", {keys} }}"#);
        assert_refused(&format!("listen = [{listener}]\nstation = [{{ id = \"1/1\", {SIMULATED} }}]"), words);
    }
}
