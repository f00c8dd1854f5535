//! Counting a call's instructions with callgrind, which other load on the machine hardly changes.

use std::process::Command;

use anyhow::{Context, Result};
use mesh_bench::Job;
use mesh_conformance::lab::Process;

use crate::{echo::Mesh, harness::Harness};

/// The calls of a short and of a long run. Their difference leaves out starting and stopping.
const CALLS: [u64; 2] = [5_000, 25_000];

/// Returns the user-space instructions of the caller and the service for one call, with 64 in
/// flight.
pub(crate) async fn per_call(
    harness: &Harness,
    mesh: Mesh,
    threads: &str,
    size: usize,
) -> Result<f64> {
    let mut totals = [0.0; 2];
    for (calls, total) in CALLS.into_iter().zip(&mut totals) {
        let [service, caller] = mesh.typed(harness, threads, size).await?;
        let (service, mut caller) =
            (start(harness, &service).await?, start(harness, &caller).await?);
        caller.ask(&serde_json::to_value(Job { calls, concurrency: 64 })?).await?;
        *total = finish(caller).await? + finish(service).await?;
    }
    Ok((totals[1] - totals[0]) / (CALLS[1] - CALLS[0]) as f64)
}

async fn start(harness: &Harness, program: &Command) -> Result<Process> {
    let profile = harness.lab.file("callgrind.out", "")?;
    let mut valgrind = Command::new("valgrind");
    valgrind.arg("--tool=callgrind").arg(format!("--callgrind-out-file={}", profile.display()));
    valgrind.arg(program.get_program()).args(program.get_args());
    harness.lab.spawn(&mut valgrind)?.ready().await
}

/// Ends a process, and returns the number of instructions that it ran.
async fn finish(process: Process) -> Result<f64> {
    let log = process.finish(b"").await?.expect(0)?.stderr;
    let count = log.lines().find_map(|line| line.split_once("Collected :"));
    Ok(count.with_context(|| format!("callgrind gave no count:\n{log}"))?.1.trim().parse()?)
}
