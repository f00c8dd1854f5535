//! The indexes of the cluster's actions, event subscriptions and services.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashMap;
use serde_json::Value;
use tokio::time::Instant;

use super::{
    Defaults, Peer,
    endpoint::{Endpoint, Endpoints, SelectedEndpoint},
};
use crate::routing::{self, RoutingContext, Strategy};

/// How many actions without an instance are remembered, to tell "not available" from "not found".
const MAX_UNAVAILABLE: usize = 100_000;

/// One service on one node.
#[derive(Debug)]
pub(crate) struct ServiceEntry {
    pub(super) full_name: Arc<str>,
    /// Its entry in INFO, without actions and events.
    pub(super) summary: Value,
    pub(crate) actions: Vec<Arc<Endpoint>>,
    /// Its event subscriptions, each with its group.
    pub(crate) events: Vec<(Arc<str>, Arc<Endpoint>)>,
}

impl ServiceEntry {
    /// Reads an entry of INFO's `services`, leaving out whatever lacks a name.
    pub(super) fn parse(
        peer: &Arc<Peer>,
        entry: Value,
        defaults: &Defaults,
        now: Instant,
    ) -> Option<Self> {
        let Value::Object(mut summary) = entry else {
            return None;
        };
        let [actions, events] = ["actions", "events"].map(|key| match summary.remove(key) {
            Some(Value::Object(definitions)) => definitions.into_values().collect(),
            Some(Value::Array(definitions)) => definitions,
            _ => Vec::new(),
        });
        let summary = Value::Object(summary);
        let name = summary["name"].as_str()?;
        let full_name: Arc<str> = match summary["fullName"].as_str() {
            Some(full_name) => full_name.into(),
            None => full_name(name, &summary["version"]).into(),
        };
        let endpoint = |definition: &Value| {
            Endpoint::new(peer, &full_name, definition, defaults, now).map(Arc::new)
        };
        let callable = |definition: &&Value| {
            let visibility = definition["visibility"].as_str();
            peer.local || matches!(visibility, None | Some("published" | "public"))
        };
        let subscription = |definition: &Value| {
            let group = definition["group"].as_str().unwrap_or(name);
            Some((group.into(), endpoint(definition)?))
        };
        Some(Self {
            actions: actions.iter().filter(callable).filter_map(endpoint).collect(),
            events: events.iter().filter_map(subscription).collect(),
            full_name,
            summary,
        })
    }
}

/// Builds a full name such as `posts`, `v2.posts` or `staging.posts`.
pub(crate) fn full_name(name: &str, version: &Value) -> String {
    match version {
        Value::Number(number) => format!("v{number}.{name}"),
        Value::String(text) => format!("{text}.{name}"),
        _ => name.to_owned(),
    }
}

/// Why no instance could be chosen for a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoEndpoint {
    Unknown,
    NoInstance,
    CircuitOpen,
}

/// A node that gets an event, for these groups.
#[derive(Debug)]
pub(crate) struct Recipient {
    pub(crate) peer: Arc<Peer>,
    pub(crate) groups: Vec<Arc<str>>,
}

type Groups = BTreeMap<Arc<str>, Endpoints>;

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    pub(super) defaults: Defaults,
    pub(super) actions: HashMap<Arc<str>, Endpoints>,
    /// Since when each action without an instance has had none.
    unavailable_since: HashMap<Arc<str>, Instant>,
    exact: HashMap<Arc<str>, Groups>,
    wild: HashMap<Arc<str>, Groups>,
    /// How many instances each service has.
    services: HashMap<Arc<str>, usize>,
    wants_latency: bool,
}

impl Catalog {
    pub(super) fn new(defaults: Defaults) -> Self {
        Self { wants_latency: defaults.strategy == Strategy::Latency, defaults, ..Self::default() }
    }

    /// Chooses the instance for a call, on `node` if one is named.
    pub(crate) fn choose(
        &self,
        action: &str,
        node: Option<&str>,
        routing: RoutingContext<'_>,
        now: Instant,
    ) -> Result<SelectedEndpoint, NoEndpoint> {
        let Some(endpoints) = self.actions.get(action) else {
            return Err(if self.unavailable_since.contains_key(action) {
                NoEndpoint::NoInstance
            } else {
                NoEndpoint::Unknown
            });
        };
        let choice = match node {
            Some(node) if endpoints.on(node).is_none() => return Err(NoEndpoint::Unknown),
            Some(node) => endpoints.choose_on(node, now),
            None => endpoints.choose(&self.defaults, routing, now),
        };
        choice.ok_or(NoEndpoint::CircuitOpen)
    }

    /// Chooses one instance of each subscribed group. A group whose patterns overlap gets one, not
    /// two.
    pub(crate) fn emit_to(
        &self,
        event: &str,
        only: &[String],
        routing: RoutingContext<'_>,
        now: Instant,
    ) -> Vec<Recipient> {
        let mut chosen: Vec<(&Arc<str>, Arc<Peer>)> = Vec::new();
        for (_, group, endpoints) in self.subscribed(event, only) {
            let covered = |(taken, peer): &(_, Arc<Peer>)| {
                *taken == group && endpoints.on(&peer.id).is_some()
            };
            if !chosen.iter().any(covered) {
                let choice = endpoints.choose(&self.defaults, routing, now);
                chosen.extend(choice.map(|choice| (group, choice.endpoint.peer.clone())));
            }
        }
        by_node(chosen)
    }

