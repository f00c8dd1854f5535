//! Keeping this node's own keys in Redis.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_core::Result;
use serde_json::json;

use super::store::Store;
use crate::wire::{Body, Codec, Packet, Text, Version};

/// Writes this node's INFO and heartbeat (BEAT) keys.
#[derive(Debug)]
pub(super) struct Announcer {
    store: Arc<Store>,
    codec: Codec,
    node: Arc<str>,
    expiry: Duration,
    /// The latest INFO. It is `None` until the node has announced itself, and after it has left.
    latest: Option<Announcement>,
    /// The BEAT keys that may be in Redis.
    beat_keys: Vec<String>,
}

#[derive(Debug)]
struct Announcement {
    version: Version,
    instance: Text,
    seq: u32,
    info: Bytes,
    is_written: bool,
}

impl Announcer {
    pub(super) fn new(store: Arc<Store>, codec: Codec, node: Arc<str>, expiry: Duration) -> Self {
        Self { store, codec, node, expiry, latest: None, beat_keys: Vec::new() }
    }

    /// Takes the INFO to write at the next beat. A node that speaks both protocols sends each INFO
    /// twice, and the first is kept: Node.js does not look at the `ver` of what it reads from Redis.
    pub(super) fn set_info(&mut self, packet: &Packet) -> Result<()> {
        let Body::Info(info) = &packet.body else { return Ok(()) };
        if self.latest.as_ref().is_none_or(|latest| latest.seq < info.seq) {
            self.latest = Some(Announcement {
                version: packet.version,
                instance: info.instance_id.clone(),
                seq: info.seq,
                info: self.codec.encode(packet)?,
                is_written: false,
            });
        }
        Ok(())
    }

    /// Writes a beat, and before it the INFO if Redis lacks that. Returns true if Redis had lost it.
    pub(super) async fn beat(&mut self, cpu: f64, reconnected: bool) -> Result<bool> {
        let Some(latest) = &mut self.latest else { return Ok(false) };
        // A Redis that restarted from a snapshot may hold an older INFO.
        let was_lost =
            latest.is_written && (reconnected || !self.store.renew_info(&self.node).await?);
        if was_lost || !latest.is_written {
            self.store.write_info(&self.node, &latest.info).await?;
            latest.is_written = true;
        }
        let value = self.codec.encode_value(&self.codec.payload(&json!({
            "sender": &*self.node,
            "ver": latest.version.as_str(),
            "cpu": cpu,
            "seq": latest.seq,
            "instanceID": latest.instance,
        }))?)?;
        let key = self.store.beat_key(&self.node, &latest.instance, latest.seq);
        self.beat_keys.retain(|known| *known != key);
        let stale = self.beat_keys.clone();
        self.beat_keys.push(key.clone());
        self.store.write_beat(&key, &value, self.expiry, &stale).await?;
        self.beat_keys = vec![key];
        Ok(was_lost)
    }

    /// Deletes the keys, and writes no more.
    pub(super) async fn leave(&mut self) -> Result<()> {
        if self.latest.take().is_none() {
            return Ok(());
        }
        self.store.remove(&self.node, &self.beat_keys).await
    }
}
