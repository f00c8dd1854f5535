//! PING and PONG.

use std::{sync::Arc, time::Duration};

use mesh_core::{Deadline, Result, kit::Pending};
use serde_json::json;
use tokio::time::Instant;

use super::{Core, host::unix_millis, new_id, parse_id};
use crate::{
    registry::Peer,
    service::events,
    wire::{Body, Kind, Ping, Pong, Text, Version},
};

/// The pings that await their PONG.
pub(crate) struct Pings(Pending<u128, ()>);

impl Pings {
    pub(super) fn new(limit: usize) -> Self {
        Self(Pending::new(limit))
    }

    pub(super) fn close(&self) {
        self.0.close();
    }
}

/// Measures the round trip to `node`.
pub(crate) async fn ping(core: &Core, node: &str, timeout: Duration) -> Result<Duration> {
    let topic = core.transit.topics.to_node(Kind::Ping, &node.into())?;
    let known = core.registry.read().online(node).map(|peer| peer.version());
    let versions = known.as_ref().map(std::slice::from_ref);
    let ((numeric_id, id), began) = (new_id(), Instant::now());
    let pong = core.pings.0.register(numeric_id, ())?;
    let exchange = async {
        for &version in versions.unwrap_or(core.transit.versions()) {
            core.transit.send(&topic, version, packet(id.clone())).await?;
        }
        pong.await
    };
    Deadline::after(timeout).run(node, exchange).await?;
    Ok(began.elapsed())
}

/// Pings every node, for the latency strategy.
pub(super) fn ping_all(core: &Core) {
    for record in core.registry.read().others() {
        enqueue(core, &record.peer);
    }
}

/// Pings a node without waiting for its answer.
pub(super) fn enqueue(core: &Core, peer: &Peer) {
    core.transit.enqueue(Kind::Ping, &peer.id, peer.version(), packet(new_id().1));
}

pub(super) fn on_ping(core: &Core, version: Version, sender: &str, ping: Ping) {
    let pong = Pong { time: ping.time, arrived: unix_millis(), id: ping.id };
    core.transit.enqueue(Kind::Pong, sender, version, Body::Pong(pong));
}

pub(super) fn on_pong(core: &Arc<Core>, sender: &str, pong: &Pong) {
    let now = unix_millis() as f64;
    let elapsed = (now - pong.time as f64).max(0.0);
    if let Some(peer) = core.registry.read().online(sender) {
        peer.record_latency(elapsed);
    }
    if let Some(numeric_id) = pong.id.as_ref().and_then(parse_id) {
        core.pings.0.complete(&numeric_id, Ok(()));
    }
    let time_diff = (now - pong.arrived as f64 - elapsed / 2.0).round() as i64;
    events::emit_local(
        core,
        "$node.pong",
        || json!({"nodeID": sender, "id": pong.id, "elapsedTime": elapsed as i64, "timeDiff": time_diff}),
    );
}

fn packet(id: Text) -> Body {
    Body::Ping(Ping { time: unix_millis(), id: Some(id) })
}
