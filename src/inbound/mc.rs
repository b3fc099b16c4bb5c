//! The codec of `mc` listeners: 1E, 3E and 4E frames in binary and ASCII, and the buffer frames,
//! told apart per frame.

use std::{io, sync::Arc};

use bytes::{Buf, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{Event, Frontend, Listener, buffer, reply_for};
use crate::{
    outbound::Answer,
    protocol::{
        self, Dialect, Framed, Payload,
        failure::{Cause, Failure},
        field::{Code, Reader},
        mc::{
            CommandId,
            frame::{Direction, ErrorInformation, Frame, Header},
        },
        mc1e,
        station::{Module, MonitoringTimer, Route, StationId},
    },
    stack::Call,
};

pub(super) struct McCodec(pub Arc<Listener>);

pub(super) enum Ticket {
    Mc { header: Header, id: CommandId },
    Mc1e { command: u8, code: Code },
    Buffer { command: u8, code: Code },
}

impl Frontend for McCodec {
    type Ticket = Ticket;

    fn waits_its_turn(ticket: &Ticket) -> bool {
        !matches!(ticket, Ticket::Mc { header: Header { serial: Some(_), .. }, .. })
    }
}

/// An event and the bytes that it took.
type Found = Option<(Event<Ticket>, usize)>;

impl McCodec {
    /// A datagram is one whole frame, whatever its fields say.
    fn next(&self, input: &mut BytesMut, is_datagram: bool) -> Option<Event<Ticket>> {
        let (event, size) = match *input.first()? {
            0x50 | 0x54 => find_mc(input, Code::Binary, is_datagram),
            b'5' => find_mc(input, Code::Ascii, is_datagram),
            0x60..=0x62 => self.find_buffer(input, Code::Binary, is_datagram),
            b'6' => self.find_buffer(input, Code::Ascii, is_datagram),
            b'0'..=b'3' => find_1e(input, Code::Ascii, is_datagram),
            0x00..=0x3C => find_1e(input, Code::Binary, is_datagram),
            _ => lost(input, Cause::Command.because("its first byte starts no MC protocol frame"), None),
        }?;
        input.advance(size);
        Some(event)
    }

    fn find_buffer(&self, bytes: &[u8], code: Code, is_datagram: bool) -> Found {
        let ticket = Reader::new(bytes, code).u8().ok().map(|command| Ticket::Buffer { command, code });
        match protocol::buffer::parse(bytes, code) {
            Ok(Some((op, size))) if !is_datagram || size == bytes.len() => {
                Some((Event::Call(ticket?, buffer::call_of(op, &self.0.policy())), size))
            }
            Ok(None) if !is_datagram => None,
            Ok(_) => lost(bytes, Cause::WordCount.because("the size of the datagram does not match its count"), ticket),
            Err(failure) => lost(bytes, failure, ticket),
        }
    }
}

fn lost(bytes: &[u8], failure: Failure, ticket: Option<Ticket>) -> Found {
    Some((Event::Lost(failure, ticket), bytes.len()))
}

fn find_mc(bytes: &[u8], code: Code, is_datagram: bool) -> Found {
    let unframed = match Frame::parse(bytes, code, Direction::Request) {
        Framed::Whole(frame, size) if !is_datagram || size == bytes.len() => return Some((call_of(&frame), size)),
        Framed::Partial if !is_datagram => return None,
        Framed::Lost(why) => why,
        _ => "the length field does not match the size of the datagram",
    };
    let ticket = match Header::parse(bytes, code, Direction::Request) {
        Framed::Whole((header, _), size) => {
            let id = CommandId::of(bytes.get(size + code.size(2)..).unwrap_or_default(), code).unwrap_or_default();
            Some(Ticket::Mc { header, id })
        }
        _ => None,
    };
    lost(bytes, Cause::Length.because(unframed), ticket)
}

fn call_of(frame: &Frame<'_>) -> Event<Ticket> {
    let header = frame.header;
    let parts = frame.split().and_then(|(timer, body)| Ok((timer, CommandId::of(&body, header.code)?, body)));
    let fault = parts.as_ref().err().cloned();
    let (timer, id, body) = parts.unwrap_or_default();
    let payload = Payload::new(Dialect::Mc(header.code), body);
    Event::Call(
        Ticket::Mc { header, id },
        Call { route: header.route, timer: MonitoringTimer(timer), fault, ..Call::new(payload) },
    )
}

fn find_1e(bytes: &[u8], code: Code, is_datagram: bool) -> Found {
    let ticket = mc1e::command_of(bytes, code).map(|command| Ticket::Mc1e { command, code });
    let frame = match mc1e::frame::request_size(bytes, code) {
        Ok(size) if is_datagram && size != Some(bytes.len()) => {
            return lost(
                bytes,
                Cause::Length.because("the size of the datagram does not match its 1E command"),
                ticket,
            );
        }
        Ok(size) => bytes.get(..size?)?,
        Err(failure) => return lost(bytes, failure, ticket),
    };
    let call = match mc1e::frame::parse_request(frame, code) {
        Ok(request) => {
            // 1E names no network: FE is that of the listener's `local`.
            let station =
                if request.pc_number == 0xFF { StationId::CONNECTED } else { StationId::raw(0xFE, request.pc_number) };
            let route = Route { station, module: Module::OWN_CPU };
            Call { route, timer: request.timer, ..Call::new(Payload::new(Dialect::Mc1e(code), request.body)) }
        }
        Err(fault) => Call { fault: Some(fault), ..Call::new(Payload::new(Dialect::Mc1e(code), Bytes::new())) },
    };
    Some((Event::Call(ticket?, call), frame.len()))
}

/// The block that came with a refusal, or else `own`. A PLC that was dialled as 00/FF calls itself
/// that, and some clients drop a reply whose block does not name the station that they asked.
fn error_information(data: Bytes, own: ErrorInformation, code: Code) -> Bytes {
    match ErrorInformation::parse(&data, code) {
        _ if data.is_empty() => own.to_bytes(code),
        Some(mut found) if found.route.station == StationId::CONNECTED => {
            found.route.station = own.route.station;
            let block = found.to_bytes(code);
            [&block, data.get(block.len()..).unwrap_or_default()].concat().into()
        }
        _ => data,
    }
}

impl Decoder for McCodec {
    type Item = Event<Ticket>;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        Ok(self.next(input, false))
    }

    fn decode_eof(&mut self, datagram: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        Ok(self.next(datagram, true))
    }
}

impl Encoder<(Ticket, Answer)> for McCodec {
    type Error = io::Error;

    fn encode(&mut self, (ticket, answer): (Ticket, Answer), out: &mut BytesMut) -> io::Result<()> {
        match ticket {
            Ticket::Mc { header, id } => {
                let raiser = answer.as_ref().err().and_then(|failure| failure.raised_by()?.station);
                let mut reply = reply_for(answer, Dialect::Mc(header.code));
                if !reply.is_success() {
                    let route = raiser.map_or(header.route, |station| Route { station, module: Module::OWN_CPU });
                    reply.data = error_information(reply.data, ErrorInformation { route, id }, header.code);
                }
                header.write_reply(&reply, out);
            }
            Ticket::Buffer { command, code } => buffer::write_reply(command, code, answer, out),
            Ticket::Mc1e { command, code } => {
                mc1e::frame::write_reply(command, &reply_for(answer, Dialect::Mc1e(code)), code, out)
            }
        }
        Ok(())
    }
}
