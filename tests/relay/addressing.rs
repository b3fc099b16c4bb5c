//! What the numbers in a request mean, and which numbers the station is sent.

use melrelay::{Relay, RouteFile};

use crate::{
    mark, mark_of,
    peers::{
        Line, READ_1E, READ_D100, Rig, Stub,
        Transport::{self, Tcp},
        body, data, framed, listen, mc, mc_to, modbus_to, reply_to, station, with_pdu,
    },
    simulated,
    support::{hex, route_file, start},
};

/// Simulated stations 1/1, 1/2, 1/3, 2/1 and 2/2, marked 11h, 12h and so on, behind `listeners`.
/// The relay is 1/9, and the control station of network 1 is 1/3.
async fn plant(listeners: &str) -> Relay {
    let stations = ["1/1", "1/2", "1/3", "2/1", "2/2"].map(simulated).concat();
    let networks = "[[network]]\nnumber = 1\nstation = 9\ncontrol = 3\n[[network]]\nnumber = 2\n";
    let relay = start(&[listeners, &listen("mc", ""), networks, &stations].concat()).await;
    let mut line = Line::open(*relay.addresses().last().unwrap(), Tcp).await;
    for (route, value) in [("0101", 0x11), ("0102", 0x12), ("0103", 0x13), ("0201", 0x21), ("0202", 0x22)] {
        mark(&mut line, route, value).await;
    }
    relay
}

#[tokio::test]
async fn the_special_numbers_are_taken_from_the_listeners_local() {
    let relay = plant(&(listen("mc", "local = '1/1'") + &listen("mc", "local = '2/2'"))).await;
    for (route, outcomes) in [
        ("00FF", [Ok(0x11), Ok(0x22), Err(0xC080)]),
        ("FE02", [Ok(0x12), Ok(0x22), Err(0xC080)]),
        ("0001", [Ok(0x11), Ok(0x21), Err(0xC080)]),
        ("0201", [Ok(0x21); 3]),
        ("017D", [Ok(0x13); 3]),
        ("017E", [Ok(0x13); 3]),
        // Network 2 has no control station.
        ("FE7D", [Ok(0x13), Err(0xC080), Err(0xC080)]),
        // The relay's own number
        ("0109", [Ok(0x11), Ok(0x22), Err(0xC059)]),
    ] {
        for (address, expected) in relay.addresses().into_iter().zip(outcomes) {
            assert_eq!(mark_of(&mut Line::open(address, Tcp).await, route).await, expected, "{route} at {address}");
        }
    }
}

#[tokio::test]
async fn numbers_outside_their_ranges_are_not_stations() {
    let relay = plant(&listen("mc", "local = '1/1'")).await;
    let mut line = Line::open(relay.addresses()[0], Tcp).await;
    for route in ["0100", "0179", "017C", "017F", "F001", "FF01", "FFFF", "0000", "F07D"] {
        assert_eq!(mark_of(&mut line, route).await, Err(0xC0D6), "{route}");
    }
    for route in ["0178", "EF01", "EF78"] {
        assert_eq!(mark_of(&mut line, route).await, Err(0xC080), "{route}");
    }
}

#[tokio::test]
async fn a_1e_pc_number_is_a_station_on_the_network_of_local() {
    let relay = plant(&listen("mc", "local = '2/2'")).await;
    let mut line = Line::open(relay.addresses()[0], Tcp).await;
    for (pc_number, expected) in [("FF", data("2200")), ("01", data("2100")), ("03", Err(0x5B10)), ("00", Err(0x5B10))]
    {
        assert_eq!(line.ask_1e(&hex(&READ_1E.replace("FF", pc_number))).await, expected, "{pc_number}");
    }
}

