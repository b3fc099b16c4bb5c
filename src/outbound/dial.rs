//! Opens connections, and says in a control engineer's words why one failed.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    io::AsyncWrite,
    net::{TcpSocket, UdpSocket},
};
use tokio_serial::{DataBits, SerialPortBuilderExt, StopBits};

use super::{LinkSettings, Protocol};
use crate::{
    net::{self, Connected, Io, Transport, Wire},
    protocol::failure::{Cause, Failure},
    telemetry::capture::{Capture, Conversation},
};

/// Asked of the kernel, so that a burst of replies is not lost.
const UDP_BUFFER: usize = 1 << 20;

pub(crate) async fn connect(address: &str, settings: &LinkSettings, capture: Option<&Capture>) -> io::Result<Wire> {
    if settings.transport == Transport::Serial {
        return serial(address, settings, capture);
    }
    let connecting = async {
        let mut outcome =
            Err(io::Error::new(ErrorKind::NotFound, "its name has no address of the same IP version as `source`"));
        let is_usable = |peer: &SocketAddr| settings.source.is_none_or(|source| source.is_ipv4() == peer.is_ipv4());
        for peer in tokio::net::lookup_host(address).await?.filter(is_usable) {
            outcome = match settings.transport {
                Transport::Udp => udp(peer, settings, capture),
                _ => tcp(address, peer, settings, capture).await,
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    };
    tokio::time::timeout(settings.connect_timeout, connecting).await?
}

async fn tcp(address: &str, peer: SocketAddr, settings: &LinkSettings, capture: Option<&Capture>) -> io::Result<Wire> {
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
    Ok(wire(io, own, peer, settings, capture))
}

pub(super) fn udp(peer: SocketAddr, settings: &LinkSettings, capture: Option<&Capture>) -> io::Result<Wire> {
    let anywhere = if peer.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = std::net::UdpSocket::bind(settings.source.unwrap_or(anywhere))?;
    socket.connect(peer)?;
    socket.set_nonblocking(true)?;
    // A smaller buffer works too.
    let _ = SockRef::from(&socket).set_recv_buffer_size(UDP_BUFFER);
    let own = socket.local_addr()?;
    Ok(wire(Io::Udp(Connected::new(UdpSocket::from_std(socket)?)), own, peer, settings, capture))
}

fn serial(device: &str, settings: &LinkSettings, capture: Option<&Capture>) -> io::Result<Wire> {
    let line = settings.line;
    let port = tokio_serial::new(device, line.baud)
        .parity(line.parity)
        .data_bits(if line.data_bits == 7 { DataBits::Seven } else { DataBits::Eight })
        .stop_bits(if line.stop_bits == 2 { StopBits::Two } else { StopBits::One })
        .open_native_async()?;
    // Flushing a serial port would block the thread until the last bit has left.
    let (input, output) = tokio::io::split(port);
    let port = tokio::io::join(input, Unflushed(output));
    // A capture needs addresses, and a line has none.
    let nowhere = |port: u16| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
    Ok(wire(Io::Stream(Box::new(port)), nowhere(1), nowhere(2), settings, capture))
}

struct Unflushed<W>(W);

impl<W: AsyncWrite + Unpin> AsyncWrite for Unflushed<W> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn wire(io: Io, client: SocketAddr, server: SocketAddr, settings: &LinkSettings, capture: Option<&Capture>) -> Wire {
    let (is_udp, is_modbus) = (settings.transport == Transport::Udp, settings.protocol == Protocol::Modbus);
    let conversation = Conversation { client, server, is_udp, is_modbus, we_are_client: true };
    Wire::new(io, capture.map(|capture| capture.tap(conversation)))
}

/// The words follow the station's name.
pub(crate) fn explain(error: &io::Error) -> Failure {
    let is_tls = error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>());
    Cause::LinkFailed.because(match error.kind() {
        _ if is_tls => {
            format!(
                "failed the TLS handshake ({error}); both ends need `tls`, with unexpired certificates from one `ca`"
            )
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
