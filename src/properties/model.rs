//! Device memory at its simplest: one point at a time, with no limits.

use std::collections::BTreeMap;

use crate::{
    protocol::{
        device::Device,
        op::{Access, Op, Span},
    },
    translate::map::Entry,
};

/// Holds devices. A MODBUS address is looked up in the map each time.
#[derive(Clone, Debug)]
pub(super) struct Memory {
    pub written: BTreeMap<Device, u16>,
    map: Vec<Entry>,
}

impl Memory {
    pub fn new(map: &[Entry]) -> Self {
        Self { written: BTreeMap::new(), map: map.to_vec() }
    }

    /// What a point holds before it is written. Neighbours differ, so a read that is off by one shows.
    fn at_first(device: Device) -> u16 {
        let noise = fastrand::Rng::with_seed(u64::from(device.number) << 8 | device.kind as u64).u16(..);
        if device.kind.is_bit() { noise & 1 } else { noise }
    }

    fn get(&self, device: Device) -> u16 {
        self.written.get(&device).copied().unwrap_or_else(|| Self::at_first(device))
    }

    /// The points behind each value of `span`: one, or 16 for a word of bits.
    pub fn points(&self, span: Span) -> impl Iterator<Item = Vec<Device>> {
        (0..span.count).map(move |offset| {
            let (mut span, mut offset) = (span, offset);
            if span.head.kind.is_modbus() {
                let address = span.head.number + offset;
                let holds = |entry: &&Entry| {
                    entry.addresses.head.kind == span.head.kind && entry.addresses.numbers().contains(&address.into())
                };
                let entry = self.map.iter().find(holds).expect("the address is not in the map");
                offset = (address - entry.addresses.head.number) ^ u32::from(entry.swap_words);
                span.head = entry.device;
            }
            let width = span.stride();
            (0..width).map(|bit| span.head.plus(offset * width + bit)).collect()
        })
    }

    fn all_points(&self, access: &Access) -> Vec<Vec<Device>> {
        access.spans.iter().flat_map(|&span| self.points(span)).collect()
    }

    pub fn read(&self, access: &Access) -> Vec<u16> {
        let value = |points: &Vec<Device>| points.iter().enumerate().map(|(bit, &point)| self.get(point) << bit).sum();
        self.all_points(access).iter().map(value).collect()
    }

    fn write(&mut self, access: &Access, values: &[u16]) {
        assert_eq!(access.len(), values.len());
        for (points, &value) in self.all_points(access).into_iter().zip(values) {
            for (bit, point) in points.into_iter().enumerate() {
                let value = if point.kind.is_bit() { value >> bit & 1 } else { value };
                // Writing back what a point held at first changes nothing.
                match value == Self::at_first(point) {
                    true => self.written.remove(&point),
                    false => self.written.insert(point, value),
                };
            }
        }
    }

    /// Returns the values read.
    pub fn run(&mut self, op: &Op) -> Vec<u16> {
        match op {
            Op::Read(access) => return self.read(access),
            Op::Write(access, values) => self.write(access, values),
            Op::Mask { word, and, or } => {
                let word = Access::batch(*word);
                self.write(&word, &[(self.read(&word)[0] & and) | (or & !and)]);
            }
            Op::WriteRead { write, values, read } => {
                self.write(write, values);
                return self.read(read);
            }
            _ => panic!("{op} is not an access to memory"),
        }
        Vec::new()
    }
}
