//! From a station number to the next hop (QE71 manual chapter 15).
//!
//! The [`Table`] is an immutable snapshot of the route file. `L` is whatever the caller needs to
//! reach a hop; routing only hands it back.

mod calculation;
mod learned;

use std::{net::SocketAddr, time::Duration};

use foldhash::HashMap;

pub(crate) use calculation::Calculation;
pub(crate) use learned::{Learned, Lesson};

use crate::protocol::{
    failure::{Cause, Failure},
    station::{NETWORKS, StationId},
};

/// A request passes through at most this many relays (QE71 manual 15.2.1).
pub(crate) const MAX_RELAYS: u8 = 7;

#[derive(Clone, Debug)]
pub(crate) struct Table<L> {
    pub stations: HashMap<StationId, L>,
    pub networks: HashMap<u8, Network<L>>,
    pub routes: HashMap<u8, Route>,
    pub default_route: Option<Route>,
}

impl<L> Default for Table<L> {
    fn default() -> Self {
        Self {
            stations: HashMap::default(),
            networks: HashMap::default(),
            routes: HashMap::default(),
            default_route: None,
        }
    }
}

/// A network that this relay is on.
#[derive(Clone, Debug)]
pub(crate) struct Network<L> {
    pub own_station: Option<u8>,
    pub control: Option<u8>,
    pub conversion: Conversion,
    /// How to reach the stations that have no entry of their own.
    pub link: L,
}

/// How stations without an entry get their address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conversion {
    Table,
    /// The calculation and combined methods, which differ only in whether entries are allowed.
    Calculation(Calculation),
    Automatic,
}

/// A routing parameter: the relay station for another network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub via: StationId,
    pub timeout: Option<Duration>,
}

/// Whom a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    /// A station; a group of them; or, with number 7D or 7E, the control station of another
    /// relay's network.
    Station(StationId),
    /// This relay, under its station number if the request gave one.
    Relay(Option<StationId>),
}

/// The station to send a request to.
#[derive(Debug)]
pub(crate) struct Hop<'a, L> {
    pub station: StationId,
    pub link: &'a L,
    pub found: Found,
    /// Whether it is a relay station on the way, and not the destination.
    pub is_via: bool,
    pub timeout: Option<Duration>,
}

/// Where a hop's address came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    InTable,
    Calculated(SocketAddr),
    Learned { address: SocketAddr, udp: bool },
}

impl<L> Table<L> {
    /// This relay's own station on `network`.
    pub fn own_station(&self, network: u8) -> Option<StationId> {
        self.networks.get(&network)?.own_station.map(|station| StationId::raw(network, station))
    }

    pub fn is_own(&self, id: StationId) -> bool {
        self.own_station(id.network) == Some(id)
    }

    /// What the numbers in a frame mean on a listener with that `local` (QE71 manual 10.1.2).
    pub fn identify(&self, named: StationId, local: Option<StationId>) -> Result<Destination, Failure> {
        let mut id = match (named.network, local) {
            (_, Some(local)) if named == StationId::CONNECTED => local,
            (_, None) if named == StationId::CONNECTED => return Ok(Destination::Relay(None)),
            (0x00 | 0xFE, Some(local)) => StationId::raw(local.network, named.station),
            (0x00 | 0xFE, None) => {
                return Err(Cause::NoRoute
                    .because("the request names no network, and the listener has no `local` to take one from"));
            }
            _ => named,
        };
        if !(id.is_ordinary() || (id.is_control() || id.is_group()) && NETWORKS.contains(&id.network)) {
            return Err(Cause::BadStation.because(format!(
                "network {}, station {} is not valid: networks are 1-239 and stations 1-120, and the connected station is network 0, station 255",
                named.network, named.station
            )));
        }
        if let Some(network) = self.networks.get(&id.network).filter(|_| id.is_control()) {
            let no_control = || Cause::NoRoute.because(format!("network {} has no `control` station", id.network));
            id.station = network.control.ok_or_else(no_control)?;
        }
        Ok(match local.filter(|&local| !self.is_own(local)) {
            _ if !self.is_own(id) => Destination::Station(id),
            Some(local) => Destination::Station(local),
            None => Destination::Relay(Some(id)),
        })
    }

    pub fn next_hop(&self, destination: StationId, learned: &Learned) -> Result<Hop<'_, L>, Failure> {
        if let Some(direct) = self.neighbour(destination, learned) {
            return direct;
        }
        let route = self.routes.get(&destination.network).or(self.default_route.as_ref()).copied();
        let route = route.or_else(|| learned.behind(destination).map(|via| Route { via, timeout: None }));
        let Route { via, timeout } = route.ok_or_else(|| {
            Cause::NoRoute.because(format!(
                "no route to {destination}: add a [[station]] for it, or a [[route]] for network {}",
                destination.network
            ))
        })?;
        let unknown = || Err(Cause::NoRoute.because(format!("{via} is on no network of this relay")));
        let hop = self.neighbour(via, learned).unwrap_or_else(unknown);
        hop.map(|hop| Hop { is_via: true, timeout, ..hop })
            .map_err(|why| why.about(format_args!("no route to {destination}:")))
    }

    /// The way straight to `station`. `None` if it is neither listed nor on one of our networks.
    pub fn neighbour(&self, station: StationId, learned: &Learned) -> Option<Result<Hop<'_, L>, Failure>> {
        let hop = |link, found| Hop { station, link, found, is_via: false, timeout: None };
        if let Some(link) = self.stations.get(&station) {
            return Some(Ok(hop(link, Found::InTable)));
        }
        let network = self.networks.get(&station.network)?;
        let found = match network.conversion {
            Conversion::Table => Err("add a [[station]] for it".to_owned()),
            Conversion::Calculation(calculation) => calculation.address(station).map(Found::Calculated),
            Conversion::Automatic => {
                learned.address(station).ok_or_else(|| "no request has come from it yet to learn one from".to_owned())
            }
        };
        let no_address = |why: String| Cause::NoRoute.because(format!("{station} has no address: {why}"));
        Some(found.map(|found| hop(&network.link, found)).map_err(no_address))
    }

    /// Whether this relay is on that network, with the automatic method.
    pub fn is_automatic(&self, network: u8) -> bool {
        self.networks.get(&network).is_some_and(|network| network.conversion == Conversion::Automatic)
    }

    /// Whether it may come to know of stations that the route file does not.
    pub fn has_automatic_network(&self) -> bool {
        self.networks.keys().any(|&network| self.is_automatic(network))
    }

    /// Each route with its network, and last the default one with `None`.
    pub fn all_routes(&self) -> impl Iterator<Item = (Option<u8>, &Route)> {
        let numbered = self.routes.iter().map(|(&network, route)| (Some(network), route));
        numbered.chain(self.default_route.iter().map(|route| (None, route)))
    }

    /// Whether requests from `sender` teach its address.
    pub fn learns(&self, sender: StationId) -> bool {
        self.is_automatic(sender.network) && !self.is_own(sender)
    }
}
