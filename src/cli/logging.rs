//! The log, on standard error.

use std::{
    io::{self, IsTerminal},
    thread,
    time::Duration,
};

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

/// Lines that wait for a slow reader. More are dropped: a stuck log must not stop the plant.
const BUFFERED_LINES: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct Logging {
    /// Show each request decoded, in one line
    #[arg(short = 'v', long)]
    log_requests: bool,
    /// What to log: a level, and levels for targets, such as "warn,melrelay::audit=info"
    #[arg(long, value_name = "FILTER", default_value = "info")]
    log: Targets,
    /// Plain text, or one JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

impl Logging {
    /// The last lines are written when the guard is dropped.
    pub fn start(&self) -> Guard {
        let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(BUFFERED_LINES).finish(io::stderr());
        let (guard, dropped) = (Guard { dropped: writer.error_counter(), _worker: guard }, writer.error_counter());
        thread::spawn(move || watch_losses(&dropped));
        let mut filter = self.log.clone();
        if filter.default_level().is_none() {
            filter = filter.with_default(LevelFilter::INFO);
        }
        if self.log_requests {
            filter = filter.with_target("melrelay::requests", LevelFilter::DEBUG);
        }
        let lines = fmt::layer().with_writer(writer);
        let lines = match self.log_format {
            Format::Text => {
                lines.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
            }
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
        guard
    }
}

pub(super) struct Guard {
    dropped: ErrorCounter,
    _worker: WorkerGuard,
}

impl Drop for Guard {
    fn drop(&mut self) {
        if self.dropped.dropped_lines() > 0 {
            report_losses(self.dropped.dropped_lines());
        }
    }
}

/// An audit log with a gap must say so.
fn report_losses(total: usize) {
    tracing::warn!("the log was not read fast enough: {total} lines have been lost since the start");
}

fn watch_losses(dropped: &ErrorCounter) {
    let mut reported = 0;
    loop {
        thread::sleep(Duration::from_secs(5));
        let total = dropped.dropped_lines();
        if total > std::mem::replace(&mut reported, total) {
            report_losses(total);
        }
    }
}
