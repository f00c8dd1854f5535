//! What the benchmark's programs share.
//!
//! `mesh-bench` leads a run. It starts brokers, and for each candidate a service and a caller:
//! `bench-moleculer`, a role of `bench-role`, `mesh` itself or a Node.js peer. A caller reads one
//! [`Job`] per line and answers each with an [`Outcome`].

pub mod load;
pub mod samples;

use serde::{Deserialize, Serialize};

/// A number of equal calls.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Job {
    /// How many to make.
    pub calls: u64,
    /// How many to keep in flight.
    pub concurrency: u64,
}

/// How a [`Job`] went, in the words of `mesh bench --json`. No call of it failed.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Outcome {
    /// Calls a second.
    pub req_per_s: f64,
    /// The median latency.
    pub p50_us: f64,
    /// The latency that one call in a hundred exceeds.
    pub p99_us: f64,
    /// The calling process's user and system time for each call.
    pub cpu_us: f64,
}
