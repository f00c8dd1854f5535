//! Calls under a seeded schedule of faults, and the check of their history.

use anyhow::{Result, bail};

use crate::{lab::Lab, report::Report};

/// Makes `calls` calls in all, spread over the named protocols, or all five if none is named.
pub async fn run(
    _lab: &Lab,
    _report: &Report,
    protocols: &[&str],
    calls: u64,
    seed: u64,
) -> Result<()> {
    bail!("no fault schedule for {protocols:?}, {calls}, {seed}")
}
