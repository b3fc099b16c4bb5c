//! Fixed buffer messages (QE71 manual chapters 6 and 7) and the random access buffer (chapter 8).

use bytes::{Bytes, BytesMut};

use super::{
    Framed, Reply,
    device::{Device, Kind},
    failure::{Cause, Failure},
    field::{Code, Reader, Writer},
    op::{Access, Op, Span},
};

/// The first byte of each frame. Its reply has bit 7 set as well.
pub(crate) const MESSAGE: u8 = 0x60;
pub(crate) const READ: u8 = 0x61;
pub(crate) const WRITE: u8 = 0x62;
const REPLY: u8 = 0x80;

/// The size of the random access buffer.
pub(crate) const SHARED_WORDS: u32 = 6144;
/// The most that a message without procedure holds: 2046 bytes.
pub(crate) const MAX_RAW_WORDS: u32 = 1023;

/// End codes (QE71 manual 17.1.1).
pub(crate) const BAD_ADDRESS: u8 = 0x51;
pub(crate) const BAD_COUNT: u8 = 0x52;

pub(crate) fn max_words(code: Code) -> u32 {
    match code {
        Code::Binary => 1017,
        Code::Ascii => 508,
    }
}

/// What a whole frame asks for, or what is wrong with it; and its size.
type Whole = (Result<Op, Failure>, usize);

/// `None` while the frame is not all here, and an error if its end cannot be found.
pub(crate) fn parse(bytes: &[u8], code: Code) -> Result<Option<Whole>, Failure> {
    let mut input = Reader::new(bytes, code);
    let mut header = || {
        let (command, spare) = (input.u8()?, input.u8()?);
        let address = if command == MESSAGE { 0 } else { input.u16()? };
        match (command, spare) {
            (MESSAGE | READ | WRITE, 0) => Ok((command, u32::from(address), u32::from(input.u16()?))),
            _ => Err(Cause::Command.because("the subheader is not that of a buffer frame")),
        }
    };
    let (command, address, count) = match header() {
        Err(failure) if failure.cause() == Cause::Length => return Ok(None),
        header => header?,
    };
    let span = Span::of(Device::new(if command == MESSAGE { Kind::Message } else { Kind::Shared }, address), count);
    let bad_count =
        || Cause::WordCount.because(format!("a buffer frame holds 1-{} words, up to address 6143", max_words(code)));
    if command != READ && count > max_words(code) {
        return Err(bad_count());
    }
    let Ok(data) = input.text(if command == READ { 0 } else { code.size(2 * span.len()) }) else { return Ok(None) };
    let mut values = Vec::new();
    let op = match command {
        _ if address >= SHARED_WORDS => Err(Cause::Address.because("the random access buffer ends at address 6143")),
        _ if !(1..=max_words(code)).contains(&count) || address + count > SHARED_WORDS => Err(bad_count()),
        READ => Ok(Op::Read(Access::batch(span))),
        _ => Reader::new(data, code).words(span.len(), &mut values).map(|()| Op::Write(Access::batch(span), values)),
    };
    Ok(Some((op, bytes.len() - input.rest().len())))
}

/// `words` are in binary.
pub(crate) fn write_reply(command: u8, end_code: u8, words: &[u8], code: Code, out: &mut BytesMut) {
    let mut out = Writer::onto(out, code);
    out.bytes(&[command | REPLY, end_code]);
    words.as_chunks().0.iter().for_each(|&word| out.u16(u16::from_le_bytes(word)));
}

/// A whole message: with procedure in that code, or without if there is none.
pub(crate) fn encode_message(op: &Op, procedure: Option<Code>) -> Result<Bytes, Failure> {
    let only_messages = || Cause::Command.because("the station takes only messages, which are writes to message:0");
    let Op::Write(access, words) = op else { return Err(only_messages()) };
    access.as_batch().filter(|span| span.head == Device::new(Kind::Message, 0)).ok_or_else(only_messages)?;
    let mut out = Writer::new(procedure.unwrap_or_default());
    if procedure.is_some() {
        out.bytes(&[MESSAGE, 0]);
        out.u16(u16::try_from(words.len()).map_err(|_| access.bad_count("the message is too long"))?);
    }
    out.words(words);
    Ok(out.finish())
}

/// The answer to a message with procedure.
pub(crate) fn parse_acknowledgement(bytes: &[u8], code: Code) -> Framed<Reply> {
    let size = code.size(2);
    let Some(frame) = bytes.get(..size) else { return Framed::Partial };
    match Reader::new(frame, code).bytes(2).as_deref() {
        Ok(&[first, end_code]) if first == MESSAGE | REPLY => Framed::Whole(Reply::refusal(end_code.into()), size),
        _ => Framed::Lost("it is not the acknowledgement of a fixed buffer message"),
    }
}
