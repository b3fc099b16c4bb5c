//! Counts for one destination.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Histogram;
use crate::protocol::{
    failure::{Cause, Failure},
    link::Response,
};

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Ok,
    /// The station answered with an end code or an exception.
    Refused,
    Denied,
    /// Malformed, or not expressible for the station.
    Invalid,
    NoRoute,
    Busy,
    Timeout,
    LinkFailed,
}

impl Outcome {
    pub const ALL: [Self; 8] = [
        Self::Ok,
        Self::Refused,
        Self::Denied,
        Self::Invalid,
        Self::NoRoute,
        Self::Busy,
        Self::Timeout,
        Self::LinkFailed,
    ];

    pub fn of(result: &Result<Response, Failure>) -> Self {
        match result.as_ref().map(Response::is_success).map_err(Failure::cause) {
            Ok(true) => Self::Ok,
            Ok(false) => Self::Refused,
            Err(Cause::Denied | Cause::Locked | Cause::WrongPassword) => Self::Denied,
            Err(Cause::NoRoute | Cause::BadStation | Cause::TooManyRelays) => Self::NoRoute,
            Err(Cause::Busy) => Self::Busy,
            Err(Cause::Timeout) => Self::Timeout,
            Err(Cause::LinkFailed) => Self::LinkFailed,
            Err(_) => Self::Invalid,
        }
    }

    /// Its name in logs and metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Refused => "refused",
            Self::Denied => "denied",
            Self::Invalid => "invalid",
            Self::NoRoute => "no_route",
            Self::Busy => "busy",
            Self::Timeout => "timeout",
            Self::LinkFailed => "link_failed",
        }
    }

    /// Whether it shows that the station is out of reach, if it shows anything about that.
    pub fn is_failing(self) -> Option<bool> {
        match self {
            Self::Ok | Self::Refused => Some(false),
            Self::Timeout | Self::LinkFailed => Some(true),
            Self::Denied | Self::Invalid | Self::NoRoute | Self::Busy => None,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct StationStats {
    outcomes: [AtomicU64; Outcome::ALL.len()],
    failing: AtomicBool,
    /// From a request's arrival until it is sent.
    pub queue_time: Histogram,
    /// From then until its reply.
    pub plc_time: Histogram,
}

impl StationStats {
    /// Returns whether the station has just started or stopped failing.
    pub fn record(&self, outcome: Outcome) -> bool {
        if let Some(count) = self.outcomes.get(outcome as usize) {
            count.fetch_add(1, Relaxed);
        }
        outcome
            .is_failing()
            .is_some_and(|failing| self.is_failing() != failing && self.failing.swap(failing, Relaxed) != failing)
    }

    pub fn count(&self, outcome: Outcome) -> u64 {
        self.outcomes.get(outcome as usize).map_or(0, |count| count.load(Relaxed))
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }
}
