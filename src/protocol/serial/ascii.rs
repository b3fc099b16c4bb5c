//! Formats 1-4.

use bytes::{BufMut, Bytes, BytesMut};

use super::{ETX, Exchange, Frame, Heard, STX, after_trailer, contains, mc1c, with_a_byte_lost};
use crate::protocol::{
    Reply,
    field::{Code, Reader, Writer},
};

const ENQ: u8 = 0x05;
const ACK: u8 = 0x06;
const NAK: u8 = 0x15;

fn line_end(exchange: &Exchange) -> &'static [u8] {
    if exchange.port.format == 4 { b"\r\n" } else { b"" }
}

pub(super) fn write_request(exchange: &Exchange, body: &[u8], out: &mut BytesMut) {
    let (port, mut summed) = (exchange.port, Writer::new(Code::Ascii));
    summed.text(&exchange.head);
    match body.split_at_checked(2).filter(|_| port.frame == Frame::C1) {
        Some((command, arguments)) => {
            summed.text(command);
            summed.digits(port.reply_delay.into(), 1, 16);
            summed.text(arguments);
        }
        None => summed.text(body),
    }
    if port.format == 3 {
        summed.text(&[ETX]);
    }
    let summed = summed.finish();
    out.put_u8(if port.format == 3 { STX } else { ENQ });
    out.put_slice(&summed);
    out.put_slice(&exchange.sum(&summed));
    out.put_slice(line_end(exchange));
}

/// `None` unless the reply starts right here.
pub(super) fn reply_at(exchange: &Exchange, bytes: &[u8]) -> Option<Heard> {
    let (&marker, frame) = bytes.split_first()?;
    let rest = frame.strip_prefix(exchange.head.as_slice())?;
    let (good, bad): (&[u8], &[u8]) =
        if exchange.port.frame == Frame::C1 { (b"GG", b"NN") } else { (b"QACK", b"QNAK") };
    Some(match (exchange.port.format, marker) {
        (3, STX) => match (rest.strip_prefix(good), rest.strip_prefix(bad)) {
            (Some([ETX, ..]), _) => Heard::Reply(Reply::default()),
            (Some(data), _) => with_data(exchange, frame, data),
            (_, Some(code)) => refusal(exchange, code, &[ETX]),
            // It may be our own request, which a two-wire line echoes.
            _ => return None,
        },
        (3, _) => return None,
        (_, STX) => with_data(exchange, frame, rest),
        (_, ACK) => after_trailer(rest, line_end(exchange), Reply::default()),
        (_, NAK) => refusal(exchange, rest, line_end(exchange)),
        _ => return None,
    })
}

/// `rest` is the end of `frame`, from the data on.
fn with_data(exchange: &Exchange, frame: &[u8], rest: &[u8]) -> Heard {
    let Some(size) = rest.iter().position(|&byte| byte == ETX) else { return Heard::Nothing };
    let (summed, after) = frame.split_at(frame.len() - rest.len() + size + 1);
    let trailer = [exchange.sum(summed).as_slice(), line_end(exchange)].concat();
    after_trailer(after, &trailer, Reply::success(Bytes::copy_from_slice(rest.get(..size).unwrap_or_default())))
}

fn refusal(exchange: &Exchange, rest: &[u8], trailer: &[u8]) -> Heard {
    let is_1c = exchange.port.frame == Frame::C1;
    let Some((digits, after)) = rest.split_at_checked(if is_1c { 2 } else { 4 }) else { return Heard::Nothing };
    match Reader::new(digits, Code::Ascii).digits(digits.len(), 16) {
        Ok(code) if is_1c => after_trailer(after, trailer, Reply::refusal(mc1c::REFUSED | code)),
        Ok(code) if code != 0 => after_trailer(after, trailer, Reply::refusal(code)),
        _ => Heard::Damaged("its error code is not one"),
    }
}

/// A changed byte counts only if it is no digit, since another station's header differs by one.
pub(super) fn has_broken_reply(exchange: &Exchange, bytes: &[u8]) -> bool {
    let head = exchange.head.as_slice();
    let is_garbled = |window: &[u8]| {
        let mut changed = window.iter().zip(head).filter(|(found, expected)| found != expected);
        changed.next().is_none_or(|(found, _)| !found.is_ascii_hexdigit()) && changed.next().is_none()
    };
    let starts_with =
        |short: Vec<u8>| [STX, ACK, NAK].iter().any(|&marker| contains(bytes, &[&[marker], short.as_slice()].concat()));
    bytes.windows(head.len()).any(is_garbled) || with_a_byte_lost(head).any(starts_with)
}
