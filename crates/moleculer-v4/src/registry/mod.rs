//! What this node knows of the cluster, itself included. It does no I/O and reads no clock.

mod catalog;
mod endpoint;
mod peer;
mod report;
mod versions;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use catalog::{Catalog, ServiceEntry};
pub(crate) use catalog::{NoEndpoint, Recipient, full_name};
pub(crate) use endpoint::{Endpoint, SelectedEndpoint};
use foldhash::HashMap;
use mesh_core::{Error, ErrorKind, Result};
pub(crate) use peer::Peer;
pub(crate) use report::Flags;
use serde_json::Value;
use tokio::time::Instant;
pub(crate) use versions::VersionsInUse;

use crate::{
    policy::{CircuitBreaker, Retry},
    routing::Strategy,
    wire::Version,
};

/// How long a node that has gone, and an action without an instance, are remembered.
const OFFLINE_RETENTION: Duration = Duration::from_secs(600);

/// The node's own policies, which a definition may override.
#[derive(Clone, Debug, Default)]
pub(crate) struct Defaults {
    pub(crate) strategy: Strategy,
    pub(crate) prefer_local: bool,
    pub(crate) retry: Option<Retry>,
    pub(crate) breaker: Option<CircuitBreaker>,
}

/// What an INFO says of a node, apart from its services.
#[derive(Clone, Debug, Default)]
pub(crate) struct NodeDetails {
    pub(crate) instance_id: String,
    pub(crate) seq: i64,
    pub(crate) hostname: String,
    pub(crate) ip_list: Vec<String>,
    pub(crate) client: Value,
    pub(crate) config: Value,
    pub(crate) metadata: Value,
}

/// A node that is or was in the cluster.
#[derive(Debug)]
pub(crate) struct NodeRecord {
    pub(crate) peer: Arc<Peer>,
    pub(crate) details: NodeDetails,
    pub(crate) offers: Vec<ServiceEntry>,
    /// When it last showed a sign of life or, if it is offline, when it left.
    last_seen: Instant,
    /// When it was first pinged since it fell silent.
    pinged: Option<Instant>,
}

impl NodeRecord {
    /// The version that it speaks, if it is a Node.js node.
    fn node_js_version(&self) -> Option<Version> {
        (self.details.client["type"] == "nodejs").then(|| self.peer.version())
    }
}

/// How an INFO changed the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RegistryChange {
    Nothing,
    Updated,
    Connected,
    Reconnected,
    /// A new instance has the id, and the old one never sent a DISCONNECT.
    Restarted,
}

#[derive(Debug)]
pub(crate) struct Registry {
    nodes: HashMap<Arc<str>, NodeRecord>,
    pub(crate) catalog: Catalog,
    max_nodes: usize,
    /// How many Node.js nodes are online with protocol 4.
    old_node_js_nodes: usize,
    has_seen_new_node_js: bool,
}

impl Registry {
    pub(crate) fn new(defaults: Defaults, max_nodes: usize) -> Self {
        Self {
            nodes: HashMap::default(),
            catalog: Catalog::new(defaults),
            max_nodes,
            old_node_js_nodes: 0,
            has_seen_new_node_js: false,
        }
    }

    /// The version of the cluster's Node.js nodes, and 4 while they have both.
    pub(crate) fn node_js_version(&self) -> Option<Version> {
        let old = (self.old_node_js_nodes > 0).then_some(Version::V4);
        old.or(self.has_seen_new_node_js.then_some(Version::V5))
    }

    pub(crate) fn record(&self, node: &str) -> Option<&NodeRecord> {
        self.nodes.get(node)
    }

    pub(crate) fn online(&self, node: &str) -> Option<&Arc<Peer>> {
        let peer = self.nodes.get(node).map(|record| &record.peer);
        peer.filter(|peer| !peer.is_gone())
    }

    /// Looks up the sender of a request or an event, and marks it as a caller. Removing a service
    /// waits until every caller has read the INFO that no longer lists it.
    pub(crate) fn get_and_mark_caller(&self, sender: &str) -> Option<&Arc<Peer>> {
        let peer = self.online(sender)?;
        peer.mark_alive();
        if !peer.sends_to_us.load(Relaxed) {
            peer.sends_to_us.store(true, Relaxed);
        }
        Some(peer)
    }

    /// Notes that a packet came from `node`, which shows that it is alive.
    pub(crate) fn mark_node_alive(&self, node: &str) {
        if let Some(peer) = self.online(node) {
            peer.mark_alive();
        }
    }

    /// The other nodes that are online.
    pub(crate) fn others(&self) -> impl Iterator<Item = &NodeRecord> {
        let all = self.nodes.values();
        all.filter(|record| !record.peer.local && !record.peer.is_gone())
    }

