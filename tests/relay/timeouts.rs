//! Deadlines, late replies and dead devices.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    mark_of,
    peers::{
        Line, READ_1E, READ_D100, Rig, Stub,
        Transport::{self, Tcp},
        data, framed, listen, mc, mc_to, modbus_to, parts, station, use_virtual_time, with_pdu,
    },
    simulated,
    support::{READ, hex, start},
};

/// A read of D100 with this monitoring timer.
fn read_within(route: &str, timer: u32) -> Vec<u8> {
    framed(parts(&mc_to(route, "")).0, timer, &hex(READ_D100))
}

#[tokio::test]
async fn a_silent_plc_fails_the_read_by_its_deadline_and_the_next_one_succeeds() {
    use_virtual_time();
    for transport in Transport::BOTH {
        let mut stub = Stub::open(transport).await;
        let rig = Rig::to(stub.address, &format!("{}timeout = '6s'", transport.key())).await;
        let (mut line, asked) = (rig.mc().await, Instant::now());
        assert_eq!(line.ask_mc(&hex(READ)).await, Err(0xC05E));
        assert_eq!(asked.elapsed().as_secs(), 4);
        let ignored = stub.next().await;

        line.send(&hex(READ)).await;
        let heard = stub.next().await;
        heard.succeed("3412").await;
        assert_eq!(line.outcome().await, data("3412"));
        // The relay waited for the station's whole `timeout`, and then left that connection.
        assert_eq!(asked.elapsed().as_secs(), 6);
        assert_ne!(heard.from, ignored.from);
    }
}

#[tokio::test]
async fn a_late_reply_is_never_given_to_the_next_client() {
    use_virtual_time();
    for (protocol, transport) in
        ["3e", "4e", "1e", "modbus"].into_iter().flat_map(|name| Transport::BOTH.map(|transport| (name, transport)))
    {
        let mut stub = Stub::open(transport).await;
        let rig = Rig::to(stub.address, &format!("protocol = '{protocol}'\n{}timeout = '1s'", transport.key())).await;
        let (mut first, mut second) = (rig.mc_over(transport).await, rig.mc_over(transport).await);
        assert_eq!(first.ask_mc(&mc(READ_D100)).await, Err(0xC05E));
        let late = stub.next().await;
        second.send(&mc(READ_D100)).await;
        let heard = stub.next().await;
        for (heard, value) in [(late, 0xAA), (heard, 0xBB)] {
            match protocol {
                "1e" => heard.answer(&[0x81, 0, value, value]).await,
                "modbus" => heard.answer(&with_pdu(&heard.frame, &[3, 2, value, value])).await,
                _ => heard.succeed(&format!("{value:X}{value:X}")).await,
            }
        }
        assert_eq!(second.outcome().await, data("BBBB"), "{protocol} {transport:?}");
    }
}

#[tokio::test]
async fn a_reply_after_the_clients_timer_is_thrown_away_and_the_connection_kept() {
    use_virtual_time();
    let (rig, mut stub) = Rig::and_stub("").await;
    let mut line = rig.mc().await;
    assert_eq!(line.ask_mc(&read_within("00FF", 1)).await, Err(0xC05E));
    line.enqueue(&mc(READ_D100)).await;
    let late = stub.next().await;
    assert!(stub.has_heard_nothing());
    late.succeed("AAAA").await;
    let heard = stub.next().await;
    heard.succeed("BBBB").await;
    assert_eq!((line.outcome().await, heard.from), (data("BBBB"), late.from));
}

#[tokio::test]
async fn a_silent_unit_gets_one_exception_and_holds_up_no_other() {
    use_virtual_time();
    for transport in Transport::BOTH {
        let silent = Stub::open(Tcp).await;
        let file = listen("modbus", &format!("{}units = {{ 1 = '1/1', 2 = '1/2' }}", transport.key()));
        let relay = start(&(file + &station("1/1", silent.address, "timeout = '2s'") + &simulated("1/2"))).await;
        let (mut line, asked) = (Line::open(relay.addresses()[0], transport).await, Instant::now());
        line.send(&hex("BEEF 0000 0006 01 03 0064 0001")).await;
        assert_eq!(line.ask_modbus(&modbus_to(2, "03 0064 0001")).await, data("02 0000"));
        assert!(asked.elapsed() < Duration::from_secs(1));
        assert_eq!(line.receive().await, hex("BEEF 0000 0003 01 83 0B"));

        // A second exception would come before this reply.
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(line.ask_modbus(&modbus_to(2, "03 0064 0001")).await, data("02 0000"));
    }
}

#[tokio::test]
async fn the_timer_sent_to_a_plc_is_the_time_left_rounded_up_and_never_above_the_clients() {
    use_virtual_time();
    let mut stub = Stub::open(Tcp).await;
    let entries =
        station("1/1", stub.address, "timeout = '6s'") + "[[route]]\nnetwork = 2\nvia = '1/1'\ntimeout = '2900ms'";
    let rig = Rig::with("", &entries).await;
    let mut line = rig.mc().await;
    for (route, timer, sent) in
        [("00FF", 0, 24), ("00FF", 16, 16), ("00FF", 1, 1), ("00FF", 0xFFFF, 24), ("0205", 0, 12)]
    {
        line.send(&read_within(route, timer)).await;
        let heard = stub.next().await;
        assert_eq!(parts(&heard.frame).1, sent, "{route} with timer {timer}");
        heard.succeed("0000").await;
        line.receive().await;
    }

    // Time in the queue counts.
    line.send(&mc(READ_D100)).await;
    let slow = stub.next().await;
    line.enqueue(&read_within("00FF", 16)).await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    slow.succeed("0000").await;
    assert_eq!(parts(&stub.next().await.frame).1, 12);
}

#[tokio::test]
async fn the_timer_crosses_a_relay_link_and_reaches_a_1e_station() {
    use_virtual_time();
    let mut stub = Stub::open(Tcp).await;
    let rig = Rig::across(Tcp, stub.address, "protocol = '1e'").await;
    rig.mc().await.send(&read_within("00FF", 8)).await;
    assert_eq!(stub.next().await.frame, hex(&READ_1E.replace("FF 0000", "FF 0800")));
}

#[tokio::test]
async fn a_routes_timeout_overrides_its_hops() {
    use_virtual_time();
    let silent = Stub::open(Tcp).await;
    let rig =
        Rig::with("", &(station("1/1", silent.address, "") + "[[route]]\nnetwork = 2\nvia = '1/1'\ntimeout = '3s'"))
            .await;
    let (mut line, asked) = (rig.mc().await, Instant::now());
    assert_eq!(mark_of(&mut line, "0205").await, Err(0xC05E));
    assert_eq!(asked.elapsed().as_secs(), 3);
}
