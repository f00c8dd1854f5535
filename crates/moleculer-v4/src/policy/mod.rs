//! Fault tolerance: retrying, circuit breaking and bulkheads.

mod breaker;
mod bulkhead;
mod retry;

use std::time::Duration;

pub use breaker::CircuitBreaker;
pub(crate) use breaker::{Circuit, CircuitState};
pub use bulkhead::Bulkhead;
pub(crate) use bulkhead::BulkheadState;
pub use retry::Retry;
use serde_json::Value;

/// A time in milliseconds, if it is positive. Moleculer writes 0 for "none".
pub(crate) fn from_millis(millis: f64) -> Option<Duration> {
    const YEAR: f64 = 365.0 * 24.0 * 3600.0;
    (millis > 0.0).then(|| Duration::from_nanos((millis * 1e6).min(YEAR * 1e9) as u64))
}

/// The inverse of [`from_millis`], rounded up so that a short time does not become "none".
pub(crate) fn to_millis(time: Duration) -> u64 {
    let millis =
        u128::from(time.as_secs()) * 1000 + u128::from(time.subsec_nanos().div_ceil(1_000_000));
    // Node.js's timers fire at once when given more than this.
    millis.clamp(1, i32::MAX as u128) as u64
}

/// Overrides the node's own policy with the one that an action advertises. Returns `None` if the
/// result is disabled.
fn overlay<P: Copy + Default>(own: Option<P>, advertised: &Value) -> Option<P> {
    let enabled = advertised["enabled"].as_bool().unwrap_or(own.is_some());
    enabled.then(|| own.unwrap_or_default())
}
