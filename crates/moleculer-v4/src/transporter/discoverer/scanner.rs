//! Turning other nodes' keys into the packets that the node would get from a transporter.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use mesh_core::{Error, Result, kit::Monitor};
use tokio::sync::mpsc;

use super::store::Store;
use crate::{
    transporter::{RawPacket, Settings},
    wire::{Body, Codec, Heartbeat, Kind, Packet, Version},
};

/// Remembers what the last scan found, and reports the differences.
#[derive(Debug)]
pub(super) struct Scanner {
    store: Arc<Store>,
    /// The codec of the values in Redis.
    values: Codec,
    /// The codec of the frames that the node is given.
    packets: Codec,
    node: Arc<str>,
    max_keys: usize,
    monitor: Arc<Monitor>,
    frames: mpsc::Sender<RawPacket>,
    known: HashMap<String, Known>,
}

#[derive(Debug)]
struct Known {
    beat_keys: Vec<Bytes>,
    /// Its protocol version, or `None` if its INFO could not be read, which has been reported.
    version: Option<Version>,
    cpu: f64,
}

impl Scanner {
    pub(super) fn new(
        store: Arc<Store>,
        values: Codec,
        frames: mpsc::Sender<RawPacket>,
        settings: &Settings,
    ) -> Self {
        Self {
            store,
            values,
            packets: Codec::new(settings.serializer, &settings.limits),
            node: settings.node.clone(),
            // A node that has just restarted has two keys.
            max_keys: settings.limits.known_nodes.saturating_add(1).saturating_mul(2),
            monitor: settings.monitor.clone(),
            frames,
            known: HashMap::new(),
        }
    }

    /// Reports an INFO for each node that is new, changed or `wanted`, and a heartbeat for each
    /// other. A node without a key has left, unless `keep_missing` says that it may yet write one.
    ///
    /// Returns the nodes whose INFO is missing.
    pub(super) async fn scan(
        &mut self,
        wanted: &HashSet<Arc<str>>,
        keep_missing: bool,
    ) -> Result<Vec<String>> {
        let mut found = self.store.read_beats(self.max_keys).await?;
        found.remove(&*self.node);
        let mut without_info = Vec::new();
        let missing: Vec<_> =
            self.known.keys().filter(|node| !found.contains_key(*node)).cloned().collect();
        for node in missing {
            if keep_missing {
                self.report_heartbeat(&node).await;
            } else if let Some(Known { version: Some(version), .. }) = self.known.remove(&node) {
                self.report(&Packet::new(version, node, Body::Disconnect)).await;
            }
        }
        for (node, beats) in found {
            let beat = self.values.decode_value(&beats.value).ok();
            let cpu = beat.and_then(|beat| beat.get("cpu")?.parse().ok()).unwrap_or_default();
            let is_current = |known: &&mut Known| known.beat_keys == beats.keys;
            match self.known.get_mut(&node).filter(is_current) {
                Some(known) if !wanted.contains(&*node) => known.cpu = cpu,
                _ => match self.store.read_info(&node).await? {
                    Some(info) => {
                        let version = self.report_info(&node, &info).await;
                        self.known.insert(node, Known { beat_keys: beats.keys, version, cpu });
                        continue;
                    }
                    None => without_info.push(node.clone()),
                },
            }
            self.report_heartbeat(&node).await;
        }
        Ok(without_info)
    }

    /// Reports every known node as alive. While Redis is down, calls to them still work.
    pub(super) async fn repeat_heartbeats(&self) {
        for node in self.known.keys() {
            self.report_heartbeat(node).await;
        }
    }

    async fn report_info(&self, node: &str, info: &Bytes) -> Option<Version> {
        let packet = self.values.decode(Kind::Info, info).and_then(|packet| {
            if packet.sender != *node {
                return Err(Error::malformed("it names another sender"));
            }
            Ok(packet)
        });
        let context = "its INFO in Redis (discoverer_serializer)";
        let packet = packet.map_err(|e| self.monitor.bad_message(node, e.context(context))).ok()?;
        self.report(&packet).await.then_some(packet.version)
    }

    async fn report_heartbeat(&self, node: &str) {
        if let Some(&Known { version: Some(version), cpu, .. }) = self.known.get(node) {
            let heartbeat = Body::Heartbeat(Heartbeat { cpu, seq: None });
            self.report(&Packet::new(version, node, heartbeat)).await;
        }
    }

    /// Returns whether the node got the packet.
    async fn report(&self, packet: &Packet) -> bool {
        match self.packets.encode(packet) {
            Ok(bytes) => self.frames.send(RawPacket::new(packet.kind(), bytes)).await.is_ok(),
            Err(error) => {
                self.monitor.refused(&packet.sender, error);
                false
            }
        }
    }
}
