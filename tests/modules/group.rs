//! Group and all-station writes (QE71 manual 14.3).

use melrelay::Relay;

use crate::{
    ask, connect, exchange, plc,
    support::{Port, hex, start},
};

const WRITE: &str = "01 14 00 00 64 00 00 A8 01 00 07 00";
const ALLOWED: &str = "group_writes = true";

/// Stations 1 and 2 are group 1, 3 is group 9, and 4 is in none. 3/1 is group 1 of another network.
const STATIONS: &str = r#"
    { id = "2/1", protocol = "sim", group = 1 },
    { id = "2/2", protocol = "sim", group = 1, cpu = "fx3" },
    { id = "2/3", protocol = "sim", group = 9 },
    { id = "2/4", protocol = "sim" },
    { id = "3/1", protocol = "sim", group = 1 },"#;

/// `more` is further stations, and `tables` further lines.
async fn plant(listener: &str, more: &str, tables: &str) -> Relay {
    let mc = format!(r#"{{ protocol = "mc", bind = "127.0.0.1:0", local = "2/4", {listener} }}"#);
    let link = format!(r#"{{ protocol = "relay", bind = "127.0.0.1:0", {listener} }}"#);
    start(&format!("listen = [{mc}, {link}]\nstation = [{STATIONS} {more}]\n{tables}")).await
}

async fn write(relay: &Relay, to: &str) -> u16 {
    ask(&mut connect(relay).await, &format!("{to} FF 03 00"), WRITE).await.0
}

async fn written(relay: &Relay) -> Vec<&'static str> {
    let mut found = Vec::new();
    for station in ["2/1", "2/2", "2/3", "2/4", "3/1"] {
        found.extend((plc(relay, station).read("D100", 1).await.unwrap() == [7]).then_some(station));
    }
    found
}

#[tokio::test]
async fn a_write_reaches_the_members_and_nobody_else() {
    let cases: [(&str, u16, &[&str]); 7] = [
        ("02 81", 0, &["2/1", "2/2"]),
        ("02 89", 0, &["2/3"]),
        ("02 FF", 0, &["2/1", "2/2", "2/3", "2/4"]),
        // Network 00 is that of `local`, but with FF it is `local` alone.
        ("00 81", 0, &["2/1", "2/2"]),
        ("00 FF", 0, &["2/4"]),
        ("02 82", 0xC080, &[]),
        ("02 8A", 0xC0D6, &[]),
    ];
    for (to, code, members) in cases {
        let relay = plant(ALLOWED, "", "").await;
        assert_eq!(write(&relay, to).await, code, "{to}");
        assert_eq!(written(&relay).await, members, "{to}");
    }
}

#[tokio::test]
async fn a_1e_client_names_a_group_by_its_pc_number() {
    let relay = plant(ALLOWED, "", "").await;
    exchange(&mut connect(&relay).await, &hex("03 89 00 00 64 00 00 00 20 44 01 00 07 00"), &hex("83 00")).await;
    assert_eq!(written(&relay).await, ["2/3"]);
}

#[tokio::test]
async fn the_listener_must_allow_it() {
    for (keys, code) in [("", 0xC0D6), (r#"group_writes = true, writable = ["D0"]"#, 0x0055)] {
        let relay = plant(keys, "", "").await;
        assert_eq!([write(&relay, "02 81").await, write(&relay, "02 FF").await], [code; 2], "{keys}");
        assert!(written(&relay).await.is_empty());
    }
}

#[tokio::test]
async fn a_group_cannot_be_read_or_stopped() {
    let relay = plant(r#"group_writes = true, access = "full""#, "", "").await;
    for body in ["01 04 00 00 64 00 00 A8 01 00", "02 10 00 00 01 00"] {
        assert_eq!(ask(&mut connect(&relay).await, "02 81 FF 03 00", body).await.0, 0xC0D6, "{body}");
    }
}

#[tokio::test]
async fn a_member_gets_it_once_as_its_own_and_its_failure_is_the_reply() {
    let refusal = "D0 00 00 FF FF 03 00 0B 00 31 40 00 FF FF 03 00 01 14 00 00";
    for (reply, code) in [("D0 00 00 FF FF 03 00 02 00 00 00", 0), (refusal, 0x4031), ("", 0xC082)] {
        let port = Port::open().await;
        let relay =
            plant(ALLOWED, &format!(r#"{{ id = "2/5", group = 1, address = "{}" }}"#, port.address()), "").await;
        let member = async {
            let mut plc = port.accept().await;
            let request = plc.mc_frame().await;
            assert_eq!((&request[2..7], &request[11..]), (&hex("00 FF FF 03 00")[..], &hex(WRITE)[..]));
            plc.send(&hex(reply)).await;
            Some(plc).filter(|_| !reply.is_empty())
        };
        let (answer, plc) = tokio::join!(write(&relay, "02 81"), member);
        assert_eq!((answer, written(&relay).await), (code, vec!["2/1", "2/2"]));
        if let Some(mut plc) = plc {
            assert_eq!(tokio::join!(relay.stop(), async move { plc.rest().await }).1, b"");
        }
    }
}

#[tokio::test]
async fn the_relay_that_lists_the_members_spreads_it_if_its_own_listener_allows() {
    for (keys, code, members) in [(ALLOWED, 0, &["2/1", "2/2"][..]), ("", 0xC0D6, &[])] {
        let far = plant(keys, "", "").await;
        let near = start(&format!(
            r#"listen = [{{ protocol = "mc", bind = "127.0.0.1:0", group_writes = true }}]
            station = [{{ id = "1/2", protocol = "relay", address = "{}" }}]
            route = [{{ network = 2, via = "1/2" }}]"#,
            far.addresses()[1]
        ))
        .await;
        assert_eq!(write(&near, "02 81").await, code);
        assert_eq!(written(&far).await, members);
    }
}

#[tokio::test]
async fn all_stations_leaves_out_those_that_have_no_devices() {
    let address = Port::open().await.address();
    let more = format!(
        r#"{{ id = "2/8", protocol = "relay", address = "{address}" }}, {{ id = "2/9", protocol = "raw", address = "{address}" }}"#
    );
    let relay = plant(ALLOWED, &more, r#"route = [{ network = 5, via = "2/8" }]"#).await;
    assert_eq!(write(&relay, "02 FF").await, 0);
    assert_eq!(written(&relay).await, ["2/1", "2/2", "2/3", "2/4"]);
}

#[tokio::test]
async fn it_is_refused_where_the_members_are_not_all_known() {
    let combined = r#"number = 2, method = "combined", ip = "127.0.0.1", port = 1025"#;
    let cases = [
        (format!("network = [{{ {combined} }}]"), "02 FF"),
        (format!("network = [{{ {combined}, group = 1 }}]"), "02 81"),
        (r#"route = [{ network = 2, via = "3/1" }]"#.to_owned(), "02 81"),
        // A module would broadcast it, and not know who took it.
        (r#"route = [{ network = 5, via = "3/1" }]"#.to_owned(), "05 81"),
    ];
    for (tables, to) in cases {
        let relay = plant(ALLOWED, "", &tables).await;
        assert_eq!(write(&relay, to).await, 0xC080, "{tables}");
        assert!(written(&relay).await.is_empty());
    }
    let relay = plant(ALLOWED, "", &format!("network = [{{ {combined} }}]")).await;
    assert_eq!(write(&relay, "02 81").await, 0);
}

#[tokio::test]
async fn a_plc_that_is_listed_under_two_numbers_takes_the_write_once() {
    let port = Port::open().await;
    let twin = |id: &str| format!("{{ id = '{id}', address = '{}', group = 2 }},", port.address());
    let relay = plant(ALLOWED, &(twin("2/7") + &twin("2/8")), "").await;
    let plc = async {
        let mut peer = port.accept().await;
        peer.mc_frame().await;
        peer.send(&hex("D0 00 00 FF FF 03 00 02 00 00 00")).await;
        peer
    };
    let (code, mut peer) = tokio::join!(write(&relay, "02 82"), plc);
    drop(relay);
    assert_eq!((code, peer.rest().await), (0, Vec::new()));
}
