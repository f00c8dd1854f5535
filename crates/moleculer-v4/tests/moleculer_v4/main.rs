//! Nodes on the in-memory brokers.

mod adapter;
mod balanced;
mod calls;
mod channels;
mod discovery;
mod events;
mod hooks;
mod lifecycle;
mod overload;
mod policies;
mod properties;
mod streams;
mod support;
mod tcp;
mod testing;
mod versions;
mod wire;
