//! A connected UDP socket that notices a closed port.

use std::{
    io,
    ops::Deref,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Fuse},
};
use tokio::{io::Interest, net::UdpSocket};

pub(crate) struct Connected {
    socket: Arc<UdpSocket>,
    /// An ICMP error does not make the socket readable, so it is waited for apart.
    error: Fuse<BoxFuture<'static, io::Error>>,
}

impl Connected {
    pub fn new(socket: UdpSocket) -> Self {
        let socket = Arc::new(socket);
        let watched = socket.clone();
        let error = async move {
            let take = || watched.take_error()?.ok_or_else(|| io::ErrorKind::WouldBlock.into());
            watched.async_io(Interest::ERROR, take).await.unwrap_or_else(|error| error)
        };
        Self { socket, error: error.boxed().fuse() }
    }

    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.socket.poll_recv_ready(cx) {
            Poll::Pending => self.error.poll_unpin(cx).map(Err),
            ready => ready,
        }
    }
}

impl Deref for Connected {
    type Target = UdpSocket;

    fn deref(&self) -> &UdpSocket {
        &self.socket
    }
}
