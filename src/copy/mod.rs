//! Copy jobs: the relay reads one station and writes another on a cycle, as the QJ71MT91's
//! automatic communication and the QnUCPU's simple PLC communication do (`docs/modules.md`).
//!
//! A job is a client like any other: its requests go through the stack.

mod condition;
mod cycle;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub(crate) use condition::Condition;

use crate::{
    inbound::Context,
    protocol::{
        device::{Device, IoRadix},
        op::Span,
        station::StationId,
    },
};

/// Some of a station's devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Range {
    pub station: StationId,
    pub span: Span,
    /// How the route file numbers its X and Y.
    pub io: IoRadix,
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.station, self.io.show(self.span))
    }
}

/// A `[[copy]]` entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CopySettings {
    /// Its `name`, or else its `from` and `to`. No two jobs have the same.
    pub name: String,
    pub from: Range,
    pub to: Range,
    pub every: Duration,
    pub on_change: bool,
    pub when: Option<Condition>,
    /// A device of the target that is 0 while its data is fresh, and 1 while it is stale.
    pub status: Option<Device>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Starting,
    Running,
    /// Why the last cycle failed.
    Failing(String),
    /// This relay is the standby of its pair.
    Paused,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    pub state: State,
    pub cycles: u64,
    /// The cycles that wrote the data.
    pub copies: u64,
    pub failures: u64,
    /// The cycles that were left out because an earlier one took longer than `every`.
    pub missed: u64,
    pub last_copy: Option<SystemTime>,
}

#[derive(Debug)]
pub(crate) struct Job {
    pub settings: CopySettings,
    pub progress: Mutex<Progress>,
    stop: CancellationToken,
    ended: CancellationToken,
}

impl Job {
    /// It begins once the jobs that it replaces have ended, so that their cycles do not overlap.
    pub fn start(settings: CopySettings, context: &Context, replaced: &[Arc<Self>]) -> Arc<Self> {
        let job = Arc::new(Self {
            settings,
            progress: Mutex::default(),
            stop: CancellationToken::new(),
            ended: CancellationToken::new(),
        });
        let has_same_target = |old: &&Arc<Self>| old.settings.to.station == job.settings.to.station;
        let earlier: Vec<_> = replaced.iter().filter(has_same_target).map(|old| old.ended.clone()).collect();
        let (cycle, ended) = (cycle::Cycle::new(job.clone(), context.clone()), job.ended.clone().drop_guard());
        context.tasks.spawn_vital(async move {
            for ended in earlier {
                ended.cancelled().await;
            }
            cycle.run().await;
            drop(ended);
        });
        job
    }

    /// It finishes the cycle that it is in.
    pub fn stop(&self) {
        self.stop.cancel();
    }
}
