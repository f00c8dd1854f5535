//! Receiving: subscriptions, handlers and their answers.

mod context;
mod endpoint;
pub(crate) mod handler;
mod subscribe;

pub use context::Context;
pub(crate) use endpoint::{Endpoints, SubscriptionOptions};
pub use subscribe::Subscribe;
