//! Opens connections, and says in a control engineer's words why one failed.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use socket2::SockRef;
use tokio::net::{TcpSocket, UdpSocket};

use super::{Protocol, lane::Lane};
use crate::{
    net::{self, Io, Transport, Wire},
    protocol::failure::{Cause, Failure},
    telemetry::capture::Conversation,
};

/// Asked of the kernel, so that a burst of replies is not lost.
const UDP_BUFFER: usize = 1 << 20;

pub(super) async fn connect(address: &str, lane: &Lane) -> io::Result<Wire> {
    let settings = &lane.settings;
    let connecting = async {
        let mut outcome =
            Err(io::Error::new(ErrorKind::NotFound, "its name has no address of the same IP version as `source`"));
        let is_usable = |peer: &SocketAddr| settings.source.is_none_or(|source| source.is_ipv4() == peer.is_ipv4());
        for peer in tokio::net::lookup_host(address).await?.filter(is_usable) {
            outcome = match settings.transport {
                Transport::Tcp => tcp(address, peer, lane).await,
                Transport::Udp => udp(peer, lane),
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    };
    tokio::time::timeout(settings.connect_timeout, connecting).await?
}

async fn tcp(address: &str, peer: SocketAddr, lane: &Lane) -> io::Result<Wire> {
    let settings = &lane.settings;
    let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = settings.source {
        socket.set_reuseaddr(true)?;
        socket.bind(source)?;
    }
    let stream = socket.connect(peer).await?;
    net::tune(&stream)?;
    // However this connection ends, even with the process, no byte of it is delivered later.
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    let own = stream.local_addr()?;
    let io = match &settings.tls {
        Some(tls) => tls.connect(address, stream).await?,
        None => Io::Stream(Box::new(stream)),
    };
    Ok(wire(io, own, peer, lane))
}

pub(super) fn udp(peer: SocketAddr, lane: &Lane) -> io::Result<Wire> {
    let anywhere = if peer.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = std::net::UdpSocket::bind(lane.settings.source.unwrap_or(anywhere))?;
    socket.connect(peer)?;
    socket.set_nonblocking(true)?;
    // A smaller buffer works too.
    let _ = SockRef::from(&socket).set_recv_buffer_size(UDP_BUFFER);
    let own = socket.local_addr()?;
    Ok(wire(Io::Udp(UdpSocket::from_std(socket)?), own, peer, lane))
}

fn wire(io: Io, client: SocketAddr, server: SocketAddr, lane: &Lane) -> Wire {
    let (is_udp, is_modbus) = (lane.settings.transport == Transport::Udp, lane.settings.protocol == Protocol::Modbus);
    let conversation = Conversation { client, server, is_udp, is_modbus, we_are_client: true };
    Wire::new(io, lane.links.capture.as_ref().map(|capture| capture.tap(conversation)))
}

/// The words follow the station's name.
pub(super) fn explain(error: &io::Error) -> Failure {
    let is_tls = error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>());
    Cause::LinkFailed.because(match error.kind() {
        _ if is_tls => {
            format!("failed the TLS handshake ({error}); both ends need `tls`, with certificates from one `ca`")
        }
        ErrorKind::ConnectionRefused => {
            "refused the connection; check the port number, `transport`, and that the port is open and not in use"
                .to_owned()
        }
        ErrorKind::TimedOut => "did not answer in time; check the address, the cable and any firewall".to_owned(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            "closed the connection; if it always does, its port may be taken by another client or closed to this one"
                .to_owned()
        }
        ErrorKind::InvalidData => format!("sent nonsense: {error}; check `protocol` and `code`"),
        ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable => {
            format!("cannot be dialled from this address ({error}); check `source`")
        }
        _ => format!("cannot be reached: {error}"),
    })
}
