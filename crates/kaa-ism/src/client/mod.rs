//! Sending: calls, one-way messages and events.

mod call;
mod message;
mod replies;
mod session;
mod tracker;

pub use call::{Call, Emit, Post};
pub(crate) use message::{Body, OutgoingMessage, To};
pub(crate) use replies::Calls;
pub use session::{Session, Target};
