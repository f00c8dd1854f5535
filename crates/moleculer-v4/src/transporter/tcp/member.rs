//! What is known of one node.

use mesh_core::Result;
use tokio::time::Instant;

use super::options::Address;
use crate::wire::{Info, Payload, Version};

#[derive(Debug)]
pub(super) struct Member {
    pub online: bool,
    /// The version of this information. The higher `seq` wins, and 0 means that nothing is known.
    pub seq: u32,
    pub cpu_seq: u32,
    pub cpu: f64,
    pub info: Option<Info>,
    /// The version of its own packets, once one has arrived.
    pub version: Option<Version>,
    /// Its address in the URL.
    pub listed: Option<Address>,
    /// Where its connections or datagrams come from, and the port that they name.
    pub seen: Option<Address>,
    /// When it last sent anything, or came online, or went offline.
    pub last_seen: Instant,
    /// Whether it was sent an extra gossip request in this period.
    pub asked: bool,
    /// Whether it is offline because this node's connection to it failed.
    pub lost: bool,
    /// How many connections from it are open.
    pub inbound: usize,
}

impl Member {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            online: false,
            seq: 0,
            cpu_seq: 0,
            cpu: 0.0,
            info: None,
            version: None,
            listed: None,
            seen: None,
            last_seen: now,
            asked: false,
            lost: false,
            inbound: 0,
        }
    }

    /// Where to dial it. A listed address comes first, because it is right across address
    /// translation and a name in it is looked up afresh.
    pub(super) fn address(&self) -> Option<Address> {
        let stated = || {
            let info = self.info.as_ref()?;
            let mut hosts = [&info.hostname].into_iter().chain(&info.ip_list);
            let host = hosts.find(|host| !host.is_empty())?.to_string();
            let port = info.port?.try_into().ok()?;
            Some(Address { host, port })
        };
        let known = self.listed.as_ref().or(self.seen.as_ref());
        known.cloned().or_else(stated)
    }

    /// The protocol that it probably speaks. Gossip carries no `ver` for a third node, but a
    /// Node.js node states its version of Moleculer.
    pub(super) fn likely_version(&self) -> Option<Version> {
        self.version.or_else(|| {
            let client = &self.info.as_ref()?.client;
            let old = client.version.starts_with("0.14.");
            (client.kind == "nodejs").then_some(if old { Version::V4 } else { Version::V5 })
        })
    }

    /// Its description under its current `seq`.
    pub(super) fn current_info(&self) -> Option<Info> {
        let mut info = self.info.clone()?;
        info.seq = self.seq;
        Some(info)
    }

    /// Its gossip row, `[info, cpuSeq, cpu]`.
    pub(super) fn full_row(&self) -> Result<Payload> {
        let info = self.current_info().unwrap_or_default().to_payload()?;
        Payload::new(&(info, self.cpu_seq, self.cpu))
    }
}
