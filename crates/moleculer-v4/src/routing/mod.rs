//! Which subscriptions an event reaches, and which instance gets a call.

mod custom;
mod pattern;
mod strategy;

pub use custom::{CustomStrategy, Instance};
pub use pattern::event_matches;
pub(crate) use pattern::is_wild;
pub(crate) use strategy::{Candidate, RoutingContext};
pub use strategy::{Shard, Strategy};
