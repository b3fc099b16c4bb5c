//! Clients that keep several requests in flight, and note what becomes of each.

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc, time::Duration};

use fastrand::Rng;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::{Instant, sleep, timeout},
};

use crate::{
    frames::{
        self,
        Protocol::{self, *},
        RECORD, WORDS,
    },
    plant::{Entrance, HOP_TIMEOUT, STATIONS, Station},
    world::{Stamp, Token, World},
};

/// Each kind of client, with its listener at the entrance.
const KINDS: [(Protocol, usize); 5] = [(Mc3e, 0), (Mc4e, 0), (Mc1e, 0), (Mc4e, UDP), (Modbus, 2)];
const UDP: usize = 1;
const WINDOW: usize = 4;
/// A reply that has not come by now never will, however busy the machine is.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Request {
    pub token: Token,
    /// When its connection was opened, which names that connection.
    pub connection: Stamp,
    pub protocol: Protocol,
    pub station: u8,
    pub address: u32,
    pub is_write: bool,
    pub sent: Stamp,
    /// `None` if the client's own relay was restarted first.
    pub reply: Option<(Stamp, Result<Vec<u16>, u32>)>,
}

enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

struct Client {
    protocol: Protocol,
    stations: [Station; 2],
    world: Arc<World>,
    rng: Rng,
    waiting: VecDeque<(Request, Vec<u8>, Instant)>,
    done: Vec<Request>,
}

pub async fn run(number: usize, mut entrance: Entrance, world: Arc<World>, mut rng: Rng) -> Vec<Request> {
    let (protocol, listener) = KINDS[number % KINDS.len()];
    // Every station gets four clients, and as many again by chance.
    let stations = [STATIONS[number / 4 % STATIONS.len()], rng.choice(STATIONS).unwrap()];
    let mut client =
        Client { protocol, stations, world: world.clone(), rng, waiting: VecDeque::new(), done: Vec::new() };
    while !world.is_over() {
        let address = entrance.wait_for(Option::is_some).await.unwrap().unwrap()[listener];
        let mut restarts = entrance.clone();
        let ended = tokio::select! {
            ended = client.session(address, listener == UDP) => ended,
            // Nothing else tells a UDP client.
            _ = restarts.changed(), if listener == UDP => Ok(()),
        };
        if let (Err(error), false) = (ended, entrance.has_changed().unwrap()) {
            world.breach(3, format!("a {protocol:?} client lost its connection: {error}"));
        }
        client.done.extend(client.waiting.drain(..).map(|(request, ..)| request));
    }
    client.done
}

impl Client {
    async fn session(&mut self, address: SocketAddr, is_udp: bool) -> io::Result<()> {
        let mut socket = if is_udp {
            let socket = UdpSocket::bind("127.0.0.1:0").await?;
            socket.connect(address).await.map(|()| Socket::Udp(socket))?
        } else {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true).map(|()| Socket::Tcp(stream))?
        };
        let (connection, mut input) = (self.world.stamp(), Vec::with_capacity(1024));
        loop {
            while let Some(token) = (self.waiting.len() < WINDOW).then(|| self.world.token()).flatten() {
                let frame = self.invent(token, connection);
                match &mut socket {
                    Socket::Tcp(stream) => stream.write_all(&frame).await?,
                    Socket::Udp(socket) => socket.send(&frame).await.map(drop)?,
                }
            }
            let size = match (&mut socket, self.waiting.is_empty()) {
                (Socket::Tcp(stream), true) => {
                    stream.shutdown().await?;
                    timeout(PATIENCE, stream.read_to_end(&mut input)).await??;
                    return if input.is_empty() { Ok(()) } else { Err(io::Error::other("a reply too many")) };
                }
                (Socket::Udp(_), true) => return Ok(()),
                (Socket::Tcp(stream), false) => timeout(PATIENCE, stream.read_buf(&mut input)).await??,
                (Socket::Udp(socket), false) => timeout(PATIENCE, socket.recv_buf(&mut input)).await??,
            };
            if size == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let mut has_failed = false;
            while let Some(size) = self.protocol.reply_size(&input).filter(|&size| size <= input.len()) {
                has_failed |= !self.receive(input.drain(..size).as_slice());
            }
            if is_udp && !input.is_empty() {
                self.world.breach(3, "a datagram is not one whole reply");
            }
            // Or a station that fails at once would use up the run.
            if has_failed {
                sleep(Duration::from_millis(20)).await;
            }
        }
    }

    fn invent(&mut self, token: Token, connection: Stamp) -> Vec<u8> {
        let (rng, protocol) = (&mut self.rng, self.protocol);
        let (station, is_write) = (self.stations[rng.usize(..2)].number, rng.u8(..3) == 0);
        let address = match rng.u8(..200) {
            0 => WORDS,
            // Cut to 16 bits, it would be an address that the PLC has.
            1 if protocol != Modbus => 0x1_0000,
            80.. => WORDS - RECORD * rng.u32(1..=25),
            _ => RECORD * rng.u32(..WORDS / RECORD),
        };
        let values = is_write.then(|| frames::record(station, address, token));
        let frame = protocol.request(token as u16, station, rng.u16(..3), address, values.as_ref().map(|all| &all[..]));
        let sent = self.world.stamp();
        let request = Request { token, connection, protocol, station, address, is_write, sent, reply: None };
        self.waiting.push_back((request, frame.clone(), Instant::now()));
        frame
    }

    /// Returns whether the reply is a success.
    fn receive(&mut self, reply: &[u8]) -> bool {
        let (protocol, world) = (self.protocol, &self.world);
        let place = self.waiting.iter().position(|(_, frame, _)| protocol.id_of(frame) == protocol.id_of(reply));
        let Some((mut request, frame, sent_at)) = place.and_then(|place| self.waiting.remove(place)) else {
            world.breach(3, format!("a {protocol:?} client got a reply that it was not waiting for: {reply:02X?}"));
            return false;
        };
        let Some(outcome) = protocol.read_reply(&frame, reply) else {
            world.breach(1, format!("{reply:02X?} is no reply to {frame:02X?}"));
            return false;
        };
        // Counted and not judged, since a busy machine can hold up anything.
        if sent_at.elapsed() > HOP_TIMEOUT + Duration::from_millis(100) {
            world.count("replies: over 100 ms after the longest deadline");
        }
        let is_success = outcome.is_ok();
        request.reply = Some((world.stamp(), outcome));
        self.done.push(request);
        is_success
    }
}
