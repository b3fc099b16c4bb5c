//! Makes a tower layer of a function, for the layers that have no state of their own.

use std::{
    future::{Ready, ready},
    task::{Context, Poll},
};

use futures_util::future::{BoxFuture, Either};
use tower::{Layer, Service};

use super::Request;
use crate::{
    outbound::Answer,
    protocol::{failure::Failure, link::Response},
};

/// What every layer wraps.
pub(super) trait Inner: Service<Request, Response = Response, Error = Failure, Future: Send + 'static> {}

impl<S: Service<Request, Response = Response, Error = Failure, Future: Send + 'static>> Inner for S {}

/// A request that was passed on as it is, or the rare one that the layer had to deal with.
pub(super) type Intercepted<S> = Either<<S as Service<Request>>::Future, BoxFuture<'static, Answer>>;

type Guarded<S> = Either<<S as Service<Request>>::Future, Ready<Answer>>;

/// The layer of a rule that only looks at a request, and lets it by or refuses it.
pub(super) fn guard<S: Inner>(
    rule: impl Fn(&Request) -> Result<(), Failure> + Clone,
) -> InterceptLayer<impl Fn(&mut S, Request) -> Guarded<S> + Clone> {
    InterceptLayer(move |inner: &mut S, request: Request| match rule(&request) {
        Ok(()) => Either::Left(inner.call(request)),
        Err(failure) => Either::Right(ready(Err(failure))),
    })
}

/// Its function gets each request together with the service below.
pub(super) struct InterceptLayer<F>(pub F);

impl<S, F: Clone> Layer<S> for InterceptLayer<F> {
    type Service = Intercept<S, F>;

    fn layer(&self, inner: S) -> Intercept<S, F> {
        Intercept { inner, function: self.0.clone() }
    }
}

#[derive(Clone)]
pub(super) struct Intercept<S, F> {
    inner: S,
    function: F,
}

impl<S: Inner, F: Fn(&mut S, Request) -> R, R: Future<Output = Answer>> Service<Request> for Intercept<S, F> {
    type Response = Response;
    type Error = Failure;
    type Future = R;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> R {
        (self.function)(&mut self.inner, request)
    }
}
