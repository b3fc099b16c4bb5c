//! The fields of MC frames in both codes (QE71 manual 10.2.1, E71 manual 8.4.1).

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Code {
    Binary,
    Ascii,
}

/// ASCII bytes from a literal in which spaces are for reading only, and `_` is a space.
pub fn text(literal: &str) -> Vec<u8> {
    literal.split_whitespace().collect::<String>().replace('_', " ").into_bytes()
}

/// The name, the 3E code, the radix in ASCII, and whether it is a bit device.
const DEVICES: [(&str, u32, u32, bool); 14] = [
    ("D", 0xA8, 10, false),
    ("W", 0xB4, 16, false),
    ("R", 0xAF, 10, false),
    ("ZR", 0xB0, 16, false),
    ("SD", 0xA9, 10, false),
    ("TN", 0xC2, 10, false),
    ("CN", 0xC5, 10, false),
    ("M", 0x90, 10, true),
    ("X", 0x9C, 16, true),
    ("Y", 0x9D, 16, true),
    ("B", 0xA0, 16, true),
    ("SM", 0x91, 10, true),
    ("TS", 0xC1, 10, true),
    ("CS", 0xC4, 10, true),
];

fn named(name: &str) -> (&'static str, u32, u32, bool) {
    *DEVICES.iter().find(|device| device.0 == name).unwrap_or_else(|| panic!("no device is named {name:?}"))
}

pub fn is_bit_device(name: &str) -> bool {
    DEVICES.iter().any(|device| device.0 == name && device.3)
}

pub struct Output {
    pub bytes: Vec<u8>,
    pub code: Code,
}

impl Output {
    pub fn new(code: Code) -> Self {
        Self { bytes: Vec::new(), code }
    }

    /// A number that takes `size` bytes in binary.
    pub fn number(&mut self, number: u32, size: usize) -> &mut Self {
        match self.code {
            Code::Binary => self.bytes.extend(&number.to_le_bytes()[..size]),
            Code::Ascii => self.bytes.extend(format!("{number:0digits$X}", digits = 2 * size).bytes()),
        }
        self
    }

    /// Only 1E pads an odd number of bits in ASCII.
    pub fn values(&mut self, values: &[u16], in_bits: bool, pads: bool) {
        match (in_bits, self.code) {
            (false, _) => values.iter().for_each(|&word| _ = self.number(word.into(), 2)),
            (true, Code::Binary) => {
                self.bytes.extend(values.chunks(2).map(|pair| (pair[0] * 16 + pair.get(1).unwrap_or(&0)) as u8));
            }
            (true, Code::Ascii) => {
                self.bytes.extend(values.iter().map(|&bit| b'0' + bit as u8));
                self.bytes.extend((pads && values.len() % 2 == 1).then_some(b'0'));
            }
        }
    }

    pub fn device(&mut self, name: &str, number: u32, iq_r: bool) -> &mut Self {
        let (_, code, radix, _) = named(name);
        let (letters, digits) = if iq_r { (4, 8) } else { (2, 6) };
        match (self.code, radix) {
            (Code::Binary, _) => _ = self.number(number, digits / 2).number(code, letters / 2),
            (Code::Ascii, 10) => self.bytes.extend(format!("{name:*<letters$}{number:0digits$}").bytes()),
            (Code::Ascii, _) => self.bytes.extend(format!("{name:*<letters$}{number:0digits$X}").bytes()),
        }
        self
    }

    pub fn device_1e(&mut self, name: &str, number: u32) -> &mut Self {
        let code = format!("{name:2}").bytes().fold(0, |code, letter| code * 256 + u32::from(letter));
        match self.code {
            Code::Binary => self.number(number, 4).number(code, 2),
            Code::Ascii => self.number(code, 2).number(number, 4),
        }
    }
}

/// It is strict: lower case, a space or a missing byte is a panic.
pub struct Input<'a> {
    pub rest: &'a [u8],
    pub code: Code,
}

