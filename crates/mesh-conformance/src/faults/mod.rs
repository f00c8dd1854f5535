//! Calls and events under a seeded schedule of faults, and the check of their history.
//!
//! Each broker has a cluster of its own, as has Moleculer's TCP transporter, and all run at once.
//! The callers are in this process. The services are processes that log every request that they
//! begin.

pub(crate) mod cluster;
mod events;
pub mod fixture;
mod history;
mod memory;
mod network;
pub(crate) mod schedule;
mod traffic;

use std::time::Duration;

use anyhow::{Result, ensure};
use cluster::FaultCluster;
use futures_util::future::try_join_all;
use history::{History, Outcome, Rules};
use mesh_cli::Protocol;
use schedule::Fault;

use crate::{
    lab::{Kind, Lab, MAX_WAIT},
    report::{Direction::Other, Report},
};

/// A long run has at least one fault for this many calls.
const CALLS_PER_FAULT: u64 = 8000;

/// How soon calls must work again once a fault is over.
const RECOVERY: Duration = Duration::from_secs(5);

/// Whether times are held to the promised figures, which takes a machine that is not overloaded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Timing {
    Promised,
    Patient,
}

/// Makes `calls` calls in all, spread over the named protocols, or all five if none is named.
pub async fn run(
    lab: &Lab,
    report: &Report,
    protocols: &[&str],
    calls: u64,
    seed: u64,
) -> Result<()> {
    let mut brokers: Vec<(Option<Kind>, Vec<Protocol>)> =
        fixture::BROKERS.map(|(kind, all)| (Some(kind), all.into())).into();
    brokers.push((None, vec![Protocol::Moleculer]));
    for (_, chosen) in &mut brokers {
        chosen.retain(|protocol| protocols.is_empty() || protocols.contains(&protocol.name()));
    }
    brokers.retain(|(_, chosen)| !chosen.is_empty());
    ensure!(!brokers.is_empty(), "--faults takes the names of protocols, not {protocols:?}");
    let workloads = brokers.iter().map(|(_, chosen)| chosen.len() as u64).sum();
    let count =
        (calls.div_ceil(CALLS_PER_FAULT * brokers.len() as u64) as usize).max(schedule::LONG_KINDS);
    let arenas = brokers.iter().map(async |(kind, chosen)| {
        let faults = schedule::draw_long(seed ^ schedule::salt(*kind) << 32);
        let possible = faults.filter(|fault| kind.is_some() || !fault.needs_broker());
        let faults: Vec<_> = possible.take(count).chain([Fault::RollingRestart]).collect();
        let mut cluster = FaultCluster::new(lab, *kind, chosen).await?;
        cluster.run(&faults, calls.div_ceil(workloads)).await.map(|()| cluster)
    });
    let arenas = try_join_all(arenas).await?;
    let mut rows = vec![HEAD.map(str::to_owned).to_vec()];
    for cluster in &arenas {
        rows.extend(check_histories(
            cluster,
            report,
            "the history has no violation",
            Timing::Promised,
        )?);
        // Buffers are still growing until each kind of fault has occurred twice.
        if count >= 2 * schedule::LONG_KINDS {
            check_memory(cluster, report);
        }
    }
    let made: u64 = arenas
        .iter()
        .flat_map(|cluster| &cluster.workloads)
        .map(|workload| workload.traffic.started())
        .sum();
    println!("{}", mesh_cli::table::aligned(&rows));
    println!("{made} calls and {} faults, seed {seed}\n", (count + 1) * arenas.len());
    Ok(())
}

const HEAD: [&str; 13] = [
    "MESH",
    "FAULTS",
    "CALLS",
    "ANSWERED",
    "NOT RUN",
    "UNKNOWN",
    "RERUNS",
    "EVENTS",
    "HANDLED",
    "RECOVERY",
    "FREEZE SEEN",
    "SERVICE MEMORY",
    "CALLERS' MEMORY",
];

/// Checks each workload's history, records the result as `rule`, and returns a row of figures for
/// each.
pub(crate) fn check_histories(
    cluster: &FaultCluster,
    report: &Report,
    rule: &str,
    timing: Timing,
) -> Result<Vec<Vec<String>>> {
    let limit = |promised: Duration| match timing {
        Timing::Promised => promised.as_millis() as u64,
        Timing::Patient => MAX_WAIT.as_millis() as u64 / 2,
    };
    let mut rows = Vec::new();
    for workload in &cluster.workloads {
        let (fixture, history) =
            (&workload.traffic.fixture, workload.traffic.history(workload.outages.clone())?);
        let rules = Rules {
            at_most_once: !fixture.redelivers(),
            recovery: limit(RECOVERY),
            notice: limit(cluster.network.notice()),
            timely: timing == Timing::Promised,
        };
        let violations = history.check(rules);
        let verdict = match violations.len() {
            0 => Ok(()),
            count => Err(anyhow::anyhow!(
                "{count} violations, such as {:?}",
                &violations[..count.min(5)]
            )),
        };
        report
            .group(fixture.protocol.name(), fixture.label(), "faults")
            .record(Other, rule, verdict);
        let memory = [workload.memory.to_string(), cluster.memory.to_string()];
        rows.push(
            [fixture.to_string()].into_iter().chain(figures(&history)).chain(memory).collect(),
        );
    }
    Ok(rows)
}

fn check_memory(cluster: &FaultCluster, report: &Report) {
    for workload in &cluster.workloads {
        let fixture = &workload.traffic.fixture;
        report.group(fixture.protocol.name(), fixture.label(), "faults").check(
            "memory stays flat",
            || {
                ensure!(workload.memory.is_flat(), "the service grew: {}", workload.memory);
                ensure!(cluster.memory.is_flat(), "the callers grew: {}", cluster.memory);
                Ok(())
            },
        );
    }
}

fn figures(history: &History) -> impl Iterator<Item = String> {
    let ended =
        |how: fn(&Outcome) -> bool| history.calls.iter().filter(|call| how(&call.outcome)).count();
    let distinct: std::collections::HashSet<_> = history.runs.iter().collect();
    let counts = [
        history.outages.len(),
        history.calls.len(),
        ended(|outcome| matches!(outcome, Outcome::Answered(_))),
        ended(|outcome| matches!(outcome, Outcome::NotRun(_))),
        ended(|outcome| matches!(outcome, Outcome::Unknown(_))),
        history.runs.len() - distinct.len(),
        history.events.len(),
        history.handled.len(),
    ];
    let freezes = history.outages.iter().filter(|outage| outage.frozen);
    let slowest = [
        history.outages.iter().filter_map(|outage| history.recovery(outage)).max(),
        freezes.filter_map(|outage| history.notice(outage)).max(),
    ];
    let seconds =
        |ms: Option<u64>| ms.map_or("-".into(), |ms| format!("{:.1} s", ms as f64 / 1000.0));
    counts.map(|count| count.to_string()).into_iter().chain(slowest.map(seconds))
}
