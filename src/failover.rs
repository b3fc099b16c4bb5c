//! One of a failover pair. Something else, such as keepalived, moves the shared address between
//! the two; a relay only watches whether it has that address.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::{net, stack::Plant, tasks::Tasks};

/// Well below the time that VRRP takes to move an address.
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// Follows the shared address until it is dropped.
pub(crate) struct Watcher {
    /// Locked during a check, so that none ends after the watcher has.
    address: Arc<Mutex<Option<IpAddr>>>,
}

impl Watcher {
    /// Sets the relay's role before it returns. Without a shared address a relay is always active.
    pub fn start(address: Option<IpAddr>, plant: Arc<ArcSwap<Plant>>, tasks: &Tasks) -> Self {
        update(address, &plant);
        let address = Arc::new(Mutex::new(address));
        let watched = address.clone();
        // Not among the tasks that a stop waits for: a relay can be demoted while it drains.
        tasks.sibling().spawn_vital(async move {
            loop {
                match *watched.lock() {
                    Some(address) => update(Some(address), &plant),
                    None => break,
                }
                tokio::time::sleep(CHECK_EVERY).await;
            }
        });
        Self { address }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        *self.address.lock() = None;
    }
}

fn update(address: Option<IpAddr>, plant: &ArcSwap<Plant>) {
    // If the addresses cannot be read just now, the role stays as it is.
    let Ok(is_active) = address.map_or(Ok(true), net::is_own_address) else { return };
    let hub = plant.load().hub.clone();
    match (hub.standby.swap(!is_active, SeqCst), is_active) {
        (true, true) => {
            // The stations in use have halted links.
            plant.rcu(|halted| halted.afresh());
            tracing::info!("this relay is now the active one of its pair");
        }
        (false, false) => {
            // A PLC port takes one peer, and the other relay needs it now.
            hub.links.halt();
            tracing::info!("this relay does not hold the shared address; it is the standby, with no PLC connection");
        }
        _ => {}
    }
}
