//! Three relays in a row, each with PLCs of its own:
//!
//! ```text
//! clients -> relay 0 -(TCP link)-> relay 1 -(UDP link)-> relay 2
//! ```

use std::{net::SocketAddr, sync::Arc, time::Duration};

use melrelay::{Forward, Relay, Request, RouteFile};
use tokio::{runtime::Runtime, sync::watch};
use tower::{Service, layer::layer_fn, service_fn};

use crate::{
    frames::{
        self,
        Protocol::{self, *},
    },
    plc, proxy,
    world::World,
};

pub const STATION_TIMEOUT: Duration = Duration::from_millis(100);
pub const HOP_TIMEOUT: Duration = Duration::from_millis(300);
const RELAYS: usize = 3;

#[derive(Clone, Copy)]
pub struct Station {
    /// On network 1.
    pub number: u8,
    /// The relay that dials it.
    pub relay: usize,
    pub protocol: Protocol,
    pub is_udp: bool,
    pub connections: usize,
    keys: &'static str,
}

const fn station(number: u8, relay: usize, protocol: Protocol, is_udp: bool, keys: &'static str) -> Station {
    Station { number, relay, protocol, is_udp, connections: 1, keys }
}

/// A merged read is a batch read, or on a `q` a block read, or on a `qnu` a random read.
pub const STATIONS: [Station; 10] = [
    station(1, 0, Mc3e, false, ""),
    station(2, 0, Mc4e, false, "pipeline = 4\ncpu = 'q'"),
    station(3, 0, Mc3e, true, ""),
    station(4, 1, Mc1e, false, ""),
    station(5, 1, Modbus, false, "pipeline = 4"),
    Station { connections: 2, ..station(6, 1, Mc3e, false, "cpu = 'qnu'") },
    station(7, 2, Mc4e, false, "pipeline = 4"),
    station(8, 2, Mc4e, true, "pipeline = 4\ncpu = 'q'"),
    station(9, 2, Mc1e, true, ""),
    station(10, 2, Modbus, true, ""),
];

/// The first relay's listeners, while it runs: MC over TCP, MC over UDP, and MODBUS.
pub type Entrance = watch::Receiver<Option<[SocketAddr; 3]>>;

/// A relay on threads of its own, so that it can be killed as a process would be.
struct Process {
    runtime: Runtime,
    relay: Relay,
}

pub struct Plant {
    world: Arc<World>,
    merges: bool,
    plcs: Vec<SocketAddr>,
    /// The network in front of each relay but the first, and where it leads.
    networks: Vec<(SocketAddr, watch::Sender<Option<SocketAddr>>)>,
    entrance: watch::Sender<Option<[SocketAddr; 3]>>,
    processes: [Option<Process>; RELAYS],
}

impl Plant {
    pub async fn start(world: &Arc<World>, merges: bool) -> Self {
        let mut plcs = Vec::new();
        for station in STATIONS {
            plcs.push(plc::start(station, world).await);
        }
        let (second, third) = (watch::Sender::new(None), watch::Sender::new(None));
        let networks = vec![
            (proxy::tcp(second.subscribe(), world).await, second),
            (proxy::udp(third.subscribe(), world).await, third),
        ];
        let entrance = watch::Sender::new(None);
        let mut plant = Self { world: world.clone(), merges, plcs, networks, entrance, processes: Default::default() };
        for index in (0..RELAYS).rev() {
            plant.launch(index).await;
        }
        plant
    }

    pub fn entrance(&self) -> Entrance {
        self.entrance.subscribe()
    }

    /// Takes the relays in turn. Each is killed, reloaded twice, stopped and reloaded twice.
    pub async fn upset(&mut self, turn: u32) {
        let index = turn as usize % RELAYS;
        match (turn as usize / RELAYS + index) % 6 {
            kind @ (0 | 3) => {
                self.world.count(if kind == 0 { "relay: killed" } else { "relay: stopped" });
                self.end(index, kind == 3).await;
                self.launch(index).await;
            }
            _ => {
                self.world.count("relay: reloaded");
                let file = self.route_file(index, turn);
                let Process { runtime, mut relay } = self.processes[index].take().unwrap();
                let reloaded = runtime.spawn(async move { relay.reload(&file).await.map(|()| relay) });
                self.processes[index] = Some(Process { relay: reloaded.await.unwrap().unwrap(), runtime });
            }
        }
    }

