//! The state of one link.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    /// Not connected, with no fault known. A link dials when it has a request.
    Idle,
    Connected,
    /// The last attempt to reach the station failed.
    Down,
}

#[derive(Debug, Default)]
pub(crate) struct LinkStats {
    /// Connections that are open now.
    pub open: AtomicUsize,
    pub down: AtomicBool,
    /// It has had a reply, so its settings suit the station.
    pub has_answered: AtomicBool,
    /// A random number, drawn again for each connection.
    pub connection: AtomicU32,
    /// The last connection went to the `standby` address.
    pub on_standby: AtomicBool,
    /// Connections opened after the first.
    pub reconnects: AtomicU64,
    /// Requests sent to the station.
    pub sent: AtomicU64,
    /// Client requests that those were for. Merging makes this the greater.
    pub served: AtomicU64,
}

impl LinkStats {
    /// An open connection proves nothing: a link that was down is up once it gets a reply.
    pub fn state(&self) -> LinkState {
        match (self.down.load(Relaxed), self.open.load(Relaxed)) {
            (true, _) => LinkState::Down,
            (false, 0) => LinkState::Idle,
            (false, _) => LinkState::Connected,
        }
    }
}
