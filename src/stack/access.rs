//! The listener's `access` and `writable`.

use super::Request;
use crate::protocol::failure::Failure;

pub(super) fn check(request: &Request) -> Result<(), Failure> {
    // A request for no station is told that first, as the MODBUS standard orders its checks.
    request.0.destination.as_ref().map_err(Failure::clone)?;
    request.0.policy.gate.check(&request.0.command).map_err(|failure| failure.about("at the listener,"))
}
