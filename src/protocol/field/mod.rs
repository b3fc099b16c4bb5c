//! The field types of MC protocol, and the layouts built from them.
//!
//! ASCII code is not a hex dump of binary code: numbers change their byte order, text stays as it
//! is, and a device's code and number change places. So a command's layout is described once, as a
//! list of [`Field`]s, and both codes are read and written from that description.

mod address;
mod layout;
mod reader;
mod writer;

use std::fmt;

pub(crate) use address::{Address, DeviceFormat, Radix};
pub(crate) use layout::{Counts, Field, Len, Notation, Value, Values, read_fields, write_fields};
pub(crate) use reader::Reader;
pub(crate) use writer::Writer;

/// The communication data code of a PLC port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Code {
    #[default]
    Binary,
    Ascii,
}

/// Whether an odd number of bits gets a spare character in ASCII: 1E pads, 3E and 4E do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Padding {
    None,
    Even,
}

impl Code {
    /// The values of the `code` key.
    pub const NAMES: [(&str, Self); 2] = [("binary", Self::Binary), ("ascii", Self::Ascii)];

    /// The size on the wire of what takes `bytes` in binary.
    pub fn size(self, bytes: usize) -> usize {
        match self {
            Self::Binary => bytes,
            Self::Ascii => 2 * bytes,
        }
    }

    pub fn bits_size(self, bits: usize, padding: Padding) -> usize {
        match (self, padding) {
            (Self::Ascii, Padding::None) => bits,
            _ => self.size(bits.div_ceil(2)),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Binary => "binary",
            Self::Ascii => "ASCII",
        })
    }
}
