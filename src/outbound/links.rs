//! The links that exist, across reloads.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

use super::{LinkSettings, lane::Lane, queue::Queue};
use crate::{
    tasks::Tasks,
    telemetry::{LinkStats, capture::Capture},
};

/// The handle of a link. When the last station lets go of it, the link finishes the requests that
/// it has and closes its connections.
#[derive(Debug)]
pub(super) struct Link {
    settings: Arc<LinkSettings>,
    pub queue: Arc<Queue>,
    pub stats: Arc<LinkStats>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.queue.retire();
    }
}

#[derive(Debug)]
struct Known {
    link: Weak<Link>,
    queue: Weak<Queue>,
    /// Cancelled when its last connection has closed.
    ended: CancellationToken,
}

#[derive(Clone, Debug)]
pub(crate) struct Links {
    by_address: Arc<DashMap<String, Vec<Known>>>,
    pub tasks: Tasks,
    pub capture: Option<Capture>,
}

impl Links {
    pub fn new(tasks: Tasks) -> Self {
        Self { by_address: Arc::default(), tasks, capture: None }
    }

    pub fn capturing(self, capture: Option<Capture>) -> Self {
        Self { capture, ..self }
    }

    /// The link with these settings, started if there is none. It dials on first use.
    pub(super) fn get(&self, settings: &LinkSettings) -> Arc<Link> {
        let mut known = self.by_address.entry(settings.address.clone()).or_default();
        let is_usable = |link: &Arc<Link>| *link.settings == *settings && link.queue.is_open();
        if let Some(link) = known.iter().filter_map(|known| known.link.upgrade()).find(is_usable) {
            return link;
        }
        let settings = Arc::new(settings.clone());
        let link = Arc::new(Link { queue: Arc::new(Queue::new(&settings)), stats: Arc::default(), settings });
        let ended = CancellationToken::new();
        known.push(Known { link: Arc::downgrade(&link), queue: Arc::downgrade(&link.queue), ended: ended.clone() });
        let lanes: Vec<Lane> = (0..link.settings.connections)
            .map(|number| Lane {
                number,
                settings: link.settings.clone(),
                queue: link.queue.clone(),
                stats: link.stats.clone(),
                links: self.clone(),
                used_ports: Default::default(),
            })
            .collect();
        let running = Arc::new(Running { links: self.clone(), address: link.settings.address.clone(), ended });
        for lane in lanes {
            let running = running.clone();
            self.tasks.spawn_vital(async move {
                lane.run().await;
                drop(running);
            });
        }
        link
    }

    /// Waits until the links to `address` that a reload has replaced are closed, since a PLC port
    /// takes one peer and their requests came first. Returns whether there were any.
    pub(super) async fn wait_for_predecessors(&self, address: &str, own: &Arc<Queue>) -> bool {
        let mut earlier = Vec::new();
        if let Some(known) = self.by_address.get(address) {
            let before = known.iter().take_while(|known| known.queue.as_ptr() != Arc::as_ptr(own));
            let is_closing = |known: &&Known| known.queue.upgrade().is_none_or(|queue| !queue.is_open());
            earlier.extend(before.filter(is_closing).map(|known| known.ended.clone()));
        }
        for ended in &earlier {
            ended.cancelled().await;
        }
        !earlier.is_empty()
    }

    /// Closes every link now, failing the requests that they hold.
    pub fn halt(&self) {
        let queues: Vec<_> = self
            .by_address
            .iter()
            .flat_map(|known| known.iter().map(|known| known.queue.clone()).collect::<Vec<_>>())
            .collect();
        queues.iter().filter_map(Weak::upgrade).for_each(|queue| queue.halt());
    }
}

/// Shared by a link's lanes. The last one to end takes the link off the list.
struct Running {
    links: Links,
    address: String,
    ended: CancellationToken,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.ended.cancel();
        self.links.by_address.remove_if_mut(&self.address, |_, known| {
            known.retain(|known| !known.ended.is_cancelled());
            known.is_empty()
        });
    }
}
