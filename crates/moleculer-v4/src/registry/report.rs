//! The registry as the `$node` actions show it.

use std::{collections::BTreeMap, sync::Arc};

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::{
    NodeRecord, Registry,
    catalog::ServiceEntry,
    endpoint::{Endpoint, Endpoints},
};

/// The params of the `$node` actions.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Flags {
    only_local: bool,
    only_available: bool,
    skip_internal: bool,
    with_services: bool,
    with_actions: bool,
    with_events: bool,
    with_endpoints: bool,
    grouping: Option<bool>,
}

impl Flags {
    fn hides(self, name: &str, local: bool, available: bool) -> bool {
        (self.skip_internal && name.starts_with('$'))
            || (self.only_local && !local)
            || (self.only_available && !available)
    }
}

impl NodeRecord {
    /// The node as `$node.list` and the `$node` events show it. As in Node.js, times are whole
    /// seconds since this node `started`.
    pub(crate) fn describe(&self, started: Instant) -> Value {
        let (details, gone) = (&self.details, self.peer.is_gone());
        let last_seen = (self.last_seen - started).as_secs();
        json!({
            "id": *self.peer.id,
            "instanceID": details.instance_id,
            "available": !gone,
            "local": self.peer.local,
            "lastHeartbeatTime": last_seen,
            "config": details.config,
            "client": details.client,
            "metadata": details.metadata,
            "ipList": details.ip_list,
            "port": null,
            "hostname": details.hostname,
            "udpAddress": null,
            "cpu": *self.peer.cpu.lock(),
            "cpuSeq": null,
            "seq": details.seq,
            "offlineSince": gone.then_some(last_seen),
        })
    }
}

impl ServiceEntry {
    fn describe(&self, with_actions: bool, with_events: bool) -> Value {
        let mut entry = self.summary.clone();
        entry["fullName"] = (*self.full_name).into();
        if with_actions {
            entry["actions"] = definitions(self.actions.iter());
        }
        if with_events {
            entry["events"] = definitions(self.events.iter().map(|(_, event)| event));
        }
        entry
    }
}

impl Registry {
    pub(crate) fn list_nodes(&self, flags: Flags, started: Instant) -> Vec<Value> {
        let describe = |record: &NodeRecord| {
            let mut node = record.describe(started);
            if flags.with_services {
                let offers = record.offers.iter();
                node["services"] = offers.map(|offer| offer.describe(true, true)).collect();
            }
            node
        };
        let shown = |record: &&NodeRecord| !(flags.only_available && record.peer.is_gone());
        self.sorted().filter(shown).map(describe).collect()
    }

    pub(crate) fn list_services(&self, flags: Flags) -> Vec<Value> {
        let grouping = flags.grouping.unwrap_or(true);
        let mut listed = BTreeMap::new();
        for NodeRecord { peer, offers, .. } in self.sorted() {
            let available = !peer.is_gone();
            let shown =
                |offer: &&ServiceEntry| !flags.hides(&offer.full_name, peer.local, available);
            for offer in offers.iter().filter(shown) {
                let key = (&offer.full_name, (!grouping).then_some(&peer.id));
                let entry = listed
                    .entry(key)
                    .or_insert_with(|| offer.describe(flags.with_actions, flags.with_events));
                entry["local"] = (peer.local || entry["local"] == true).into();
                entry["available"] = (available || entry["available"] == true).into();
                match entry.get_mut("nodes").and_then(Value::as_array_mut) {
                    _ if !grouping => entry["nodeID"] = (*peer.id).into(),
                    Some(nodes) => nodes.push((*peer.id).into()),
                    None => entry["nodes"] = json!([*peer.id]),
                }
            }
        }
        listed.into_values().collect()
    }

    pub(crate) fn list_actions(&self, flags: Flags) -> Vec<Value> {
        let sorted = BTreeMap::from_iter(&self.catalog.actions).into_iter();
        let entries = sorted.filter_map(|(name, at)| entry(name, "action", at, flags));
        entries.collect()
    }

    pub(crate) fn list_events(&self, flags: Flags) -> Vec<Value> {
        let mut all: Vec<_> = self.catalog.subscriptions().collect();
        all.sort_unstable_by_key(|&(pattern, group, _)| (pattern, group));
        let entries = all.into_iter().filter_map(|(pattern, group, at)| {
            let mut entry = entry(pattern, "event", at, flags)?;
            entry["group"] = (**group).into();
            Some(entry)
        });
        entries.collect()
    }

    /// This node first, then the others by id.
    fn sorted(&self) -> impl Iterator<Item = &NodeRecord> {
        let mut all: Vec<_> = self.nodes.values().collect();
        all.sort_unstable_by_key(|record| (!record.peer.local, &record.peer.id));
        all.into_iter()
    }
}

fn definitions<'a>(endpoints: impl Iterator<Item = &'a Arc<Endpoint>>) -> Value {
    Map::from_iter(endpoints.map(|at| (at.name.to_string(), at.definition()))).into()
}

fn entry(name: &str, what: &str, endpoints: &Endpoints, flags: Flags) -> Option<Value> {
    let available = endpoints.all.iter().any(|at| !at.is_open());
    if flags.hides(name, endpoints.has_local(), available) {
        return None;
    }
    let mut entry = json!({
        "name": name,
        "count": endpoints.all.len(),
        "hasLocal": endpoints.has_local(),
        "available": available,
        what: endpoints.all.first()?.definition(),
    });
    if flags.with_endpoints {
        let describe = |at: &Arc<Endpoint>| json!({"nodeID": *at.peer.id, "state": !at.is_open(), "available": true});
        entry["endpoints"] = endpoints.all.iter().map(describe).collect();
    }
    Some(entry)
}
