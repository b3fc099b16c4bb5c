//! The link keys that suit a connection to a particular device.

use std::time::Duration;

use tokio::{net::UdpSocket, time::Instant};

use crate::{
    peers::{
        READ_D100, Rig, Stub,
        Transport::{Tcp, Udp},
        body, data, mc, reply_to, text, use_virtual_time,
    },
    ports::closed_port,
    support::{Port, hex},
};

#[tokio::test]
async fn the_stations_password_is_sent_after_every_connect() {
    let (rig, mut stub) = Rig::and_stub("password = 'ABCD'").await;
    let mut line = rig.mc().await;
    for _ in 0..2 {
        line.send(&mc(READ_D100)).await;
        let unlock = stub.next().await;
        assert_eq!(body(&unlock.frame), hex("3016 0000 0400 41424344"));
        unlock.succeed("").await;
        stub.next().await.succeed("3412").await;
        assert_eq!(line.outcome().await, data("3412"));

        // A client's lock ends at the listener, and the connection needs no second unlock.
        assert_eq!(line.ask_mc(&mc("3116 0000 0400 41424344")).await, data(""));
        line.send(&mc(READ_D100)).await;
        let read = stub.next().await;
        assert_eq!((read.from, body(&read.frame)), (unlock.from, &hex(READ_D100)[..]));
        read.hang_up().await;
        assert_eq!(line.outcome().await, Err(0xC082));
    }
}

#[tokio::test]
async fn no_request_follows_a_refused_password() {
    let (rig, mut stub) = Rig::and_stub("password = 'ABCD'\ncode = 'ascii'").await;
    let refusal = |heard: &[u8]| reply_to(heard, 0xC200, &text("00FF03FF00 1630 0000"));
    let (heard, reply) = stub.exchange(&mut rig.mc().await, &mc(READ_D100), refusal).await;
    assert_eq!((body(&heard), &reply[9..11]), (&text("1630 0000 0004 ABCD")[..], &hex("01C2")[..]));
    assert!(stub.has_heard_nothing());
}

#[tokio::test]
async fn source_fixes_the_port_and_a_late_reply_is_waited_out_there() {
    use_virtual_time();
    let source = UdpSocket::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap();
    let mut stub = Stub::open(Udp).await;
    let rig = Rig::to(stub.address, &format!("protocol = '1e'\ntransport = 'udp'\nsource = '{source}'")).await;
    let (mut hasty, mut patient) = (rig.mc().await, rig.mc().await);
    // A timer of 500 ms
    hasty.send(&hex("01 FF 0200 64000000 2044 0100")).await;
    let late = stub.next().await;
    assert_eq!(hasty.receive().await, hex("81 60"));

    patient.enqueue(&mc(READ_D100)).await;
    assert!(stub.has_heard_nothing());
    late.answer(&hex("81 00 ADDE")).await;
    let next = stub.next().await;
    next.answer(&hex("81 00 3412")).await;
    assert_eq!(patient.outcome().await, data("3412"));
    assert_eq!([late.from, next.from], [source; 2]);
}

#[tokio::test]
async fn a_fixed_port_stays_quiet_for_a_time_after_a_timeout_and_then_is_used_again() {
    use_virtual_time();
    let source = UdpSocket::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap();
    let mut stub = Stub::open(Udp).await;
    let rig = Rig::to(stub.address, &format!("transport = 'udp'\nsource = '{source}'\ntimeout = '300ms'")).await;
    let (mut line, start) = (rig.mc().await, Instant::now());
    let keep_asking = async {
        loop {
            assert_eq!(line.ask_mc(&mc(READ_D100)).await, Err(0xC05E));
        }
    };
    let ports = tokio::select! {
        ports = async { [stub.next().await.from, stub.next().await.from] } => ports,
        never = keep_asking => never,
    };
    assert_eq!(ports, [source; 2]);
    assert!(start.elapsed() >= Duration::from_millis(600));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn source_chooses_the_address_that_a_tcp_station_sees() {
    let (rig, mut stub) = Rig::and_stub("source = '127.0.0.9'").await;
    rig.mc().await.send(&mc(READ_D100)).await;
    assert_eq!(stub.next().await.from.ip().to_string(), "127.0.0.9");
}

async fn times_of_three_reads(keys: &str) -> Vec<Duration> {
    use_virtual_time();
    let (rig, mut stub) = Rig::and_stub(keys).await;
    let (mut line, mut times, start) = (rig.mc().await, Vec::new(), Instant::now());
    for _ in 0..3 {
        line.send(&mc(READ_D100)).await;
        let heard = stub.next().await;
        times.push(start.elapsed());
        heard.succeed("3412").await;
        assert_eq!(line.outcome().await, data("3412"));
    }
    times
}

#[tokio::test]
async fn connect_delay_holds_back_the_first_request_and_only_that_one() {
    let (times, delay) = (times_of_three_reads("connect_delay = '5s'").await, Duration::from_secs(5));
    assert!(times[0] >= delay && times[2] - times[0] < delay, "{times:?}");
}

#[tokio::test]
async fn gap_is_kept_between_a_reply_and_the_next_request() {
    let (times, gap) = (times_of_three_reads("gap = '5s'").await, Duration::from_secs(5));
    assert!(times[0] < gap && times[1] - times[0] >= gap && times[2] - times[1] >= gap, "{times:?}");
}

#[tokio::test]
async fn several_connections_serve_clients_at_once_and_each_client_stays_on_one() {
    let (rig, mut stub) = Rig::and_stub("connections = 2\nmerge = false").await;
    let (mut first, mut second) = (rig.mc_over(Udp).await, rig.mc_over(Udp).await);
    first.enqueue(&mc("0114 0000 640000A8 0100 0100")).await;
    let write = stub.next().await;
    // The other connection is free, but this read must not overtake the write.
    first.enqueue(&mc(READ_D100)).await;
    second.send(&mc("0104 0000 C80000A8 0100")).await;
    let other = stub.next().await;
    assert_eq!(body(&other.frame), hex("0104 0000 C80000A8 0100"));
    assert_ne!(other.from, write.from);

    other.succeed("0200").await;
    assert_eq!(second.outcome().await, data("0200"));
    assert!(stub.has_heard_nothing());
    write.succeed("").await;
    stub.next().await.succeed("0100").await;
    assert_eq!([first.outcome().await, first.outcome().await], [data(""), data("0100")]);
}

#[tokio::test]
async fn standby_is_dialled_when_the_address_is_dead_and_kept_until_it_fails() {
    let (socket, address) = closed_port();
    let mut standby = Stub::open(Tcp).await;
    let rig = Rig::to(address, &format!("standby = '{}'", standby.address)).await;
    let mut line = rig.mc().await;
    let value = |heard: &[u8]| reply_to(heard, 0, &[2, 0]);
    assert_eq!(body(&standby.exchange(&mut line, &mc(READ_D100), value).await.1), [2, 0]);

    let primary = Port(socket.listen(1).unwrap());
    assert_eq!(body(&standby.exchange(&mut line, &mc(READ_D100), value).await.1), [2, 0]);

    // The write that is in flight when the standby fails is not sent again.
    line.send(&mc("0114 0000 640000A8 0100 0100")).await;
    let write = standby.next().await;
    drop(standby);
    write.hang_up().await;
    assert_eq!(line.outcome().await, Err(0xC082));
    line.send(&mc(READ_D100)).await;
    assert_eq!(body(&primary.accept().await.mc_frame().await), hex(READ_D100));
}
