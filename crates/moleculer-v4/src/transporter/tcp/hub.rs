//! What the transporter's tasks share: the table of nodes, the outboxes and the inbox.

use std::{
    collections::HashMap,
    fmt::Display,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use mesh_core::{
    Error, ErrorKind, Limits, Result,
    kit::{Monitor, Workers},
    transport::check_payload,
};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::{Instant, sleep},
};

use super::{
    RawPacket, Settings,
    gossip::{Cluster, Effect},
    inbound::{Deliveries, Delivery, INBOX_BYTES},
    options::{Address, Options},
    outbound::{self, Driver, Outbox},
};
use crate::{
    transmit::Pipeline,
    wire::{Body, Codec, Hello, Packet, Ping, Text, Version},
};

/// The id of the pings with which a quiet peer is tested. Their answers stay in the transporter.
pub(super) const PROBE_ID: Text = Text::from_static("tcp-keepalive");
/// How many connections stay open without traffic, as in Node.js.
const IDLE_CONNECTIONS: usize = 32;
/// How long a lost peer's last packets are waited for.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// Unix seconds at the start of 2026.
const SEQ_EPOCH: u64 = 1_767_225_600;

#[derive(Debug)]
pub(super) struct Hub {
    pub id: Arc<str>,
    version: Version,
    pub address: SocketAddr,
    pub options: Options,
    pub codec: Codec,
    pub transmit_pipeline: Arc<Pipeline>,
    pub limits: Limits,
    pub monitor: Arc<Monitor>,
    pub state: Mutex<State>,
    inbox: mpsc::UnboundedSender<Delivery>,
    pub inbox_room: Arc<Semaphore>,
    pub unfinished_room: Semaphore,
    pub readers: Workers,
    pub writers: Workers,
}

#[derive(Debug)]
pub(super) struct State {
    pub cluster: Cluster,
    pub outboxes: HashMap<Arc<str>, Arc<Outbox>>,
    closed: bool,
}

impl Hub {
    pub(super) fn new(
        options: Options,
        address: SocketAddr,
        settings: &Settings,
    ) -> (Arc<Self>, Deliveries) {
        let (id, version, limits) = (&settings.node, settings.version, &settings.limits);
        // Peers keep the `seq` of a node's last run and ignore a lower one, so the clock sets it.
        let seconds = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let first_seq = (seconds.saturating_sub(SEQ_EPOCH) % (1 << 31)) as u32;
        let cluster = Cluster::new(id.clone(), version, first_seq, Instant::now());
        let state = State {
            cluster: cluster.bounded(limits.known_nodes, options.max_payload),
            outboxes: HashMap::new(),
            closed: false,
        };
        let (inbox, deliveries) = mpsc::unbounded_channel();
        // A peer's old connection may outlast the start of its next.
        let connections = limits.known_nodes.saturating_mul(2);
        let hub = Self {
            id: id.clone(),
            version,
            address,
            options,
            codec: Codec::new(settings.serializer, limits),
            transmit_pipeline: settings.transmit_pipeline.clone(),
            limits: limits.clone(),
            monitor: settings.monitor.clone(),
            state: Mutex::new(state),
            inbox,
            inbox_room: Arc::new(Semaphore::new(INBOX_BYTES as usize)),
            unfinished_room: Semaphore::new(limits.reassembly_bytes.min(Semaphore::MAX_PERMITS)),
            readers: Workers::new(connections),
            writers: Workers::new(connections),
        };
        (Arc::new(hub), Deliveries(deliveries))
    }

    /// How long a peer may leave probes unanswered; 30 seconds by default, like a heartbeat.
    pub(super) fn silence(&self) -> Duration {
        self.options.keepalive * 6
    }

    /// Changes the table and carries out the effects. The lock is held throughout, so the node
    /// receives changes in order. The last packet that is delivered holds the inbox permit `room`.
    pub(super) fn update(
        self: &Arc<Self>,
        mut room: Option<OwnedSemaphorePermit>,
        change: impl FnOnce(&mut Cluster, Instant) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.state.lock();
        let mut outcome = change(&mut state.cluster, Instant::now());
        let effects = std::mem::take(&mut state.cluster.effects);
        let last_told = effects.iter().rposition(|e| matches!(e, Effect::Deliver(_)));
        for (index, effect) in effects.into_iter().enumerate() {
            match effect {
                Effect::Send(to, body) => self.offer(&mut state, &to, body),
                Effect::Deliver(packet) => {
                    let room = room.take_if(|_| last_told == Some(index));
                    let frame = self.codec.encode(&packet);
                    let frame = frame.map(|bytes| RawPacket::new(packet.kind(), bytes));
                    outcome = outcome.and(frame.map(|frame| self.deliver(frame, room)));
                }
            }
        }
        outcome
    }

    pub(super) fn deliver(&self, frame: RawPacket, room: Option<OwnedSemaphorePermit>) {
        // The inbox refuses only once the node has stopped it.
        let _stopped = self.inbox.send(Some((frame, room)));
    }

