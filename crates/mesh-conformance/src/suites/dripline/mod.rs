//! The dripline cases.
//!
//! The recorded conversations are played in both directions. A foreign caller sends the recorded
//! requests to our services, and our `dl-agent` gets the recorded command lines and replies.

mod agent;
mod codec;
mod fixtures;
mod live;
mod local;
mod monitor;
mod original;
mod own_recording;
mod peer;
mod recording;
mod replay;

use anyhow::Result;
pub(super) use codec::samples;
use local::Local;
use peer::Peer;
use replay::replay;

use crate::{
    lab::{Kind, Lab},
    report::{Direction, Group, Report},
    vectors::VectorFile,
};

/// The files that hold requests and their replies.
const CONVERSATIONS: [&str; 6] = [
    "agent_cli.jsonl",
    "builtin.jsonl",
    "chunking.jsonl",
    "edge_cases.jsonl",
    "lockout.jsonl",
    "python_store.jsonl",
];
const ALERTS: &str = "alerts.jsonl";

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let rabbit = lab.shared(Kind::Amqp).await?;
    let group = |peer| report.group("dripline", rabbit.kind().label(), peer);
    for name in CONVERSATIONS {
        let file = recording::committed(name)?;
        let mut caller = Peer::start(lab, &rabbit).await?;
        let recorded = group("pika, recorded");
        for (rule, outcome) in replay(&file, &rabbit.url(), &mut caller).await? {
            recorded.case(Direction::PeerCalls, &rule, async { outcome }).await;
        }
        caller.leave().await?;
        agent::recorded(lab, &rabbit, &file, &group("pika, dl-agent")).await?;
    }
    live::run(lab, &rabbit, &group("pika")).await;
    agent::run(lab, &rabbit, &group("pika, dl-agent")).await;
    monitor::run(lab, &rabbit, &group("pika, dl-mon")).await;
    original::run(lab, &rabbit, &group("dripline-cpp")).await
}

/// Checks one file of vectors, without a broker or peer. It may be of anybody's mesh.
pub(super) async fn check_vectors(lab: &Lab, file: &VectorFile, group: &Group) -> Result<()> {
    let is_bundled = own_recording::is_bundled_conversation(file);
    codec::check(file, group, is_bundled);
    if !is_bundled {
        own_recording::check(lab, file, group).await;
    } else if CONVERSATIONS.contains(&file.name.as_str()) {
        let name = lab.unique("dripline");
        let mut caller = Local::new(&name).await?;
        for (rule, outcome) in replay(file, &format!("mem://{name}"), &mut caller).await? {
            group.check(&rule, || outcome);
        }
    }
    Ok(())
}
