//! Neighbours whose version, heartbeats or values are not what a node was told to expect.

use std::time::Duration;

use anyhow::{Result, ensure};
use moleculer_v4::{Node, Protocol, Serializer, Service};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::super::test_node::{Cluster, Implementation, TestNode};
use crate::lab::{Kind, Lab, MAX_WAIT, until};

const HEARTBEAT: Option<(u64, u64)> = Some((1, 60));

fn doubler() -> Service {
    Service::new("rust").action("double", |_, number: u32| async move { Ok(number * 2) })
}

async fn serves(side: &TestNode) -> Result<()> {
    let doubles = async || side.call("rust.double", 4.into()).await.is_ok_and(|eight| eight == 8);
    until(&format!("{} can call Rust", side.id), doubles).await
}

/// How many packets of another version `side` has logged, after the time of two more heartbeats.
async fn after_heartbeats(node: &Node, side: &TestNode) -> Result<usize> {
    tokio::time::sleep(Duration::from_millis(2200)).await;
    node.ping(&side.id, MAX_WAIT).await?;
    Ok(side.stderr().await.matches("ProtocolVersionMismatchError").count())
}

pub(super) async fn newer(lab: &Lab, broker: Option<Kind>) -> Result<()> {
    let rust_first = async {
        let mut cluster = Cluster::new(lab, broker, Serializer::Json).await?;
        let _rust = cluster.builder("rust")?.service(doubler()).start().await?;
        serves(&cluster.join(Implementation::Node15, "new", "").await?).await
    };
    let node_js_first = async {
        let mut cluster = Cluster::new(lab, broker, Serializer::Json).await?;
        cluster.heartbeat = Some((600, 600));
        let new = cluster.join(Implementation::Node15, "new", "").await?;
        cluster.heartbeat = Some((1, 600));
        let builder = cluster.builder("rust")?.discovery_time(Duration::from_secs(8));
        let rust = builder.service(doubler()).start().await?;
        assert_eq!(rust.call::<u32>("math.add", json!({"a": 5, "b": 3})).await?, 8);
        serves(&new).await?;
        let warnings = after_heartbeats(&rust, &new).await?;
        ensure!(after_heartbeats(&rust, &new).await? == warnings, "0.15 keeps getting protocol 4");
        Ok(())
    };
    tokio::try_join!(rust_first, node_js_first).map(drop)
}

pub(super) async fn older(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    let old = cluster.join(Implementation::Node14, "old", "").await?;
    cluster.heartbeat = HEARTBEAT;
    let rust = cluster.builder("rust")?.service(doubler()).start().await?;
    let strict = cluster.builder("strict")?.protocol(Protocol::V4).start().await?;
    serves(&old).await?;
    for node in [&rust, &rust, &strict] {
        ensure!(node.call::<Value>("no.such", ()).await.is_err());
    }
    assert_eq!(after_heartbeats(&rust, &old).await?, 1, "{}", old.stderr().await);

    let new = cluster.join(Implementation::Node15, "new", "").await?;
    serves(&new).await?;
    rust.wait_for_services(&["new", "old"], MAX_WAIT).await?;
    ensure!(strict.call::<Value>(&new.action("echo"), ()).await.is_err(), "protocol=4 met 0.15");
    serves(&old).await
}

pub(super) async fn without_heartbeats(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    cluster.heartbeat = Some((0, 0));
    let quiet = cluster.join(Implementation::Node14, "quiet", "").await?;
    let (sender, mut events) = tokio::sync::mpsc::unbounded_channel();
    let watcher = doubler().event("$node.*", move |ctx, (): ()| {
        std::future::ready(sender.send(ctx.name().to_owned()).map_err(moleculer_v4::Error::failed))
    });
    cluster.heartbeat = Some((1, 4));
    let rust = cluster.builder("rust")?.service(watcher).start().await?;
    // Three pings take longer than the heartbeat timeout.
    let mut pongs = 0;
    while pongs < 3 {
        let event = events.recv().await.unwrap_or_default();
        ensure!(event != "$node.disconnected", "the peer was given up");
        pongs += usize::from(event == "$node.pong");
    }
    rust.call::<Value>(&quiet.action("echo"), ()).await?;
    quiet.signal("KILL").await?;
    while events.recv().await.is_some_and(|event| event != "$node.disconnected") {}
    Ok(())
}

pub(super) async fn loose_values(lab: &Lab, serializer: Serializer) -> Result<()> {
    #[derive(Deserialize, Serialize)]
    enum Change {
        New(u8),
        Unit,
    }
    let mut cluster = Cluster::new(lab, Some(Kind::Nats), serializer).await?;
    let peer = cluster.join(Implementation::Node14, "old", "").await?;
    let service = doubler().action("read", |_, (nanos, change): (i64, Change)| async move {
        Ok((nanos.to_string(), change))
    });
    let _rust = cluster.builder("rust")?.service(service).start().await?;
    serves(&peer).await?;
    let params = json!([1_700_000_000_123.0 * 1e6, {"New": 1, "Unit": {"$undefined": true}}]);
    assert_eq!(peer.call("rust.read", params).await?, json!(["1700000000123000000", {"New": 1}]));
    Ok(())
}
