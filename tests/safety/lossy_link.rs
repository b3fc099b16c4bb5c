//! The relay link over UDP, through a network that the test works by hand.

use std::net::SocketAddr;

use melrelay::Relay;
use tokio::net::UdpSocket;

use crate::{
    rig::*,
    support::{Peer, Port, hex, soon, start},
};

/// Kinds of message.
const RESET: u8 = 5;
const REQUEST: u8 = 6;
const RESPONSE: u8 = 7;
const FAILURE: u8 = 8;
const RECEIPT: u8 = 9;

/// Two relays and a PLC. Only Hello, Welcome, Ping and Pong cross between them by themselves.
struct Line {
    client: Peer,
    _near: Relay,
    far: Relay,
    plc: Recorder,
    network: UdpSocket,
    dialler: Option<SocketAddr>,
}

async fn far_relay(plc: &Recorder) -> Relay {
    start(&(listener("relay", "transport = 'udp'") + &station(plc.address, ""))).await
}

impl Line {
    async fn new() -> Self {
        let (plc, network) = (Recorder::start().await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let hop = station(network.local_addr().unwrap(), "protocol = 'relay'\ntransport = 'udp'");
        let near = start(&(listener("mc", "") + &hop)).await;
        Self { client: Peer::of(&near).await, _near: near, far: far_relay(&plc).await, plc, network, dialler: None }
    }

    async fn write(&mut self, value: u8) {
        self.client.send(&mc(&write_d100(value))).await;
    }

    /// The next datagram of this kind and request id. Other requests and answers are lost.
    async fn catch(&mut self, kind: u8, id: u8) -> Vec<u8> {
        soon(async {
            loop {
                let mut datagram = Vec::with_capacity(2048);
                let (_, sender) = self.network.recv_buf_from(&mut datagram).await.unwrap();
                if matches!(datagram[3], 1 | 3 | REQUEST) {
                    self.dialler = Some(sender);
                }
                match datagram[3] {
                    ..RESET => self.deliver(&datagram).await,
                    found if found == kind && (kind == RESET || datagram[21] == id) => return datagram,
                    _ => {}
                }
            }
        })
        .await
    }

    async fn deliver(&self, datagram: &[u8]) {
        let to = if matches!(datagram[3], 1 | 3 | REQUEST) { self.far.addresses()[0] } else { self.dialler.unwrap() };
        self.network.send_to(datagram, to).await.unwrap();
    }

    async fn pass(&mut self, kind: u8, id: u8) -> Vec<u8> {
        let datagram = self.catch(kind, id).await;
        self.deliver(&datagram).await;
        datagram
    }

    fn assert_written(&self, values: &[u8]) {
        assert_eq!(self.plc.take(), values.iter().map(|&value| hex(&write_d100(value))).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn a_write_whose_request_and_answer_are_lost_is_resent_and_runs_once() {
    let mut line = Line::new().await;
    line.write(1).await;
    line.catch(REQUEST, 0).await;
    let request = line.pass(REQUEST, 0).await;
    line.deliver(&request).await;
    line.catch(RESPONSE, 0).await;
    line.pass(REQUEST, 0).await;
    line.pass(RESPONSE, 0).await;
    assert_eq!(line.client.next_code().await, DONE);
    line.assert_written(&[1]);
}

#[tokio::test]
async fn writes_that_overtake_a_lost_one_wait_for_it() {
    let mut line = Line::new().await;
    for value in 1..=3 {
        line.write(value).await;
    }
    for id in [2, 1, 0] {
        line.pass(REQUEST, id).await;
    }
    line.catch(RESPONSE, 2).await;
    line.assert_written(&[1, 2, 3]);
}

#[tokio::test]
async fn a_restarted_relay_refuses_a_resend() {
    let mut line = Line::new().await;
    line.write(1).await;
    line.pass(REQUEST, 0).await;
    line.catch(RESPONSE, 0).await;
    line.far = far_relay(&line.plc).await;
    line.pass(REQUEST, 0).await;
    line.pass(RESET, 0).await;
    assert_eq!(line.client.next_code().await, LINK_FAILED);

    line.write(2).await;
    // Resends of the old session may still be on their way.
    while line.pass(REQUEST, 0).await[93] != 2 {}
    line.pass(RESPONSE, 0).await;
    assert_eq!(line.client.next_code().await, DONE);
    line.assert_written(&[1, 2]);
}

#[tokio::test]
async fn a_write_that_was_held_up_past_its_deadline_does_not_run() {
    let mut line = Line::new().await;
    line.client.send(&timed(8, &write_d100(1))).await;
    let held_up = line.catch(REQUEST, 0).await;
    skip(2).await;
    assert_eq!(line.client.next_code().await, TIMED_OUT);
    line.deliver(&held_up).await;
    line.pass(FAILURE, 0).await;

    line.write(2).await;
    line.pass(REQUEST, 1).await;
    line.pass(RESPONSE, 1).await;
    assert_eq!(line.client.next_code().await, DONE);
    line.assert_written(&[2]);
}

#[tokio::test]
async fn the_resend_of_a_request_that_waits_for_a_sick_station_gets_a_receipt() {
    let (mut line, sick) = (Line::new().await, Port::open().await);
    line.far = start(&(listener("relay", "transport = 'udp'") + &station(sick.address(), ""))).await;
    line.client.send(&mc(READ_D100).repeat(4)).await;
    for id in 0..3 {
        line.pass(REQUEST, id).await;
    }
    line.pass(REQUEST, 0).await;
    let receipt = line.pass(RECEIPT, 3).await;
    assert_eq!((receipt.len(), &receipt[14..22]), (26, &3_u64.to_be_bytes()[..]));
}
