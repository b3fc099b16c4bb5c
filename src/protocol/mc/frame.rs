//! The 3E and 4E frames around a body (QE71 manual 10.1.2).

use bytes::{Bytes, BytesMut};

use super::CommandId;
use crate::protocol::{
    Framed, MAX_BODY, Reply,
    failure::{Cause, Failure},
    field::{Code, Reader, Writer},
    station::{Module, MonitoringTimer, Route, StationId},
};

/// What a reply repeats of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub code: Code,
    /// 4E has a serial number, and 3E has none.
    pub serial: Option<u16>,
    pub route: Route,
}

/// The first byte of the subheader of a 3E frame. 4E adds 04.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Request = 0x50,
    Reply = 0xD0,
}

/// A request or a reply.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Frame<'a> {
    pub header: Header,
    /// All that the length field counts: the timer or the end code, then the body.
    pub content: &'a [u8],
}

impl Header {
    /// Reads a header and its length field. The size is the header's own.
    pub fn parse(bytes: &[u8], code: Code, direction: Direction) -> Framed<(Self, usize)> {
        let mut input = Reader::new(bytes, code);
        match Self::read(&mut input, direction) {
            Ok(Some(header)) => Framed::Whole(header, bytes.len() - input.rest().len()),
            Ok(None) => Framed::Lost("the subheader is not that of a 3E or 4E frame"),
            Err(failure) if failure.cause() == Cause::Length => Framed::Partial,
            Err(_) => Framed::Lost("the header of an ASCII frame is not hexadecimal"),
        }
    }

    fn read(input: &mut Reader<'_>, direction: Direction) -> Result<Option<(Self, usize)>, Failure> {
        let kind = input.u8()? ^ direction as u8;
        if !matches!(kind, 0x00 | 0x04) || input.u8()? != 0 {
            return Ok(None);
        }
        let serial = match kind {
            0x04 => Some((input.u16()?, input.u16()?).0),
            _ => None,
        };
        let route = read_route(input)?;
        Ok(Some((Self { code: input.code, serial, route }, input.u16()?.into())))
    }

    /// Writes a whole frame. `first` is the monitoring timer or the end code.
    fn write(self, direction: Direction, first: u16, body: &[u8], out: &mut BytesMut) {
        out.reserve(self.code.size(15) + body.len());
        let mut out = Writer::onto(out, self.code);
        out.u8(direction as u8 | if self.serial.is_some() { 0x04 } else { 0 });
        out.u8(0);
        if let Some(serial) = self.serial {
            out.words(&[serial, 0]);
        }
        write_route(self.route, &mut out);
        // Bodies are held to MAX_BODY, or twice that once they are turned into ASCII.
        out.u16(u16::try_from(self.code.size(2) + body.len()).unwrap_or(u16::MAX));
        out.u16(first);
        out.text(body);
    }

    pub fn write_request(self, timer: MonitoringTimer, body: &[u8], out: &mut BytesMut) {
        self.write(Direction::Request, timer.0, body, out);
    }

    pub fn write_reply(self, reply: &Reply, out: &mut BytesMut) {
        self.write(Direction::Reply, u16::try_from(reply.code).unwrap_or(u16::MAX), &reply.data, out);
    }
}

impl<'a> Frame<'a> {
    pub fn parse(bytes: &'a [u8], code: Code, direction: Direction) -> Framed<Self> {
        match Header::parse(bytes, code, direction) {
            Framed::Whole((_, length), _) if length > MAX_BODY + code.size(2) => {
                Framed::Lost("the length field is above the limit of 16384 bytes")
            }
            Framed::Whole((header, length), size) => match bytes.get(size..size + length) {
                Some(content) => Framed::Whole(Self { header, content }, size + length),
                None => Framed::Partial,
            },
            Framed::Partial => Framed::Partial,
            Framed::Lost(why) => Framed::Lost(why),
        }
    }

    /// The monitoring timer or the end code, and the body.
    pub fn split(&self) -> Result<(u16, Bytes), Failure> {
        let mut input = Reader::new(self.content, self.header.code);
        Ok((input.u16()?, Bytes::copy_from_slice(input.rest())))
    }
}

/// What follows a non-zero end code: who raised it, and for which command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ErrorInformation {
    pub route: Route,
    pub id: CommandId,
}

impl ErrorInformation {
    pub fn parse(data: &[u8], code: Code) -> Option<Self> {
        let mut input = Reader::new(data, code);
        Some(Self { route: read_route(&mut input).ok()?, id: CommandId::of(input.rest(), code).ok()? })
    }

    pub fn to_bytes(self, code: Code) -> Bytes {
        let mut out = Writer::new(code);
        write_route(self.route, &mut out);
        out.words(&[self.id.command, self.id.subcommand]);
        out.finish()
    }
}

fn read_route(input: &mut Reader<'_>) -> Result<Route, Failure> {
    let station = StationId::raw(input.u8()?, input.u8()?);
    Ok(Route { station, module: Module { io: input.u16()?, multidrop: input.u8()? } })
}

fn write_route(route: Route, out: &mut Writer<impl bytes::BufMut>) {
    out.bytes(&[route.station.network, route.station.station]);
    out.u16(route.module.io);
    out.u8(route.module.multidrop);
}
