//! Rows and rings of relays.

use std::net::SocketAddr;

use melrelay::Relay;

use crate::{
    mark, mark_of,
    peers::{
        Line, READ_1E, READ_D100, Stub,
        Transport::{self, Tcp},
        body, data, listen, mc_to, modbus_to, station, use_virtual_time,
    },
    ports::closed_port,
    simulated,
    support::{hex, route_file, start},
};

/// Relay n is station 1 of network n, where a simulator is station 5, and station 2 of the network
/// before. Its listeners are for relays, MC and MODBUS; `local` and unit 1 are far away, at 8/5.
fn file(number: u8, link: Transport, next: Option<SocketAddr>, rest: &str) -> String {
    let mut file = format!("name = 'relay {number}'\n") + &listen("relay", link.key());
    file += &format!("[[network]]\nnumber = {number}\nstation = 1\ncontrol = 5\n{}", simulated(&format!("{number}/5")));
    if number > 1 {
        file += &format!("[[network]]\nnumber = {}\nstation = 2\n", number - 1);
    }
    if let Some(next) = next {
        file += &(listen("mc", "local = '8/5'") + &listen("modbus", "units = { 1 = '8/5' }"));
        file += &station(&format!("{number}/2"), next, &format!("protocol = 'relay'\n{}", link.key()));
        file += &format!("[[route]]\nnetwork = 'default'\nvia = '{number}/2'\n");
    }
    file + rest
}

/// `last` is added to the last relay's file.
async fn row(length: u8, link: Transport, last: &str) -> Vec<Relay> {
    let mut relays: Vec<Relay> = Vec::new();
    for number in (1..=length).rev() {
        let next = relays.first().map(|relay| relay.addresses()[0]);
        relays.insert(0, start(&file(number, link, next, if next.is_none() { last } else { "" })).await);
    }
    relays
}

async fn client_of(relay: &Relay) -> Line {
    Line::open(relay.addresses()[1], Tcp).await
}

/// The end code and the error information of a read for the station in `route`.
async fn refusal(relay: &Relay, route: &str) -> Vec<u8> {
    client_of(relay).await.ask(&mc_to(route, READ_D100)).await[9..].to_vec()
}

async fn assert_too_far_in_1e_and_modbus(relay: &Relay) {
    assert_eq!(client_of(relay).await.ask_1e(&hex(READ_1E)).await, Err(0x5B10));
    let mut line = Line::open(relay.addresses()[2], Tcp).await;
    assert_eq!(line.ask_modbus(&modbus_to(1, "03 0064 0001")).await, Err(0x0A));
}

#[tokio::test]
async fn seven_relays_pass_a_request_and_the_eighth_refuses_it() {
    for link in Transport::BOTH {
        let relays = row(8, link, "").await;
        let (mut first, mut second) = (client_of(&relays[0]).await, client_of(&relays[1]).await);
        for network in 1..=7 {
            mark(&mut first, &format!("0{network}05"), network).await;
        }
        for network in 1..=7 {
            assert_eq!(mark_of(&mut first, &format!("0{network}05")).await, Ok(network));
        }
        assert_eq!(mark_of(&mut first, "077D").await, Ok(7));

        assert_eq!(refusal(&relays[0], "0805").await, hex("D3C0 0702 FF03 00 0104 0000"));
        assert_too_far_in_1e_and_modbus(&relays[0]).await;
        // From the second relay, the eighth is the seventh.
        mark(&mut second, "0805", 8).await;
        assert_eq!(second.ask_1e(&hex(READ_1E)).await, data("0800"));
        let mut line = Line::open(relays[1].addresses()[2], Tcp).await;
        assert_eq!(line.ask_modbus(&modbus_to(1, "03 0064 0001")).await, data("02 0008"));
    }
}

#[tokio::test]
async fn a_loop_ends_with_c0d3() {
    for (length, link) in [2, 3].into_iter().flat_map(|length| Transport::BOTH.map(|link| (length, link))) {
        let mut relays = row(length, link, "").await;
        let closed = route_file(&file(length, link, Some(relays[0].addresses()[0]), ""));
        relays.last_mut().unwrap().reload(&closed).await.unwrap();
        assert_eq!(mark_of(&mut client_of(&relays[0]).await, "0805").await, Err(0xC0D3));
        assert_too_far_in_1e_and_modbus(&relays[0]).await;
        assert_eq!(mark_of(&mut client_of(&relays[0]).await, "0205").await, Ok(0));
    }
}

#[tokio::test]
async fn the_error_information_names_the_relay_nearest_the_fault() {
    use_virtual_time();
    for link in Transport::BOTH {
        let ((_socket, dead), silent) = (closed_port(), Stub::open(Tcp).await);
        let last = station("3/6", dead, "") + &station("3/7", silent.address, "timeout = '1s'");
        let relays = row(3, link, &last).await;
        // A relay signs with its number on the network that the request came in on.
        for (route, expected) in [
            ("0109", "80C0 0101"),
            ("0309", "80C0 0202"),
            ("0901", "80C0 0202"),
            ("0306", "82C0 0202"),
            ("0307", "5EC0 0202"),
        ] {
            assert_eq!(refusal(&relays[0], route).await, hex(&format!("{expected} FF03 00 0104 0000")), "{route}");
        }
    }
}

#[tokio::test]
async fn the_hop_nearest_a_silent_plc_answers_before_the_clients_own_timer_has_run_out() {
    use_virtual_time();
    for link in Transport::BOTH {
        let silent = Stub::open(Tcp).await;
        let relays = row(7, link, &station("7/7", silent.address, "")).await;
        let mut request = mc_to("0707", READ_D100);
        request[9] = 8;
        let reply = client_of(&relays[0]).await.ask(&request).await;
        assert_eq!((&reply[9..11], &body(&reply)[..2]), (&[0x5E, 0xC0][..], &[6, 2][..]));
    }
}

#[tokio::test]
async fn a_far_relay_answers_for_its_own_station_number() {
    let relays = row(3, Tcp, "").await;
    let mut line = client_of(&relays[0]).await;
    assert_eq!(line.ask_mc(&mc_to("0301", "1906 0000 0100 41")).await, data("0100 41"));
}
