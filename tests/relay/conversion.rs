//! From a station number to an address: the four methods (QE71 manual 15.3.5).

use std::net::SocketAddr;

use melrelay::{Relay, RouteFile};

use crate::{
    mark, mark_of,
    peers::{Line, Rig, Transport, Transport::Tcp, listen, station},
    simulated,
    support::start,
};

#[tokio::test]
async fn the_table_method_reaches_only_its_entries() {
    let rig = Rig::with("", &("[[network]]\nnumber = 1\nmethod = 'table'\n".to_owned() + &simulated("1/1"))).await;
    let mut line = rig.mc().await;
    assert_eq!([mark_of(&mut line, "0101").await, mark_of(&mut line, "0102").await], [Ok(0), Err(0xC080)]);
}

/// Other systems have only 127.0.0.1 on their loopback.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_calculated_station_is_dialled_with_its_networks_link_keys() {
    use crate::peers::{Code::Ascii, Frames::Mc4e, READ_D100, Stub, mc_to, reply_to};

    for (method, listed) in [("calculation", ""), ("combined", "2/6")] {
        let mut stub = Stub::at("127.0.2.5:0".parse().unwrap(), Tcp).await;
        let network = format!(
            "[[network]]\nnumber = 2\nmethod = '{method}'\nip = '127.0.0.1'\nport = {}\n{}timeout = '50s'\n",
            stub.address.port(),
            Mc4e(Ascii).keys()
        );
        let entries = if listed.is_empty() { String::new() } else { simulated(listed) };
        let rig =
            Rig::with("", &(network + &entries + &simulated("1/1") + "[[route]]\nnetwork = 3\nvia = '2/5'")).await;
        let mut line = rig.mc().await;
        for (route, sent) in [("0205", b"00FF"), ("0301", b"0301")] {
            let (heard, reply) =
                stub.exchange(&mut line, &mc_to(route, READ_D100), |heard| reply_to(heard, 0, b"0025")).await;
            assert_eq!((&heard[..4], &heard[12..16], reply[11]), (&b"5400"[..], &sent[..], 0x25));
        }
        if !listed.is_empty() {
            assert_eq!(mark_of(&mut line, "0206").await, Ok(0));
        }
    }
}

#[tokio::test]
async fn a_station_whose_number_would_change_the_subnet_has_no_route() {
    let network =
        "[[network]]\nnumber = 2\nmethod = 'calculation'\nip = '127.0.2.1'\nmask = '255.255.255.192'\nport = 1025\n";
    let rig = Rig::with("", &(simulated("1/1") + network)).await;
    assert_eq!(mark_of(&mut rig.mc().await, "0241").await, Err(0xC080));
}

#[test]
fn an_entry_or_a_mask_that_does_not_suit_the_method_is_a_route_file_error() {
    let calculation = "method = 'calculation'\nip = '127.0.0.1'\nport = 1025\n";
    for (rest, hint) in [
        (calculation.to_owned() + &simulated("2/5"), "combined"),
        ("method = 'automatic'\n".to_owned() + &simulated("2/5"), "combined"),
        (calculation.to_owned() + "mask = '255.255.255.0'", "mask"),
    ] {
        let error =
            RouteFile::parse(&(listen("mc", "") + "[[network]]\nnumber = 2\n" + &rest)).unwrap_err().to_string();
        assert!(error.contains(hint), "{error}");
    }
}

/// A relay that is station `own` of the automatic network with that number, and whose own
/// simulator holds `value`. Its listeners are for relays and for MC clients.
async fn learner(own: [u8; 2], value: u8, transport: Transport, rest: &str) -> (Relay, Line) {
    let [network, number] = own;
    let method = if rest.contains(&format!("id = '{network}/")) { "table" } else { "automatic" };
    let file = [
        listen("relay", &format!("local = '9/9'\n{}", transport.key())),
        listen("mc", "local = '9/9'"),
        format!("[[network]]\nnumber = {network}\nstation = {number}\nmethod = '{method}'\ntimeout = '50s'\n"),
        simulated("9/9"),
    ];
    let relay = start(&(file.concat() + rest)).await;
    let mut line = Line::open(relay.addresses()[1], Tcp).await;
    mark(&mut line, "00FF", value).await;
    (relay, line)
}

fn next_relay(id: &str, address: SocketAddr, transport: Transport) -> String {
    station(id, address, &format!("protocol = 'relay'\n{}", transport.key()))
}

#[tokio::test]
async fn the_automatic_method_learns_a_sender_and_follows_it_when_it_moves() {
    for transport in Transport::BOTH {
        let (hub, mut at_hub) = learner([1, 1], 0x11, transport, "").await;
        assert_eq!(mark_of(&mut at_hub, "0102").await, Err(0xC080));
        let mut senders = Vec::new();
        for value in [0xA0, 0xB0] {
            let (sender, mut line) =
                learner([1, 2], value, transport, &next_relay("1/1", hub.addresses()[0], transport)).await;
            senders.push(sender);
            assert_eq!(mark_of(&mut line, "0101").await, Ok(0x11));
            assert_eq!(mark_of(&mut at_hub, "0102").await, Ok(value));
        }
    }
}

#[tokio::test]
async fn the_origin_behind_a_sender_is_learned_and_used_only_where_no_route_applies() {
    let by_default = simulated("8/8") + "[[route]]\nnetwork = 'default'\nvia = '8/8'";
    for (routes, before, after) in [("", Err(0xC080), Ok(0x21)), (&by_default, Ok(0), Ok(0))] {
        let (hub, mut at_hub) = learner([1, 1], 0x11, Tcp, routes).await;
        let to_hub = "[[network]]\nnumber = 1\nstation = 2\n".to_owned() + &next_relay("1/1", hub.addresses()[0], Tcp);
        let (middle, _) = learner([2, 2], 0x22, Tcp, &to_hub).await;
        let to_middle = next_relay("2/2", middle.addresses()[0], Tcp) + "[[route]]\nnetwork = 1\nvia = '2/2'";
        let (_origin, mut at_origin) = learner([2, 1], 0x21, Tcp, &to_middle).await;

        assert_eq!(mark_of(&mut at_hub, "0201").await, before);
        assert_eq!(mark_of(&mut at_origin, "0101").await, Ok(0x11));
        assert_eq!(mark_of(&mut at_hub, "0201").await, after);
    }
}

#[tokio::test]
async fn the_sixty_fifth_sender_pushes_out_the_first() {
    let (hub, mut at_hub) = learner([1, 100], 0, Tcp, "").await;
    let mut senders = Vec::new();
    for number in 1..=65 {
        let (sender, mut line) = learner([1, number], number, Tcp, &next_relay("1/100", hub.addresses()[0], Tcp)).await;
        mark_of(&mut line, "0164").await.unwrap();
        senders.push(sender);
    }
    for (route, expected) in [("0101", Err(0xC080)), ("0102", Ok(2)), ("0141", Ok(65))] {
        assert_eq!(mark_of(&mut at_hub, route).await, expected);
    }
}
