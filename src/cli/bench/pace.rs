//! One client's share of a fixed rate. All times count from the start of the run.
//!
//! A request's latency counts from when it was due, so a stall weighs on every request that it
//! holds up. The clock for that is the client's own reckoning and not the wall's: a timer wakes up
//! to a millisecond late, and that is not the target's doing.

use std::time::Duration;

/// The requests left at the end are recorded in at most this many groups.
const MAX_GROUPS: u128 = 1000;

pub(super) struct Pace {
    interval: Duration,
    /// When the next request is due.
    pub due: Duration,
    /// When the last reply would have come, had every timer been on time.
    free: Duration,
}

impl Pace {
    /// The clients take turns, so that their requests are evenly spread.
    pub fn new(rate: u32, client: u32, clients: u32) -> Self {
        let after = |requests: u32| Duration::from_nanos((u64::from(requests) * 1_000_000_000).div_ceil(rate.into()));
        Self { interval: after(clients), due: after(client), free: Duration::ZERO }
    }

    /// The latency of the request that was due, which `took` that long from its sending.
    pub fn complete(&mut self, took: Duration) -> Duration {
        self.free = self.free.max(self.due) + took;
        let latency = self.free - self.due;
        self.due += self.interval;
        latency
    }

    /// The client can send nothing for that long.
    pub fn hold(&mut self, time: Duration) {
        self.free += time;
    }

    /// Whether no more can be sent before `end`.
    pub fn is_over(&self, end: Duration) -> bool {
        self.due.max(self.free) >= end
    }

    /// The requests that were due before `end` and never sent: how long they had waited by then,
    /// and how many had.
    pub fn unsent(&self, end: Duration) -> impl Iterator<Item = (Duration, u64)> {
        let (longest, interval) = (end.saturating_sub(self.due).as_nanos(), self.interval.as_nanos());
        let count = longest.div_ceil(interval);
        let size = count.div_ceil(MAX_GROUPS).max(1);
        (0..count.div_ceil(size)).map(move |group| {
            let narrow = |number: u128| u64::try_from(number).unwrap_or(u64::MAX);
            (Duration::from_nanos(narrow(longest - group * size * interval)), narrow(size.min(count - group * size)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn a_stall_counts_against_every_request_that_it_holds_up() {
        let mut pace = Pace::new(100, 0, 1);
        assert_eq!([1, 35, 1, 1, 1, 1].map(|took| pace.complete(ms(took))), [1, 35, 26, 17, 8, 1].map(ms));
    }

    #[test]
    fn clients_take_turns() {
        let mut third = Pace::new(100, 2, 4);
        assert_eq!(third.due, ms(20));
        third.complete(ms(1));
        assert_eq!(third.due, ms(60));
    }

    #[test]
    fn requests_that_a_stall_keeps_until_the_end_are_not_forgotten() {
        let mut pace = Pace::new(100, 0, 1);
        pace.complete(ms(500));
        assert!(pace.is_over(ms(40)));
        assert_eq!(pace.unsent(ms(40)).collect::<Vec<_>>(), [(ms(30), 1), (ms(20), 1), (ms(10), 1)]);
        assert_eq!(pace.unsent(ms(1_000_005)).map(|(_, count)| count).sum::<u64>(), 100_000);
    }
}
