//! Running candidates in turn, and taking their medians.

use std::{
    fmt,
    process::Command,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use mesh_bench::{Job, Outcome};
use mesh_conformance::lab::{Lab, Process};

use crate::{echo::NODE, linux};

/// How often and how long each candidate runs.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) runs: usize,
    pub(crate) duration: Duration,
}

/// A caller, and the processes that answer it.
pub(crate) struct Candidate {
    pub(crate) name: String,
    pub(crate) concurrency: u64,
    /// Whether its calls pass a Node.js gateway.
    pub(crate) has_gateway: bool,
    caller: Caller,
    /// The processes that answer. The memory of the first is reported.
    services: Vec<Rc<Process>>,
}

pub(crate) enum Caller {
    /// A process that takes job after job, and so stays warm.
    Resident(Box<Process>),
    /// `mesh bench`, to be started for each job.
    Mesh(Box<Command>, Lab),
}

/// What was measured of one candidate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Figures {
    /// Calls a second.
    pub(crate) rate: f64,
    pub(crate) p50_us: f64,
    pub(crate) p99_us: f64,
    /// The CPU time for each call, summed over every process but the broker.
    pub(crate) cpu_us: f64,
    pub(crate) caller_cpu_us: f64,
    pub(crate) peak_mib: f64,
}

impl Rules {
    /// Runs each candidate once a round, so that a change in the machine's speed hits all alike.
    pub(crate) async fn compare(self, candidates: &mut [Candidate]) -> Result<Vec<Figures>> {
        let mut entries = Vec::new();
        for candidate in candidates {
            let calls = candidate.warm_up(self.duration).await?;
            entries.push((candidate, calls, Vec::new()));
        }
        for _ in 0..self.runs {
            for (candidate, calls, runs) in &mut entries {
                runs.push(candidate.run(*calls).await?);
            }
        }
        Ok(entries.iter().map(|(_, _, runs)| medians(runs)).collect())
    }
}

impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { runs, duration } = self;
        write!(f, "Medians of {runs} runs of about {duration:?} each")
    }
}

impl Candidate {
    /// Creates a candidate with 64 calls in flight.
    pub(crate) fn new(name: impl ToString, caller: Caller, services: Vec<Rc<Process>>) -> Self {
        Self { name: name.to_string(), concurrency: 64, has_gateway: false, caller, services }
    }

    /// Runs ever larger jobs, and returns how many calls take `duration`.
    async fn warm_up(&mut self, duration: Duration) -> Result<u64> {
        // With fewer, much of a run would have less than the whole number in flight.
        let fewest = self.concurrency * 4;
        // Node.js compiles as it goes, and is slow until it has.
        let rounds = if self.name == NODE || self.has_gateway { 4 } else { 0 };
        let (mut calls, warm) = (fewest, Instant::now() + duration * rounds);
        loop {
            let enough = (self.run(calls).await?.rate * duration.as_secs_f64()) as u64;
            if calls * 2 >= enough && Instant::now() >= warm {
                return Ok(enough.max(fewest));
            }
            calls = enough.clamp(fewest, calls * 30);
        }
    }

    async fn run(&mut self, calls: u64) -> Result<Figures> {
        let concurrency = self.concurrency;
        let before = self.services_cpu()?;
        let ran = self.caller.run(Job { calls, concurrency }).await;
        let (outcome, served) = ran.with_context(|| self.name.clone())?;
        let services_cpu = self.services_cpu()?.saturating_sub(before);
        let serving = match (self.services.first(), &self.caller) {
            (Some(service), _) => Some(service.id()),
            (None, Caller::Resident(caller)) => Some(caller.id()),
            (None, Caller::Mesh(..)) => None,
        };
        Ok(Figures {
            rate: outcome.req_per_s,
            p50_us: outcome.p50_us,
            p99_us: outcome.p99_us,
            cpu_us: outcome.cpu_us + services_cpu.as_secs_f64() * 1e6 / served as f64,
            caller_cpu_us: outcome.cpu_us,
            peak_mib: linux::peak_mib(serving.context("nothing serves")?)?,
        })
    }

    fn services_cpu(&self) -> Result<Duration> {
        let ids = self.services.iter().map(|service| service.id());
        ids.map(linux::cpu_time).sum()
    }
}

impl Caller {
    /// Runs a job. Returns its outcome and the number of calls, including those before timing
    /// began.
    async fn run(&mut self, job: Job) -> Result<(Outcome, u64)> {
        match self {
            Self::Resident(process) => {
                let outcome = process.ask(&serde_json::to_value(job)?).await?;
                Ok((serde_json::from_value(outcome)?, job.calls))
            }
            Self::Mesh(bench, lab) => {
                let warmup = (job.calls / 10).max(job.concurrency);
                let mut command = Command::new(bench.get_program());
                command.args(bench.get_args()).args([
                    format!("--calls={}", job.calls),
                    format!("--concurrency={}", job.concurrency),
                    format!("--warmup={warmup}"),
                ]);
                let output = lab.output(&mut command, b"").await?.expect(0)?;
                Ok((serde_json::from_slice(&output.stdout)?, job.calls + warmup + 1))
            }
        }
    }
}

/// Returns the median of each figure, and the last peak.
fn medians(runs: &[Figures]) -> Figures {
    let median = |figure: fn(&Figures) -> f64| {
        let mut values: Vec<_> = runs.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
    };
    Figures {
        rate: median(|run| run.rate),
        p50_us: median(|run| run.p50_us),
        p99_us: median(|run| run.p99_us),
        cpu_us: median(|run| run.cpu_us),
        caller_cpu_us: median(|run| run.caller_cpu_us),
        peak_mib: runs.last().map_or(0.0, |run| run.peak_mib),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wild_run_does_not_move_the_figure() {
        let rate = |rates: &[f64]| {
            let run = |&rate| Figures { rate, ..Figures::default() };
            medians(&Vec::from_iter(rates.iter().map(run))).rate
        };
        assert_eq!(rate(&[900.0, 1.0, 2.0]), 2.0);
        assert_eq!(rate(&[900.0, 1.0, 4.0, 2.0]), 3.0);
    }
}
