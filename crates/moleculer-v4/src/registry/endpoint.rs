//! The instances of one action or subscription.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;

use super::{Defaults, Peer};
use crate::{
    policy::{Circuit, CircuitBreaker, CircuitState, Retry, from_millis},
    routing::{Candidate, Instance, RoutingContext, Strategy},
};

/// An action or a subscription on one node, with what its definition asks of callers.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) peer: Arc<Peer>,
    pub(crate) service: Arc<str>,
    /// The action's name or the subscription's pattern.
    pub(crate) name: Arc<str>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) retry: Option<Retry>,
    pub(crate) circuit: Option<Mutex<Circuit>>,
    pub(super) strategy: Option<Strategy>,
    /// The definition as JSON text, which takes a fraction of the memory of a tree.
    definition: Box<str>,
}

impl Endpoint {
    pub(super) fn new(
        peer: &Arc<Peer>,
        service: &Arc<str>,
        definition: &Value,
        defaults: &Defaults,
        now: Instant,
    ) -> Option<Self> {
        let breaker = CircuitBreaker::resolve(defaults.breaker, &definition["circuitBreaker"]);
        Some(Self {
            peer: peer.clone(),
            service: service.clone(),
            name: definition["name"].as_str()?.into(),
            timeout: definition["timeout"].as_f64().and_then(from_millis),
            retry: Retry::resolve(defaults.retry, &definition["retryPolicy"]),
            circuit: breaker.map(|policy| Mutex::new(Circuit::new(policy, now))),
            strategy: Strategy::advertised(definition),
            definition: definition.to_string().into(),
        })
    }

    pub(super) fn definition(&self) -> Value {
        serde_json::from_str(&self.definition).unwrap_or_default()
    }

    pub(super) fn is_open(&self) -> bool {
        let circuit = self.circuit.as_ref();
        circuit.is_some_and(|circuit| circuit.lock().is_open())
    }

    fn admit(self: &Arc<Self>, now: Instant) -> Option<SelectedEndpoint> {
        let circuit_state = match &self.circuit {
            Some(circuit) => circuit.lock().admit(now)?,
            None => CircuitState::Closed,
        };
        Some(SelectedEndpoint { endpoint: self.clone(), circuit_state })
    }
}

impl Candidate for Arc<Endpoint> {
    fn cpu(&self) -> Option<f64> {
        *self.peer.cpu.lock()
    }

    fn latency(&self) -> Option<f64> {
        self.peer.latency()
    }

    fn describe(&self) -> Instance<'_> {
        Instance {
            node_id: &self.peer.id,
            metadata: self.peer.metadata.lock().clone(),
            cpu: self.cpu(),
        }
    }
}

/// The endpoint that gets a call.
#[derive(Debug)]
pub(crate) struct SelectedEndpoint {
    pub(crate) endpoint: Arc<Endpoint>,
    pub(crate) circuit_state: CircuitState,
}

/// The instances of one action, or of one pattern in one group, sorted by node id.
#[derive(Debug, Default)]
pub(super) struct Endpoints {
    pub(super) all: Vec<Arc<Endpoint>>,
    local: Option<Arc<Endpoint>>,
    next_index: AtomicUsize,
}

impl Endpoints {
    pub(super) fn add(&mut self, endpoint: &Arc<Endpoint>) {
        if let Err(place) = self.find(&endpoint.peer.id) {
            self.all.insert(place, endpoint.clone());
        }
        if endpoint.peer.local {
            self.local = Some(endpoint.clone());
        }
    }

    pub(super) fn remove(&mut self, peer: &Peer) {
        if let Ok(place) = self.find(&peer.id) {
            self.all.remove(place);
        }
        if peer.local {
            self.local = None;
        }
    }

    pub(super) fn on(&self, node: &str) -> Option<&Arc<Endpoint>> {
        self.find(node).ok().map(|place| &self.all[place])
    }

    pub(super) fn has_local(&self) -> bool {
        self.local.is_some()
    }

    /// Chooses the local instance if that is preferred, and otherwise asks the strategy. If that
    /// instance's circuit is open, it takes the next whose circuit is not.
    pub(super) fn choose(
        &self,
        defaults: &Defaults,
        routing: RoutingContext<'_>,
        now: Instant,
    ) -> Option<SelectedEndpoint> {
        let strategy = self.all.first()?.strategy.as_ref();
        let strategy = strategy.unwrap_or(&defaults.strategy);
        let local = self.local.as_ref().filter(|_| defaults.prefer_local);
        if let Some(choice) = local.and_then(|local| local.admit(now)) {
            return Some(choice);
        }
        let first = strategy.choose(&self.all, &self.next_index, routing);
        let (before, from_first) = self.all.split_at(first);
        (from_first.iter().chain(before)).find_map(|endpoint| endpoint.admit(now))
    }

    pub(super) fn choose_on(&self, node: &str, now: Instant) -> Option<SelectedEndpoint> {
        self.on(node)?.admit(now)
    }

    fn find(&self, node: &str) -> Result<usize, usize> {
        self.all.binary_search_by(|at| (*at.peer.id).cmp(node))
    }
}