    /// Applies an INFO from `peer`. Its services replace the known ones only if the node is new,
    /// was offline, is another instance or has a higher `seq`.
    pub(crate) fn info(
        &mut self,
        mut peer: Arc<Peer>,
        mut details: NodeDetails,
        services: Vec<Value>,
        now: Instant,
    ) -> Result<RegistryChange> {
        details.seq = details.seq.max(1);
        let change = self.classify_info(&peer, &details, services.is_empty());
        match (change, self.nodes.get(&peer.id)) {
            (RegistryChange::Nothing, _) => return Ok(change),
            (RegistryChange::Updated, Some(known)) => peer = known.peer.clone(),
            (_, Some(_)) => drop(self.disconnect(&peer.id, now)),
            (_, None) => self.make_room()?,
        }
        let old = self.nodes.remove(&peer.id);
        for offer in old.iter().flat_map(|record| &record.offers) {
            if change == RegistryChange::Updated {
                self.catalog.remove(offer, now);
            }
        }
        let parse = |entry| ServiceEntry::parse(&peer, entry, &self.catalog.defaults, now);
        let offers: Vec<_> = services.into_iter().filter_map(parse).collect();
        offers.iter().for_each(|offer| self.catalog.add(offer));
        *peer.metadata.lock() = Arc::new(details.metadata.clone());
        let record = NodeRecord { peer, details, offers, last_seen: now, pinged: None };
        if change != RegistryChange::Updated {
            self.old_node_js_nodes += usize::from(record.node_js_version() == Some(Version::V4));
            self.has_seen_new_node_js |= record.node_js_version() == Some(Version::V5);
        }
        self.nodes.insert(record.peer.id.clone(), record);
        Ok(change)
    }

    /// Applies a HEARTBEAT. Returns false if the sender must be asked for its INFO.
    pub(crate) fn heartbeat(
        &mut self,
        node: &str,
        cpu: Option<f64>,
        seq: Option<i64>,
        now: Instant,
    ) -> bool {
        let Some(record) = self.nodes.get_mut(node).filter(|r| !r.peer.is_gone()) else {
            return false;
        };
        record.last_seen = now;
        *record.peer.cpu.lock() = cpu;
        seq.is_none_or(|seq| seq == record.details.seq)
    }

    /// Takes a node's services out of use. Returns `None` if it was not online.
    pub(crate) fn disconnect(&mut self, node: &str, now: Instant) -> Option<&NodeRecord> {
        let record = self.nodes.get_mut(node).filter(|r| !r.peer.is_gone())?;
        record.peer.leave();
        let was_old = record.node_js_version() == Some(Version::V4);
        self.old_node_js_nodes = self.old_node_js_nodes.saturating_sub(was_old.into());
        record.last_seen = now;
        for offer in &record.offers {
            self.catalog.remove(offer, now);
        }
        Some(record)
    }

    /// The nodes to ping, because they have been silent for most of `timeout`. One that sends no
    /// heartbeats stays in the cluster by answering.
    pub(crate) fn due_for_ping(&mut self, timeout: Duration, now: Instant) -> Vec<Arc<Peer>> {
        let mut due_for_ping = Vec::new();
        for record in self.nodes.values_mut().filter(|r| !r.peer.local && !r.peer.is_gone()) {
            if record.peer.seen_since_check.swap(false, Relaxed) {
                record.last_seen = now;
            }
            if now - record.last_seen > timeout / 3 * 2 {
                record.pinged.get_or_insert(now);
                due_for_ping.push(record.peer.clone());
            } else {
                record.pinged = None;
            }
        }
        due_for_ping
    }

    /// The nodes that have been silent for longer than `timeout`, though they were pinged in time.
    pub(crate) fn timed_out(&self, timeout: Duration, now: Instant) -> Vec<Arc<str>> {
        let timed_out = self.others().filter(|record| {
            now - record.last_seen > timeout
                && record.pinged.is_some_and(|pinged| now - pinged >= timeout / 5)
                && !record.peer.seen_since_check.load(Relaxed)
        });
        timed_out.map(|record| record.peer.id.clone()).collect()
    }

    /// Restarts every node's timeout, after a time in which this node itself could not receive.
    pub(crate) fn reset_heartbeats(&mut self, now: Instant) {
        let online = self.nodes.values_mut().filter(|r| !r.peer.is_gone());
        online.for_each(|record| record.last_seen = now);
    }

    /// Forgets the nodes and actions that have been gone for a long time.
    pub(crate) fn sweep(&mut self, now: Instant) {
        self.nodes.retain(|_, record| {
            !record.peer.is_gone() || now - record.last_seen < OFFLINE_RETENTION
        });
        self.catalog.forget_vacant(OFFLINE_RETENTION, now);
    }

    fn classify_info(
        &self,
        peer: &Peer,
        details: &NodeDetails,
        withdrawal: bool,
    ) -> RegistryChange {
        let Some(known) = self.nodes.get(&peer.id) else {
            return RegistryChange::Connected;
        };
        let same = known.details.instance_id == details.instance_id;
        if same {
            known.peer.speaks(peer.version());
        }
        match (known.peer.is_gone(), same) {
            // This is the INFO with which the node began to stop, overtaken by its DISCONNECT.
            (true, true) if withdrawal => RegistryChange::Nothing,
            (true, _) => RegistryChange::Reconnected,
            (false, false) => RegistryChange::Restarted,
            (false, true) if details.seq > known.details.seq => RegistryChange::Updated,
            (false, true) => RegistryChange::Nothing,
        }
    }

    fn make_room(&mut self) -> Result<()> {
        // One of the records is this node's own.
        if self.nodes.len() > self.max_nodes {
            self.nodes.retain(|_, record| !record.peer.is_gone());
        }
        if self.nodes.len() <= self.max_nodes {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Overloaded,
            format_args!("{} nodes are already known (known_nodes)", self.max_nodes),
        ))
    }
}
