//! Sorts a UDP listener's datagrams by sender. Each sender is then served like a connection.

use std::{net::SocketAddr, sync::Arc};

use foldhash::HashMap;
use tokio::{
    net::UdpSocket,
    sync::{
        Semaphore,
        mpsc::{self, error::TrySendError},
    },
    time::Instant,
};

use super::{Protocol, listener::Listener};
use crate::net::{Datagram, Io, MAX_DATAGRAM};

/// The datagrams and the bytes that wait for one sender's task. More are lost.
const CLIENT_INBOX: (usize, usize) = (256, MAX_DATAGRAM);
const RELAY_INBOX: (usize, usize) = (1024, 1 << 20);

struct Inbox {
    datagrams: mpsc::Sender<Datagram>,
    room: Arc<Semaphore>,
}

impl Inbox {
    /// Returns false if the sender's task has ended.
    fn put(&self, bytes: &[u8]) -> bool {
        let room = u32::try_from(bytes.len()).ok().and_then(|size| self.room.clone().try_acquire_many_owned(size).ok());
        room.is_none_or(|room| {
            !matches!(self.datagrams.try_send((bytes.into(), Instant::now(), room)), Err(TrySendError::Closed(_)))
        })
    }
}

pub(super) async fn receive(socket: UdpSocket, listener: Arc<Listener>) {
    let (socket, mut buffer) = (Arc::new(socket), vec![0; MAX_DATAGRAM]);
    let (mut inboxes, mut sweep_at) = (HashMap::<SocketAddr, Inbox>::default(), 64);
    while let Some(received) = listener.closed.run_until_cancelled(socket.recv_from(&mut buffer)).await {
        // An error here is about an earlier reply whose client had gone.
        let Ok((size, peer)) = received else { continue };
        let bytes = buffer.get(..size).unwrap_or_default();
        if inboxes.get(&peer).is_some_and(|inbox| inbox.put(bytes)) {
            continue;
        }
        let Some(guest) = listener.admit(peer, listener.address) else { continue };
        let (count, room) =
            if guest.admitted_under.settings.protocol == Protocol::Relay { RELAY_INBOX } else { CLIENT_INBOX };
        let (datagrams, receiver) = mpsc::channel(count);
        let inbox = Inbox { datagrams, room: Arc::new(Semaphore::new(room)) };
        inbox.put(bytes);
        inboxes.insert(peer, inbox);
        guest.serve(Io::UdpPeer { socket: socket.clone(), peer, inbox: receiver });
        if inboxes.len() >= sweep_at {
            inboxes.retain(|_, inbox| !inbox.datagrams.is_closed());
            sweep_at = 2 * inboxes.len() + 64;
        }
    }
}
