//! One timer for all of a connection's deadlines.

use std::{pin::Pin, task::Context};

use tokio::time::{Instant, Sleep};

/// It rings no later than asked, and perhaps earlier: the owner then looks at its deadlines and
/// sets it again. So a busy connection does not touch the timer for every request.
#[derive(Debug, Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    pub fn ring_by(&mut self, time: Instant) {
        match &mut self.0 {
            Some(sleep) if sleep.deadline() <= time => {}
            Some(sleep) => sleep.as_mut().reset(time),
            None => self.0 = Some(Box::pin(tokio::time::sleep_until(time))),
        }
    }

    /// Whether it has rung. If not, the task is woken when it does.
    pub fn has_rung(&mut self, cx: &mut Context<'_>) -> bool {
        self.0.take_if(|sleep| sleep.as_mut().poll(cx).is_ready()).is_some()
    }
}
