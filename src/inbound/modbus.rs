//! The codec of `modbus` listeners.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{Event, Frontend, reply_for};
use crate::{
    outbound::Answer,
    protocol::{
        Dialect, Framed, Payload,
        failure::Cause,
        modbus::frame::{Frame, Header},
    },
    stack::Call,
};

pub(super) struct ModbusCodec;

impl Frontend for ModbusCodec {
    type Ticket = Header;
}

impl Decoder for ModbusCodec {
    type Item = Event<Header>;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        loop {
            let (event, size) = match Frame::parse(input) {
                Framed::Partial => return Ok(None),
                // The TCP guide (4.4.2.2) has other protocols' frames dropped without a reply.
                Framed::Whole(frame, size) => (frame.is_modbus.then(|| call_of(&frame)), size),
                Framed::Lost(why) => (Some(Event::Lost(Cause::Length.because(why), None)), input.len()),
            };
            input.advance(size);
            if event.is_some() {
                return Ok(event);
            }
        }
    }

    fn decode_eof(&mut self, datagram: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        // Answering an exception could set two listeners bouncing one datagram between them.
        Ok(self.decode(datagram)?.filter(|event| !matches!(event, Event::Call(Header { function: 0x80.., .. }, _))))
    }
}

fn call_of(frame: &Frame<'_>) -> Event<Header> {
    let header = frame.header;
    let fault = matches!(header.function, 0 | 0x80..).then(|| Cause::Command.because("function codes are 1-127"));
    let payload = Payload::new(Dialect::Modbus, Bytes::copy_from_slice(frame.pdu));
    Event::Call(header, Call { unit: Some(header.unit), fault, ..Call::new(payload) })
}

impl Encoder<(Header, Answer)> for ModbusCodec {
    type Error = io::Error;

    fn encode(&mut self, (header, answer): (Header, Answer), out: &mut BytesMut) -> io::Result<()> {
        header.write_reply(&reply_for(answer, Dialect::Modbus), out);
        Ok(())
    }
}
