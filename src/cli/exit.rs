//! How a command ends when it does not succeed (`docs/commands.md`, "Exit status").

use std::{fmt, io};

use crate::RouteFileError;

/// Why a command ends without success. The message is printed as it is.
pub(super) struct Exit {
    pub status: u8,
    pub message: String,
}

/// The exit statuses that scripts tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Failure = 1,
    /// The same as for a flag that clap refuses.
    Usage = 2,
    Refused = 3,
    /// The outcome of a write is then unknown.
    NoAnswer = 4,
}

impl<E: std::error::Error + 'static> From<E> for Exit {
    fn from(error: E) -> Self {
        let error: &dyn std::error::Error = &error;
        match error.downcast_ref::<io::Error>() {
            // Whoever was reading the output has seen enough.
            Some(error) if error.kind() == io::ErrorKind::BrokenPipe => Self { status: 0, message: String::new() },
            _ if error.is::<RouteFileError>() => Self::plainly(Status::Failure, error.to_string()),
            _ => Self::failure(error),
        }
    }
}

impl Exit {
    pub fn with(status: Status, what: impl fmt::Display) -> Self {
        Self::plainly(status, format!("error: {what}"))
    }

    /// For a command that has printed its errors itself, or whose message has its own heading.
    pub fn plainly(status: Status, message: String) -> Self {
        Self { status: status as u8, message }
    }

    pub fn failure(what: impl fmt::Display) -> Self {
        Self::with(Status::Failure, what)
    }

    pub fn usage(what: impl fmt::Display) -> Self {
        Self::with(Status::Usage, what)
    }
}