#[tokio::test]
async fn a_unit_id_is_its_entry_in_units_or_local() {
    for transport in Transport::BOTH {
        let listeners = [
            "local = '1/1'",
            "local = '1/1'\nunits = { 1 = '1/2', 2 = '2/1' }",
            "local = '1/1'\nunits = { 0 = '2/2' }",
            "units = { 1 = '1/2' }",
        ];
        let relay = plant(&listeners.map(|keys| listen("modbus", &(transport.key().to_owned() + keys))).concat()).await;
        for (unit, outcomes) in [
            (0, [Ok(0x11), Ok(0x11), Ok(0x22), Err(0x0A)]),
            (1, [Ok(0x11), Ok(0x12), Err(0x0A), Ok(0x12)]),
            (2, [Ok(0x11), Ok(0x21), Err(0x0A), Err(0x0A)]),
            (3, [Ok(0x11), Err(0x0A), Err(0x0A), Err(0x0A)]),
            (255, [Ok(0x11), Ok(0x11), Ok(0x11), Err(0x0A)]),
        ] {
            for (address, expected) in relay.addresses().into_iter().zip(outcomes) {
                let outcome = Line::open(address, transport).await.ask_modbus(&modbus_to(unit, "03 0064 0001")).await;
                assert_eq!(outcome.map(|data| data[2]), expected, "unit {unit} at {address}");
            }
        }
    }
}

#[tokio::test]
async fn without_a_local_the_relay_answers_the_loopback_test_and_the_model_read_itself() {
    let relay = plant("").await;
    let mut line = Line::open(relay.addresses()[0], Tcp).await;
    assert_eq!(line.ask_mc(&mc_to("0109", "1906 0000 0200 4142")).await, data("0200 4142"));
    assert_eq!(line.ask_mc(&mc_to("0109", "0101 0000")).await, Ok(b"MELRELAY        \0\0".to_vec()));
}

#[tokio::test]
async fn an_entry_comes_before_the_network_and_the_network_before_any_route() {
    let routes = "[[network]]\nnumber = 1\n\
                  [[route]]\nnetwork = 3\nvia = '1/2'\n\
                  [[route]]\nnetwork = 'default'\nvia = '1/3'\n";
    let rig = Rig::with("", &(["1/1", "1/2", "1/3", "3/7"].map(simulated).concat() + routes)).await;
    let mut line = rig.mc().await;
    for (route, value) in [("0102", 0x12), ("0103", 0x13), ("0307", 0x37)] {
        mark(&mut line, route, value).await;
    }
    for (route, expected) in [("0307", Ok(0x37)), ("0308", Ok(0x12)), ("0407", Ok(0x13)), ("0104", Err(0xC080))] {
        assert_eq!(mark_of(&mut line, route).await, expected, "{route}");
    }
}

const ROUTE: &str = "[[route]]\nnetwork = 3\nvia = '2/4'";

#[tokio::test]
async fn only_a_module_that_is_to_forward_a_request_gets_its_numbers() {
    for (keys, named, sent) in [
        ("", "0204 E103 05", "00FF E103 05"),
        ("keep_route = true", "0204 E103 05", "0204 E103 05"),
        ("", "0305 D003 00", "0305 D003 00"),
        ("", "037E FF03 00", "037E FF03 00"),
    ] {
        let mut stub = Stub::open(Tcp).await;
        let rig = Rig::with("", &(simulated("1/1") + &station("2/4", stub.address, keys) + ROUTE)).await;
        let request = framed(&hex(&format!("5400 3412 0000 {named}")), 0, &hex(READ_D100));
        let (heard, reply) = stub.exchange(&mut rig.mc().await, &request, |heard| reply_to(heard, 0, &[7, 0])).await;
        assert_eq!((&heard[..7], body(&heard)), (&hex(&format!("5000 {sent}"))[..], body(&request)), "{named}");
        assert_eq!(reply, hex(&format!("D400 3412 0000 {named} 0400 0000 0700")));
    }
}

#[tokio::test]
async fn a_plcs_own_refusal_names_it_by_the_clients_numbers() {
    let mut stub = Stub::open(Tcp).await;
    let rig = Rig::with("", &(simulated("1/1") + &station("2/4", stub.address, "") + ROUTE)).await;
    for (route, raiser, told) in [("0204", "00FF", "0204"), ("0305", "0307", "0307")] {
        let refusal = |heard: &[u8]| reply_to(heard, 0x4031, &hex(&format!("{raiser} FF03 00 0104 0000")));
        let (_, reply) = stub.exchange(&mut rig.mc().await, &mc_to(route, READ_D100), refusal).await;
        assert_eq!(reply[9..], hex(&format!("3140 {told} FF03 00 0104 0000")));
    }
}

