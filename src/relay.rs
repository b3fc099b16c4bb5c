//! A running relay: its start, its reloads and its end.

use std::{fmt, io, net::SocketAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::time::timeout;
use tower::{Layer, Service};

use crate::{
    Failure, Forward, Request, Response, RouteFile,
    inbound::{self, Context, ListenSettings, Listener, Socket},
    outbound::Links,
    stack::{self, Hub, Plant, UserLayers},
    tasks::Tasks,
};

/// When the clients have their replies, a PLC gets this long to finish what nobody waits for.
const LINK_CLOSING_TIME: Duration = Duration::from_secs(2);

/// A running relay. Dropping it closes everything at once; [`Relay::stop`] does so gently.
pub struct Relay {
    pub(crate) context: Context,
    pub(crate) listeners: Vec<Arc<Listener>>,
    hub: Arc<Hub>,
}

/// Starts a relay with tower layers of your own.
#[derive(Default)]
#[must_use]
pub struct RelayBuilder {
    layers: Option<UserLayers>,
}

/// A listener's socket could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {}", self.advice())]
pub struct ListenError {
    what: String,
    error: io::Error,
}

impl ListenError {
    fn advice(&self) -> String {
        match self.error.kind() {
            io::ErrorKind::AddrInUse => {
                "the port is already in use; stop the program that has it, or choose another".to_owned()
            }
            io::ErrorKind::AddrNotAvailable => {
                "this machine has no such address; 0.0.0.0 listens on all that it has".to_owned()
            }
            io::ErrorKind::PermissionDenied => {
                "permission denied; a port below 1024 takes root or the capability CAP_NET_BIND_SERVICE".to_owned()
            }
            _ => self.error.to_string(),
        }
    }
}

impl RelayBuilder {
    /// Adds a layer that sees each request that the listener's rules have let by, before it is
    /// routed. The layer added first sees it first.
    ///
    /// A client's requests keep their order as long as the layer calls its inner service from its
    /// own `call`. It cannot send a request twice, since a [`Request`] cannot be copied.
    pub fn layer<L>(self, layer: L) -> Self
    where
        L: Layer<Forward> + Send + Sync + 'static,
        L::Service: Service<Request, Response = Response, Error = Failure, Future: Send + 'static>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        let outer = self.layers;
        let wrap = move |inner: Forward| {
            let wrapped = Forward::new(layer.layer(inner));
            match &outer {
                Some(outer) => outer(wrapped),
                None => wrapped,
            }
        };
        Self { layers: Some(Arc::new(wrap)) }
    }

    /// Opens the file's listeners and serves them on the current tokio runtime.
    pub async fn start(self, file: &RouteFile) -> Result<Relay, ListenError> {
        let tasks = Tasks::default();
        let hub = Arc::new(Hub::new(Links::new(tasks.sibling())));
        let plant = Arc::new(ArcSwap::from_pointee(empty_plant(&hub)));
        let context = Context { stack: stack::build(self.layers.as_ref()), plant, tasks };
        let mut relay = Relay { context, listeners: Vec::new(), hub };
        relay.reload(file).await?;
        Ok(relay)
    }
}

fn empty_plant(hub: &Arc<Hub>) -> Plant {
    Plant::new(String::new(), Arc::default(), Vec::new(), hub.clone())
}

/// A listener of the new route file.
enum Slot {
    Kept(Arc<Listener>),
    Bound(Socket, SocketAddr),
}

impl Slot {
    fn address(&self) -> SocketAddr {
        match self {
            Self::Kept(listener) => listener.address,
            Self::Bound(_, address) => *address,
        }
    }
}

impl Relay {
    /// Opens the file's listeners and serves them on the current tokio runtime.
    pub async fn start(file: &RouteFile) -> Result<Self, ListenError> {
        Self::builder().start(file).await
    }

    /// For a relay with tower layers of your own.
    pub fn builder() -> RelayBuilder {
        RelayBuilder::default()
    }

    /// The address of each listener, in the order of the file. It shows the port of a listener
    /// that was bound to port 0.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|listener| listener.address).collect()
    }

    /// Changes to another route file without losing a request. Listeners and stations that are the
    /// same in both keep their connections. After an error nothing has changed.
    pub async fn reload(&mut self, file: &RouteFile) -> Result<(), ListenError> {
        let mut unwanted = self.listeners.clone();
        let slot_for = |(index, settings): (usize, &ListenSettings)| match unwanted
            .iter()
            .position(|listener| listener.has_socket_for(settings))
        {
            Some(same) => Ok(Slot::Kept(unwanted.remove(same))),
            None => bind(file, index, settings),
        };
        let slots = file.listeners.iter().enumerate().map(slot_for).collect::<Result<Vec<_>, _>>()?;

        let link_ports =
            slots.iter().zip(&file.listeners).filter(|(_, settings)| settings.protocol == inbound::Protocol::Relay);
        let link_ports = link_ports.map(|(slot, settings)| (slot.address(), settings.transport)).collect();
        let plant = Plant::new(file.name.clone(), file.table.clone(), link_ports, self.hub.clone());
        plant.inherit(&self.context.plant.load());
        self.context.plant.store(Arc::new(plant));

        unwanted.iter().for_each(|listener| listener.close());
        let serve = |(slot, settings): (Slot, ListenSettings)| match slot {
            Slot::Kept(listener) => {
                listener.update(settings);
                listener
            }
            Slot::Bound(socket, address) => {
                tracing::info!(
                    "listening for {} clients on {address} ({})",
                    settings.protocol.name(),
                    settings.transport
                );
                Listener::start(socket, address, settings, self.context.clone())
            }
        };
        self.listeners = slots.into_iter().zip(file.listeners.iter().cloned()).map(serve).collect();
        Ok(())
    }

    /// Completes if a task that the relay needs has panicked. The relay should then be dropped and
    /// started again.
    pub async fn broken(&self) {
        self.context.tasks.broken().await;
    }

    /// Takes no more requests, answers those that it has, and closes its connections cleanly.
    pub async fn stop(self) {
        self.listeners.iter().for_each(|listener| listener.close());
        self.context.tasks.finished().await;
        self.context.plant.store(Arc::new(empty_plant(&self.hub)));
        // If they take longer, dropping the relay resets them.
        let _ = timeout(LINK_CLOSING_TIME, self.hub.links.tasks.finished()).await;
    }
}

fn bind(file: &RouteFile, index: usize, settings: &ListenSettings) -> Result<Slot, ListenError> {
    Socket::bind(settings).and_then(|socket| socket.address().map(|address| Slot::Bound(socket, address))).map_err(
        |error| {
            let line = file
                .places
                .listeners
                .get(index)
                .map(|&place| format!("{}:{}: ", file.report.origin(), file.report.line_number(place)));
            ListenError {
                what: format!(
                    "{}cannot listen on {} ({})",
                    line.unwrap_or_default(),
                    settings.bind,
                    settings.transport
                ),
                error,
            }
        },
    )
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.listeners.iter().for_each(|listener| listener.close());
        self.context.plant.store(Arc::new(empty_plant(&self.hub)));
        self.hub.links.halt();
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relay").field("addresses", &self.addresses()).finish_non_exhaustive()
    }
}

impl fmt::Debug for RelayBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayBuilder").finish_non_exhaustive()
    }
}
