//! PLCs that log what they run, and misbehave in every way that a relay can detect.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream, UdpSocket},
    sync::{Mutex, Notify},
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep},
};

use crate::{
    frames::{self, Asked, Protocol, RECORD, WORDS},
    plant::{STATION_TIMEOUT, Station},
    world::{Dice, World},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It answers within the station's timeout, but perhaps after the client's deadline.
    Slow,
    /// It answers after the station's timeout.
    Late,
    /// It answers at the worst moment: just as the next request comes in.
    Withhold,
    DropRequest,
    DropReply,
    Duplicate,
    Split,
    CorruptHeader,
    CorruptSize,
    HangUpBeforeRunning,
    HangUpAfterRunning,
    /// It hangs up, and serves nobody for a while.
    Restart,
}

use Fault::*;

/// A withheld reply can mislead only if it has the size of the next, so it comes more often.
pub const FAULTS: &[Fault] = &[
    Slow,
    Late,
    Withhold,
    DropRequest,
    DropReply,
    Duplicate,
    Withhold,
    Split,
    CorruptHeader,
    CorruptSize,
    Withhold,
    HangUpBeforeRunning,
    HangUpAfterRunning,
    Restart,
];

const MOMENT: Duration = Duration::from_millis(2);
/// The pause that lasts until the PLC's next request.
const TILL_NEXT: Duration = Duration::MAX;

/// The pieces of a reply, each after its pause.
type Pieces = Vec<(Duration, Vec<u8>)>;

struct Plc {
    station: Station,
    world: Arc<World>,
    dice: Dice<Fault>,
    down_until: parking_lot::Mutex<Instant>,
    asked: Notify,
}

pub async fn start(station: Station, world: &Arc<World>) -> SocketAddr {
    let dice = Dice::new(world, "PLC fault", FAULTS, 40);
    let plc =
        Arc::new(Plc { station, world: world.clone(), dice, down_until: Instant::now().into(), asked: Notify::new() });
    if station.is_udp {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap();
        tokio::spawn(plc.serve_udp(Arc::new(socket)));
        return address;
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let mut last: Option<JoinHandle<_>> = None;
        while let Ok((stream, _)) = listener.accept().await {
            let old = last.replace(tokio::spawn(plc.clone().serve_tcp(stream)));
            // A port with one connection forgets its old peer when a new one comes.
            if let Some(old) = old.filter(|_| station.connections == 1) {
                old.abort();
            }
        }
    });
    address
}

impl Plc {
    async fn serve_tcp(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        stream.set_nodelay(true).ok()?;
        let (mut reader, writer) = stream.into_split();
        let (writer, mut input, mut replies) = (Arc::new(Mutex::new(writer)), Vec::new(), JoinSet::new());
        while reader.read_buf(&mut input).await.ok()? > 0 {
            while let Some(size) = self.station.protocol.request_size(&input).filter(|&size| size <= input.len()) {
                let (pieces, writer) = (self.receive(input.drain(..size).as_slice())?, writer.clone());
                let plc = self.clone();
                while replies.try_join_next().is_some() {}
                replies.spawn(async move {
                    // A slow reply is overtaken, but nothing comes between the halves of a split one.
                    let mut held = None;
                    for (pause, piece) in pieces {
                        held = held.filter(|_| pause != TILL_NEXT);
                        plc.pause(pause).await;
                        if held.is_none() {
                            held = Some(writer.lock().await);
                        }
                        held.as_mut()?.write_all(&piece).await.ok()?;
                    }
                    Some(())
                });
            }
        }
        None
    }

