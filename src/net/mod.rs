//! What listeners and links share: frames over any transport, TLS, and timers.

mod alarm;
mod shared;
pub(crate) mod tls;
mod udp;
mod wire;

use std::{fmt, io, net::IpAddr, time::Duration};

pub(crate) use alarm::Alarm;
use ipnet::IpNet;
pub(crate) use shared::{Ends, Shared};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
pub(crate) use udp::Connected;
pub(crate) use wire::{Datagram, Io, MAX_DATAGRAM, Wire};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Transport {
    #[default]
    Tcp,
    Udp,
    Serial,
}

impl Transport {
    /// The values of a station's `transport` key, and those of a listener's.
    pub const NAMES: [(&str, Self); 3] = [("tcp", Self::Tcp), ("udp", Self::Udp), ("serial", Self::Serial)];
    pub const IP_NAMES: [(&str, Self); 2] = [("tcp", Self::Tcp), ("udp", Self::Udp)];
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Serial => "serial",
        })
    }
}

/// Whether an `allow` key lets `ip` in. Without the key, everyone is let in.
pub(crate) fn allows(allow: Option<&[IpNet]>, ip: IpAddr) -> bool {
    allow.is_none_or(|networks| networks.iter().any(|network| network.contains(&ip)))
}

/// Whether one of this machine's interfaces has that address now.
pub(crate) fn is_own_address(ip: IpAddr) -> io::Result<bool> {
    Ok(if_addrs::get_if_addrs()?.iter().any(|own| own.ip() == ip))
}

/// Sends each frame at once, and finds a dead peer within a minute.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    #[cfg(target_os = "linux")]
    let keepalive = keepalive.with_retries(3);
    // Keep-alive does not run while a frame waits to be acknowledged.
    #[cfg(target_os = "linux")]
    SockRef::from(stream).set_tcp_user_timeout(Some(Duration::from_secs(60)))?;
    SockRef::from(stream).set_tcp_keepalive(&keepalive)
}

/// Bytes from a peer that cannot be what they should be.
pub(crate) fn nonsense(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
