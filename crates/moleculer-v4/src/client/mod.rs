//! Calls and events as a program makes them, and the responses that come back.

mod builder;
mod call;
mod dispatch;
mod emit;
mod responses;
mod route;

pub use call::{Call, Reply};
pub use emit::Emit;
pub(crate) use responses::{PendingCalls, RawReply, on_response};