    async fn serve_udp(self: Arc<Self>, socket: Arc<UdpSocket>) {
        let mut input = [0; 2048];
        while let Ok((size, peer)) = socket.recv_from(&mut input).await {
            // A late reply can meet a listener that has been given its port since, which then complains.
            if self.station.protocol.request_size(&input[..size]) != Some(size) {
                continue;
            }
            let (pieces, socket) = (self.receive(&input[..size]).unwrap_or_default(), socket.clone());
            let plc = self.clone();
            tokio::spawn(async move {
                for (pause, piece) in pieces {
                    plc.pause(pause).await;
                    socket.send_to(&piece, peer).await.unwrap();
                }
            });
        }
    }

    async fn pause(&self, pause: Duration) {
        if pause == TILL_NEXT { self.asked.notified().await } else { pause_for(pause).await }
    }

    /// `None` hangs up.
    fn receive(&self, request: &[u8]) -> Option<Pieces> {
        self.asked.notify_waiters();
        if Instant::now() < *self.down_until.lock() {
            return None;
        }
        let (fault, protocol) = (self.dice.roll(), self.station.protocol);
        let mut reply = match fault {
            Some(DropRequest) => return Some(Vec::new()),
            Some(HangUpBeforeRunning) => return None,
            _ => protocol.reply(request, self.run(request).as_deref()),
        };
        let now = Duration::ZERO;
        Some(match fault {
            Some(Slow) => vec![(STATION_TIMEOUT * self.dice.below(10) as u32 / 10, reply)],
            Some(Late) => vec![(STATION_TIMEOUT + MOMENT * self.dice.below(10) as u32, reply)],
            Some(Withhold) => vec![(TILL_NEXT, reply)],
            Some(DropReply) => Vec::new(),
            Some(Duplicate) if protocol.has_ids() || self.station.is_udp => {
                vec![(now, reply.clone()), (TILL_NEXT, reply)]
            }
            // Any later, and nobody could tell it from the reply to the next request.
            Some(Duplicate) => vec![(now, reply.repeat(2))],
            // The tail of a 1E datagram could pass for a reply, so there it is lost.
            Some(Split) => {
                let tail = reply.split_off(1 + self.dice.below(reply.len() - 1));
                [(now, reply)].into_iter().chain((!self.station.is_udp).then_some((MOMENT, tail))).collect()
            }
            Some(CorruptHeader) => {
                reply[if protocol == Protocol::Modbus { 7 } else { 0 }] ^= 0x20;
                vec![(now, reply)]
            }
            Some(CorruptSize) => vec![(now, protocol.padded(&reply))],
            Some(HangUpAfterRunning) => return None,
            Some(Restart) => {
                *self.down_until.lock() = Instant::now() + 5 * MOMENT;
                return None;
            }
            _ => vec![(now, reply)],
        })
    }

    /// The words to answer with, or `None` for an address that the PLC lacks.
    fn run(&self, request: &[u8]) -> Option<Vec<u16>> {
        let (station, world, stamp) = (self.station.number, &self.world, self.world.stamp());
        match self.station.protocol.read_request(request) {
            Some(Asked::Read(runs)) => {
                let addresses: Vec<u32> = runs.iter().flat_map(|&(first, count)| first..first + count).collect();
                if addresses.len() > RECORD as usize {
                    world.count("PLC: merged reads");
                }
                let word = |at: u32| frames::record(station, at - at % RECORD, stamp)[(at % RECORD) as usize];
                addresses.into_iter().map(|at| (at < WORDS).then(|| word(at))).collect()
            }
            Some(Asked::Write(address, _)) if address >= WORDS => None,
            Some(Asked::Write(address, words)) => {
                let token = frames::number_in(&words);
                if words != frames::record(station, address, token) {
                    world.breach(6, format!("{words:?} was written to D{address} of station {station}"));
                }
                world.writes_run.lock().entry(token).or_default().push(stamp);
                Some(Vec::new())
            }
            None => {
                world.breach(6, format!("station {station} got what no client asked for: {request:02X?}"));
                None
            }
        }
    }
}

/// Even a sleep of no time takes a millisecond.
pub async fn pause_for(pause: Duration) {
    if !pause.is_zero() {
        sleep(pause).await;
    }
}
