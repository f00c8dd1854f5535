//! Warning about nodes that call this one but never announce themselves.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{Core, ping};
use crate::wire::{Body, Kind};

/// How long a node that has been asked for its INFO may take to send it.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(3);

/// Checks one unknown sender at a time, until one is found that never announces itself.
#[derive(Default)]
pub(crate) struct UnknownSenders {
    is_busy: AtomicBool,
}

/// Takes note of a request or an event from a node that is not online in the registry.
pub(crate) fn on_unknown_sender(core: &Arc<Core>, sender: &str) {
    if core.unknown_senders.is_busy.swap(true, Relaxed) {
        return;
    }
    let (node, sender) = (core.clone(), sender.to_owned());
    core.lifecycle.spawn(async move {
        if !stays_unannounced(&node, &sender).await {
            return node.unknown_senders.is_busy.store(false, Relaxed);
        }
        let remedy = if node.config.discoverer.is_on() {
            "check that they have the same Redis, database and serializer as the option discoverer"
        } else {
            "if the cluster has a Redis discoverer, set discoverer=redis://HOST"
        };
        let sender = mesh_core::text::printable(&sender);
        node.transmit_pipeline.advise(format!(
            "nodes such as {sender:?} call this one but never announce themselves: {remedy}"
        ));
    });
}

/// Whether `node` answers a ping but sends no INFO. A node that has only just started announces
/// itself soon, and one that has left answers no ping.
async fn stays_unannounced(core: &Core, node: &str) -> bool {
    let is_unknown = || core.registry.read().online(node).is_none();
    tokio::time::sleep(ANNOUNCE_TIMEOUT / 3).await;
    if !is_unknown() {
        return false;
    }
    for &version in core.transit.versions() {
        core.transit.enqueue(Kind::Discover, node, version, Body::Discover);
    }
    tokio::time::sleep(ANNOUNCE_TIMEOUT).await;
    if !is_unknown() || ping(core, node, ANNOUNCE_TIMEOUT).await.is_err() {
        return false;
    }
    core.sync_registry().await;
    is_unknown()
}

/// Says why this node may have seen no other.
pub(crate) fn no_peers_hint(core: &Core) -> String {
    core.transmit_pipeline.advice().unwrap_or_else(|| core.config.no_peers_hint())
}
