//! Accepts TCP clients.

use std::{io, sync::Arc, time::Duration};

use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

use super::{
    Protocol,
    listener::{Guest, Listener},
};
use crate::net::{self, Io};

/// The kernel's buffers for one client. Left alone they grow to megabytes for one that never reads.
const SOCKET_BUFFER: usize = 16 * 1024;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// The wait after running out of file descriptors, for some to come free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn accept(socket: TcpListener, listener: Arc<Listener>) {
    while let Some(accepted) = listener.closed.run_until_cancelled(socket.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                if let Some(guest) = listener.admit(peer, stream.local_addr().unwrap_or(listener.address)) {
                    // It fails only if the client has gone already.
                    let _ = greet(stream, guest);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                listener.warn(&format!(
                    "cannot accept a client: {error}; if files have run out, raise `ulimit -n` or LimitNOFILE"
                ));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn greet(stream: TcpStream, guest: Guest) -> io::Result<()> {
    let settings = &guest.admitted_under.settings;
    net::tune(&stream)?;
    if settings.protocol != Protocol::Relay {
        SockRef::from(&stream).set_send_buffer_size(SOCKET_BUFFER)?;
        SockRef::from(&stream).set_recv_buffer_size(SOCKET_BUFFER)?;
    }
    let Some(tls) = settings.tls.clone() else {
        guest.serve(Io::Stream(Box::new(stream)));
        return Ok(());
    };
    guest.listener.context.tasks.clone().spawn(async move {
        let handshake = async { timeout(HANDSHAKE_TIME, tls.accept(stream)).await? };
        match guest.listener.closed.run_until_cancelled(handshake).await {
            Some(Ok(io)) => guest.serve(io),
            // It has only looked whether the port is open, as `trace` does.
            Some(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            Some(Err(error)) => guest.complain(&format!("failed the TLS handshake: {error}")),
            None => {}
        }
    });
    Ok(())
}
