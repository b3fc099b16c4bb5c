//! Reads and writes a body by its description.

use smallvec::SmallVec;

use super::{Address, Code, DeviceFormat, Padding, Radix, Reader, Writer, reader::not_a_bit};
use crate::protocol::failure::{Cause, Failure};

/// One field of a body.
#[derive(Debug)]
pub(crate) enum Field {
    /// A number of this many bytes.
    Number(u32),
    /// A number of this many bytes that sizes a later field.
    Count(u32),
    /// 1E's one-byte count, in which 0 is 256.
    Count256,
    /// 1E's constant 00.
    Zero,
    /// A bit's value in a random write: one byte, or two in the iQ-R format.
    Switch,
    Device,
    /// 1E's device: a number and a two-letter code.
    Device1e,
    /// The same with an extension file register's block.
    BlockDevice1e,
    Bits(Len, Padding),
    Bytes(Len),
    Words(Len),
    DoubleWords(Len),
    /// Characters that are the same in both codes.
    Text(Len),
    Repeat(Len, &'static [Field]),
    /// Fields that several layouts share.
    Group(&'static [Field]),
}

/// Where a field's length comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Len {
    Fixed(usize),
    /// The oldest count of this body that has not been used yet.
    Counted,
    /// The request's count at this position.
    Asked(usize),
    /// A sixteenth of the request's first count.
    AskedSixteenth,
    /// The sum of the counts inside the request's repeated fields.
    AskedInBlocks,
}

/// The value of a field. Repeats and groups are flattened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Number(u32),
    Device(Address),
    Device1e { code: u16, number: u32, block: u16 },
    Points(Vec<u16>),
    Bytes(Vec<u8>),
}

pub(crate) type Values = SmallVec<[Value; 4]>;

/// How a body's devices are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notation {
    pub format: DeviceFormat,
    pub extended: bool,
    pub radix: Radix,
}

/// The counts found in a body. Those of a request size its reply.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counts {
    found: SmallVec<[usize; 2]>,
    used: usize,
    in_blocks: usize,
}

impl Counts {
    pub fn push(&mut self, count: usize) {
        self.found.push(count);
    }

    pub fn first(&self) -> usize {
        self.found.first().copied().unwrap_or(0)
    }

    /// The length of a field, in a body with these counts that answers a request with `asked`.
    pub fn len(&mut self, len: Len, asked: &Self) -> usize {
        match len {
            Len::Fixed(len) => len,
            Len::Counted => {
                self.used += 1;
                self.found.get(self.used - 1).copied().unwrap_or(0)
            }
            Len::Asked(index) => asked.found.get(index).copied().unwrap_or(0),
            Len::AskedSixteenth => asked.first() / 16,
            Len::AskedInBlocks => asked.in_blocks,
        }
    }
}

/// Reads `fields` into `values`. `asked` holds the request's counts when this body is a reply.
pub(crate) fn read_fields(
    fields: &[Field],
    input: &mut Reader<'_>,
    notation: Notation,
    asked: &Counts,
    values: &mut Values,
) -> Result<Counts, Failure> {
    let mut counts = Counts::default();
    for field in fields {
        let mut points = Vec::new();
        let value = match *field {
            Field::Number(bytes) => Value::Number(input.number(bytes as usize)?),
            Field::Count(_) | Field::Count256 => {
                let count = match *field {
                    Field::Count(bytes) => input.number(bytes as usize)?,
                    _ => u32::from(input.u8()?.wrapping_sub(1)) + 1,
                };
                counts.push(count as usize);
                Value::Number(count)
            }
            Field::Zero => match (input.u8()?, counts.first()) {
                // Some clients write the count and this byte as one 16-bit number. That is harmless
                // for 256; any higher count would be cut short.
                (0, _) | (1, 256) => continue,
                _ => return Err(Cause::WordCount.because("a 1E request holds at most 256 points")),
            },
            Field::Switch => match input.number(switch_size(notation) as usize)? {
                bit @ (0 | 1) => Value::Number(bit),
                _ => return Err(not_a_bit()),
            },
            Field::Device => Value::Device(Address::read(input, notation)?),
            Field::Device1e | Field::BlockDevice1e => read_device_1e(input, matches!(field, Field::BlockDevice1e))?,
            Field::Bits(len, padding) => {
                input.bits(counts.len(len, asked), padding, &mut points)?;
                Value::Points(points)
            }
            Field::Words(len) => {
                input.words(counts.len(len, asked), &mut points)?;
                Value::Points(points)
            }
            Field::DoubleWords(len) => {
                input.double_words(counts.len(len, asked), &mut points)?;
                Value::Points(points)
            }
            Field::Bytes(len) => Value::Bytes(input.bytes(counts.len(len, asked))?),
            Field::Text(len) => Value::Bytes(input.text(counts.len(len, asked))?.to_vec()),
            Field::Repeat(len, inner) => {
                for _ in 0..counts.len(len, asked) {
                    counts.in_blocks += read_fields(inner, input, notation, asked, values)?.first();
                }
                continue;
            }
            Field::Group(inner) => {
                read_fields(inner, input, notation, asked, values)?;
                continue;
            }
        };
        values.push(value);
    }
    Ok(counts)
}

