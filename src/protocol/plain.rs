//! The dialect of the relay's own requests, such as a copy job's: a batch read or write of any
//! device, MODBUS tables included. No device speaks it, so it is always translated, and cut to
//! the station's limits. Its end codes are those of 3E frames. `docs/link.md` has its layout.

use bytes::Bytes;

use super::{
    device::{Device, Kind},
    failure::{Cause, Failure},
    field::{Code, Reader, Writer},
    op::{Access, Class, Data, Op, Span, Unit},
};

const READ: u8 = 1;
const WRITE: u8 = 2;

pub(crate) fn encode(op: &Op) -> Result<Bytes, Failure> {
    let (command, span, values) = match op {
        Op::Read(access) => (READ, access.as_batch(), &[][..]),
        Op::Write(access, values) => (WRITE, access.as_batch(), &values[..]),
        _ => (0, None, &[][..]),
    };
    let span = span.ok_or_else(|| Cause::Command.because("the relay itself only makes batch reads and writes"))?;
    let mut out = Writer::new(Code::Binary);
    out.bytes(&[command, u8::from(span.unit == Unit::Bit)]);
    out.text(span.head.kind.spec().name.as_bytes());
    out.u8(0);
    out.number(span.head.number, 4);
    out.number(span.count, 4);
    out.words(values);
    Ok(out.finish())
}

pub(crate) fn decode(body: &[u8]) -> (Class, Result<Op, Failure>) {
    match body.split_first() {
        Some((&READ, rest)) => (Class::Read, to_op(rest, false)),
        Some((&WRITE, rest)) => (Class::Write, to_op(rest, true)),
        _ => (Class::Full, Err(Cause::Command.because("the command is from a later release of the relay"))),
    }
}

fn to_op(arguments: &[u8], writes: bool) -> Result<Op, Failure> {
    let mut input = Reader::new(arguments, Code::Binary);
    let unit = if input.u8()? == 0 { Unit::Word } else { Unit::Bit };
    let name = input.text(input.rest().iter().take_while(|&&byte| byte != 0).count())?;
    let kind = Kind::ALL.iter().find(|kind| kind.spec().name.as_bytes() == name && !kind.is_buffer());
    let kind = *kind.ok_or_else(|| Cause::Device.because("the device is unknown"))?;
    input.u8()?;
    let access = Access::batch(Span::new(Device::new(kind, input.number(4)?), unit, input.number(4)?)).checked()?;
    if !writes {
        return input.finish().map(|()| Op::Read(access));
    }
    let values = values(&access, input.rest())?;
    Ok(Op::Write(access, values))
}

/// A word for each value, a bit's too.
fn values(access: &Access, bytes: &[u8]) -> Result<Vec<u16>, Failure> {
    let (mut input, mut values) = (Reader::new(bytes, Code::Binary), Vec::new());
    input.words(access.len(), &mut values)?;
    input.finish()?;
    match access.unit() == Unit::Bit && values.iter().any(|&bit| bit > 1) {
        true => Err(Cause::BitValue.because("a bit's value is neither 0 nor 1")),
        false => Ok(values),
    }
}

pub(crate) fn reply_size(op: &Op) -> usize {
    if let Op::Read(access) = op { 2 * access.len() } else { 0 }
}

pub(crate) fn decode_reply(op: &Op, data: &[u8]) -> Result<Data, Failure> {
    if let Op::Read(access) = op { values(access, data).map(Data::Values) } else { Ok(Data::NONE) }
}

pub(crate) fn encode_reply(data: &Data) -> Bytes {
    data.values().iter().flat_map(|value| value.to_le_bytes()).collect()
}
