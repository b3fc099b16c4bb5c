//! The layer for rules that only look at a request, and let it by or refuse it.

use std::{
    future::{Ready, ready},
    task::{Context, Poll},
};

use futures_util::future::Either;
use tower::{Layer, Service};

use super::Request;
use crate::{
    outbound::Answer,
    protocol::{failure::Failure, link::Response},
};

/// What every layer wraps.
pub(super) trait Inner: Service<Request, Response = Response, Error = Failure, Future: Send + 'static> {}

impl<S: Service<Request, Response = Response, Error = Failure, Future: Send + 'static>> Inner for S {}

type Rule = fn(&Request) -> Result<(), Failure>;

#[derive(Clone, Copy)]
pub(super) struct GuardLayer(pub Rule);

impl<S> Layer<S> for GuardLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        Guard { rule: self.0, inner }
    }
}

#[derive(Clone)]
pub(super) struct Guard<S> {
    rule: Rule,
    inner: S,
}

impl<S: Inner> Service<Request> for Guard<S> {
    type Response = Response;
    type Error = Failure;
    type Future = Either<S::Future, Ready<Answer>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match (self.rule)(&request) {
            Ok(()) => Either::Left(self.inner.call(request)),
            Err(failure) => Either::Right(ready(Err(failure))),
        }
    }
}
