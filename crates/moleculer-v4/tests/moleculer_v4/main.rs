//! Nodes on the in-memory brokers.

mod action_hooks;
mod adapter;
mod balanced;
mod cache;
mod calls;
mod channels;
mod discovery;
mod environment;
mod events;
mod gateway;
mod hooks;
mod lifecycle;
mod neighbours;
mod overload;
mod params;
mod policies;
mod properties;
mod streams;
mod support;
mod tcp;
mod telemetry;
mod testing;
mod versions;
mod wire;
