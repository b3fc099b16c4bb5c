//! Many clients on one PLC connection.

use futures_util::future::join_all;

use crate::{
    peers::{
        Batch,
        Code::{Ascii, Binary},
        Dialect,
        Frames::{Mc1e, Mc3e, Mc4e, Modbus},
        READ_D100, Rig, Stub, Transport, body, data, mc, use_virtual_time,
    },
    support::hex,
};

#[tokio::test]
async fn two_clients_share_one_connection_with_one_request_at_a_time() {
    for transport in Transport::BOTH {
        let mut stub = Stub::open(transport).await;
        let rig = Rig::to(stub.address, transport.key()).await;
        let (mut first, mut second) = (rig.mc_over(transport).await, rig.mc_over(transport).await);
        first.send(&mc(READ_D100)).await;
        let one = stub.next().await;
        second.enqueue(&mc("0104 0000 C80000A8 0100")).await;
        assert!(stub.has_heard_nothing());

        one.succeed("6400").await;
        let two = stub.next().await;
        two.succeed("C800").await;
        assert_eq!([body(&one.frame), body(&two.frame)], [hex(READ_D100), hex("0104 0000 C80000A8 0100")]);
        assert_eq!([first.outcome().await, second.outcome().await], [data("6400"), data("C800")]);
        assert!(one.from == two.from || transport == Transport::Udp);
    }
}

#[tokio::test]
async fn a_connection_that_the_plc_closed_while_idle_costs_no_request() {
    use_virtual_time();
    let (rig, mut stub) = Rig::and_stub("").await;
    let mut line = rig.mc().await;
    for _ in 0..3 {
        line.send(&mc(READ_D100)).await;
        let heard = stub.next().await;
        heard.succeed("0100").await;
        assert_eq!(line.outcome().await, data("0100"));
        heard.hang_up().await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}

/// Each client counts in registers of its own, so any reply but the right one shows.
async fn sixty_four_clients_count(keys: &str) -> usize {
    const CLIENTS: u16 = 64;
    /// With a write and three reads in each, these make 100,096 requests.
    const ROUNDS: u16 = 391;
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), keys).await;
    let count = async |client: u16| {
        let frames = [Mc3e(Binary), Mc4e(Binary), Mc3e(Ascii), Mc1e(Binary), Modbus][usize::from(client) % 5];
        let (dialect, mut line) = (Dialect { frames, iq_r: false }, rig.line(frames, Transport::Tcp).await);
        let own = Batch::words("D", 100 * u32::from(client), 2);
        for round in 0..ROUNDS {
            assert_eq!(dialect.access(&mut line, own, &[client, round]).await, Ok(vec![]));
            for _ in 0..3 {
                assert_eq!(dialect.access(&mut line, own, &[]).await, Ok(vec![client, round]));
            }
        }
    };
    join_all((0..CLIENTS).map(count)).await;
    let requests = plc.requests();
    assert_eq!(plc.connections(), 1);
    assert_eq!(requests.iter().filter(|request| request.starts_with("1401")).count(), usize::from(CLIENTS * ROUNDS));
    requests.len()
}

#[tokio::test]
async fn sixty_four_clients_get_100_000_right_replies_from_one_connection() {
    assert_eq!(sixty_four_clients_count("merge = false").await, 100_096);
}

#[tokio::test]
async fn sixty_four_clients_get_100_000_right_replies_from_merged_reads() {
    assert!(sixty_four_clients_count("cpu = 'q'").await < 100_096);
}
