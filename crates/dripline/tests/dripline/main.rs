//! The crate's behaviour on the in-memory broker.

mod adapter;
mod alerts;
mod chunking;
mod client;
#[cfg(feature = "config")]
mod config;
mod formulas;
mod lockout;
mod properties;
mod sensors;
mod service;
mod support;
