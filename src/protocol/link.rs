//! The relay link: melrelay's own format between relays. `docs/link.md` is its specification.
//!
//! A reader ignores bytes after the fields that it knows, so later releases can add fields.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{
    Dialect, Framed, MAX_BODY, Payload, Reply,
    device::IoRadix,
    failure::{Cause, Details, Failure, Raiser},
    field::{Code, Radix},
    station::{Module, MonitoringTimer, Route, StationId},
};

const MAGIC: &[u8; 2] = b"MR";
const VERSION: u8 = 1;
/// Magic, version, kind and the length of the whole frame.
const HEADER: usize = 6;
const CHECKSUM: usize = 4;
const MAX_FRAME: usize = 3 * MAX_BODY;
/// Texts are cut to this many bytes.
const MAX_TEXT: usize = 512;
const MAX_STOPS: usize = 8;

const DIALECTS: [(u8, Dialect); 6] = [
    (1, Dialect::Mc(Code::Binary)),
    (2, Dialect::Mc(Code::Ascii)),
    (3, Dialect::Mc1e(Code::Binary)),
    (4, Dialect::Mc1e(Code::Ascii)),
    (5, Dialect::Modbus),
    (6, Dialect::Plain),
];

/// A message. `session` is a random number that the answering relay gives the dialling one, and
/// `clock` is the answering relay's time since that session began.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// Asks for a session. `link` names the dialling link for its lifetime, and `attempt` grows
    /// with each dial, so that a new session ends the one before it.
    Hello {
        link: u64,
        attempt: u64,
    },
    Welcome {
        attempt: u64,
        session: u64,
        clock: Duration,
    },
    Ping {
        session: u64,
    },
    Pong {
        session: u64,
        clock: Duration,
    },
    /// The session is unknown or has ended, and nothing that names it will run.
    Reset {
        session: u64,
    },
    Request {
        session: u64,
        id: u64,
        request: Box<Forwarded>,
    },
    Answer {
        session: u64,
        id: u64,
        clock: Duration,
        outcome: Result<Response, Failure>,
    },
}

/// A request on its way between two relays.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forwarded {
    pub origin: Origin,
    pub previous: PreviousHop,
    pub destination: Route,
    /// The unit id, from a MODBUS client.
    pub unit: Option<u8>,
    /// The relays that it has passed through.
    pub hops: u8,
    pub timer: MonitoringTimer,
    pub time_left: Duration,
    /// The deadline on the session's clock, which catches a request held up on the way.
    pub expires: Duration,
    /// Asks each relay for a [`Stop`].
    pub traced: bool,
    pub payload: Payload,
}

/// Where a request came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// Tells clients apart, so that every hop keeps each one's order and serves them in turn.
    pub client: u64,
    pub address: SocketAddr,
    /// The first relay's station number.
    pub station: Option<StationId>,
}

/// What the automatic method learns of the relay that sent a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PreviousHop {
    pub station: Option<StationId>,
    /// The port of its own relay listener; 0 without one.
    pub port: u16,
    pub udp: bool,
}

/// One relay's part in a traced request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stop {
    pub name: String,
    /// Where it sent the request, in words; empty if nowhere.
    pub next: String,
    /// From the request's arrival there to its answer.
    pub took: Duration,
}

/// A device's answer on its way to the client: data, or the device's own refusal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    pub(crate) reply: Reply,
    /// The station's own code, in words, where translation has replaced it.
    pub(crate) original: Option<Box<str>>,
    /// Changes whenever the connection to the device is made anew; 0 where no device answered.
    pub(crate) connection: u32,
    /// The relays that a traced request passed, the last first.
    pub(crate) trail: Vec<Stop>,
}

impl Response {
    /// Whether the device carried out the request.
    pub fn is_success(&self) -> bool {
        self.reply.is_success()
    }
}

impl From<Reply> for Response {
    fn from(reply: Reply) -> Self {
        Self { reply, ..Self::default() }
    }
}

impl Message {
    /// A frame of a kind that this release does not know is `Whole(None, _)`, to be skipped.
    pub fn parse(bytes: &[u8]) -> Framed<Option<Self>> {
        if bytes.iter().zip(MAGIC).any(|(byte, magic)| byte != magic) {
            return Framed::Lost("it is not the relay link");
        }
        let Some(&[_, _, version, kind, high, low]) = bytes.first_chunk::<HEADER>() else {
            return Framed::Partial;
        };
        let size = usize::from(u16::from_be_bytes([high, low]));
        if version != VERSION {
            return Framed::Lost("its version of the relay link is unknown");
        }
        if !(HEADER + CHECKSUM..=MAX_FRAME).contains(&size) {
            return Framed::Lost("a relay link frame has a bad length");
        }
        let Some((checked, checksum)) = bytes.get(..size).and_then(|frame| frame.split_last_chunk()) else {
            return Framed::Partial;
        };
        if crc32fast::hash(checked) != u32::from_be_bytes(*checksum) {
            return Framed::Lost("a relay link frame has a bad checksum");
        }
        match (kind, In(checked.get(HEADER..).unwrap_or_default()).message(kind)) {
            (_, Some(message)) => Framed::Whole(Some(message), size),
            (1..=8, None) => Framed::Lost("a relay link frame is malformed"),
            _ => Framed::Whole(None, size),
        }
    }

