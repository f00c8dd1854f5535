//! Moleculer against npm's `moleculer` 0.14 and 0.15.

mod clusters;
mod discoverer;
mod exchanges;
mod policies;
mod porting;
mod probe;
mod schemas;
mod streams;
mod test_node;
mod transmit;
mod values;
mod vectors;

use anyhow::{Result, anyhow};
use futures_util::{StreamExt, stream};
use moleculer_v4::{Protocol, Serializer};
use test_node::{Cluster, Implementation};
use tokio::sync::OnceCell;
pub(super) use vectors::{check_vectors, samples};

use crate::{
    lab::{Kind, Lab},
    report::{
        Direction::{Other, PeerCalls, WeCall},
        Group, Report,
    },
};

const NATS: Option<Kind> = Some(Kind::Nats);
const TCP: Option<Kind> = None;

/// The pairs of nodes that go through every exchange in both directions.
const PAIRS: &[(Implementation, Option<Kind>, Serializer)] = &[
    (Implementation::Node14, Some(Kind::Amqp), Serializer::Json),
    (Implementation::Node15, Some(Kind::Amqp), Serializer::Json),
    (Implementation::Node14, NATS, Serializer::Json),
    (Implementation::Node14, Some(Kind::Redis), Serializer::Json),
    (Implementation::Node14, Some(Kind::Mqtt), Serializer::Json),
    (Implementation::Node14, TCP, Serializer::Json),
    (Implementation::Node14, TCP, Serializer::ProtoBuf),
    (Implementation::Node14, NATS, Serializer::MsgPack),
    (Implementation::Node14, NATS, Serializer::Notepack),
    (Implementation::Node14, NATS, Serializer::Cbor),
    (Implementation::Node14, NATS, Serializer::ProtoBuf),
    (Implementation::Node14, NATS, Serializer::Avro),
    (Implementation::Node15, NATS, Serializer::Json),
    (Implementation::Node15, NATS, Serializer::JsonExt),
    (Implementation::Node15, NATS, Serializer::MsgPack),
    (Implementation::Node15, NATS, Serializer::Notepack),
    (Implementation::Node15, NATS, Serializer::Cbor),
    (Implementation::Node15, Some(Kind::Redis), Serializer::Json),
    (Implementation::Node15, Some(Kind::Mqtt), Serializer::Json),
    (Implementation::Node15, TCP, Serializer::Json),
];

/// Most of a pair's time goes in waiting for Node.js to announce itself.
const PAIRS_AT_ONCE: usize = 4;

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    schemas::run(lab, report).await;
    let pair = |&(implementation, broker, serializer)| {
        run_pair(lab, report, implementation, broker, serializer)
    };
    stream::iter(PAIRS).for_each_concurrent(PAIRS_AT_ONCE, pair).await;
    tokio::join!(
        run_clusters(lab, report),
        run_balancers(lab, report),
        run_mixed(lab, report),
        run_streams(lab, report)
    );
    tokio::join!(transmit::run(lab, report), discoverer::run(lab, report));
    Box::pin(porting::run(lab, report)).await;
    Ok(())
}

fn group(report: &Report, broker: Option<Kind>, peer: &str) -> Group {
    report.group("moleculer", broker.map_or("TCP", Kind::label), peer)
}

fn json_group(report: &Report, broker: Option<Kind>) -> Group {
    group(report, broker, &format!("{}, json", Implementation::Node14.label()))
}

async fn run_pair(
    lab: &Lab,
    report: &Report,
    implementation: Implementation,
    broker: Option<Kind>,
    with: Serializer,
) {
    let group = group(report, broker, &format!("{}, {with}", implementation.label()));
    // Started by the first case that the filter lets run.
    let pair = OnceCell::new();
    let start = || async { Cluster::new(lab, broker, with).await?.pair(implementation).await };
    let headers: exchanges::Exchange = |from, to| Box::pin(exchanges::headers(from, to));
    let headers = (implementation == Implementation::Node15)
        .then_some(("headers travel one hop each way", headers));
    for (rule, exchange) in exchanges::ALL.iter().copied().chain(headers) {
        for direction in [WeCall, PeerCalls] {
            let case = async {
                let [node, rust] =
                    pair.get_or_init(start).await.as_ref().map_err(|e| anyhow!("{e:#}"))?;
                match direction {
                    WeCall => exchange(rust, node).await,
                    _ => exchange(node, rust).await,
                }
            };
            let caller = if direction == WeCall { "Rust" } else { "Node" };
            group.case(direction, &format!("from {caller}: {rule}"), case).await;
        }
    }
}

