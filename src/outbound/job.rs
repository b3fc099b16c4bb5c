//! A request in a station's queue, and the handle that waits for its answer.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

use super::{Answer, queue::Turn, station::Label};
use crate::{
    protocol::{
        failure::{Cause, Failure},
        link::{Origin, PreviousHop, Response},
        op::Span,
        station::{MonitoringTimer, Route},
    },
    telemetry::StationStats,
    translate::Plan,
};

/// All of a request but its command.
#[derive(Clone, Debug)]
pub(crate) struct Envelope {
    pub destination: Route,
    /// The unit id, from a MODBUS client.
    pub unit: Option<u8>,
    /// Whether the station is to pass the request on to `destination`.
    pub is_via: bool,
    pub timer: MonitoringTimer,
    pub arrived: Instant,
    pub deadline: Instant,
    /// The hop's `timeout`: how long a reply is waited for from the sending, deadline or not.
    pub timeout: Duration,
    pub origin: Origin,
    /// This relay, as the next one is to know it.
    pub sender: PreviousHop,
    /// The relays passed, this one included.
    pub hops: u8,
    pub traced: bool,
    pub stats: Arc<StationStats>,
}

const WAITING: u8 = 0;
const SENT: u8 = 1;
const GIVEN_UP: u8 = 2;

/// Settles the race between sending a request and giving up on it, so that "not sent" is certain.
#[derive(Debug, Default)]
struct Progress(AtomicU8);

impl Progress {
    /// Moves on from waiting, and returns whether the request is now sent.
    fn settle(&self, state: u8) -> bool {
        match self.0.compare_exchange(WAITING, state, SeqCst, SeqCst) {
            Ok(_) => state == SENT,
            Err(settled) => settled == SENT,
        }
    }
}

#[derive(Debug)]
pub(super) struct Job {
    pub plan: Plan,
    pub envelope: Envelope,
    /// What it reads, if that may be merged with other reads.
    pub mergeable: Option<Span>,
    /// Held from when it leaves the queue until it is answered.
    pub turn: Option<Turn>,
    pub sent_at: Option<Instant>,
    progress: Arc<Progress>,
    answer: oneshot::Sender<Answer>,
}

impl Job {
    pub fn new(plan: Plan, envelope: Envelope, label: Arc<Label>) -> (Box<Self>, Pending) {
        let ((answer, receiver), progress) = (oneshot::channel(), Arc::<Progress>::default());
        let mergeable = plan.target().merge_gap.and_then(|_| plan.sole_read());
        let waited = envelope.deadline.saturating_duration_since(envelope.arrived);
        let pending = Pending(Ok(Waiting { receiver, progress: progress.clone(), label, waited }));
        (Box::new(Self { plan, envelope, mergeable, turn: None, sent_at: None, progress, answer }), pending)
    }

    pub fn is_expired(&self, now: Instant) -> bool {
        now >= self.envelope.deadline || self.answer.is_closed()
    }

    /// Marks it as sent, unless it is too late to send it.
    pub fn start(&mut self, now: Instant) -> bool {
        let starts = !self.is_expired(now) && self.progress.settle(SENT);
        if starts && self.sent_at.is_none() {
            self.sent_at = Some(now);
            self.envelope.stats.queue_time.record(now.saturating_duration_since(self.envelope.arrived));
        }
        starts
    }

    /// Hands over the station's answer, which came at `now`.
    pub fn answer(self, answer: Answer, now: Instant) {
        if let Some(sent_at) = self.sent_at {
            self.envelope.stats.plc_time.record(now.saturating_duration_since(sent_at));
        }
        // The client may have gone.
        let _ = self.answer.send(answer);
    }

    pub fn fail(self, failure: Failure) {
        let _ = self.answer.send(Err(failure.sent(self.sent_at.is_some())));
    }

    /// Fails it for lack of time. [`Pending`] finds the words.
    pub fn expire(self) {
        self.fail(Cause::Timeout.because(""));
    }
}

/// The future of a request that was given to a station. Dropping it withdraws a request that has
/// not been sent.
#[derive(Debug)]
pub(crate) struct Pending(Result<Waiting, Failure>);

#[derive(Debug)]
struct Waiting {
    receiver: oneshot::Receiver<Answer>,
    progress: Arc<Progress>,
    label: Arc<Label>,
    waited: Duration,
}

impl Pending {
    pub fn failed(failure: Failure) -> Self {
        Self(Err(failure))
    }

    /// Ends the wait at the deadline. If the request has not been sent, it never will be.
    pub fn give_up(&self) -> Failure {
        match &self.0 {
            Ok(waiting) => waiting.label.timed_out(waiting.waited, waiting.progress.settle(GIVEN_UP)),
            Err(failure) => failure.clone(),
        }
    }
}

impl Future for Pending {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        let waiting = match &mut self.0 {
            Ok(waiting) => waiting,
            Err(failure) => return Poll::Ready(Err(failure.clone())),
        };
        let closed = |_| Err(Cause::LinkFailed.because("was disconnected by this relay"));
        Poll::Ready(match ready!(Pin::new(&mut waiting.receiver).poll(cx)).unwrap_or_else(closed) {
            Err(failure) if failure.raised_by().is_some() => Err(failure),
            Err(failure) if failure.cause() == Cause::Timeout => Err(self.give_up()),
            Err(failure) => Err(failure.about(&waiting.label).sent(waiting.progress.settle(GIVEN_UP))),
            // The relay that dialled the device has named its connection.
            Ok(response) if response.connection != 0 => Ok(response),
            Ok(response) => Ok(Response { connection: waiting.label.connection(), ..response }),
        })
    }
}