    pub fn write(&self, buffer: &mut BytesMut) {
        let start = buffer.len();
        buffer.put_slice(MAGIC);
        buffer.put_slice(&[VERSION, 0, 0, 0]);
        let kind = Out(buffer).message(self);
        let [high, low] = u16::try_from(buffer.len() - start + CHECKSUM).unwrap_or(u16::MAX).to_be_bytes();
        if let Some(slot) = buffer.get_mut(start + 3..start + HEADER) {
            slot.copy_from_slice(&[kind, high, low]);
        }
        let checksum = crc32fast::hash(buffer.get(start..).unwrap_or_default());
        buffer.put_u32(checksum);
    }
}

/// Bits of a request's flags.
const TRACED: u8 = 0x01;
const HAS_UNIT: u8 = 0x02;
const UDP_PORT: u8 = 0x04;
const HAS_RADIX: u8 = 0x08;
const OCTAL_IO: u8 = 0x10;
const DECIMAL_ZR: u8 = 0x20;

struct In<'a>(&'a [u8]);

impl In<'_> {
    fn u8(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.0.try_get_u16().ok()
    }

    fn u64(&mut self) -> Option<u64> {
        self.0.try_get_u64().ok()
    }

    /// Microseconds in 56 bits: 2,283 years, and too few to overflow a clock.
    fn time(&mut self) -> Option<Duration> {
        self.u64().filter(|micros| micros >> 56 == 0).map(Duration::from_micros)
    }

    fn numbers(&mut self) -> Option<StationId> {
        Some(StationId::raw(self.u8()?, self.u8()?))
    }

    fn station(&mut self) -> Option<Option<StationId>> {
        self.numbers().map(|id| Some(id).filter(|id| id.is_ordinary()))
    }

    fn bytes(&mut self, most: usize) -> Option<Bytes> {
        let size = Some(usize::from(self.u16()?)).filter(|&size| size <= most)?;
        self.0.split_off(..size).map(Bytes::copy_from_slice)
    }

    /// Another relay's words reach our logs, so they cannot hold a line break or an escape.
    fn text(&mut self) -> Option<String> {
        Some(String::from_utf8_lossy(&self.bytes(MAX_TEXT)?).replace(char::is_control, " "))
    }

    fn trail(&mut self) -> Option<Vec<Stop>> {
        let count = Some(usize::from(self.u8()?)).filter(|&count| count <= MAX_STOPS)?;
        (0..count).map(|_| Some(Stop { name: self.text()?, next: self.text()?, took: self.time()? })).collect()
    }

    fn message(&mut self, kind: u8) -> Option<Message> {
        let first = self.u64()?;
        Some(match kind {
            1 => Message::Hello { link: first, attempt: self.u64()? },
            2 => Message::Welcome { session: first, attempt: self.u64()?, clock: self.time()? },
            3 => Message::Ping { session: first },
            4 => Message::Pong { session: first, clock: self.time()? },
            5 => Message::Reset { session: first },
            6 => Message::Request { session: first, id: self.u64()?, request: Box::new(self.request()?) },
            7 => {
                Message::Answer { session: first, id: self.u64()?, clock: self.time()?, outcome: Ok(self.response()?) }
            }
            8 => {
                Message::Answer { session: first, id: self.u64()?, clock: self.time()?, outcome: Err(self.failure()?) }
            }
            _ => return None,
        })
    }

    fn request(&mut self) -> Option<Forwarded> {
        let flags = self.u8()?;
        let has = |flag: u8| flags & flag != 0;
        let (client, ip) = (self.u64()?, Ipv6Addr::from(self.0.try_get_u128().ok()?));
        let address = SocketAddr::new(ip.to_canonical(), self.u16()?);
        let radix =
            Radix { io: if has(OCTAL_IO) { IoRadix::Octal } else { IoRadix::Hex }, decimal_zr: has(DECIMAL_ZR) };
        Some(Forwarded {
            origin: Origin { client, address, station: self.station()? },
            previous: PreviousHop { station: self.station()?, port: self.u16()?, udp: has(UDP_PORT) },
            destination: Route { station: self.numbers()?, module: Module { io: self.u16()?, multidrop: self.u8()? } },
            unit: Some(self.u8()?).filter(|_| has(HAS_UNIT)),
            hops: self.u8()?,
            timer: MonitoringTimer(self.u16()?),
            time_left: self.time()?,
            expires: self.time()?,
            traced: has(TRACED),
            payload: Payload {
                dialect: self.u8().and_then(|number| DIALECTS.iter().find(|(known, _)| *known == number))?.1,
                radix: has(HAS_RADIX).then_some(radix),
                body: self.bytes(MAX_BODY)?,
            },
        })
    }

    fn response(&mut self) -> Option<Response> {
        let reply = Reply { code: self.0.try_get_u32().ok()?, data: self.bytes(2 * MAX_BODY)? };
        let original = Some(self.text()?).filter(|text| !text.is_empty()).map(Into::into);
        Some(Response { reply, original, connection: self.0.try_get_u32().ok()?, trail: self.trail()? })
    }

    fn failure(&mut self) -> Option<Failure> {
        let number = self.u8()?;
        Some(Failure(Box::new(Details {
            cause: Cause::ALL.into_iter().find(|&cause| cause as u8 == number).unwrap_or(Cause::LinkFailed),
            sent: self.u8()? != 0,
            raised_by: Some(Raiser { hop: self.u8()?, station: self.station()?, name: self.text()? })
                .filter(|raiser| raiser.hop != 0),
            why: self.text()?.into(),
            trail: self.trail()?,
        })))
    }
}

