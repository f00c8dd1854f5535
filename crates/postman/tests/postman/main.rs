//! The crate as its users see it, on the in-memory broker.

mod adapter;
mod calling;
mod health;
mod properties;
mod serving;
mod support;