    /// Every subscribed instance.
    pub(crate) fn broadcast_to(&self, event: &str, only: &[String]) -> Vec<Recipient> {
        let all = self
            .subscribed(event, only)
            .flat_map(|(_, group, list)| list.all.iter().map(move |at| (group, at.peer.clone())));
        by_node(all.collect())
    }

    /// One subscription of each subscribed group, for the broker to choose the instance.
    pub(crate) fn groups_of(&self, event: &str, only: &[String]) -> Vec<(Arc<str>, Arc<Endpoint>)> {
        let mut groups = BTreeMap::new();
        for (_, group, endpoints) in self.subscribed(event, only) {
            if let Some(first) = endpoints.all.first() {
                groups.entry(group.clone()).or_insert_with(|| first.clone());
            }
        }
        groups.into_iter().collect()
    }

    pub(crate) fn has_service(&self, full_name: &str) -> bool {
        self.services.contains_key(full_name)
    }

    pub(crate) fn action_names(&self) -> impl Iterator<Item = &str> {
        self.actions.keys().map(|name| &**name)
    }

    /// Whether any strategy in use needs other nodes to be pinged.
    pub(crate) fn wants_latency(&self) -> bool {
        self.wants_latency
    }

    pub(super) fn subscriptions(&self) -> impl Iterator<Item = (&Arc<str>, &Arc<str>, &Endpoints)> {
        self.exact.iter().chain(&self.wild).flat_map(flatten)
    }

    pub(super) fn add(&mut self, offer: &ServiceEntry) {
        *self.services.entry(offer.full_name.clone()).or_default() += 1;
        for action in &offer.actions {
            self.unavailable_since.remove(&action.name);
            let endpoints = self.actions.entry(action.name.clone()).or_default();
            endpoints.add(action);
        }
        for (group, event) in &offer.events {
            let groups = self.index_of(&event.name).entry(event.name.clone());
            let endpoints = groups.or_default().entry(group.clone()).or_default();
            endpoints.add(event);
        }
        let mut all = offer.actions.iter().chain(offer.events.iter().map(|e| &e.1));
        self.wants_latency |= all.any(|at| at.strategy == Some(Strategy::Latency));
    }

    pub(super) fn remove(&mut self, offer: &ServiceEntry, now: Instant) {
        if let Some(count) = self.services.get_mut(&offer.full_name) {
            *count -= 1;
            if *count == 0 {
                self.services.remove(&offer.full_name);
            }
        }
        for action in &offer.actions {
            let Some(endpoints) = self.actions.get_mut(&action.name) else {
                continue;
            };
            endpoints.remove(&action.peer);
            if endpoints.all.is_empty() {
                self.actions.remove(&action.name);
                if self.unavailable_since.len() < MAX_UNAVAILABLE {
                    self.unavailable_since.insert(action.name.clone(), now);
                }
            }
        }
        for (group, event) in &offer.events {
            self.unsubscribe(group, event);
        }
    }

    pub(super) fn forget_vacant(&mut self, after: Duration, now: Instant) {
        self.unavailable_since.retain(|_, since| now - *since < after);
    }

    fn unsubscribe(&mut self, group: &str, event: &Endpoint) -> Option<()> {
        let index = self.index_of(&event.name);
        let groups = index.get_mut(&event.name)?;
        let endpoints = groups.get_mut(group)?;
        endpoints.remove(&event.peer);
        if endpoints.all.is_empty() {
            groups.remove(group);
        }
        groups.is_empty().then(|| drop(index.remove(&event.name)))
    }

    fn index_of(&mut self, pattern: &str) -> &mut HashMap<Arc<str>, Groups> {
        if routing::is_wild(pattern) { &mut self.wild } else { &mut self.exact }
    }

    fn subscribed<'a>(
        &'a self,
        event: &'a str,
        only: &'a [String],
    ) -> impl Iterator<Item = (&'a Arc<str>, &'a Arc<str>, &'a Endpoints)> {
        let wild = self.wild.iter();
        let wild = wild.filter(move |(pattern, _)| routing::event_matches(pattern, event));
        let all = self.exact.get_key_value(event).into_iter().chain(wild);
        all.flat_map(flatten)
            .filter(|(_, group, _)| only.is_empty() || only.iter().any(|name| **name == ***group))
    }
}

fn flatten<'a>(
    (pattern, groups): (&'a Arc<str>, &'a Groups),
) -> impl Iterator<Item = (&'a Arc<str>, &'a Arc<str>, &'a Endpoints)> {
    groups.iter().map(move |(group, at)| (pattern, group, at))
}

fn by_node(mut chosen: Vec<(&Arc<str>, Arc<Peer>)>) -> Vec<Recipient> {
    chosen.sort_unstable_by(|a, b| (&a.1.id, a.0).cmp(&(&b.1.id, b.0)));
    chosen.dedup_by(|a, b| a.0 == b.0 && a.1.id == b.1.id);
    let recipient = |same: &[(&Arc<str>, Arc<Peer>)]| Recipient {
        peer: same[0].1.clone(),
        groups: same.iter().map(|(group, _)| Arc::clone(group)).collect(),
    };
    let by_node = chosen.chunk_by(|a, b| a.1.id == b.1.id);
    by_node.map(recipient).collect()
}
