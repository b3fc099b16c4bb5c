//! The automatic response method: addresses learned from arriving requests (QE71 manual 15.3.5).

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use dashmap::DashMap;

use super::Found;
use crate::protocol::station::StationId;

/// As many as a QE71 keeps.
const CAPACITY: usize = 64;

/// What is known of a station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lesson {
    /// It sent us a request, and its own relay listener is here.
    At { address: SocketAddr, udp: bool },
    /// A request of its own came to us through this station.
    Behind(StationId),
}

#[derive(Debug, Default)]
pub(crate) struct Learned {
    /// Each lesson, and when it was learned as a count of lessons.
    entries: DashMap<StationId, (Lesson, u64)>,
    lessons: AtomicU64,
}

impl Learned {
    /// Returns whether this was news. When the table is full, the oldest entry goes.
    pub fn learn(&self, station: StationId, lesson: Lesson) -> bool {
        match (self.lesson(station), lesson) {
            (Some(known), _) if known == lesson => return false,
            (Some(Lesson::At { .. }), Lesson::Behind(_)) => return false,
            _ => {}
        }
        self.entries.insert(station, (lesson, self.lessons.fetch_add(1, Relaxed)));
        while self.entries.len() > CAPACITY {
            let oldest = self.entries.iter().map(|entry| (entry.value().1, *entry.key())).min();
            oldest.and_then(|(_, station)| self.entries.remove(&station));
        }
        true
    }

    fn lesson(&self, station: StationId) -> Option<Lesson> {
        self.entries.get(&station).map(|entry| entry.0)
    }

    pub(super) fn address(&self, station: StationId) -> Option<Found> {
        match self.lesson(station)? {
            Lesson::At { address, udp } => Some(Found::Learned { address, udp }),
            Lesson::Behind(_) => None,
        }
    }

    pub(super) fn behind(&self, station: StationId) -> Option<StationId> {
        match self.lesson(station)? {
            Lesson::Behind(via) => Some(via),
            Lesson::At { .. } => None,
        }
    }

    /// Everything learned, by station.
    pub fn all(&self) -> Vec<(StationId, Lesson)> {
        let mut all: Vec<_> = self.entries.iter().map(|entry| (*entry.key(), entry.value().0)).collect();
        all.sort_by_key(|(station, _)| *station);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> Lesson {
        Lesson::At { address: ([127, 0, 0, 1], port).into(), udp: false }
    }

    #[test]
    fn the_sixty_fifth_station_pushes_out_the_first_and_a_moved_one_is_updated() {
        let learned = Learned::default();
        for station in 1..=65 {
            learned.learn(StationId::raw(1, station), at(5000));
        }
        learned.learn(StationId::raw(1, 2), at(6000));
        let all = learned.all();
        assert_eq!(all.len(), 64);
        assert_eq!(all[0], (StationId::raw(1, 2), at(6000)));
    }
}
