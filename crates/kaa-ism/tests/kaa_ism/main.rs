//! The crate as its users see it, on the in-memory broker.

mod adapter;
mod calls;
mod declared;
mod events;
mod json;
mod lifecycle;
mod properties;
mod sessions;
mod support;
mod wire;
