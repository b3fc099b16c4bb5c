//! What the clients, the PLCs and the links share: one order of events, the logs, and the dice.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use fastrand::Rng;
use parking_lot::Mutex;

/// An event's place among all events. Unlike a time, it does not depend on the machine's speed.
pub type Stamp = u32;
/// The value that only one request carries.
pub type Token = u32;

pub struct World {
    requests: u32,
    issued: AtomicU32,
    clock: AtomicU32,
    rng: Mutex<Rng>,
    counts: Mutex<BTreeMap<String, u64>>,
    /// The PLCs' execution log.
    pub writes_run: Mutex<HashMap<Token, Vec<Stamp>>>,
    /// The writes of which the first relay said that they cannot have run.
    pub declared_unsent: Mutex<HashSet<Token>>,
    pub breaches: Mutex<Vec<String>>,
}

impl World {
    pub fn new(seed: u32, requests: u32) -> Self {
        Self {
            requests,
            issued: AtomicU32::new(0),
            clock: AtomicU32::new(0),
            rng: Mutex::new(Rng::with_seed(seed.into())),
            counts: Mutex::default(),
            writes_run: Mutex::default(),
            declared_unsent: Mutex::default(),
            breaches: Mutex::default(),
        }
    }

    pub fn rng(&self) -> Rng {
        self.rng.lock().fork()
    }

    pub fn stamp(&self) -> Stamp {
        self.clock.fetch_add(1, SeqCst)
    }

    pub fn issued(&self) -> u32 {
        self.issued.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.issued() >= self.requests || !self.breaches.lock().is_empty()
    }

    pub fn token(&self) -> Option<Token> {
        (!self.is_over()).then(|| self.issued.fetch_add(1, SeqCst))
    }

    pub fn breach(&self, promise: u8, what: impl AsRef<str>) {
        self.breaches.lock().push(format!("promise {promise}: {}", what.as_ref()));
    }

    pub fn count(&self, what: impl Into<String>) {
        *self.counts.lock().entry(what.into()).or_default() += 1;
    }

    pub fn has_seen(&self, what: &str) -> bool {
        self.counts.lock().contains_key(what)
    }

    pub fn summary(&self) -> String {
        self.counts.lock().iter().map(|(what, count)| format!("{count:>9}  {what}\n")).collect()
    }
}

/// Deals faults at random moments but in turn, so that a short run meets every one.
pub struct Dice<F: 'static> {
    world: Arc<World>,
    victim: &'static str,
    faults: &'static [F],
    one_in: u32,
    state: Mutex<(Rng, usize)>,
}

impl<F: Copy + Debug> Dice<F> {
    pub fn new(world: &Arc<World>, victim: &'static str, faults: &'static [F], one_in: u32) -> Self {
        let mut rng = world.rng();
        let first = rng.usize(..faults.len());
        Self { world: world.clone(), victim, faults, one_in, state: Mutex::new((rng, first)) }
    }

    pub fn roll(&self) -> Option<F> {
        let (rng, dealt) = &mut *self.state.lock();
        (rng.u32(..self.one_in) == 0).then(|| {
            *dealt += 1;
            let fault = self.faults[*dealt % self.faults.len()];
            self.world.count(format!("{}: {fault:?}", self.victim));
            fault
        })
    }

    pub fn below(&self, limit: usize) -> usize {
        self.state.lock().0.usize(..limit)
    }
}
