//! What the integration tests share: relays from a route file's text, and raw connections that
//! know nothing of the library's codecs.

#![allow(dead_code, reason = "each test program uses a part")]

use std::{net::SocketAddr, time::Duration};

use melrelay::{Relay, RouteFile};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream, UdpSocket},
};

/// 3E binary: one word at D100 of the connected station, with a timer of 4 s.
pub const READ: &str = "50 00 00 FF FF 03 00 0C 00 10 00 01 04 00 00 64 00 00 A8 01 00";

pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

pub fn route_file(text: &str) -> RouteFile {
    RouteFile::parse(text).unwrap_or_else(|errors| panic!("{errors}"))
}

pub async fn start(text: &str) -> Relay {
    Relay::start(&route_file(text)).await.unwrap()
}

/// Fails a test that would otherwise hang. It is far above any time that a test waits for.
pub async fn soon<T>(event: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), event).await.expect("nothing happened for a minute")
}

/// The next datagram, and its sender.
pub async fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut bytes = vec![0; 4096];
    let (size, sender) = soon(socket.recv_from(&mut bytes)).await.unwrap();
    (bytes[..size].to_vec(), sender)
}

/// A port for a PLC that the test plays by hand.
pub struct Port(pub TcpListener);

impl Port {
    pub async fn open() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub async fn accept(&self) -> Peer {
        Peer::new(soon(self.0.accept()).await.unwrap().0)
    }
}

/// Either end of a TCP connection.
pub struct Peer(pub TcpStream);

impl Peer {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub async fn take(&mut self, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    /// One 3E or 4E frame in either code, request or reply.
    pub async fn mc_frame(&mut self) -> Vec<u8> {
        let mut frame = self.take(2).await;
        let is_ascii = frame[1] != 0;
        let header = if is_ascii {
            if frame[1] == b'4' { 26 } else { 18 }
        } else if frame[0] & 4 != 0 {
            13
        } else {
            9
        };
        frame.extend(self.take(header - 2).await);
        let length = match is_ascii {
            true => usize::from_str_radix(str::from_utf8(&frame[header - 4..]).unwrap(), 16).unwrap(),
            false => u16::from_le_bytes([frame[header - 2], frame[header - 1]]).into(),
        };
        frame.extend(self.take(length).await);
        frame
    }

    pub async fn modbus_frame(&mut self) -> Vec<u8> {
        let mut frame = self.take(6).await;
        frame.extend(self.take(u16::from_be_bytes([frame[4], frame[5]]).into()).await);
        frame
    }

    pub async fn ask_mc(&mut self, request: &[u8]) -> Vec<u8> {
        self.send(request).await;
        self.mc_frame().await
    }

    pub async fn ask_modbus(&mut self, request: &[u8]) -> Vec<u8> {
        self.send(request).await;
        self.modbus_frame().await
    }

    /// All that comes until the other end closes or resets the connection.
    pub async fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let _ = soon(self.0.read_to_end(&mut bytes)).await;
        bytes
    }
}
