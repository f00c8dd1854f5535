//! Cases that need a cluster of their own: more nodes, other settings, or a node that leaves.

use std::{future::ready, time::Duration};

use anyhow::{Result, ensure};
use moleculer_v4::{Node, Payload, Protocol, Serializer, Service};
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::sleep};

use super::{
    exchanges::{self, expect, logged},
    test_node::{Cluster, Implementation, TestNode},
};
use crate::lab::{Kind, Lab, until};

const RUST: Implementation = Implementation::Rust(Protocol::V4);

/// A node that has just started, and has waited for nothing, calls the guide's first service.
pub(super) async fn stock_math(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    cluster.namespace.clear();
    let _node = cluster.join(Implementation::Node14, "stock", "").await?;
    let caller = Node::builder(&cluster.url).discovery_time(crate::lab::MAX_WAIT).start().await?;
    let sum: Payload = caller.call("math.add", json!({"a": 5, "b": 3})).await?;
    assert_eq!(sum.to_json()?, "8");
    caller.shutdown().await;
    Ok(())
}

/// 0.14 uses JSON, and 0.15 the serializer `newer`.
pub(super) async fn mixed(lab: &Lab, broker: Option<Kind>, newer: Serializer) -> Result<()> {
    let mut cluster = Cluster::new(lab, broker, newer).await?;
    let mut both = cluster.join(Implementation::Rust(Protocol::Both), "both", "").await?;
    let new = cluster.join(Implementation::Node15, "new", "").await?;
    cluster.serializer = Serializer::Json;
    let old = cluster.join(Implementation::Node14, "old", "").await?;
    for (near, far) in [(&old, &new), (&new, &old)] {
        both.meet(near).await?;
        both.meet(far).await?;
        let across = json!({"action": far.action("where")});
        assert_eq!(near.call(&both.action("relay"), across).await?, far.id);
    }
    for node in [&old, &new] {
        both.serializer = node.serializer;
        for (rule, exchange) in exchanges::ALL.iter().filter(|(rule, _)| !rule.contains("emit")) {
            exchange(&both, node)
                .await
                .map_err(|e| e.context(format!("to {}: {rule}", node.id)))?;
            exchange(node, &both).await.map_err(|e| e.context(format!("{}: {rule}", node.id)))?;
        }
    }
    both.ask("emit", json!({"event": "thing.made"})).await?;
    for node in [&old, &new] {
        logged(node, &json!({"event": "thing.made", "nodeID": "both"})).await?;
        node.ask("emit", json!({"event": "thing.made", "groups": ["both"]})).await?;
        logged(&both, &json!({"event": "thing.made", "nodeID": node.id})).await?;
    }
    Ok(())
}

/// A Node.js node and a Rust instance of one service, and a caller of `implementation`.
pub(super) async fn shared_service(
    cluster: &mut Cluster,
    implementation: Implementation,
) -> Result<[TestNode; 3]> {
    let node = cluster.join(Implementation::Node14, "node", "twin").await?;
    let rust = cluster.join(RUST, "rust", "twin").await?;
    cluster.pattern = "unused";
    let caller = cluster.join(implementation, "caller", "").await?;
    caller.meet(&node).await?;
    caller.meet(&rust).await?;
    Ok([node, rust, caller])
}

