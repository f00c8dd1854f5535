//! Which subscriptions an event reaches, and which instance gets a call.

mod pattern;
mod strategy;

pub(crate) use pattern::is_wild;
pub use pattern::matches;
pub(crate) use strategy::Candidate;
pub use strategy::{Shard, Strategy};
