//! Finds or binds the sockets that a route file asks for, without yet changing anything.

use std::{io, net::SocketAddr, sync::Arc};

use tokio::net::TcpListener;

use crate::{
    RouteFile,
    admin::AdminSettings,
    config::Place,
    inbound::{ListenSettings, Listener, Protocol, Socket},
};

/// A listener's socket could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {}", self.advice())]
pub struct ListenError {
    what: String,
    error: io::Error,
    /// The relay itself is listening on that port.
    is_ours: bool,
}

impl ListenError {
    fn advice(&self) -> String {
        let advice = match self.error.kind() {
            io::ErrorKind::AddrInUse if self.is_ours => {
                "the relay has this port open in another way, and changing that takes a restart"
            }
            io::ErrorKind::AddrInUse => "the port is already in use; stop the program that has it, or choose another",
            io::ErrorKind::AddrNotAvailable => "this machine has no such address; 0.0.0.0 listens on all that it has",
            io::ErrorKind::PermissionDenied => "a port below 1024 takes root or the capability CAP_NET_BIND_SERVICE",
            _ => return self.error.to_string(),
        };
        advice.to_owned()
    }
}

/// A listener of the new route file.
pub(super) enum Slot {
    Kept(Arc<Listener>),
    Bound(Socket, SocketAddr),
}

impl Slot {
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::Kept(listener) => listener.address,
            Self::Bound(_, address) => *address,
        }
    }
}

pub(super) enum AdminSlot {
    Off,
    Kept,
    Bound(TcpListener, SocketAddr),
}

/// A slot for each listener of the file, and those of `old` that have none.
pub(super) fn for_listeners(
    file: &RouteFile,
    old: &[Arc<Listener>],
) -> Result<(Vec<Slot>, Vec<Arc<Listener>>), ListenError> {
    let (mut slots, mut unwanted) = (Vec::new(), old.to_vec());
    for (index, settings) in file.listeners.iter().enumerate() {
        slots.push(match unwanted.iter().position(|listener| listener.has_socket_for(settings)) {
            Some(same) => Slot::Kept(unwanted.remove(same)),
            None => {
                let is_ours = |old: &Arc<Listener>| {
                    (old.address.port(), old.settings().transport) == (settings.bind.port(), settings.transport)
                };
                let (socket, address) = bind(file, file.places.listeners.get(index).copied(), settings)
                    .map_err(|error| ListenError { is_ours: old.iter().any(is_ours), ..error })?;
                Slot::Bound(socket, address)
            }
        });
    }
    Ok((slots, unwanted))
}

pub(super) fn for_admin(file: &RouteFile, old: Option<&AdminSettings>) -> Result<AdminSlot, ListenError> {
    let Some(admin) = &file.admin else { return Ok(AdminSlot::Off) };
    if old.is_some_and(|old| old.bind == admin.bind) {
        return Ok(AdminSlot::Kept);
    }
    let settings = ListenSettings {
        floats: file.failover == Some(admin.bind.ip()),
        ..ListenSettings::new(Protocol::Mc, admin.bind)
    };
    Ok(match bind(file, file.places.admin, &settings)? {
        (Socket::Tcp(socket), address) => AdminSlot::Bound(socket, address),
        (Socket::Udp(_), _) => AdminSlot::Off,
    })
}

fn bind(
    file: &RouteFile,
    place: Option<Place>,
    settings: &ListenSettings,
) -> Result<(Socket, SocketAddr), ListenError> {
    Socket::bind(settings).and_then(|socket| socket.address().map(|address| (socket, address))).map_err(|error| {
        let line = place.map(|place| format!("{}:{}: ", file.report.origin(), file.report.line_number(place)));
        let what = format!("{}cannot listen on {} ({})", line.unwrap_or_default(), settings.bind, settings.transport);
        ListenError { what, error, is_ours: false }
    })
}
