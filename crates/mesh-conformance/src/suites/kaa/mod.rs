//! The Kaa cases: the vectors, and a Python peer over a real NATS.

mod events;
mod fixture;
mod peer_calls;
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
    let fixture = fixture::KaaFixture { lab, url: nats.url() };
    let group = report.group("kaa", Kind::Nats.label(), "Python (nats-py, fastavro)");
    we_call::run(&fixture, &group).await;
    peer_calls::run(&fixture, &group).await;
    events::run(&fixture, &group).await;
    let ourselves = report.group("kaa", Kind::Nats.label(), "itself");
    let rule = "a session falls back the moment that its replica has shut down";
    ourselves.case(Direction::Other, rule, we_call::handover(&fixture)).await;
    let rule = "a message's NATS headers count against queued_bytes";
    ourselves.case(Direction::Other, rule, events::large_headers(&fixture)).await;
    Ok(())
}