/// Calls and emits are shared between the instances, and a broadcast reaches each.
pub(super) async fn balancing(
    lab: &Lab,
    kind: Kind,
    balancer: bool,
    implementation: Implementation,
) -> Result<()> {
    const EMITS: usize = 40;
    let mut cluster = Cluster::new(lab, Some(kind), Serializer::Json).await?;
    cluster.balancer = balancer;
    // On AMQP a Node.js node sends to the queue of the event's own name, which no wildcard has.
    cluster.pattern = if (kind, implementation) == (Kind::Amqp, Implementation::Node14) {
        "thing.made"
    } else {
        "**"
    };
    let [node, rust, caller] = shared_service(&mut cluster, implementation).await?;

    let mut served = std::collections::BTreeSet::new();
    until("both instances have served a call", async || {
        let answer = caller.call("twin.where", json!({})).await;
        served.extend(answer.map(|id| id.to_string()));
        served.len() == 2
    })
    .await?;
    for number in 0..EMITS {
        caller.ask("emit", json!({"event": "thing.made", "data": number})).await?;
    }
    caller.ask("broadcast", json!({"event": "thing.made", "data": "all"})).await?;
    let received = async || -> Result<[Vec<Value>; 2]> {
        let things = |log: Vec<Value>| {
            let things = log.into_iter().filter(|seen| seen["event"] == "thing.made");
            things.map(|mut seen| seen["data"].take()).collect()
        };
        Ok([node.log().await?, rust.log().await?].map(things))
    };
    let all_in = |logs: [Vec<Value>; 2]| logs.concat().len() >= EMITS + 2;
    until("the events arrive", async || received().await.is_ok_and(all_in)).await?;
    let logs = received().await?;
    for log in &logs {
        let broadcasts = log.iter().filter(|data| *data == "all").count();
        ensure!(broadcasts == 1 && log.len() > 1, "an instance got {log:?}");
    }
    let mut emits: Vec<_> = logs.concat().iter().filter_map(Value::as_u64).collect();
    emits.sort_unstable();
    assert_eq!(emits, Vec::from_iter(0..EMITS as u64));
    Ok(())
}

/// Each side notices a service that comes and goes, and the other's leaving and return.
pub(super) async fn membership(lab: &Lab, broker: Option<Kind>) -> Result<()> {
    let mut cluster = Cluster::new(lab, broker, Serializer::Json).await?;
    let [node, rust] = cluster.pair(Implementation::Node14).await?;
    let offered = async |wanted| {
        let is = async || node.endpoints("late.hi").await.is_ok_and(|at| at.is_empty() != wanted);
        until("Node.js notices the change of services", is).await
    };
    let late = Service::new("late").action("hi", |_, ()| ready(Ok("hi")));
    rust.rust()?.add_service(late).await?;
    offered(true).await?;
    assert_eq!(node.call("late.hi", json!({})).await?, "hi");
    rust.rust()?.remove_service("late").await?;
    offered(false).await?;

    // The call is under way when the node is told to stop, and is still answered.
    let running = || rust.rust().map_or(0, |node| node.stats().running_handlers);
    until("no handler runs", async || running() == 0).await?;
    let stopping = async {
        until("the handler runs", async || running() > 0).await?;
        rust.ask("stop", json!({})).await
    };
    let (answer, _) = tokio::try_join!(node.call("rust.sleep", json!({"millis": 1500})), stopping)?;
    assert_eq!(answer, "awake");
    node.sees(&rust, false).await?;

    let again = cluster.join(RUST, "rust", "reborn").await?;
    node.meet(&again).await?;
    assert_eq!(node.call("reborn.where", json!({})).await?, "rust");
    node.ask("stop", json!({})).await?;
    again.sees(&node, false).await?;
    let refused = again.call_with("node.where", json!({})).await?;
    expect(&refused["error"], &json!({"name": "ServiceNotAvailableError"}))
}

pub(super) async fn heartbeats(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    let node = cluster.join(Implementation::Node14, "node", "").await?;
    let builder = cluster.builder("rust")?;
    let _rust = builder.heartbeat(Duration::from_secs(1), crate::lab::MAX_WAIT).start().await?;
    let mut beats = std::collections::BTreeSet::new();
    until("Node.js has counted two heartbeats", async || {
        let nodes = node.call("$node.list", json!({})).await.unwrap_or_default();
        let ours = nodes.as_array().into_iter().flatten().find(|node| node["id"] == "rust");
        let measured = ours.filter(|ours| ours["cpu"].as_u64().is_some_and(|cpu| cpu <= 100));
        beats.extend(measured.and_then(|ours| ours["lastHeartbeatTime"].as_u64()));
        sleep(Duration::from_millis(100)).await;
        beats.len() >= 2
    })
    .await
}

