//! Cluster membership, by the rules of Moleculer's gossip. It does no I/O and reads no clock.
//!
//! Node.js gossips with one random peer each period. In addition, this node sends its own changes
//! to every live peer at once, sends a request as soon as it finds that it is behind, and redials
//! the peers that it has lost. It uses only packets that Node.js understands.

use std::{collections::HashMap, sync::Arc, time::Duration};

use mesh_core::{Error, ErrorKind, Result};
use serde::Deserialize;
use tokio::time::Instant;

use super::{builder::GossipBuilder, member::Member, options::Address};
use crate::wire::{Body, Gossip, Heartbeat, Info, Packet, Payload, Version};

/// How long an offline node that is not in the URL is remembered.
const OFFLINE_RETENTION: Duration = Duration::from_secs(600);

/// How many lost peers are redialled in one period.
const MAX_REDIALS: usize = 8;

/// What the transporter is to do next.
#[derive(Debug)]
pub(super) enum Effect {
    /// Send a packet to a peer.
    Send(Arc<str>, Body),
    /// Hand the local node the packet that a broker would have delivered.
    Deliver(Packet),
}

/// The table of nodes. Each `handle_*` call leaves its consequences in [`effects`](Self::effects).
#[derive(Debug)]
pub(super) struct Cluster {
    id: Arc<str>,
    version: Version,
    own: Member,
    /// The first `seq`, and when it was chosen.
    first: (u32, Instant),
    leaving: bool,
    members: HashMap<Arc<str>, Member>,
    max_members: usize,
    /// The size at which a response is continued in another packet.
    response_bytes: usize,
    pub effects: Vec<Effect>,
}

impl Cluster {
    /// `first_seq` should come from the clock, so that it exceeds the `seq` of this node's earlier
    /// runs.
    pub(super) fn new(id: Arc<str>, version: Version, first_seq: u32, now: Instant) -> Self {
        let mut own = Member::new(now);
        own.seq = first_seq;
        Self {
            id,
            version,
            own,
            first: (first_seq, now),
            leaving: false,
            members: HashMap::new(),
            max_members: usize::MAX,
            response_bytes: usize::MAX,
            effects: Vec::new(),
        }
    }

    pub(super) fn bounded(mut self, max_members: usize, packet_bytes: usize) -> Self {
        // A row is measured in its most compact form, which JSON may exceed by half.
        (self.max_members, self.response_bytes) = (max_members, packet_bytes / 2);
        self
    }

    pub(super) fn member(&mut self, id: &str) -> Option<&mut Member> {
        self.members.get_mut(id)
    }

    pub(super) fn online(&self) -> Vec<Arc<str>> {
        self.ids(true)
    }

    /// Adds a peer that the URL lists.
    pub(super) fn handle_listed(&mut self, id: &str, at: Address, now: Instant) -> Result<()> {
        self.admit(id, now)?.listed = Some(at);
        self.ask(id)
    }

    /// Handles a peer's discovery datagram.
    pub(super) fn handle_beacon(&mut self, id: &str, at: Address, now: Instant) -> Result<()> {
        let member = self.admit(id, now)?;
        if member.online {
            return Ok(());
        }
        member.seen = Some(at);
        self.ask(id)
    }

    /// Handles the first packet of a peer's connection.
    pub(super) fn handle_hello(&mut self, hello: &Packet, at: Address, now: Instant) -> Result<()> {
        let member = self.admit(&hello.sender, now)?;
        let version_changed = member.likely_version() != Some(hello.version);
        (member.seen, member.version, member.last_seen) = (Some(at), Some(hello.version), now);
        member.inbound += 1;
        if version_changed && member.online {
            self.deliver_info(&hello.sender);
        }
        Ok(())
    }

    /// Handles the local node's INFO.
    pub(super) fn handle_own_info(&mut self, info: Info) -> Result<()> {
        // A node that speaks two versions broadcasts each INFO twice.
        if self.own.info.as_ref().is_some_and(|old| old.seq >= info.seq) {
            return Ok(());
        }
        (self.own.info, self.own.online) = (Some(info), true);
        self.own.seq = self.own.seq.saturating_add(1);
        self.announce()
    }

    /// Handles the local node's HEARTBEAT.
    pub(super) fn handle_own_cpu(&mut self, cpu: f64) {
        if cpu != self.own.cpu || self.own.cpu_seq == 0 {
            (self.own.cpu, self.own.cpu_seq) = (cpu, self.own.cpu_seq.saturating_add(1));
        }
    }

