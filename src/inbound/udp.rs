//! Sorts a UDP listener's datagrams by sender. Each sender is then served like a connection.

use std::{net::SocketAddr, sync::Arc};

use bytes::BytesMut;
use foldhash::HashMap;

use tokio::{
    net::UdpSocket,
    sync::mpsc::{self, error::TrySendError},
    time::Instant,
};

use super::{Protocol, listener::Listener};
use crate::net::{Io, MAX_DATAGRAM};

/// The datagrams that wait for one sender's task, once it has its fill of requests. More are lost.
const CLIENT_INBOX: usize = 128;
const RELAY_INBOX: usize = 1024;

pub(super) async fn receive(socket: UdpSocket, listener: Arc<Listener>) {
    let (socket, mut buffer) = (Arc::new(socket), vec![0; MAX_DATAGRAM]);
    let mut inboxes = HashMap::<SocketAddr, mpsc::Sender<(BytesMut, Instant)>>::default();
    let mut sweep_at = 64;
    while let Some(received) = listener.closed.run_until_cancelled(socket.recv_from(&mut buffer)).await {
        // An error here is about an earlier reply whose client had gone.
        let Ok((size, peer)) = received else { continue };
        let datagram = (BytesMut::from(buffer.get(..size).unwrap_or_default()), Instant::now());
        let datagram = match inboxes.get(&peer) {
            None => datagram,
            Some(inbox) => match inbox.try_send(datagram) {
                Ok(()) | Err(TrySendError::Full(_)) => continue,
                Err(TrySendError::Closed(datagram)) => datagram,
            },
        };
        let Some(guest) = listener.admit(peer, listener.address) else { continue };
        let is_relay = guest.admitted_under.settings.protocol == Protocol::Relay;
        let (sender, inbox) = mpsc::channel(if is_relay { RELAY_INBOX } else { CLIENT_INBOX });
        // A new channel has room.
        let _ = sender.try_send(datagram);
        inboxes.insert(peer, sender);
        guest.serve(Io::UdpPeer { socket: socket.clone(), peer, inbox });
        if inboxes.len() >= sweep_at {
            inboxes.retain(|_, inbox| !inbox.is_closed());
            sweep_at = 2 * inboxes.len() + 64;
        }
    }
}