pub(super) async fn duplicate_id(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    let (report, mut reports) = mpsc::unbounded_channel();
    let watcher = Service::new("watcher").event("$node.conflict", move |_, conflict: Value| {
        let _ = report.send(conflict);
        ready(Ok(()))
    });
    let rust = cluster.builder("twin")?.service(watcher).start().await?;
    let observer = cluster.join(Implementation::Node14, "observer", "").await?;
    rust.wait_for_services(&[&observer.service], crate::lab::MAX_WAIT).await?;
    ensure!(reports.is_empty(), "our own INFO was reported");

    let _twin = cluster.join(Implementation::Node14, "twin", "other").await?;
    expect(&reports.recv().await.unwrap_or_default(), &json!({"nodeID": "twin"}))
}

/// The second and the third node each know only the first one's address.
pub(super) async fn gossip_spreads(lab: &Lab) -> Result<()> {
    for first in [RUST, Implementation::Node14] {
        let mut cluster = Cluster::new(lab, None, Serializer::Json).await?;
        let _first = cluster.join(first, "first", "").await?;
        let [node, rust] = cluster.pair(Implementation::Node14).await?;
        assert_eq!(node.call("rust.where", json!({})).await?, "rust");
        assert_eq!(rust.call("node.where", json!({})).await?, "node");
    }
    Ok(())
}

pub(super) async fn mqtt_levels(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::new(lab, Some(Kind::Mqtt), Serializer::Json).await?;
    cluster.mqtt_levels = true;
    let [node, rust] = cluster.pair(Implementation::Node14).await?;
    for (from, to) in [(&node, &rust), (&rust, &node)] {
        exchanges::calls(from, to).await?;
        exchanges::uploads(from, to).await?;
    }
    Ok(())
}

/// Tools written for Node.js read these answers, so each member of Node.js's must be in ours.
pub(super) async fn same_shapes(lab: &Lab) -> Result<()> {
    let [node, rust] = Cluster::nats(lab).await?.pair(Implementation::Node14).await?;
    let members = |object: &Value| -> Vec<String> {
        let names = object.as_object().into_iter().flat_map(|all| all.keys());
        names.cloned().collect()
    };
    let detailed = json!({"withActions": true, "withEvents": true, "withEndpoints": true});
    for (action, flags, (key, wanted), inner) in [
        ("list", json!({}), ("id", "node"), &["client"][..]),
        ("services", detailed.clone(), ("fullName", "node"), &["actions", "events"]),
        ("services", json!({"grouping": false}), ("fullName", "v2.node"), &[]),
        ("actions", detailed.clone(), ("name", "node.add"), &["action"]),
        ("events", detailed, ("group", "node"), &["event"]),
        ("health", json!({}), ("", ""), &["cpu", "mem", "os", "process", "client", "net", "time"]),
    ] {
        let entry = async |of| -> Result<Value> {
            Ok(match node.look(of, action, flags.clone()).await? {
                Value::Array(all) => {
                    all.into_iter().find(|entry| entry[key] == wanted).unwrap_or_default()
                }
                whole => whole,
            })
        };
        let (theirs, ours) = (entry(&node).await?, entry(&rust).await?);
        let parts = inner.iter().map(|name| (&theirs[name], &ours[name]));
        for (theirs, ours) in parts.chain([(&theirs, &ours)]) {
            let mut missing = members(theirs);
            ensure!(!missing.is_empty(), "Node.js's $node.{action} gave {theirs}");
            missing.retain(|name| ours.get(name).is_none());
            ensure!(missing.is_empty(), "$node.{action} lacks {missing:?} in {ours}");
        }
    }
    Ok(())
}
