//! The policies that a service's definition advertises, with each implementation as caller and as
//! service.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use moleculer_v4::{Protocol, Service};
use serde_json::json;

use super::{
    clusters::shared_service,
    exchanges::expect,
    test_node::{Cluster, Implementation},
};
use crate::lab::{Lab, MAX_WAIT};

pub(super) async fn advertised(lab: &Lab) -> Result<()> {
    let [node, rust] = Cluster::nats(lab).await?.pair(Implementation::Node14).await?;
    for (from, to) in [(&node, &rust), (&rust, &node)] {
        let call = async |action, options| from.call_with(&to.action(action), options).await;
        let class = |name| json!({"error": {"name": name}});
        let slow = call("brief", json!({"params": {"millis": 30_000}})).await?;
        expect(&slow, &class("RequestTimeoutError"))?;
        let retried = call("flaky", json!({"requestID": "r"})).await?;
        expect(&retried, &json!({"data": ["r", "r", "r"]}))?;
        for name in ["MoleculerError", "MoleculerError", "ServiceNotAvailableError"] {
            expect(&call("fragile", json!({})).await?, &class(name))?;
        }
    }
    Ok(())
}

pub(super) async fn shards(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::nats(lab).await?;
    let [node, rust, theirs] = shared_service(&mut cluster, Implementation::Node14).await?;
    let ours = cluster.join(Implementation::Rust(Protocol::V4), "ours", "").await?;
    ours.meet(&node).await?;
    ours.meet(&rust).await?;
    let mut used = BTreeSet::new();
    for key in (0..20).flat_map(|n| [json!(n), json!(format!("user-{n}"))]) {
        let params = json!({ "key": key });
        let chosen = theirs.call("twin.shard", params.clone()).await?;
        assert_eq!(ours.call("twin.shard", params).await?, chosen, "for {key}");
        used.insert(chosen.to_string());
    }
    ensure!(used.len() == 2, "only {used:?} was used");
    Ok(())
}

/// Node.js's `third` needs our `second`, which needs Node.js's `first`.
pub(super) async fn dependencies(lab: &Lab) -> Result<()> {
    let [node, rust] = Cluster::nats(lab).await?.pair(Implementation::Node14).await?;
    let rust = rust.rust()?;
    let third = json!({"name": "third", "dependencies": ["second"]});
    node.ask("create", third).await?;
    let second = Service::new("second").depends_on("first").started(|ctx| async move {
        let first_is_there = ctx.node().wait_for_services(&["first"], Default::default());
        first_is_there.await
    });
    let second = async { Ok(rust.add_service(second).await?) };
    tokio::try_join!(second, node.ask("create", json!({"name": "first"})))?;
    Ok(rust.wait_for_services(&["third"], MAX_WAIT).await?)
}