struct Out<'a>(&'a mut BytesMut);

impl Out<'_> {
    fn ids(&mut self, ids: &[u64]) {
        ids.iter().for_each(|&id| self.0.put_u64(id));
    }

    fn time(&mut self, time: Duration) {
        self.0.put_u64(u64::try_from(time.as_micros()).unwrap_or(u64::MAX));
    }

    fn station(&mut self, id: Option<StationId>) {
        self.0.put_slice(&id.map_or([0, 0], |id| [id.network, id.station]));
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.0.put_u16(u16::try_from(bytes.len()).unwrap_or(u16::MAX));
        self.0.put_slice(bytes);
    }

    fn text(&mut self, text: &str) {
        self.bytes(text.get(..text.floor_char_boundary(MAX_TEXT)).unwrap_or_default().as_bytes());
    }

    fn trail(&mut self, trail: &[Stop]) {
        let trail = trail.get(..MAX_STOPS).unwrap_or(trail);
        self.0.put_u8(u8::try_from(trail.len()).unwrap_or(0));
        for stop in trail {
            self.text(&stop.name);
            self.text(&stop.next);
            self.time(stop.took);
        }
    }

    /// Writes the fields and returns the kind.
    fn message(&mut self, message: &Message) -> u8 {
        let (kind, ids, clock): (u8, &[u64], _) = match *message {
            Message::Hello { link, attempt } => (1, &[link, attempt], None),
            Message::Welcome { session, attempt, clock } => (2, &[session, attempt], Some(clock)),
            Message::Ping { session } => (3, &[session], None),
            Message::Pong { session, clock } => (4, &[session], Some(clock)),
            Message::Reset { session } => (5, &[session], None),
            Message::Request { session, id, .. } => (6, &[session, id], None),
            Message::Answer { session, id, clock, outcome: Ok(_) } => (7, &[session, id], Some(clock)),
            Message::Answer { session, id, clock, outcome: Err(_) } => (8, &[session, id], Some(clock)),
        };
        self.ids(ids);
        if let Some(clock) = clock {
            self.time(clock);
        }
        match message {
            Message::Request { request, .. } => self.request(request),
            Message::Answer { outcome: Ok(response), .. } => self.response(response),
            Message::Answer { outcome: Err(failure), .. } => self.failure(&failure.0),
            _ => {}
        }
        kind
    }

    fn request(&mut self, request: &Forwarded) {
        let Forwarded { origin, previous, destination, payload, .. } = request;
        let radix = payload.radix.unwrap_or_default();
        let flags = [
            (TRACED, request.traced),
            (HAS_UNIT, request.unit.is_some()),
            (UDP_PORT, previous.udp),
            (HAS_RADIX, payload.radix.is_some()),
            (OCTAL_IO, radix.io == IoRadix::Octal),
            (DECIMAL_ZR, radix.decimal_zr),
        ];
        self.0.put_u8(flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag).sum());
        self.0.put_u64(origin.client);
        self.0.put_u128(match origin.address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().into(),
            IpAddr::V6(ip) => ip.into(),
        });
        self.0.put_u16(origin.address.port());
        self.station(origin.station);
        self.station(previous.station);
        self.0.put_u16(previous.port);
        self.station(Some(destination.station));
        self.0.put_u16(destination.module.io);
        self.0.put_slice(&[destination.module.multidrop, request.unit.unwrap_or(0), request.hops]);
        self.0.put_u16(request.timer.0);
        self.time(request.time_left);
        self.time(request.expires);
        self.0
            .put_u8(DIALECTS.iter().find(|(_, dialect)| *dialect == payload.dialect).map_or(0, |(number, _)| *number));
        self.bytes(&payload.body);
    }

    fn response(&mut self, response: &Response) {
        self.0.put_u32(response.reply.code);
        self.bytes(&response.reply.data);
        self.text(response.original.as_deref().unwrap_or_default());
        self.0.put_u32(response.connection);
        self.trail(&response.trail);
    }

    fn failure(&mut self, failure: &Details) {
        let raiser = failure.raised_by.as_ref();
        self.0.put_slice(&[failure.cause as u8, failure.sent.into(), raiser.map_or(0, |raiser| raiser.hop)]);
        self.station(raiser.and_then(|raiser| raiser.station));
        self.text(raiser.map_or("", |raiser| &raiser.name));
        self.text(&failure.why);
        self.trail(&failure.trail);
    }
}