    /// Handles the local node's DISCONNECT.
    pub(super) fn handle_own_disconnect(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.leaving, true) {
            return Ok(());
        }
        (self.own.online, self.own.seq) = (false, self.own.seq.saturating_add(1));
        self.announce()
    }

    /// Handles a peer whose connection has failed, or that has fallen silent.
    pub(super) fn handle_lost(&mut self, id: &str, now: Instant) -> Result<()> {
        let Some(member) = self.members.get_mut(id).filter(|member| member.online) else {
            return Ok(());
        };
        member.lost = true;
        let seq = member.seq.saturating_add(1);
        self.mark_offline(id, seq, now);
        self.ask(id)
    }

    /// Handles the end of a gossip period.
    pub(super) fn handle_period(&mut self, now: Instant) -> Result<()> {
        self.members.retain(|_, member| {
            member.asked = false;
            member.online || member.listed.is_some() || now - member.last_seen < OFFLINE_RETENTION
        });
        let (live, offline) = (self.ids(true), self.ids(false));
        let try_offline = fastrand::usize(..=live.len()) < offline.len();
        let chosen = fastrand::choice(offline).filter(|_| try_offline);
        if let (true, Some(id)) = (live.is_empty(), &chosen) {
            self.advance_seq_past_last_run(id, now)?;
        }
        let lost = self.members.iter().filter(|(id, member)| {
            member.lost && now - member.last_seen < OFFLINE_RETENTION && chosen.as_ref() != Some(id)
        });
        let lost = fastrand::choose_multiple(lost.map(|(id, _)| id.clone()), MAX_REDIALS);
        for id in fastrand::choice(live).into_iter().chain(chosen).chain(lost) {
            self.send_request(id)?;
        }
        Ok(())
    }

    /// Handles a GOSSIP_REQ, which lists what `sender` knows of every node.
    pub(super) fn handle_request(
        &mut self,
        sender: &str,
        got: &Gossip,
        now: Instant,
    ) -> Result<()> {
        let online: HashMap<String, (u32, Option<u32>, Option<f64>)> = parse(&got.online)?;
        let offline: HashMap<String, u32> = parse(&got.offline)?;
        let mut builder = GossipBuilder::default();
        for id in self.members.keys().chain([&self.id]).cloned().collect::<Vec<_>>() {
            let (seq, cpu_seq, cpu) = online.get(&*id).copied().unwrap_or_default();
            let (seq, cpu_seq) = (offline.get(&*id).copied().unwrap_or(seq), cpu_seq.unwrap_or(0));
            let said_offline = offline.contains_key(&*id);
            if id == self.id {
                self.refute(seq, said_offline);
            } else if said_offline {
                self.mark_offline(&id, seq, now);
            } else {
                self.update_cpu(&id, cpu_seq, cpu.unwrap_or(0.0));
            }
            let member = self.members.get(&id).unwrap_or(&self.own);
            if seq < member.seq {
                builder.add(&id, member)?;
            } else if member.online && cpu_seq < member.cpu_seq {
                let row = Payload::new(&(member.cpu_seq, member.cpu))?;
                builder.online.insert(id, row);
            }
        }
        for response in builder.into_packets(self.response_bytes)? {
            let response = Body::GossipResponse(response);
            self.effects.push(Effect::Send(sender.into(), response));
        }
        let behind = |(id, (seq, ..)): (&String, &(u32, _, _))| match self.members.get(&**id) {
            Some(member) => member.seq < *seq || (!member.online && id == sender),
            None => **id != *self.id,
        };
        if online.iter().any(behind) { self.ask(sender) } else { Ok(()) }
    }

    /// Handles a GOSSIP_RES, which lists what a peer has newer information on. A bad row does not
    /// affect the others.
    pub(super) fn handle_response(&mut self, got: &Gossip, now: Instant) -> Result<()> {
        let online: HashMap<String, Vec<Payload>> = parse(&got.online)?;
        let offline: HashMap<String, u32> = parse(&got.offline)?;
        let mut outcome = Ok(());
        for (id, row) in online {
            outcome = outcome.and(self.apply_row(&id, &row, now));
        }
        for (id, seq) in offline {
            if *id == *self.id && self.refute(seq, true) {
                outcome = outcome.and(self.announce());
            } else if self.members.get(&*id).is_some_and(|known| known.seq < seq) {
                self.mark_offline(&id, seq, now);
            }
        }
        outcome
    }

    /// The response that carries this node's own state, if it has any yet.
    pub(super) fn own_state(&self) -> Result<Option<Body>> {
        let mut builder = GossipBuilder::default();
        builder.add(&self.id, &self.own)?;
        Ok(builder.into_packets(usize::MAX)?.pop().map(Body::GossipResponse))
    }

    fn apply_row(&mut self, id: &str, row: &[Payload], now: Instant) -> Result<()> {
        let (info, load) = row.split_at(row.len() % 2);
        if let [info] = info {
            self.apply_info(id, Info::from_payload(info)?, now)?;
        }
        if let [cpu_seq, cpu] = load {
            let (cpu_seq, cpu): (Option<u32>, Option<f64>) = (parse(cpu_seq)?, parse(cpu)?);
            self.update_cpu(id, cpu_seq.unwrap_or(0), cpu.unwrap_or(0.0));
        }
        Ok(())
    }

    fn apply_info(&mut self, id: &str, info: Info, now: Instant) -> Result<()> {
        let seq = info.seq.max(1);
        if *id == *self.id {
            self.refute(seq, false);
            return Ok(());
        }
        let member = self.admit(id, now)?;
        if seq <= member.seq {
            return Ok(());
        }
        let old = member.info.take();
        if old.is_some_and(|old| old.instance_id != info.instance_id) {
            member.cpu_seq = 0;
            if member.inbound == 0 {
                (member.seen, member.version) = (None, None);
            }
        }
        let arrived = !std::mem::replace(&mut member.online, true);
        (member.seq, member.info, member.last_seen, member.lost) = (seq, Some(info), now, false);
        self.deliver_info(id);
        if arrived { self.ask(id) } else { Ok(()) }
    }

    /// After a quick restart on another port, Node.js takes this node's gossip for stale and
    /// answers to the old port. So while nobody answers, `seq` follows the clock until it exceeds
    /// that of the last run.
    fn advance_seq_past_last_run(&mut self, to: &Arc<str>, now: Instant) -> Result<()> {
        let (first_seq, began) = self.first;
        let clock = first_seq.saturating_add((now - began).as_secs() as u32);
        if self.own.online && self.own.seq < clock {
            self.own.seq = clock;
            let send = self.own_state()?.map(|state| Effect::Send(to.clone(), state));
            self.effects.extend(send);
        }
        Ok(())
    }

    /// Raises this node's `seq` above a peer's wrong information about it. Returns true if there
    /// was any.
    fn refute(&mut self, seq: u32, said_offline: bool) -> bool {
        let own = self.own.seq;
        let false_account = !self.leaving && (seq > own || (said_offline && seq == own));
        if false_account {
            self.own.seq = seq.saturating_add(1);
        }
        false_account && self.own.seq > seq
    }

    fn mark_offline(&mut self, id: &str, seq: u32, now: Instant) {
        let Some(member) = self.members.get_mut(id).filter(|known| known.seq <= seq) else {
            return;
        };
        member.seq = seq;
        if std::mem::replace(&mut member.online, false) {
            member.last_seen = now;
            self.deliver(id, Body::Disconnect);
        }
    }

    fn update_cpu(&mut self, id: &str, cpu_seq: u32, cpu: f64) {
        let member = self.members.get_mut(id);
        if let Some(member) = member.filter(|known| known.online && known.cpu_seq < cpu_seq) {
            (member.cpu_seq, member.cpu) = (cpu_seq, cpu);
            self.deliver(id, Body::Heartbeat(Heartbeat { cpu, seq: None }));
        }
    }

    fn admit(&mut self, id: &str, now: Instant) -> Result<&mut Member> {
        if *id == *self.id {
            return Err(Error::invalid("another node has this node's id"));
        }
        let max = self.max_members;
        if self.members.len() >= max && !self.members.contains_key(id) {
            let why = format_args!("{max} nodes are known already (known_nodes)");
            return Err(Error::new(ErrorKind::Overloaded, why));
        }
        let entry = self.members.entry(id.into());
        Ok(entry.or_insert_with(|| Member::new(now)))
    }

    fn announce(&mut self) -> Result<()> {
        if let Some(state) = self.own_state()? {
            let reachable = self.members.iter();
            let reachable = reachable.filter(|(_, member)| member.online || member.seq == 0);
            let sends = reachable.map(|(id, _)| Effect::Send(id.clone(), state.clone()));
            self.effects.extend(sends);
        }
        Ok(())
    }

    /// Sends an extra gossip request, at most once a period, so that two nodes that cannot agree do
    /// not keep each other busy.
    fn ask(&mut self, id: &str) -> Result<()> {
        let member = self.members.get_mut(id);
        if member.is_some_and(|member| !std::mem::replace(&mut member.asked, true)) {
            self.send_request(id.into())
        } else {
            Ok(())
        }
    }

    fn send_request(&mut self, to: Arc<str>) -> Result<()> {
        let mut builder = GossipBuilder::default();
        for (id, member) in self.members.iter().chain([(&self.id, &self.own)]) {
            if member.online {
                let row = Payload::new(&(member.seq, member.cpu_seq, member.cpu))?;
                builder.online.insert(id.clone(), row);
            } else {
                builder.add(id, member)?;
            }
        }
        let request = Body::GossipRequest(builder.into_packet()?);
        self.effects.push(Effect::Send(to, request));
        Ok(())
    }

    fn deliver_info(&mut self, id: &str) {
        if let Some(info) = self.members.get(id).and_then(Member::current_info) {
            self.deliver(id, Body::Info(info));
        }
    }

    fn deliver(&mut self, id: &str, body: Body) {
        let version = self.members.get(id).and_then(Member::likely_version);
        let packet = Packet::new(version.unwrap_or(self.version), id, body);
        self.effects.push(Effect::Deliver(packet));
    }

    fn ids(&self, online: bool) -> Vec<Arc<str>> {
        let members = self.members.iter();
        let wanted = members.filter(|(_, member)| member.online == online);
        wanted.map(|(id, _)| id.clone()).collect()
    }
}

fn parse<'a, T: Deserialize<'a>>(payload: &'a Payload) -> Result<T> {
    payload.parse().map_err(Error::malformed)
}

#[cfg(test)]
mod tests;
