//! Route files, frames and PLCs that the topics share.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use melrelay::Relay;
use parking_lot::Mutex;
use tokio::time;

use crate::support::{Peer, Port, hex, start};

/// End codes.
pub const DONE: u16 = 0;
pub const DENIED: u16 = 0x0055;
pub const TIMED_OUT: u16 = 0xC05E;
pub const NO_ROUTE: u16 = 0xC080;
pub const LINK_FAILED: u16 = 0xC082;
pub const BUSY: u16 = 0xC0B2;

/// The body that reads D100.
pub const READ_D100: &str = "01 04 00 00 64 00 00 A8 01 00";
/// A 3E PLC's reply to a write.
pub const WRITTEN: &str = "D0 00 00 FF FF 03 00 02 00 00 00";

/// The body that writes `value` to D100.
pub fn write_d100(value: u8) -> String {
    format!("01 14 00 00 64 00 00 A8 01 00 {value:02X} 00")
}

pub fn listener(protocol: &str, keys: &str) -> String {
    format!("[[listen]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nlocal = '1/1'\n{keys}\n")
}

/// Station 1/1, with a timeout that no test reaches by being slow.
pub fn station(address: SocketAddr, keys: &str) -> String {
    format!("[[station]]\nid = '1/1'\naddress = '{address}'\ntimeout = '10m'\nconnect_timeout = '1m'\n{keys}\n")
}

pub const SIMULATOR: &str = "[[station]]\nid = '1/1'\nprotocol = 'sim'\ntimeout = '10m'\n";

/// A binary 3E request for `local`, with no monitoring timer.
pub fn mc(body: &str) -> Vec<u8> {
    timed(0, body)
}

/// `timer` is in units of 250 ms.
pub fn timed(timer: u16, body: &str) -> Vec<u8> {
    let body = hex(body);
    [&hex("50 00 00 FF FF 03 00")[..], &(body.len() as u16 + 2).to_le_bytes(), &timer.to_le_bytes(), &body].concat()
}

/// A binary 4E request for a station of network 1.
pub fn mc4e(serial: u8, station: u8, body: &str) -> Vec<u8> {
    [&[0x54, 0, serial, 0, 0, 0, 1, station], &mc(body)[4..]].concat()
}

/// The end code of a binary 3E or 4E reply.
pub fn end_code(reply: &[u8]) -> u16 {
    let at = if reply[0] == 0xD4 { 13 } else { 9 };
    u16::from_le_bytes([reply[at], reply[at + 1]])
}

impl Peer {
    pub async fn of(relay: &Relay) -> Self {
        Self::connect(relay.addresses()[0]).await
    }

    /// Sends a body to `local`, and returns the end code.
    pub async fn outcome(&mut self, body: &str) -> u16 {
        end_code(&self.ask_mc(&mc(body)).await)
    }

    pub async fn next_code(&mut self) -> u16 {
        end_code(&self.mc_frame().await)
    }

    /// Returns once the relay has queued all that this client has sent.
    pub async fn settle(&mut self) {
        assert_eq!(end_code(&self.ask_mc(&mc4e(0xFF, 99, READ_D100)).await), NO_ROUTE);
    }

    /// As a PLC: the value of the next [`write_d100`].
    pub async fn next_value(&mut self) -> u8 {
        self.mc_frame().await[21]
    }

    /// As a PLC: takes the next [`write_d100`], confirms it, and returns its value.
    pub async fn confirm(&mut self) -> u8 {
        let value = self.next_value().await;
        self.send(&hex(WRITTEN)).await;
        value
    }
}

/// A relay with one listener, in front of a PLC that the test plays by hand.
pub async fn relay_to_port(listener_keys: &str, station_keys: &str) -> (Relay, Port) {
    let port = Port::open().await;
    (start(&(listener("mc", listener_keys) + &station(port.address(), station_keys))).await, port)
}

/// A binary 3E PLC that says yes to everything, and remembers what it was asked.
pub struct Recorder {
    pub address: SocketAddr,
    bodies: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Recorder {
    pub async fn start() -> Self {
        let (port, bodies) = (Port::open().await, Arc::<Mutex<Vec<_>>>::default());
        let recorder = Self { address: port.address(), bodies: bodies.clone() };
        tokio::spawn(async move {
            while let Ok((stream, _)) = port.0.accept().await {
                let mut relay = Peer::new(stream);
                while relay.0.peek(&mut [0]).await.is_ok_and(|size| size > 0) {
                    let body = relay.mc_frame().await.split_off(11);
                    let reply = if body == hex(READ_D100) { "D0 00 00 FF FF 03 00 04 00 00 00 34 12" } else { WRITTEN };
                    bodies.lock().push(body);
                    relay.send(&hex(reply)).await;
                }
            }
        });
        recorder
    }

    /// The bodies since the last call.
    pub fn take(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.bodies.lock())
    }

    /// Asserts that `client` is answered with `code`, and that only a success has reached the PLC.
    pub async fn expect(&self, client: &mut Peer, body: &str, code: u16) {
        assert_eq!(client.outcome(body).await, code, "{body}");
        // Anything that was sent for `body` is ahead of this read.
        assert_eq!(client.outcome(READ_D100).await, DONE);
        let expected = if code == DONE { vec![hex(body), hex(READ_D100)] } else { vec![hex(READ_D100)] };
        assert_eq!(self.take(), expected, "{body}");
    }
}

/// Moves the clock of the test and its relays forward. Left paused, it would run on by itself
/// whenever bytes are on their way.
pub async fn skip(seconds: u64) {
    time::pause();
    time::advance(Duration::from_secs(seconds)).await;
    time::resume();
}