async fn run_clusters(lab: &Lab, report: &Report) {
    let nats = json_group(report, NATS);
    nats.case(WeCall, "a new node gets 8 from a stock math.add", clusters::stock_math(lab)).await;
    nats.case(Other, "heartbeats carry a CPU figure", clusters::heartbeats(lab)).await;
    let rule = "a second node with our id is reported, and our own INFO is not";
    nats.case(Other, rule, clusters::duplicate_id(lab)).await;
    for broker in [NATS, Some(Kind::Amqp), TCP] {
        let rule = "services come and go, a node stops gracefully and returns";
        json_group(report, broker).case(Other, rule, clusters::membership(lab, broker)).await;
    }
    let rule = "gossip introduces nodes that have only a peer in common";
    json_group(report, TCP).case(Other, rule, clusters::gossip_spreads(lab)).await;
}

async fn run_mixed(lab: &Lab, report: &Report) {
    for (broker, with) in
        [(NATS, Serializer::Json), (NATS, Serializer::JsonExt), (TCP, Serializer::Json)]
    {
        let group = group(report, broker, &format!("Moleculer 0.14 and 0.15, {with}"));
        let rule = "one node serves and calls both versions, and relays between them";
        group.case(Other, rule, clusters::mixed(lab, broker, with)).await;
    }
    let rule = "the separator / and QoS 1 carry calls and streams";
    json_group(report, Some(Kind::Mqtt)).case(Other, rule, clusters::mqtt_levels(lab)).await;
    let nats = json_group(report, NATS);
    let rule = "callers obey an action's timeout, retries and circuit breaker";
    nats.case(Other, rule, policies::advertised(lab)).await;
    let rule = "callers of both kinds send a shard key to the same instance";
    nats.case(Other, rule, policies::shards(lab)).await;
    let rule = "services on a Node.js and a Rust node wait for each other";
    nats.case(Other, rule, policies::dependencies(lab)).await;
    let rule = "the $node actions answer with the members that Node.js's have";
    nats.case(Other, rule, clusters::same_shapes(lab)).await;
}

async fn run_balancers(lab: &Lab, report: &Report) {
    for (kind, balancer) in [(Kind::Nats, true), (Kind::Nats, false), (Kind::Amqp, false)] {
        for (direction, implementation) in
            [(WeCall, Implementation::Rust(Protocol::V4)), (PeerCalls, Implementation::Node14)]
        {
            let rule = format!(
                "from {}: {}, instances share calls and emits, and each gets a broadcast",
                implementation.label(),
                if balancer { "with the balancer" } else { "with the balancer disabled" },
            );
            let case = clusters::balancing(lab, kind, balancer, implementation);
            json_group(report, Some(kind)).case(direction, &rule, case).await;
        }
    }
}

async fn run_streams(lab: &Lab, report: &Report) {
    for broker in [NATS, TCP] {
        let rule = "a killed sender fails its upload and its download";
        json_group(report, broker).case(Other, rule, streams::killed_sender(lab, broker)).await;
    }
    let rule = "a response over the broker's limit is an error, not a timeout";
    json_group(report, NATS).case(Other, rule, streams::oversized_response(lab)).await;
    let notepack = |broker| group(report, broker, "Moleculer 0.14, notepack");
    let rule = "uploads to handlers that fail or time out leave nothing behind";
    notepack(TCP).case(PeerCalls, rule, streams::abandoned_uploads(lab)).await;
    let rule = "a long upload keeps only a little ahead of a slow link";
    for kind in [Kind::Nats, Kind::Redis] {
        notepack(Some(kind)).case(WeCall, rule, streams::throttled_upload(lab, kind)).await;
    }
}