    /// The outbox for a peer, which is dialled if it has none.
    pub(super) fn outbox(self: &Arc<Self>, state: &mut State, to: &str) -> Result<Arc<Outbox>> {
        if let Some(outbox) = state.outboxes.get(to) {
            return Ok(outbox.clone());
        }
        let member = state.cluster.member(to).filter(|_| !state.closed);
        let Some((address, member)) = member.and_then(|known| Some((known.address()?, known)))
        else {
            let why = format_args!("no address is known for the node {to:?}");
            return Err(Error::new(ErrorKind::Unavailable, why));
        };
        // Restart its timeout, unless that would keep a dead node in the table.
        if member.online {
            member.last_seen = Instant::now();
        }
        let (outbox, driver) = outbound::outbox();
        let hello = Body::GossipHello(Hello {
            host: self.address.ip().to_string().into(),
            port: self.address.port().into(),
        });
        // Node.js ignores the port in a hello from a node that it knows, until it gets newer
        // gossip.
        for body in [hello].into_iter().chain(state.cluster.own_state()?) {
            self.queue(self.version, &outbox, body)?;
        }
        let (id, outbox) = (Arc::<str>::from(to), Arc::new(outbox));
        let task = self.clone().driver(driver, id.clone(), address);
        self.writers.try_reserve()?.spawn(task);
        state.outboxes.insert(id, outbox.clone());
        Ok(outbox)
    }

    /// Gossips each period, for ever.
    pub(super) async fn gossip(self: Arc<Self>) {
        loop {
            sleep(self.options.gossip_period).await;
            if let Err(error) = self.update(None, Cluster::handle_period) {
                tracing::warn!(%error, "cannot gossip");
            }
        }
    }

    /// Probes quiet peers, drops those that stay silent and closes spare connections, for ever.
    pub(super) async fn keep_alive(self: Arc<Self>) {
        loop {
            sleep(self.options.keepalive).await;
            let mut state = self.state.lock();
            let mut spare = state.outboxes.len().saturating_sub(IDLE_CONNECTIONS);
            for (id, outbox) in state.outboxes.clone() {
                let member = state.cluster.member(&id);
                let version = member.as_ref().and_then(|member| member.likely_version());
                let quiet = member.map_or(Duration::MAX, |member| member.last_seen.elapsed());
                if quiet > self.silence() {
                    outbox.abort();
                } else if !outbox.take_used() && spare > 0 {
                    state.outboxes.remove(&id);
                    spare -= 1;
                } else if quiet > self.options.keepalive {
                    let (time, id) = (0, Some(PROBE_ID));
                    let (version, ping) = (version.unwrap_or(self.version), Ping { time, id });
                    let _lost_already = self.queue(version, &outbox, Body::Ping(ping));
                }
            }
        }
    }

    /// Refuses new connections, and lets the open ones end once their queues are written.
    pub(super) fn close_outboxes(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.outboxes.clear();
    }

    /// Ends every connection and the inbox.
    pub(super) fn abort(&self) {
        self.close_outboxes();
        self.readers.cancel();
        self.writers.cancel();
        let _stopped = self.inbox.send(None);
    }

    pub(super) fn count_refused(&self, source: impl Display, error: &Error) {
        match error.kind() {
            ErrorKind::Malformed | ErrorKind::Unsupported => {
                self.monitor.bad_message(source, error)
            }
            _ => self.monitor.refused(source, error),
        }
    }

    fn offer(self: &Arc<Self>, state: &mut State, to: &str, body: Body) {
        let outbox = self.outbox(state, to);
        match outbox.and_then(|outbox| self.queue(self.version, &outbox, body)) {
            Err(error) if error.kind() == ErrorKind::TooLarge => self.monitor.refused(to, error),
            Err(error) => tracing::debug!(%error, "gossip was not sent"),
            Ok(()) => {}
        }
    }

    fn queue(&self, version: Version, outbox: &Outbox, body: Body) -> Result<()> {
        let packet = Packet::new(version, &*self.id, body);
        let bytes = self.transmit_pipeline.send(packet.kind(), self.codec.encode(&packet)?)?;
        check_payload(bytes.len(), self.options.max_payload)?;
        outbox.offer(packet.kind(), bytes)
    }

    async fn driver(self: Arc<Self>, driver: Driver, id: Arc<str>, to: Address) {
        let shared = driver.shared.clone();
        let outcome = driver.run(&to, self.address.ip(), self.options.connect_timeout);
        let Err(error) = outcome.await else { return };
        tracing::debug!(node = ?id, host = ?to.host, to.port, %error, "a TCP connection failed");
        // Answers that the peer sent before it left come by its own connection, and may be unread.
        let given_up = Instant::now() + DRAIN_TIMEOUT;
        let is_sending = || self.state.lock().cluster.member(&id).is_some_and(|m| m.inbound > 0);
        while is_sending() && Instant::now() < given_up {
            sleep(DRAIN_TIMEOUT / 100).await;
        }
        let mut state = self.state.lock();
        let current = state.outboxes.get(&id);
        if current.is_some_and(|outbox| Arc::ptr_eq(&outbox.shared, &shared)) {
            state.outboxes.remove(&id);
            drop(state);
            if let Err(error) = self.update(None, |cluster, now| cluster.handle_lost(&id, now)) {
                tracing::warn!(%error, "cannot gossip");
            }
        }
    }
}
