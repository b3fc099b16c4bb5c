//! Answers a request at its deadline, whatever its link is doing.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project_lite::pin_project;
use tokio::time::{Sleep, sleep_until};
use tower::{Layer, Service};

use super::route::Routed;
use crate::{
    outbound::{Answer, Pending},
    protocol::{failure::Failure, link::Response},
};

#[derive(Clone, Copy)]
pub(super) struct DeadlineLayer;

impl<S> Layer<S> for DeadlineLayer {
    type Service = Deadline<S>;

    fn layer(&self, inner: S) -> Deadline<S> {
        Deadline { inner }
    }
}

#[derive(Clone)]
pub(super) struct Deadline<S> {
    inner: S,
}

impl<S: Service<Routed, Error = Failure, Future = Pending>> Service<Routed> for Deadline<S> {
    type Response = Response;
    type Error = Failure;
    type Future = ByDeadline;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, routed: Routed) -> ByDeadline {
        ByDeadline { deadline: sleep_until(routed.envelope.deadline), pending: self.inner.call(routed) }
    }
}

pin_project! {
    pub(super) struct ByDeadline {
        pending: Pending,
        #[pin]
        deadline: Sleep,
    }
}

impl Future for ByDeadline {
    type Output = Answer;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        let this = self.project();
        match Pin::new(&mut *this.pending).poll(cx) {
            Poll::Pending => this.deadline.poll(cx).map(|()| Err(this.pending.give_up())),
            answer => answer,
        }
    }
}
