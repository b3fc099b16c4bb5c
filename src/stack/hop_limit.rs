//! The limit of seven relays.

use super::Request;
use crate::{
    protocol::failure::{Cause, Failure},
    routing::MAX_RELAYS,
};

pub(super) fn check(request: &Request) -> Result<(), Failure> {
    match request.0.hops() < MAX_RELAYS {
        true => Ok(()),
        false => Err(Cause::TooManyRelays.because(
            "the request has passed seven relays already; `melrelay check` with all their route files shows a loop or a path that is too long",
        )),
    }
}
