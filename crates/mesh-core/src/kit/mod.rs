//! The parts from which a protocol's client and service are built.
//!
//! Each client, service or node has one [`Lifecycle`]. Its [`Consumer`]s read
//! the broker's inboxes and never wait for a handler: each takes a [`Permit`] from the
//! message's [`WorkQueue`], and the [`Scheduler`] does the rest. Replies complete the calls in a
//! [`Pending`] table.

mod backoff;
mod batching;
mod consumer;
mod json;
mod lifecycle;
mod link;
mod listener;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod monitor;
mod pending;
mod probe;
mod scheduler;
mod signal;
mod task;
mod throttle;
mod time_limit;
mod workers;

pub use backoff::Backoff;
#[doc(hidden)]
pub use batching::Batching;
pub use consumer::{Consumer, Receive};
#[doc(hidden)]
pub use json::{is_json, json_len, plain_json_len};
pub use lifecycle::{Lifecycle, Phase};
pub use link::{LinkChange, LinkChanges, link_lost};
#[doc(hidden)]
pub use listener::{EventSink, event_stream};
pub use monitor::Monitor;
/// The first release's name for [`ReplyFuture`].
#[doc(hidden)]
pub use pending::ReplyFuture as Ticket;
pub use pending::{Pending, Replies, ReplyFuture};
pub use probe::Probe;
pub use scheduler::{Permit, Scheduler, WorkQueue};
#[doc(hidden)]
pub use scheduler::{evict_lifo_slot, spawn_from_handler};
pub use signal::stop_signal;
pub(crate) use task::panicked;
pub use task::{Task, catch_panic, run_blocking};
pub use time_limit::TimeLimit;
pub use workers::{Slot, Workers};
