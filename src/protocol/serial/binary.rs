//! Format 5: `DLE STX count body DLE ETX sum`, with every DLE in the count and the body doubled.

use bytes::{BufMut, Bytes, BytesMut};

use super::{ETX, Exchange, Heard, STX, after_trailer, contains, with_a_byte_lost};
use crate::protocol::Reply;

const DLE: u8 = 0x10;
/// Follows the route in a reply.
const REPLY_ID: [u8; 2] = [0xFF, 0xFF];

fn stuffed(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().flat_map(|&byte| std::iter::repeat_n(byte, if byte == DLE { 2 } else { 1 })).collect()
}

pub(super) fn write_request(exchange: &Exchange, body: &[u8], out: &mut BytesMut) {
    let count = u16::try_from(exchange.head.len() + body.len()).unwrap_or(u16::MAX);
    let summed = [&count.to_le_bytes(), exchange.head.as_slice(), body].concat();
    out.put_slice(&[DLE, STX]);
    out.put_slice(&stuffed(&summed));
    out.put_slice(&[DLE, ETX]);
    out.put_slice(&exchange.sum(&summed));
}

/// `None` unless the reply starts right here.
pub(super) fn reply_at(exchange: &Exchange, bytes: &[u8]) -> Option<Heard> {
    let (mut rest, mut summed) = (bytes.strip_prefix(&[DLE, STX])?, Vec::new());
    let end = loop {
        match *rest {
            [DLE, ETX, ref after @ ..] => break Ok(after),
            [] | [DLE] => break Err(Heard::Nothing),
            [byte @ DLE, DLE, ref after @ ..] | [byte @ (..DLE | 0x11..), ref after @ ..] => {
                summed.push(byte);
                rest = after;
            }
            _ => break Err(Heard::Damaged("a DLE in it is not doubled")),
        }
    };
    let (count, body) = summed.split_first_chunk()?;
    let content = body.strip_prefix(exchange.head.as_slice())?.strip_prefix(&REPLY_ID)?;
    Some(match (end, content.split_first_chunk()) {
        (Err(heard), _) => heard,
        (Ok(after), Some((code, data))) if usize::from(u16::from_le_bytes(*count)) == body.len() => {
            let reply = match u16::from_le_bytes(*code) {
                0 => Reply::success(Bytes::copy_from_slice(data)),
                code => Reply::refusal(code.into()),
            };
            after_trailer(after, &exchange.sum(&summed), reply)
        }
        _ => Heard::Damaged("its count does not match its length"),
    })
}

pub(super) fn has_broken_reply(exchange: &Exchange, bytes: &[u8]) -> bool {
    let start = stuffed(&[exchange.head.as_slice(), &REPLY_ID].concat());
    with_a_byte_lost(&start).any(|short| contains(bytes, &short))
}