/// Writes `values` as `fields`: the reverse of [`read_fields`].
pub(crate) fn write_fields<'a>(
    fields: &[Field],
    out: &mut Writer,
    notation: Notation,
    values: &mut impl Iterator<Item = &'a Value>,
) -> Result<(), Failure> {
    let mut counts = Counts::default();
    for field in fields {
        match *field {
            Field::Zero => out.u8(0),
            Field::Group(inner) => write_fields(inner, out, notation, values)?,
            Field::Repeat(len, inner) => {
                for _ in 0..counts.len(len, &Counts::default()) {
                    write_fields(inner, out, notation, values)?;
                }
            }
            _ => write_value(field, values.next(), out, notation, &mut counts)?,
        }
    }
    Ok(())
}

fn write_value(
    field: &Field,
    value: Option<&Value>,
    out: &mut Writer,
    notation: Notation,
    counts: &mut Counts,
) -> Result<(), Failure> {
    match (field, value) {
        (&(Field::Number(bytes) | Field::Count(bytes)), Some(&Value::Number(number)))
            if u64::from(number) < 1 << (8 * bytes) =>
        {
            if matches!(field, Field::Count(_)) {
                counts.push(number as usize);
            }
            out.number(number, bytes);
        }
        (Field::Count256, Some(&Value::Number(count @ 1..=256))) => {
            counts.push(count as usize);
            out.number(count % 256, 1);
        }
        (Field::Switch, Some(&Value::Number(bit))) => out.number(bit, switch_size(notation)),
        (Field::Device, Some(Value::Device(address))) => address.write(out, notation)?,
        (Field::Device1e | Field::BlockDevice1e, Some(&Value::Device1e { code, number, block })) => {
            let block = matches!(field, Field::BlockDevice1e).then_some((block.into(), 2));
            let mut parts = [Some((number, 4)), Some((code.into(), 2)), block];
            if out.code == Code::Ascii {
                parts.reverse();
            }
            parts.into_iter().flatten().for_each(|(part, bytes)| out.number(part, bytes));
        }
        (&Field::Bits(_, padding), Some(Value::Points(bits))) => out.bits(bits, padding),
        (Field::Words(_), Some(Value::Points(words))) => out.words(words),
        (Field::DoubleWords(_), Some(Value::Points(words))) => out.double_words(words),
        (Field::Bytes(_), Some(Value::Bytes(bytes))) => out.bytes(bytes),
        (Field::Text(_), Some(Value::Bytes(text))) => out.text(text),
        _ => return Err(Cause::WordCount.because("a count does not fit its field in the station's protocol")),
    }
    Ok(())
}

fn switch_size(notation: Notation) -> u32 {
    match notation.format {
        DeviceFormat::Ql => 1,
        DeviceFormat::IqR => 2,
    }
}

/// The parts come in opposite orders in the two codes (E71 manual 8.4.1, 8.5.1).
fn read_device_1e(input: &mut Reader<'_>, has_block: bool) -> Result<Value, Failure> {
    let block = |input: &mut Reader<'_>| if has_block { input.u16() } else { Ok(0) };
    Ok(match input.code {
        Code::Binary => Value::Device1e { number: input.number(4)?, code: input.u16()?, block: block(input)? },
        Code::Ascii => Value::Device1e { block: block(input)?, code: input.u16()?, number: input.number(4)? },
    })
}
