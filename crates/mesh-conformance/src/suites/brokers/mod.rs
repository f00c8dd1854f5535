//! The broker clients by themselves: one contract for each shape of broker, checked against both
//! the in-memory and the real ones, and the cases that need a real broker.

mod amqp;
mod pubsub;
mod rabbitmq;
mod recovery;
mod security;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use mesh_core::{
    ErrorKind, Limits,
    transport::{Connection, Inbox, LinkState, amqp::Amqp, pubsub::PubSub},
};

use crate::{
    lab::{Generation, Kind, Lab, MAX_WAIT},
    report::Report,
};

/// Runs each `rule => function` as a case of `group`, on a [`BrokerFixture`] of its own.
macro_rules! cases {
    ($group:expr, $fixture:expr; $($rule:literal => $case:path,)*) => {
        $($group.case($crate::report::Direction::Other, $rule, $case($fixture)).await;)*
    };
}
use cases;

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let group = |broker: &str, peer| report.group("brokers", broker, peer);
    let fixture = |url: &str| BrokerFixture { url: url.to_owned(), name: lab.unique("site") };
    pubsub::contract(&group("in memory", "subjects"), || fixture("mem://contract")).await;
    amqp::contract(&group("in memory", "queues"), || fixture("mem://contract")).await;
    let subjects = async |kind: Kind, generation: Generation| {
        let (server, label) = (lab.shared_of(kind, generation).await?, generation.label(kind));
        let url = server.url();
        pubsub::contract(&group(label, "subjects"), || fixture(&url)).await;
        for (options, peer) in if kind == Kind::Mqtt { MQTT_VARIANTS } else { &[] } {
            let url = format!("{url}?{options}");
            pubsub::contract(&group(label, peer), || fixture(&url)).await;
        }
        recovery::subjects(&group(label, "recovery"), lab, &server).await;
        anyhow::Ok(())
    };
    let queues = async |generation: Generation| {
        let server = lab.shared_of(Kind::Amqp, generation).await?;
        let (url, label) = (server.url(), generation.label(Kind::Amqp));
        amqp::contract(&group(label, "queues"), || fixture(&url)).await;
        rabbitmq::run(&group(label, "queues"), || fixture(&url)).await;
        recovery::queues(&group(label, "recovery"), lab, &server).await;
        anyhow::Ok(())
    };
    let [nats, redis, mqtt] =
        [Kind::Nats, Kind::Redis, Kind::Mqtt].map(|kind| subjects(kind, Generation::System));
    tokio::try_join!(nats, redis, mqtt, queues(Generation::System), security::run(lab, report))?;

    let current = Generation::Current;
    if let Some(reason) = current.why_missing() {
        for kind in [Kind::Amqp, Kind::Redis] {
            group(current.label(kind), "-").skip("contracts, recovery and security", reason);
        }
        return Ok(());
    }
    let secured = security::on_current(lab, report);
    tokio::try_join!(subjects(Kind::Redis, current), queues(current), secured).map(drop)
}

/// The URL options under which Mosquitto is held to the contract once more, and their names.
const MQTT_VARIANTS: &[(&str, &str)] = &[
    ("qos=1", "subjects, QoS 1"),
    ("qos=2", "subjects, QoS 2"),
    ("mqtt_version=3.1.1", "subjects, 3.1.1"),
    ("mqtt_version=3.1.1&qos=2", "subjects, 3.1.1, QoS 2"),
];

/// A broker, and a name that no other case uses on it.
struct BrokerFixture {
    url: String,
    name: String,
}

impl BrokerFixture {
    fn name(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.name)
    }

    async fn pubsub(&self) -> Result<Arc<dyn PubSub>> {
        Ok(mesh_brokers::pubsub((&self.url).into(), &Limits::default()).await?)
    }

    async fn amqp(&self) -> Result<Arc<dyn Amqp>> {
        Ok(mesh_brokers::amqp((&self.url).into(), &Limits::default()).await?)
    }
}

async fn next<T>(inbox: &mut Inbox<T>) -> Result<T> {
    let next = tokio::time::timeout(MAX_WAIT, inbox.next()).await;
    next.context("no message came")?.context("the inbox ended")
}

/// All that an inbox yields before it ends.
async fn rest<T>(inbox: &mut Inbox<T>) -> Vec<T> {
    futures_util::StreamExt::collect(inbox).await
}

fn refusal<T>(outcome: mesh_core::Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

/// Waits until the link is in a state that `wanted` accepts, and tells how long that took.
async fn link_is(
    connection: &dyn Connection,
    wanted: impl Fn(LinkState) -> bool,
) -> Result<Duration> {
    let (mut link, start) = (connection.link(), tokio::time::Instant::now());
    let reached = tokio::time::timeout(MAX_WAIT, link.wait_for(|link| wanted(*link))).await;
    reached.with_context(|| format!("still waiting on {connection:?}"))??;
    Ok(start.elapsed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_in_memory_brokers_keep_their_contracts() {
        let report = Report::new("");
        let group = report.group("brokers", "in memory", "-");
        let fixture =
            || BrokerFixture { url: format!("mem://{}", fastrand::u64(..)), name: "site".into() };
        pubsub::contract(&group, fixture).await;
        amqp::contract(&group, fixture).await;
        assert!(matches!(report.totals(), [(1..), 0, 0]), "{}", report.render());
    }
}
