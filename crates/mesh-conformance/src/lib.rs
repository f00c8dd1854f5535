//! Starts private brokers and foreign peers on loopback, and runs the conformance cases.
//!
//! `cargo xtask conformance` is the way in. A [suite](suites) asks the [`lab`] for servers and
//! processes, and runs its cases in groups of the [`report`].

pub mod faults;
pub mod lab;
#[cfg(doctest)]
mod manual;
pub mod relay;
pub mod report;
pub mod standin;
pub mod suites;
#[cfg(test)]
mod tutorial;
pub mod vectors;
