use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use melrelay::{Client, Request, Simulator};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tower::util::MapRequestLayer;

use crate::{
    support::{Peer, Port, route_file},
    *,
};

/// Probes a TCP port that answers what `answer` has a reply for, and otherwise hangs up. Also
/// returns all that came, a connection an entry.
async fn probe(flags: &str, answer: impl Fn(&[u8]) -> Option<Vec<u8>>) -> (Ended, Vec<Vec<u8>>) {
    let (port, mut frames) = (Port::open().await, Vec::new());
    let serve = async {
        loop {
            let (mut peer, mut buffer) = (port.accept().await, [0; 256]);
            while let Ok(size @ 1..) = peer.0.read(&mut buffer).await {
                frames.push(buffer[..size].to_vec());
                let Some(reply) = answer(&buffer[..size]) else { break };
                peer.send(&reply).await;
            }
        }
    };
    let line = format!("probe {} --transport tcp {flags}", port.address());
    let ended = tokio::select! { ended = run(&line) => ended, never = serve => never };
    (ended, frames)
}

#[tokio::test]
async fn the_entry_that_it_prints_reaches_the_plc() {
    let plc = Simulator::start("127.0.0.1:0".parse().unwrap()).await.unwrap();
    Client::builder(plc.address()).build().write("D7", &[77]).await.unwrap();
    let entry = run(&format!("probe {} --transport udp --timeout 1m", plc.address()))
        .await
        .with(0)
        .saying("transport = \"udp\"")
        .out;
    let relay = start(&format!("[[listen]]\nprotocol = 'mc'\nbind = '127.0.0.1:0'\nlocal = '1/1'\n{entry}")).await;
    assert_eq!(Client::builder(relay.addresses()[0]).build().read("D7", 1).await.unwrap(), [77]);
}

#[tokio::test]
async fn the_model_gives_the_cpu_key() {
    for (cpu, model) in [("iq-r", json!("R04CPU")), ("q", json!("Q02HCPU")), ("fx5", json!("FX5U-32MR/ES"))] {
        let relay = start(&format!(
            "listen = [{{ protocol = 'mc', bind = '127.0.0.1:0', local = '1/1' }}]
            station = [{{ id = '1/1', protocol = 'sim', cpu = '{cpu}' }}]"
        ))
        .await;
        let found = run(&format!("probe {} --json --timeout 1m", relay.addresses()[0])).await.with(0).json();
        assert_eq!((&found["cpu"], &found["model"], &found["has_4e"]), (&json!(cpu), &model, &json!(true)));
    }
}

#[tokio::test]
async fn an_fx3_set_to_ascii_is_not_taken_for_binary_by_its_error_reply() {
    let fx3 = |frame: &[u8]| match frame {
        [b'0', b'1', ..] => Some(b"81001234".into()),
        [b'1', b'5', ..] => Some(b"9500F300".into()),
        [0x01, ..] => Some(hex("81 54")),
        _ => None,
    };
    let found = probe("--json --timeout 1m", fx3).await.0.with(0).json();
    assert_eq!([&found["protocol"], &found["code"], &found["cpu"]], ["1e", "ascii", "fx3"]);
}

#[tokio::test]
async fn a_frame_in_which_the_port_cannot_read_is_only_the_last_resort() {
    for (has_1e, protocol) in [(true, "1e"), (false, "3e")] {
        let port = |frame: &[u8]| match frame {
            [0x50, 0x00, ..] => Some(reply("59 C0")),
            [0x01, ..] if has_1e => Some(hex("81 00 34 12")),
            _ => None,
        };
        assert_eq!(probe("--json --timeout 1m", port).await.0.with(0).json()["protocol"], protocol);
    }
}

#[tokio::test]
async fn a_modbus_gateway_is_found_with_the_unit_that_answers() {
    let gateway = |frame: &[u8]| {
        let rest = match frame.get(2..8)? {
            [0, 0, 0, 6, 255, 3] => "03 FF 83 0A",
            [0, 0, 0, 6, 1, 3] => "05 01 03 02 00 00",
            [0, 0, 0, 5, 1, 43] => "11 01 2B 0E 01 01 00 00 02 00 02 41 0A 01 03 50 4D 31",
            _ => return None,
        };
        Some([&frame[..5], &hex(rest)].concat())
    };
    probe("--timeout 1m", gateway)
        .await
        .0
        .with(0)
        .saying("# A  PM1\n")
        .saying("protocol = \"modbus\"")
        .saying("unit = 1\n");
}

#[tokio::test]
async fn a_locked_port_is_found_and_asks_for_its_password() {
    let locked = |frame: &[u8]| frame.starts_with(&[0x50, 0]).then(|| reply("01 C2"));
    probe("--timeout 1m", locked).await.0.with(0).saying("protocol = \"3e\"\n").saying("# password =");
}

#[tokio::test]
async fn a_closed_port_is_tried_once() {
    let (_socket, closed) = closed_port();
    let ended = run(&format!("probe {closed} --transport tcp")).await.with(NO_ANSWER);
    assert_eq!((ended.err.matches("refused the connection").count(), &*ended.out), (1, ""));
}

#[tokio::test]
async fn no_frame_changes_anything_in_any_dialect_from_any_offset() {
    let changes = Arc::new(AtomicUsize::new(0));
    let counter = changes.clone();
    let count = MapRequestLayer::new(move |request: Request| {
        counter.fetch_add(request.changes_state().into(), SeqCst);
        request
    });
    let file = route_file(
        "listen = [
            { protocol = 'mc', bind = '127.0.0.1:0', local = '1/1', access = 'full' },
            { protocol = 'modbus', bind = '127.0.0.1:0', local = '1/1', access = 'full' },
        ]
        route = [{ network = 'default', via = '1/1' }]
        station = [{ id = '1/1', protocol = 'sim' }]",
    );
    let judge = Relay::builder().layer(count).start(&file).await.unwrap();
    let offer = async |bytes: &[u8]| {
        for address in judge.addresses() {
            let mut peer = Peer::connect(address).await;
            peer.send(bytes).await;
            let _ = peer.0.shutdown().await;
            peer.rest().await;
        }
        changes.swap(0, SeqCst)
    };
    assert_eq!(offer(&hex("14 FF 01 04")).await, 1, "the judge must see a 1E remote STOP");

    // As a monitoring timer, 69 s would be 14 01.
    let (ended, frames) = probe("--timeout 69s", |_| None).await;
    ended.with(NO_ANSWER);
    assert_eq!(frames.len(), 8);
    for frame in frames {
        // A MODBUS server that ignores its header goes by this byte alone.
        assert!(![5, 6, 8, 15, 16, 21, 22, 23].contains(&frame[7]), "{frame:02X?}");
        // These 1E commands have no arguments, and count whichever station they name.
        assert!(!frame.iter().any(|byte| (0x12..=0x14).contains(byte)), "{frame:02X?}");
        assert!(!frame.windows(2).any(|pair| matches!(pair, b"12" | b"13" | b"14")), "{frame:02X?}");
        for offset in 0..frame.len() {
            assert_eq!(offer(&frame[offset..]).await, 0, "{frame:02X?} from {offset}");
        }
    }
}
