//! Which subscriptions an event reaches, and which instance gets a call.

mod pattern;
mod strategy;

pub use pattern::event_matches;
pub(crate) use pattern::is_wild;
pub(crate) use strategy::Candidate;
pub use strategy::{Shard, Strategy};
