//! Binds a listener's socket.

use std::{io, net::SocketAddr, sync::Arc};

use socket2::{Domain, SockRef, Type};
use tokio::net::{TcpListener, UdpSocket};

use super::ListenSettings;
use crate::net::{Shared, Transport};

const BACKLOG: i32 = 4096;
/// Asked of the kernel, so that a burst of datagrams is not lost.
const UDP_BUFFER: usize = 4 << 20;

/// A socket that is bound and not yet served, so that a reload can fail without changing anything.
#[derive(Debug)]
pub(crate) enum Socket {
    Tcp(TcpListener),
    Udp(Shared),
}

impl Socket {
    /// `ours` are the relay's other sockets. A reload may move a port to another address, such as from
    /// 127.0.0.1 to 0.0.0.0, and the old socket must stay open until nothing can fail any more.
    pub fn bind(settings: &ListenSettings, ours: &[Handle]) -> io::Result<Self> {
        let is_rival = |old: &&Handle| (old.port, old.transport) == (settings.bind.port(), settings.transport);
        let rivals: Vec<_> = ours.iter().filter(is_rival).collect();
        rivals.iter().for_each(|old| share_port(&old.socket, true));
        let bound = Self::open(settings, !rivals.is_empty());
        rivals.iter().for_each(|old| share_port(&old.socket, false));
        bound
    }

    fn open(settings: &ListenSettings, has_rivals: bool) -> io::Result<Self> {
        let is_udp = settings.transport == Transport::Udp;
        let socket = socket2::Socket::new(
            Domain::for_address(settings.bind),
            if is_udp { Type::DGRAM } else { Type::STREAM },
            None,
        )?;
        socket.set_nonblocking(true)?;
        // With UDP, or on Windows, this would let two programs share the port.
        socket.set_reuse_address(cfg!(unix) && !is_udp)?;
        take_foreign_addresses(&socket, settings)?;
        share_port(&socket, has_rivals);
        socket.bind(&settings.bind.into())?;
        if !is_udp {
            socket.listen(BACKLOG)?;
        }
        share_port(&socket, false);
        if is_udp {
            // A smaller buffer works too.
            let _ = socket.set_recv_buffer_size(UDP_BUFFER);
            return UdpSocket::from_std(socket.into()).and_then(Shared::new).map(Self::Udp);
        }
        TcpListener::from_std(socket.into()).map(Self::Tcp)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Tcp(socket) => socket.local_addr(),
            Self::Udp(socket) => socket.local_addr(),
        }
    }

    pub fn handle(&self) -> io::Result<Handle> {
        let (socket, transport) = match self {
            Self::Tcp(socket) => (SockRef::from(socket).try_clone()?, Transport::Tcp),
            Self::Udp(socket) => (socket.as_socket().try_clone()?, Transport::Udp),
        };
        Ok(Handle { socket: Arc::new(socket), port: self.address()?.port(), transport })
    }
}

/// A second hold on a socket that a task is serving. The port is open until both have let go.
#[derive(Clone, Debug)]
pub(crate) struct Handle {
    socket: Arc<socket2::Socket>,
    port: u16,
    transport: Transport,
}

/// If it fails, so does the binding, with the better error.
#[cfg(target_os = "linux")]
fn share_port(socket: &socket2::Socket, is_shared: bool) {
    let _ = socket.set_reuse_port(is_shared);
}

/// Other systems let sockets with different addresses share a port anyway.
#[cfg(not(target_os = "linux"))]
fn share_port(_: &socket2::Socket, _: bool) {}

#[cfg(target_os = "linux")]
fn take_foreign_addresses(socket: &socket2::Socket, settings: &ListenSettings) -> io::Result<()> {
    if settings.transparent {
        let needs = |error: io::Error| {
            io::Error::other(format!("transparent = true takes root or the capability CAP_NET_RAW ({error})"))
        };
        socket.set_ip_transparent_v4(true).map_err(needs)?;
    }
    match (settings.floats, settings.bind.is_ipv4()) {
        (true, true) => socket.set_freebind_v4(true),
        (true, false) => socket.set_freebind_v6(true),
        (false, _) => Ok(()),
    }
}

#[cfg(not(target_os = "linux"))]
fn take_foreign_addresses(_: &socket2::Socket, settings: &ListenSettings) -> io::Result<()> {
    if settings.transparent { Err(io::Error::other("transparent = true works only on Linux")) } else { Ok(()) }
}
