//! Sending: calls, one-way messages and events.

mod calls;
mod ledger;
mod letter;
mod outgoing;
mod session;

pub(crate) use calls::Calls;
pub(crate) use letter::{Body, Letter, To};
pub use outgoing::{Call, Emit, Post};
pub use session::{Session, Target};
