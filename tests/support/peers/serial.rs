//! A serial module behind a device server (MC protocol reference, chapters 4 and 17).

use super::{
    Batch, Code,
    fields::{Input, Output},
    plc::State,
};

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const ENQ: u8 = 0x05;
const ACK: u8 = 0x06;
const DLE: u8 = 0x10;
const NAK: u8 = 0x15;

/// The module's station number on its line.
const DROP: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Serial {
    pub protocol: &'static str,
    pub format: u8,
    pub sum_check: bool,
}

impl Serial {
    pub fn keys(self) -> String {
        let Self { protocol, format, sum_check } = self;
        format!("protocol = '{protocol}'\nformat = {format}\nsum_check = {sum_check}\ndrop = {DROP}\n")
    }

    fn sum(self, bytes: &[u8]) -> Vec<u8> {
        let sum = bytes.iter().fold(0_u8, |sum, &byte| sum.wrapping_add(byte));
        if self.sum_check { format!("{sum:02X}").into_bytes() } else { Vec::new() }
    }

    pub(super) fn serve(self, state: &mut State, request: &[u8]) -> Vec<u8> {
        if self.format == 5 {
            return self.serve_binary(state, request);
        }
        let line_end: &[u8] = if self.format == 4 { b"\r\n" } else { b"" };
        let request = request.strip_suffix(line_end).unwrap();
        let (summed, sum) = request[1..].split_at(request.len() - 1 - self.sum(&[]).len());
        assert_eq!((request[0], sum), (if self.format == 3 { STX } else { ENQ }, &self.sum(summed)[..]));
        let message = if self.format == 3 { summed.strip_suffix(&[ETX]).unwrap() } else { summed };

        let route = match self.protocol {
            "1c" => format!("{DROP:02X}FF"),
            "3c" => format!("F9{DROP:02X}00FF00"),
            _ => format!("F8{DROP:02X}00FF03FF0000"),
        };
        let (header, command) = message.split_at(route.len() + if self.format == 2 { 2 } else { 0 });
        assert!(header.ends_with(route.as_bytes()), "{header:02X?}");
        let input = Input { rest: command, code: Code::Ascii };
        let (outcome, good, bad, error): (_, &[u8], &[u8], &[u8]) = match self.protocol {
            "1c" => (serve_1c(state, input), b"GG", b"NN", b"06"),
            _ => (state.serve_mc(input).ok(), b"QACK", b"QNAK", b"7E42"),
        };
        let reply = match (outcome.as_deref(), self.format) {
            (None, 3) => [&[STX], header, bad, error, &[ETX]].concat(),
            (None, _) => [&[NAK], header, error].concat(),
            (Some([]), 3) => [&[STX], header, good, &[ETX]].concat(),
            (Some([]), _) => [&[ACK], header].concat(),
            (Some(data), format) => {
                let summed = [header, if format == 3 { good } else { b"" }, data, &[ETX]].concat();
                [&[STX], &summed[..], &self.sum(&summed)].concat()
            }
        };
        [&reply, line_end].concat()
    }

    fn serve_binary(self, state: &mut State, request: &[u8]) -> Vec<u8> {
        let mut bytes = request.strip_prefix(&[DLE, STX]).unwrap().iter().copied();
        let mut summed = Vec::new();
        loop {
            match bytes.next().unwrap() {
                DLE if bytes.next() == Some(ETX) => break,
                byte => summed.push(byte),
            }
        }
        assert_eq!(bytes.collect::<Vec<u8>>(), self.sum(&summed));
        let (mut input, route) = (Input { rest: &summed, code: Code::Binary }, [0xF8, DROP, 0, 0xFF, 0xFF, 3, 0, 0]);
        assert_eq!((input.count(2), input.take(8)), (summed.len() - 2, &route[..]));

        let answer = state.serve_mc(input).map_or(vec![0x42, 0x7E], |data| [vec![0, 0], data].concat());
        let summed = [&(10 + answer.len() as u16).to_le_bytes(), &route[..], &[0xFF, 0xFF], &answer].concat();
        let stuffed = summed.iter().flat_map(|&byte| std::iter::repeat_n(byte, if byte == DLE { 2 } else { 1 }));
        [DLE, STX].into_iter().chain(stuffed).chain([DLE, ETX]).chain(self.sum(&summed)).collect()
    }
}

/// The batch commands.
fn serve_1c(state: &mut State, mut input: Input<'_>) -> Option<Vec<u8>> {
    let (command, delay) = (input.take(2), input.take(1));
    assert!(matches!((command, delay), ([b'B' | b'W' | b'J' | b'Q', b'R' | b'W'], b"0")), "{command:02X?}");
    state.begin(String::from_utf8_lossy(command).into_owned());
    let (in_bits, writes) = (matches!(command[0], b'B' | b'J'), command[1] == b'W');
    let (device, head) = input.device_1c(if matches!(command[0], b'B' | b'W') { 5 } else { 7 });
    let count = (input.count(1) + 255) % 256 + 1;
    let values = input.values(if writes { count } else { 0 }, in_bits, false);
    input.finish();
    let (held, mut out) = (state.access(Batch { device, head, in_bits, count }, &values)?, Output::new(Code::Ascii));
    out.values(if writes { &[] } else { &held }, in_bits, false);
    Some(out.bytes)
}
