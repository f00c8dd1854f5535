//! Clusters whose nodes find each other through Redis.

use anyhow::{Result, ensure};
use mesh_brokers::commands::{self, Command};
use moleculer_v4::{Protocol, Serializer, Service};
use serde_json::{Value, json};

use super::{
    NATS, exchanges, group,
    test_node::{Cluster, Implementation, TestNode},
};
use crate::{
    lab::{self, Kind, Lab, Server, Setup, until},
    report::{Direction::Other, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let cases = async |implementation: Implementation, with: Serializer| {
        let group = group(report, NATS, &format!("{}, {with}", implementation.label()));
        let rule = "Redis discoverer: nodes meet, exchange, and see services come and go";
        group.case(Other, rule, meeting(lab, implementation, with)).await;
        let rule = "Redis discoverer: nodes meet again after Redis or either of them restarts";
        group.case(Other, rule, restarts(lab, implementation, with)).await;
    };
    let group = group(report, NATS, "Moleculer 0.14, json");
    let rule = "Redis discoverer: a node that lacks it, or alone has it, names the option";
    tokio::join!(
        cases(Implementation::Node14, Serializer::Json),
        cases(Implementation::Node15, Serializer::Cbor),
        group.case(Other, rule, advice(lab)),
    );
}

/// A cluster that discovers through database 2 of a Redis of its own.
async fn cluster(lab: &Lab, with: Serializer) -> Result<(Cluster, Server, String)> {
    let redis = lab.private(Setup::new(Kind::Redis)).await?;
    let (mut cluster, url) = (Cluster::new(lab, NATS, with).await?, format!("{}/2", redis.url()));
    cluster.heartbeat = Some((1, 6));
    cluster.node_js["options"] = json!({"heartbeatTimeout": 6, "registry": {"discoverer": url}});
    cluster.url_options = vec![("discoverer", url.clone())];
    Ok((cluster, redis, url))
}

/// The keys of a node without their prefix, each with its value.
async fn keys(url: &str, node: &str) -> Result<Vec<(String, Value)>> {
    let redis = commands::redis(url.into(), &Default::default()).await?;
    let mut found = Vec::new();
    for key in redis.scan(&format!("MOL-*-DSCVR-*:{node}*"), 10).await? {
        let value = redis.run(Command::new("GET").arg(&key)).await?.into_bytes();
        let name = str::from_utf8(&key)?.rsplit("-DSCVR-").next().unwrap_or_default().to_owned();
        found.push((name, serde_json::from_slice(&value.unwrap_or("null".into()))?));
    }
    Ok(found)
}

/// Waits until `node` has scanned Redis three times, and checks that it has kept `other`.
async fn keeps(url: &str, node: &TestNode, other: &TestNode) -> Result<()> {
    let redis = commands::redis(url.into(), &Default::default()).await?;
    let lifetime = async || {
        let key = redis.scan(&format!("*-BEAT:{}|*", node.id), 10).await.ok()?.pop()?;
        match redis.run(Command::new("PTTL").arg(key)).await {
            Ok(commands::Reply::Integer(millis)) => Some(millis),
            _ => None,
        }
    };
    // A scan follows each beat, and a beat makes the key's lifetime jump up.
    let (mut beats, mut last) = (0, i64::MAX);
    let has_beaten = async || {
        let now = lifetime().await.unwrap_or(last);
        beats += u32::from(now > std::mem::replace(&mut last, now));
        beats >= 3
    };
    until(&format!("{} beats", node.id), has_beaten).await?;
    assert_eq!(node.call(&other.action("where"), json!({})).await?, other.id);
    Ok(())
}

async fn meeting(lab: &Lab, implementation: Implementation, with: Serializer) -> Result<()> {
    let (mut cluster, _redis, url) = cluster(lab, with).await?;
    let [node, rust] = cluster.pair(implementation).await?;
    for (from, to) in [(&rust, &node), (&node, &rust)] {
        exchanges::main_ones(from, to).await?;
    }
    tokio::try_join!(keeps(&url, &node, &rust), keeps(&url, &rust, &node))?;

    let (ours, theirs) = (keys(&url, "rust").await?, keys(&url, "node").await?);
    let [(beat_key, beat), (info_key, info)] = &ours[..] else { anyhow::bail!("keys: {ours:?}") };
    let instance = &info["instanceID"].as_str().unwrap_or_default()[..8];
    assert_eq!(
        [beat_key, info_key],
        [&format!("BEAT:rust|{instance}|{}", info["seq"]), "INFO:rust"]
    );
    let names = |value: &Value| value.as_object().map(|it| it.keys().cloned().collect::<Vec<_>>());
    assert_eq!(names(beat), names(&theirs[0].1));

    rust.rust()?
        .add_service(Service::new("late").action("one", |_, (): ()| async { Ok(1) }))
        .await?;
    node.ask("create", json!({"name": "later"})).await?;
    rust.rust()?.wait_for_services(&["later"], lab::MAX_WAIT).await?;
    until("Node.js calls the new service", async || node.call("late.one", json!({})).await.is_ok())
        .await?;
    assert_eq!(keys(&url, "rust").await?.len(), 2);

    // A node that starts later has only Redis to learn of the Rust node from.
    let second = cluster.join(implementation, "second", "").await?;
    second.meet(&rust).await?;
    rust.ask("stop", json!({})).await?;
    assert_eq!(keys(&url, "rust").await?, []);
    node.sees(&rust, false).await
}

async fn restarts(lab: &Lab, implementation: Implementation, with: Serializer) -> Result<()> {
    let (mut cluster, redis, url) = cluster(lab, with).await?;
    let [node, rust] = cluster.pair(implementation).await?;
    let both_have_keys = async || {
        let has = async |id| keys(&url, id).await.is_ok_and(|keys| keys.len() == 2);
        until("both have their keys", async || has("rust").await && has("node").await).await
    };
    redis.kill().await?;
    assert_eq!(rust.call("node.where", json!({})).await?, "node");
    redis.start().await?;
    both_have_keys().await?;
    node.meet(&rust).await?;

    // Node.js writes its INFO again only if it is asked to.
    let client = commands::redis(url.as_str().into(), &Default::default()).await?;
    client.run(Command::new("FLUSHALL")).await?;
    let fresh = cluster.join(implementation.counterpart(), "fresh", "").await?;
    fresh.meet(&node).await?;
    both_have_keys().await?;

    node.signal("KILL").await?;
    rust.sees(&node, false).await?;
    let node = cluster.join(implementation, "node", "").await?;
    node.meet(&rust).await?;

    // Dropped, the node leaves its keys behind, as if it had been killed.
    drop(rust);
    let rust = cluster.join(implementation.counterpart(), "rust", "again").await?;
    node.meet(&rust).await?;
    keeps(&url, &node, &rust).await
}

async fn advice(lab: &Lab) -> Result<()> {
    let (mut cluster, _redis, url) = cluster(lab, Serializer::Json).await?;
    let serve = async |cluster: &Cluster, options: &str| {
        let url = format!("moleculer+{}?namespace={}{options}", cluster.url, cluster.namespace);
        let mut command = lab::program("mesh")?;
        lab.spawn(command.args(["serve", &url, "lone.echo", "--echo"]))?.ready().await
    };
    // Node.js takes the newcomer's INFO, and calls it until its next scan.
    cluster.heartbeat = Some((60, 180));
    cluster.node_js["options"]["heartbeatTimeout"] = 180.into();
    let node = cluster.join(Implementation::Node14, "node", "").await?;
    let has_keys = async || keys(&url, "node").await.is_ok_and(|keys| keys.len() == 2);
    until("Node.js has announced itself", has_keys).await?;
    let lacking = serve(&cluster, "").await?;
    let is_told = async || {
        let _maybe_dropped = node.call("lone.echo", json!({})).await;
        lacking.log().contains("set discoverer=redis://")
    };
    until("the node without a discoverer is told", is_told).await?;

    let mut plain = Cluster::nats(lab).await?;
    plain.heartbeat = Some((1, 30));
    let alone = serve(&plain, &format!("&discoverer={url}")).await?;
    let _other = plain.join(Implementation::Rust(Protocol::V4), "other", "").await?;
    until("the only node with one is told", async || {
        alone.log().contains("remove the option discoverer")
    })
    .await?;
    ensure!(lacking.log().matches("set discoverer=").count() == 1, "{}", lacking.log());
    Ok(())
}
