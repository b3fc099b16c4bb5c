//! Binds a listener's socket.

use std::{io, net::SocketAddr};

use socket2::{Domain, Type};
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
    pub fn bind(settings: &ListenSettings) -> io::Result<Self> {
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
        socket.bind(&settings.bind.into())?;
        if is_udp {
            // A smaller buffer works too.
            let _ = socket.set_recv_buffer_size(UDP_BUFFER);
            return UdpSocket::from_std(socket.into()).and_then(Shared::new).map(Self::Udp);
        }
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into()).map(Self::Tcp)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Tcp(socket) => socket.local_addr(),
            Self::Udp(socket) => socket.local_addr(),
        }
    }
}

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