    pub async fn stop(mut self) {
        for index in 0..RELAYS {
            self.end(index, true).await;
        }
    }

    async fn launch(&mut self, index: usize) {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        let (file, world) = (self.route_file(index, 0), self.world.clone());
        let builder = match index {
            0 => Relay::builder().layer(layer_fn(move |inner| witness(inner, world.clone()))),
            _ => Relay::builder(),
        };
        let relay = runtime.spawn(async move { builder.start(&file).await }).await.unwrap().unwrap();
        self.publish(index, &relay.addresses());
        self.processes[index] = Some(Process { runtime, relay });
    }

    async fn end(&mut self, index: usize, gently: bool) {
        let Process { runtime, relay } = self.processes[index].take().unwrap();
        if futures_util::FutureExt::now_or_never(relay.broken()).is_some() {
            self.world.breach(3, format!("a task of relay {index} has panicked"));
        }
        self.publish(index, &[]);
        // Without its threads, a relay has no last word.
        let end = move || if gently { runtime.block_on(relay.stop()) } else { drop((runtime, relay)) };
        tokio::task::spawn_blocking(end).await.unwrap();
    }

    fn publish(&self, index: usize, addresses: &[SocketAddr]) {
        match index {
            0 => drop(self.entrance.send_replace(addresses.try_into().ok())),
            _ => drop(self.networks[index - 1].1.send_replace(addresses.first().copied())),
        }
    }

    /// Each `edition` replaces about half of the links, since it gives them another `queue`.
    fn route_file(&self, index: usize, edition: u32) -> RouteFile {
        let listener = |protocol: &str, keys: &str| {
            format!(
                "[[listen]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nmax_clients = {}\n{keys}\n",
                1000 + edition
            )
        };
        let units = STATIONS.map(|station| format!("{0} = '1/{0}'", station.number)).join(", ");
        let mut text = match index {
            0 => {
                listener("mc", "local = '1/1'")
                    + &listener("mc", "transport = 'udp'")
                    + &listener("modbus", &format!("units = {{ {units} }}"))
            }
            1 => listener("relay", ""),
            _ => listener("relay", "transport = 'udp'"),
        };
        let transport = |is_udp: bool| if is_udp { "udp" } else { "tcp" };
        for (station, plc) in STATIONS.iter().zip(&self.plcs).filter(|(station, _)| station.relay >= index) {
            let Station { number, connections, keys, .. } = station;
            let (protocol, address, is_udp, timeout, keys) = if station.relay == index {
                let queue = 16 + (edition + u32::from(*number)) / 6 % 2;
                let keys = format!("{keys}\nconnections = {connections}\nqueue = {queue}\nmerge = {}", self.merges);
                (station.protocol.name(), *plc, station.is_udp, STATION_TIMEOUT, keys)
            } else {
                (
                    "relay",
                    self.networks[index].0,
                    index == 1,
                    HOP_TIMEOUT,
                    format!("queue = {}", 1000 + edition / 6 % 2),
                )
            };
            text += &format!(
                "[[station]]\nid = '1/{number}'\nprotocol = '{protocol}'\naddress = '{address}'\n\
                 transport = '{}'\ntimeout = '{timeout:?}'\n{keys}\n",
                transport(is_udp)
            );
        }
        RouteFile::parse(&text).unwrap_or_else(|errors| panic!("{errors}"))
    }
}

/// Notes the writes that the relay claims cannot have run, as its audit log would.
fn witness(mut inner: Forward, world: Arc<World>) -> Forward {
    Forward::new(service_fn(move |request: Request| {
        let (line, world) = (request.to_string(), world.clone());
        let answer = inner.call(request);
        async move {
            answer.await.inspect_err(|failure| {
                if let (Some((_, values)), false) = (line.split_once(" = "), failure.may_have_run()) {
                    let words: Vec<u16> = values.split(' ').map(|word| word.parse().unwrap()).collect();
                    world.declared_unsent.lock().insert(frames::number_in(&words));
                }
            })
        }
    }))
}
