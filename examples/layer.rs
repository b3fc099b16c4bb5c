//! Adds a tower layer of your own to the relay: `cargo run --example layer`
//!
//! The layer is a lockout switch. While it is on, clients can read but change nothing, whichever
//! protocol they speak.

use std::{
    error::Error,
    future::{Ready, ready},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll},
};

use futures_util::future::Either;
use melrelay::{Client, Failure, Relay, Request, Response, RouteFile};
use tower::{Service, layer::layer_fn};

const ROUTE_FILE: &str = r#"
    [[listen]]
    protocol = "mc"
    bind = "127.0.0.1:0"
    local = "1/1"

    [[station]]
    id = "1/1"
    protocol = "sim"
"#;

#[derive(Clone)]
struct Lockout<S> {
    is_on: Arc<AtomicBool>,
    inner: S,
}

impl<S: Service<Request, Response = Response, Error = Failure>> Service<Request> for Lockout<S> {
    type Response = Response;
    type Error = Failure;
    type Future = Either<S::Future, Ready<Result<Response, Failure>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        if request.changes_state() && self.is_on.load(SeqCst) {
            println!("The layer stops this from {}: {request}", request.client().ip());
            // The listener turns a failure into the code of the client's own protocol.
            return Either::Right(ready(Err(Failure::denied("the machine is locked out"))));
        }
        // Calling on from here, and not from within a future, keeps a client's requests in order.
        Either::Left(self.inner.call(request))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let switch = Arc::new(AtomicBool::new(false));
    let is_on = switch.clone();
    let lockout = layer_fn(move |inner| Lockout { is_on: is_on.clone(), inner });
    let relay = Relay::builder().layer(lockout).start(&RouteFile::parse(ROUTE_FILE)?).await?;

    let plc = Client::builder(relay.addresses()[0]).build();
    plc.write("D100", &[1]).await?;

    switch.store(true, SeqCst);
    let refusal = plc.write("D100", &[2]).await.err().ok_or("the write should have been denied")?;
    println!("The client gets {refusal}, and D100 is still {:?}", plc.read("D100", 1).await?);

    relay.stop().await;
    Ok(())
}
