//! The parts from which a protocol's client and service are built.

mod backoff;
mod json;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod monitor;
mod pending;
mod workers;

pub use backoff::Backoff;
pub use json::plain_json_len;
pub use monitor::Monitor;
pub use pending::{Pending, Replies, Ticket};
pub use workers::{Slot, Task, Workers, catch_panic};
