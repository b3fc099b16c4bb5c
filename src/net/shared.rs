//! A listener's UDP socket, which all its clients share.
//!
//! On a machine with several addresses the kernel picks a datagram's source by its routes. A client
//! that has dialled another of them, such as a pair's shared address, would drop the reply and send
//! its write again. So each reply leaves from the address that its request came to.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use socket2::SockRef;
use tokio::net::UdpSocket;

#[derive(Debug)]
pub(crate) struct Shared(UdpSocket);

/// The two ends of a datagram that has come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ends {
    pub peer: SocketAddr,
    /// `None` where the system does not tell.
    pub own: Option<IpAddr>,
}

impl Shared {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        system::ask_for_own_addresses(&socket)?;
        Ok(Self(socket))
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub fn as_socket(&self) -> SockRef<'_> {
        SockRef::from(&self.0)
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
        system::receive(&self.0, buffer).await
    }

    /// The socket would wake only one of the tasks that waited for room in it. So a datagram that
    /// finds none is lost, as it could be anywhere on its way.
    pub fn reply(&self, bytes: &[u8], Ends { peer, own }: Ends) {
        // Nothing can be sent from a broadcast address, nor from one that the machine has given up.
        if own.is_none_or(|own| system::send_from(&self.0, bytes, own, peer).is_err()) {
            let _ = self.as_socket().send_to(bytes, &peer.into());
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::{
        io::{self, IoSlice, IoSliceMut},
        net::{IpAddr, SocketAddr},
        os::fd::AsRawFd,
    };

    use nix::{
        libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
        sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt},
    };
    use tokio::{io::Interest, net::UdpSocket};

    use super::Ends;

    pub fn ask_for_own_addresses(socket: &UdpSocket) -> io::Result<()> {
        Ok(match socket.local_addr()? {
            SocketAddr::V4(_) => socket::setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
            SocketAddr::V6(_) => socket::setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
        }?)
    }

    pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
        let receive = || {
            let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
            let message = socket::recvmsg::<SockaddrStorage>(
                socket.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            let own = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into()),
                ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
                _ => None,
            });
            let peer = message.address.and_then(|peer| match peer.as_sockaddr_in() {
                Some(&v4) => Some(v4.into()),
                None => peer.as_sockaddr_in6().map(|&v6| v6.into()),
            });
            Ok((message.bytes, Ends { peer: peer.ok_or(io::ErrorKind::InvalidData)?, own }))
        };
        socket.async_io(Interest::READABLE, receive).await
    }

    pub fn send_from(socket: &UdpSocket, bytes: &[u8], own: IpAddr, peer: SocketAddr) -> io::Result<usize> {
        let send = |from: ControlMessage<'_>| {
            let to = SockaddrStorage::from(peer);
            Ok(socket::sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], &[from], MsgFlags::empty(), Some(&to))?)
        };
        match own {
            IpAddr::V4(own) => {
                let own = in_addr { s_addr: u32::from_ne_bytes(own.octets()) };
                send(ControlMessage::Ipv4PacketInfo(&in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: own, ipi_addr: own }))
            }
            IpAddr::V6(own) => {
                let own = in6_addr { s6_addr: own.octets() };
                send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: own }))
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::{
        io,
        net::{IpAddr, SocketAddr},
    };

    use tokio::net::UdpSocket;

    use super::Ends;

    pub fn ask_for_own_addresses(_: &UdpSocket) -> io::Result<()> {
        Ok(())
    }

    pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
        socket.recv_from(buffer).await.map(|(size, peer)| (size, Ends { peer, own: None }))
    }

    pub fn send_from(_: &UdpSocket, _: &[u8], _: IpAddr, _: SocketAddr) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
