//! Building gossip packets.

use std::{collections::BTreeMap, sync::Arc};

use mesh_core::Result;

use super::member::Member;
use crate::wire::{Gossip, Payload};

/// Collects the `online` and `offline` maps of a gossip packet.
#[derive(Default)]
pub(super) struct GossipBuilder {
    pub online: BTreeMap<Arc<str>, Payload>,
    offline: BTreeMap<Arc<str>, u32>,
}

impl GossipBuilder {
    /// Adds all that is known of a node, unless it was never online.
    pub(super) fn add(&mut self, id: &Arc<str>, member: &Member) -> Result<()> {
        if member.online {
            self.online.insert(id.clone(), member.full_row()?);
        } else if member.info.is_some() {
            self.offline.insert(id.clone(), member.seq);
        }
        Ok(())
    }

    /// Builds no packet if there are no rows, and several if they take more than `room` bytes.
    pub(super) fn into_packets(mut self, room: usize) -> Result<Vec<Gossip>> {
        let (mut packets, mut used) = (Vec::new(), 0);
        for (id, row) in std::mem::take(&mut self.online) {
            if used > 0 && used + row.len() > room {
                packets.push(std::mem::take(&mut self).into_packet()?);
                used = 0;
            }
            used += id.len() + row.len();
            self.online.insert(id, row);
        }
        if !(self.online.is_empty() && self.offline.is_empty()) {
            packets.push(self.into_packet()?);
        }
        Ok(packets)
    }

    pub(super) fn into_packet(self) -> Result<Gossip> {
        Ok(Gossip { online: map(&self.online)?, offline: map(&self.offline)? })
    }
}

/// An empty map is left out of its packet.
fn map<T: serde::Serialize>(rows: &BTreeMap<Arc<str>, T>) -> Result<Payload> {
    let rows: BTreeMap<&str, &T> = rows.iter().map(|(id, row)| (&**id, row)).collect();
    if rows.is_empty() { Ok(Payload::UNDEFINED) } else { Payload::new(&rows) }
}