impl<'a> Input<'a> {
    pub fn take(&mut self, size: usize) -> &'a [u8] {
        self.rest.split_off(..size).expect("the frame is too short")
    }

    pub fn digits(&mut self, size: usize, radix: u32) -> u32 {
        self.take(size).iter().fold(0, |number, &digit| {
            assert!(!digit.is_ascii_lowercase(), "the frame has lower case");
            number * radix + char::from(digit).to_digit(radix).expect("not a digit")
        })
    }

    pub fn number(&mut self, size: usize) -> u32 {
        match self.code {
            Code::Binary => self.take(size).iter().rev().fold(0, |number, &byte| number * 256 + u32::from(byte)),
            Code::Ascii => self.digits(2 * size, 16),
        }
    }

    pub fn count(&mut self, size: usize) -> usize {
        self.number(size) as usize
    }

    pub fn values(&mut self, count: usize, in_bits: bool, pads: bool) -> Vec<u16> {
        let padded = count.next_multiple_of(2);
        let mut values: Vec<u16> = match (in_bits, self.code) {
            (false, _) => (0..count).map(|_| self.number(2) as u16).collect(),
            (true, Code::Binary) => {
                self.take(padded / 2).iter().flat_map(|&byte| [u16::from(byte / 16), u16::from(byte % 16)]).collect()
            }
            (true, Code::Ascii) => {
                self.take(if pads { padded } else { count }).iter().map(|&digit| u16::from(digit - b'0')).collect()
            }
        };
        assert!(values.drain(count..).all(|spare| spare == 0), "the spare bit is not 0");
        values
    }

    pub fn device(&mut self, iq_r: bool) -> (&'static str, u32) {
        let (letters, digits) = if iq_r { (4, 8) } else { (2, 6) };
        if self.code == Code::Ascii {
            let (name, _, radix, _) = named(str::from_utf8(self.take(letters)).unwrap().trim_end_matches('*'));
            return (name, self.digits(digits, radix));
        }
        let (number, code) = (self.number(digits / 2), self.number(letters / 2));
        (DEVICES.iter().find(|device| device.1 == code).expect("an unknown device code").0, number)
    }

    pub fn device_1e(&mut self) -> (&'static str, u32) {
        let (number, code) = match self.code {
            Code::Binary => (self.number(4), self.number(2)),
            Code::Ascii => {
                let code = self.number(2);
                (self.number(4), code)
            }
        };
        (named(str::from_utf8(&code.to_be_bytes()[2..]).unwrap().trim_end()).0, number)
    }

    /// A device of a 1C command that takes `size` characters.
    pub fn device_1c(&mut self, size: usize) -> (&'static str, u32) {
        let letters = if matches!(self.rest[0], b'T' | b'C') { 2 } else { 1 };
        let (name, _, radix, _) = named(str::from_utf8(self.take(letters)).unwrap());
        (name, self.digits(size - letters, radix))
    }

    pub fn finish(self) {
        assert_eq!(self.rest, b"", "the frame is too long");
    }
}

/// MODBUS data: words with the high byte first, or bits from bit 0 of the first byte.
pub fn to_modbus(values: &[u16], in_bits: bool) -> Vec<u8> {
    match in_bits {
        true => {
            values.chunks(8).map(|bits| bits.iter().enumerate().map(|(at, &bit)| (bit as u8) << at).sum()).collect()
        }
        false => values.iter().flat_map(|word| word.to_be_bytes()).collect(),
    }
}

pub fn from_modbus(bytes: &[u8], count: usize, in_bits: bool) -> Vec<u16> {
    assert_eq!(bytes.len(), if in_bits { count.div_ceil(8) } else { 2 * count });
    let value = |at: usize| match in_bits {
        true => u16::from(bytes[at / 8] >> (at % 8) & 1),
        false => u16::from_be_bytes([bytes[2 * at], bytes[2 * at + 1]]),
    };
    (0..count).map(value).collect()
}
