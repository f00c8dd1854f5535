//! Services: as a program defines them, and as they run on a node.

mod action;
pub(crate) mod context;
mod definition;
pub(crate) mod events;
mod handler;
pub(crate) mod internal;
pub(crate) mod lifecycle;
pub(crate) mod requests;
mod table;

pub use action::{Action, Visibility};
pub use context::Context;
pub(crate) use definition::Listener;
pub use definition::Service;
pub(crate) use handler::LocalHandler;
pub(crate) use table::Services;
