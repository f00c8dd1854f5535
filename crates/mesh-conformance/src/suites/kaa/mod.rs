//! The Kaa cases: the vectors, and a Python peer over a real NATS.

mod events;
mod peer_calls;
mod stage;
mod vectors;
mod we_call;

use anyhow::Result;
pub(super) use vectors::{check_vectors, samples};

use crate::{
    lab::{Kind, Lab},
    report::{Direction, Report},
};

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let nats = lab.shared(Kind::Nats).await?;
    let stage = stage::Stage { lab, url: nats.url() };
    let group = report.group("kaa", Kind::Nats.label(), "Python (nats-py, fastavro)");
    we_call::run(&stage, &group).await;
    peer_calls::run(&stage, &group).await;
    events::run(&stage, &group).await;
    let ourselves = report.group("kaa", Kind::Nats.label(), "itself");
    let rule = "a session falls back the moment that its replica has shut down";
    ourselves.case(Direction::Other, rule, we_call::handover(&stage)).await;
    Ok(())
}