#[test]
fn a_via_whose_protocol_names_no_network_cannot_serve_two() {
    for protocol in ["1e", "modbus"] {
        let via = format!("[[station]]\nid = '2/4'\naddress = '127.0.0.1:1025'\nprotocol = '{protocol}'\n");
        let file = listen("mc", "") + &via + ROUTE;
        assert!(RouteFile::parse(&file).is_ok());
        assert!(RouteFile::parse(&(file + "\n[[route]]\nnetwork = 4\nvia = '2/4'")).is_err(), "{protocol}");
    }
}

#[test]
fn a_default_route_through_a_via_that_names_no_network_is_warned_of() {
    for (protocol, is_warned_of) in [("1e", true), ("modbus", true), ("3e", false), ("relay", false)] {
        let via = format!("[[station]]\nid = '2/4'\naddress = '127.0.0.1:1025'\nprotocol = '{protocol}'\n");
        let file = listen("mc", "") + &via;
        assert_eq!(route_file(&(file.clone() + ROUTE)).warnings(), [""; 0]);

        let warnings = route_file(&(file + "[[route]]\nnetwork = 'default'\nvia = '2/4'")).warnings();
        let expected = format!(":11: warning: 2/4 speaks {protocol}, which names no network");
        let found: Vec<_> = warnings.iter().map(|warning| warning.contains(&expected)).collect();
        assert_eq!(found, vec![true; is_warned_of.into()], "{warnings:?}");
    }
}

#[tokio::test]
async fn keep_route_sends_the_numbers_that_local_stands_for() {
    let (rig, mut stub) = Rig::and_stub("keep_route = true").await;
    rig.mc().await.send(&mc(READ_D100)).await;
    assert_eq!(stub.next().await.frame[2..4], [1, 1]);
}

#[tokio::test]
async fn a_1e_module_forwards_by_pc_number_and_is_sent_nothing_that_1e_cannot_name() {
    let mut stub = Stub::open(Tcp).await;
    let rig = Rig::with("", &(simulated("1/1") + &station("2/4", stub.address, "protocol = '1e'") + ROUTE)).await;
    let mut line = rig.mc().await;
    assert_eq!(mark_of(&mut line, "0341").await, Err(0xC0D6));
    assert_eq!(line.ask_mc(&framed(&hex("5000 0204 E103 00"), 0, &hex(READ_D100))).await, Err(0xC080));
    for (route, pc_number) in [("0204", 0xFF), ("0340", 0x40)] {
        assert_eq!(stub.exchange(&mut line, &mc_to(route, READ_D100), |_| hex("81 00 0000")).await.0[1], pc_number);
    }
}

#[tokio::test]
async fn a_modbus_gateway_gets_the_clients_unit_id_and_any_other_device_its_own() {
    for (keys, unit, sent) in
        [("", 1, 255), ("unit = 9", 1, 9), ("unit = 9\nkeep_route = true", 1, 1), ("unit = 9", 2, 2)]
    {
        let mut stub = Stub::open(Tcp).await;
        let gateway = station("2/4", stub.address, &format!("protocol = 'modbus'\n{keys}"));
        let relay = start(&(listen("modbus", "units = { 1 = '2/4', 2 = '3/5' }") + &gateway + ROUTE)).await;
        let mut line = Line::open(relay.addresses()[0], Tcp).await;
        let answer = |heard: &[u8]| with_pdu(heard, &hex("03 02 0007"));
        let (heard, reply) = stub.exchange(&mut line, &modbus_to(unit, "03 0064 0001"), answer).await;
        assert_eq!((heard[6], reply), (sent, modbus_to(unit, "03 02 0007")), "{keys}");
    }
}

/// Unit 125 or 126 would be some other device than the network's control station.
#[tokio::test]
async fn a_modbus_gateway_gets_a_station_number_as_the_unit_id_but_never_7d_or_7e() {
    let mut stub = Stub::open(Tcp).await;
    let rig = Rig::with("", &(simulated("1/1") + &station("2/4", stub.address, "protocol = 'modbus'") + ROUTE)).await;
    let mut line = rig.mc().await;
    for route in ["037D", "037E"] {
        assert_eq!(mark_of(&mut line, route).await, Err(0xC0D6), "{route}");
    }
    let answer = |heard: &[u8]| with_pdu(heard, &hex("03 02 0007"));
    let (first_heard, reply) = stub.exchange(&mut line, &mc_to("0378", READ_D100), answer).await;
    assert_eq!((&first_heard[6..], body(&reply)), (&hex("78 03 0064 0001")[..], &[7, 0][..]));
}
