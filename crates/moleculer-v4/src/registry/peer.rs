//! One running instance of a node.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use mesh_core::Result;
use parking_lot::Mutex;
use serde_json::Value;

use super::VersionsInUse;
use crate::{
    transporter::{Topic, Topics},
    wire::{Kind, Version},
};

/// One running instance of a node, with its topics precomputed. A restart makes a new one.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) id: Arc<str>,
    pub(crate) local: bool,
    pub(crate) request_topic: Topic,
    pub(crate) response_topic: Topic,
    pub(crate) events: Topic,
    /// Whether it has sent this node a request or an event.
    pub(crate) sends_to_us: AtomicBool,
    speaks_v4: AtomicBool,
    speaks_v5: AtomicBool,
    /// Set if its protocol is `Auto`, like this node's. It is then addressed in the versions that
    /// the cluster uses.
    auto_versions: Option<Arc<VersionsInUse>>,
    /// Whether a packet has come from it since the registry last looked.
    pub(super) seen_since_check: AtomicBool,
    gone: AtomicBool,
    pub(super) metadata: Mutex<Arc<Value>>,
    pub(super) cpu: Mutex<Option<f64>>,
    round_trips: Mutex<VecDeque<f64>>,
}

impl Peer {
    pub(crate) fn new(id: &str, version: Version, topics: &Topics) -> Result<Self> {
        let id = Arc::from(id);
        Ok(Self {
            request_topic: topics.to_node(Kind::Request, &id)?,
            response_topic: topics.to_node(Kind::Response, &id)?,
            events: topics.to_node(Kind::Event, &id)?,
            id,
            local: false,
            sends_to_us: false.into(),
            speaks_v4: (version == Version::V4).into(),
            speaks_v5: (version == Version::V5).into(),
            auto_versions: None,
            seen_since_check: false.into(),
            gone: false.into(),
            metadata: Mutex::default(),
            cpu: Mutex::default(),
            round_trips: Mutex::default(),
        })
    }

    pub(crate) fn into_local(self) -> Self {
        Self { local: true, ..self }
    }

    /// Marks it as a node that reads both versions, to be addressed in those that the cluster uses.
    pub(crate) fn with_auto_versions(self, versions: Option<Arc<VersionsInUse>>) -> Self {
        Self { auto_versions: versions, ..self }
    }

    /// The highest version in which it has announced itself.
    pub(crate) fn version(&self) -> Version {
        match &self.auto_versions {
            Some(cluster) if cluster.list().contains(&Version::V5) => Version::V5,
            None if self.speaks_v5.load(Relaxed) => Version::V5,
            _ => Version::V4,
        }
    }

    /// The lowest version in which it has announced itself, for packets that the broker may hand to
    /// another instance.
    pub(crate) fn lowest_version(&self) -> Version {
        match &self.auto_versions {
            Some(cluster) => cluster.list()[0],
            None if self.speaks_v4.load(Relaxed) => Version::V4,
            None => Version::V5,
        }
    }

    /// The one version that it reads, unless it reads both.
    pub(crate) fn only_version(&self) -> Option<Version> {
        Some(self.version())
            .filter(|one| self.auto_versions.is_none() && *one == self.lowest_version())
    }

    /// Notes that a packet came from it, which shows that it is alive.
    #[inline]
    pub(crate) fn mark_alive(&self) {
        if !self.seen_since_check.load(Relaxed) {
            self.seen_since_check.store(true, Relaxed);
        }
    }

    pub(crate) fn is_gone(&self) -> bool {
        self.gone.load(Relaxed)
    }

    /// Notes how many milliseconds a ping took.
    pub(crate) fn record_latency(&self, round_trip: f64) {
        let mut latest = self.round_trips.lock();
        latest.push_front(round_trip);
        latest.truncate(5);
    }

    pub(super) fn latency(&self) -> Option<f64> {
        let latest = self.round_trips.lock();
        (!latest.is_empty()).then(|| latest.iter().sum::<f64>() / latest.len() as f64)
    }

    pub(super) fn speaks(&self, version: Version) {
        self.speaks_v4.fetch_or(version == Version::V4, Relaxed);
        self.speaks_v5.fetch_or(version == Version::V5, Relaxed);
    }

    pub(super) fn leave(&self) {
        self.gone.store(true, Relaxed);
    }
}
