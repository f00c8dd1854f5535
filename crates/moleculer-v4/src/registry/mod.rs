//! What this node knows of the cluster, itself included. It does no I/O and is told the time.

mod catalog;
mod endpoint;
mod peer;
mod report;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use catalog::{Catalog, Offer};
pub(crate) use catalog::{Miss, Recipient, full_name};
pub(crate) use endpoint::{Choice, Endpoint};
use mesh_core::{Error, ErrorKind, Result};
pub(crate) use peer::Peer;
pub(crate) use report::Flags;
use serde_json::Value;
use tokio::time::Instant;

use crate::{
    policy::{CircuitBreaker, Retry},
    routing::Strategy,
};

/// How long a node that has gone, and an action without an instance, are remembered.
const MEMORY: Duration = Duration::from_secs(600);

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
pub(crate) struct About {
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
pub(crate) struct Record {
    pub(crate) peer: Arc<Peer>,
    pub(crate) about: About,
    pub(crate) offers: Vec<Offer>,
    /// Its latest heartbeat or, if it is gone, when it went.
    heard: Instant,
}

/// What an INFO meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RegistryChange {
    Nothing,
    Updated,
    Connected,
    Reconnected,
    /// Another instance has the id, and the old one never said goodbye.
    Restarted,
}

#[derive(Debug)]
pub(crate) struct Registry {
    nodes: HashMap<Arc<str>, Record>,
    pub(crate) catalog: Catalog,
    most_nodes: usize,
}

impl Registry {
    pub(crate) fn new(defaults: Defaults, most_nodes: usize) -> Self {
        Self { nodes: HashMap::new(), catalog: Catalog::new(defaults), most_nodes }
    }

    pub(crate) fn record(&self, node: &str) -> Option<&Record> {
        self.nodes.get(node)
    }

    pub(crate) fn online(&self, node: &str) -> Option<&Arc<Peer>> {
        let peer = self.nodes.get(node).map(|record| &record.peer);
        peer.filter(|peer| !peer.is_gone())
    }

    /// The node that sent a request or an event, noting that it must hear of this node's withdrawal
    /// before that ends.
    pub(crate) fn note_sender(&self, sender: &str) -> Option<&Arc<Peer>> {
        let peer = self.online(sender)?;
        if !peer.sends_to_us.load(Relaxed) {
            peer.sends_to_us.store(true, Relaxed);
        }
        Some(peer)
    }

    /// The other nodes that are online.
    pub(crate) fn others(&self) -> impl Iterator<Item = &Record> {
        let all = self.nodes.values();
        all.filter(|record| !record.peer.local && !record.peer.is_gone())
    }

    /// Takes in an INFO from `peer`. Its services replace the known ones only if the node is new,
    /// was offline, is another instance or has a higher `seq`.
    pub(crate) fn info(
        &mut self,
        mut peer: Arc<Peer>,
        mut about: About,
        services: Vec<Value>,
        now: Instant,
    ) -> Result<RegistryChange> {
        about.seq = about.seq.max(1);
        let news = self.weigh(&peer, &about, services.is_empty());
        let mut heard = now;
        match (news, self.nodes.get(&peer.id)) {
            (RegistryChange::Nothing, _) => return Ok(news),
            (RegistryChange::Updated, Some(known)) => {
                (peer, heard) = (known.peer.clone(), known.heard)
            }
            (_, Some(_)) => drop(self.disconnect(&peer.id, now)),
            (_, None) => self.make_room()?,
        }
        let old = self.nodes.remove(&peer.id);
        for offer in old.iter().flat_map(|record| &record.offers) {
            if news == RegistryChange::Updated {
                self.catalog.remove(offer, now);
            }
        }
        let parse = |entry| Offer::parse(&peer, entry, &self.catalog.defaults, now);
        let offers: Vec<_> = services.into_iter().filter_map(parse).collect();
        offers.iter().for_each(|offer| self.catalog.add(offer));
        let record = Record { peer, about, offers, heard };
        self.nodes.insert(record.peer.id.clone(), record);
        Ok(news)
    }

    /// Takes in a HEARTBEAT. False if the sender must be asked for its INFO.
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
        record.heard = now;
        *record.peer.cpu.lock() = cpu;
        seq.is_none_or(|seq| seq == record.about.seq)
    }

    /// Takes a node's services out of use. `None` if it was not online.
    pub(crate) fn disconnect(&mut self, node: &str, now: Instant) -> Option<&Record> {
        let record = self.nodes.get_mut(node).filter(|r| !r.peer.is_gone())?;
        record.peer.leave();
        record.heard = now;
        for offer in &record.offers {
            self.catalog.remove(offer, now);
        }
        Some(record)
    }

    /// The nodes whose last heartbeat is more than `timeout` ago.
    pub(crate) fn silent(&self, timeout: Duration, now: Instant) -> Vec<Arc<str>> {
        let silent = self.others().filter(|record| now - record.heard > timeout);
        silent.map(|record| record.peer.id.clone()).collect()
    }

    /// Starts every node's timeout afresh, for when this node itself could not receive.
    pub(crate) fn reset_heartbeats(&mut self, now: Instant) {
        let online = self.nodes.values_mut().filter(|r| !r.peer.is_gone());
        online.for_each(|record| record.heard = now);
    }

    /// Forgets what has long been gone.
    pub(crate) fn sweep(&mut self, now: Instant) {
        self.nodes.retain(|_, record| !record.peer.is_gone() || now - record.heard < MEMORY);
        self.catalog.forget_vacant(MEMORY, now);
    }

    fn weigh(&self, peer: &Peer, about: &About, withdrawal: bool) -> RegistryChange {
        let Some(known) = self.nodes.get(&peer.id) else {
            return RegistryChange::Connected;
        };
        let same = known.about.instance_id == about.instance_id;
        if same {
            known.peer.speaks(peer.version());
        }
        match (known.peer.is_gone(), same) {
            // The INFO with which it began to stop, overtaken by its DISCONNECT.
            (true, true) if withdrawal => RegistryChange::Nothing,
            (true, _) => RegistryChange::Reconnected,
            (false, false) => RegistryChange::Restarted,
            (false, true) if about.seq > known.about.seq => RegistryChange::Updated,
            (false, true) => RegistryChange::Nothing,
        }
    }

    fn make_room(&mut self) -> Result<()> {
        // One of the records is this node's own.
        if self.nodes.len() > self.most_nodes {
            self.nodes.retain(|_, record| !record.peer.is_gone());
        }
        if self.nodes.len() <= self.most_nodes {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Overloaded,
            format_args!("{} nodes are already known (known_nodes)", self.most_nodes),
        ))
    }
}
