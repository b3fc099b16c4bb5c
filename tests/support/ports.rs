//! A station that is switched off.

use std::net::SocketAddr;

use tokio::net::TcpSocket;

/// A TCP port that refuses connections, and that nobody else can take while the socket lives.
pub fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}
