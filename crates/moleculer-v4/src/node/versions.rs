//! Switching to protocol 5 on demand, for a node whose protocol is [`Protocol::Auto`].

use std::{sync::Arc, time::Duration};

use mesh_core::kit::Phase;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::Core;
use crate::{
    Protocol,
    registry::VersionsInUse,
    wire::{Body, Info, Kind, Version},
};

/// The `config` in such a node's INFO, by which other `Auto` nodes recognise it.
pub(super) fn announced_config() -> Value {
    json!({"protocol": Protocol::Auto.to_string()})
}

/// The versions in use, if the sender of `info` is an `Auto` node like this one.
pub(super) fn shared_with(core: &Core, info: &Info) -> Option<Arc<VersionsInUse>> {
    core.config.versions_in_use.clone().filter(|_| info.config.parse() == Ok(announced_config()))
}

/// Announces this node in the version of `node`, if no other node has needed that version yet.
pub(super) fn on_announced(core: &Arc<Core>, node: &str) {
    let Some(in_use) = &core.config.versions_in_use else { return };
    let version = core.registry.read().online(node).and_then(|peer| peer.only_version());
    if let Some(version) = version.filter(|version| in_use.add_version(*version)) {
        tracing::info!("taking up protocol {version}, which another node speaks");
        drop_unused(core);
        discover(core, version, true);
    }
}

/// Stops broadcasting in a version that no node needs any more.
pub(super) fn drop_unused(core: &Core) {
    if let Some(in_use) = &core.config.versions_in_use {
        in_use.drop_unused(&core.registry.read());
    }
}

/// Broadcasts a DISCOVER in protocol 5, unless this node has done so or speaks it already. Each
/// 0.14 node logs that one packet. Returns the time by which the answers should have come.
pub(crate) fn probe(core: &Arc<Core>) -> Option<Instant> {
    let in_use = core.config.versions_in_use.as_ref().filter(|all| all.list() == [Version::V4])?;
    let probed = in_use.probed.get_or_init(|| {
        discover(core, Version::V5, false);
        Instant::now()
    });
    Some(*probed + discover_timeout(core) * 2)
}

/// Probes if no node that depends on a version has answered this node's first DISCOVER.
pub(super) async fn probe_if_alone(core: &Arc<Core>) {
    sleep(discover_timeout(core)).await;
    let is_alone = !core.registry.read().others().any(|known| known.peer.only_version().is_some());
    if is_alone && !core.lifecycle.has_reached(Phase::Stopping) {
        probe(core);
    }
}

/// How long answers to a DISCOVER are waited for before protocol 5 is tried. An event that is sent
/// just after the start waits twice as long, so that it reaches nodes of either version.
pub(crate) fn discover_timeout(core: &Core) -> Duration {
    (core.discovery.complete_at - core.discovery.started) / 4
}

/// The version of Moleculer that the cluster's Node.js nodes run, as far as that is known.
pub(crate) fn of_node_js(core: &Core) -> Version {
    match core.config.protocol.versions() {
        [only] => *only,
        _ => core.registry.read().node_js_version().unwrap_or(Version::V4),
    }
}

/// Broadcasts a DISCOVER, after this node's INFO if it is to `introduce` itself.
fn discover(core: &Arc<Core>, version: Version, introduce: bool) {
    let node = core.clone();
    core.lifecycle.spawn(async move {
        let transit = &node.transit;
        let sent = async {
            if introduce {
                node.discovery.broadcast_info_in(transit, &[version]).await?;
            }
            transit.send(&transit.topics.to_all(Kind::Discover)?, version, Body::Discover).await
        };
        if let Err(error) = sent.await {
            tracing::debug!(%error, "could not look for nodes of protocol {version}");
            // While the link is down the DISCOVER reaches nobody, so it is sent when the link is
            // back.
            let mut link = transit.transporter.link();
            if transit.link().check().is_err() && link.wait_for(|l| l.check().is_ok()).await.is_ok()
            {
                discover(&node, version, introduce);
            }
        }
    });
}
