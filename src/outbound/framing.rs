//! The codec of a connection to a PLC or a MODBUS device.

use std::io;

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{LinkSettings, Protocol};
use crate::{
    net::nonsense,
    protocol::{
        Framed, Payload, Reply, buffer,
        field::Code,
        mc::frame::{self as mc, Direction},
        mc1e::frame as mc1e,
        modbus::frame as modbus,
        station::{MonitoringTimer, Route},
    },
};

pub(crate) struct Outgoing<'a> {
    /// The serial number or the transaction id, where the protocol has one.
    pub id: u16,
    pub route: Route,
    pub unit: u8,
    pub timer: MonitoringTimer,
    pub payload: &'a Payload,
}

pub(crate) struct Incoming {
    pub id: Option<u16>,
    pub echo: Echo,
    pub reply: Reply,
}

/// What a MODBUS reply must repeat besides its transaction id: the function code and the unit id.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Echo(Option<(u8, u8)>);

impl Echo {
    /// A device that is addressed as 0 or 255 may answer with its own unit id.
    pub fn answers(self, request: Self) -> bool {
        self.0.zip(request.0).is_none_or(|((function, unit), (asked, asked_unit))| {
            function == asked & 0x7F && (unit == asked_unit || matches!(asked_unit, 0 | 255))
        })
    }
}

pub(crate) struct StationCodec {
    protocol: Protocol,
    code: Code,
    /// A 1E reply has no length field, so it is measured by its request.
    expected: Option<mc1e::Expected>,
}

impl StationCodec {
    pub fn new(settings: &LinkSettings) -> Self {
        Self { protocol: settings.protocol, code: settings.code, expected: None }
    }

    pub fn echo(&self, request: &Outgoing<'_>) -> Echo {
        match (self.protocol, request.payload.body.first()) {
            (Protocol::Modbus, Some(&function)) => Echo(Some((function, request.unit))),
            _ => Echo(None),
        }
    }

    fn parse(&mut self, bytes: &[u8]) -> io::Result<Option<(Incoming, usize)>> {
        let plain = |id: Option<u16>, reply: Reply| Incoming { id, echo: Echo::default(), reply };
        match self.protocol {
            Protocol::Modbus => whole(modbus::Frame::parse(bytes), |frame, _| {
                let modbus::Header { transaction, unit, function } = frame.header;
                let reply = frame.reply_to(function & 0x7F).ok_or("the frame is not a MODBUS reply")?;
                Ok(Incoming { id: Some(transaction), echo: Echo(Some((function & 0x7F, unit))), reply })
            }),
            Protocol::Fixed => {
                whole(buffer::parse_acknowledgement(bytes, self.code), |reply, _| Ok(plain(None, reply)))
            }
            Protocol::Mc1e => {
                let expected = self.expected.ok_or_else(|| nonsense("it answered when nothing was asked"))?;
                whole(expected.parse(bytes, self.code), |reply, size| {
                    self.expected = None;
                    if size == bytes.len() {
                        Ok(plain(None, reply))
                    } else {
                        Err("the reply is too long for its request")
                    }
                })
            }
            _ => whole(mc::Frame::parse(bytes, self.code, Direction::Reply), |frame, _| {
                if frame.header.serial.is_some() != (self.protocol == Protocol::Mc4e) {
                    return Err("it answered a 3E frame with 4E, or the reverse");
                }
                let (code, data) = frame.split().map_err(|_| "the reply has no end code")?;
                Ok(plain(frame.header.serial, Reply { code: code.into(), data }))
            }),
        }
    }
}

fn whole<T>(
    framed: Framed<T>,
    read: impl FnOnce(T, usize) -> Result<Incoming, &'static str>,
) -> io::Result<Option<(Incoming, usize)>> {
    match framed {
        Framed::Partial => Ok(None),
        Framed::Whole(frame, size) => read(frame, size).map(|incoming| Some((incoming, size))).map_err(nonsense),
        Framed::Lost(why) => Err(nonsense(why)),
    }
}

impl Decoder for StationCodec {
    type Item = Incoming;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Incoming>> {
        // Nothing answers a message without procedure, so whatever comes is not for us.
        if self.protocol == Protocol::Raw {
            input.clear();
        }
        if input.is_empty() {
            return Ok(None);
        }
        Ok(self.parse(input)?.map(|(incoming, size)| {
            input.advance(size);
            incoming
        }))
    }

    fn decode_eof(&mut self, datagram: &mut BytesMut) -> io::Result<Option<Incoming>> {
        let incoming = self.decode(datagram)?;
        if datagram.is_empty() { Ok(incoming) } else { Err(nonsense("a datagram is not one whole reply")) }
    }
}

impl Encoder<Outgoing<'_>> for StationCodec {
    type Error = io::Error;

    fn encode(&mut self, request: Outgoing<'_>, out: &mut BytesMut) -> io::Result<()> {
        let Outgoing { id, route, unit, timer, payload: Payload { body, .. } } = request;
        match self.protocol {
            Protocol::Modbus => {
                let (&function, data) = body.split_first().unwrap_or((&0, &[]));
                modbus::Header { transaction: id, unit, function }.write(data, out);
            }
            Protocol::Fixed | Protocol::Raw => out.extend_from_slice(body),
            Protocol::Mc1e => {
                self.expected = mc1e::Expected::after(body, self.code);
                mc1e::write_request(
                    &mc1e::Request { pc_number: route.station.station, timer, body: body.clone() },
                    self.code,
                    out,
                );
            }
            _ => {
                let serial = (self.protocol == Protocol::Mc4e).then_some(id);
                mc::Header { code: self.code, serial, route }.write_request(timer, body, out);
            }
        }
        Ok(())
    }
}
