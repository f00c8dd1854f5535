//! Telling other nodes of this one, and learning of them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    transport::{amqp::Receipt, check_payload},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    Core,
    builder::Config,
    core::{Phase, key_of},
    host::{self, unix_millis},
    new_id,
};
use crate::{
    error::Class,
    registry::{About, Endpoint, News, Peer},
    transporter::Topics,
    wire::{Body, Client, Heartbeat, Info, Kind, Payload, Ping, Pong, Text, Version},
};

/// Where packets wait in queues, how long the last responses may trail a DISCONNECT.
const STRAGGLERS: Duration = Duration::from_secs(1);

/// What this node says of itself.
pub(super) struct Identity {
    pub(super) peer: Arc<Peer>,
    info: Info,
    seq: AtomicU32,
    /// The latest INFO in each version that the node speaks.
    latest: Mutex<Vec<(Version, Bytes)>>,
}

impl Identity {
    pub(super) fn new(config: &Config, topics: &Topics) -> Result<Self> {
        let [kind, version, lang_version] = host::CLIENT.map(Text::from_static);
        let lowest = config.protocol.versions()[0];
        Ok(Self {
            peer: Arc::new(Peer::new(&config.id, lowest, topics)?.into_local()),
            info: Info {
                ip_list: host::addresses().into_iter().map(Text::from).collect(),
                hostname: host::name().into(),
                client: Client { kind, version, lang_version },
                instance_id: new_id().1,
                metadata: Payload::new(&config.metadata)?,
                ..Info::default()
            },
            seq: AtomicU32::new(1),
            latest: Mutex::default(),
        })
    }
}

impl Core {
    /// Writes a new INFO from the services, and enters them in this node's own registry.
    pub(super) fn revise_info(&self) -> Result<()> {
        let entries = self.local.read().entries();
        let announced = match self.has_reached(Phase::Withdrawn) {
            true => &[],
            false => entries.as_slice(),
        };
        let info = Info {
            services: self.codec().payload(announced)?,
            seq: self.identity.seq.fetch_add(1, Relaxed) + 1,
            ..self.identity.info.clone()
        };
        let encode = |&version: &Version| {
            let packet = self.encode(version, Body::Info(info.clone()))?;
            check_payload(packet.len(), self.max_packet()).map(|()| (version, packet))
        };
        let packets: Result<_> = self.config.protocol.versions().iter().map(encode).collect();
        *self.identity.latest.lock() = packets.map_err(|e| e.context("cannot send INFO"))?;
        let (peer, now) = (self.identity.peer.clone(), Instant::now());
        (self.registry.write()).info(peer, about(&info), entries, now)?;
        self.changed.notify_waiters();
        Ok(())
    }

    pub(super) async fn broadcast_info(&self) -> Result<()> {
        let (topic, latest) = (self.topics.to_all(Kind::Info)?, &self.identity.latest);
        let packets = latest.lock().clone();
        for (_, packet) in packets {
            self.transporter.send(&topic, packet).await?;
        }
        Ok(())
    }

    /// Sends a packet to every node, once in each version.
    pub(super) async fn broadcast(&self, kind: Kind, body: Body) -> Result<()> {
        let topic = self.topics.to_all(kind)?;
        for &version in self.config.protocol.versions() {
            self.send(&topic, version, body.clone()).await?;
        }
        Ok(())
    }

    pub(super) fn on_discover(&self, version: Version, sender: &str) {
        let latest = self.identity.latest.lock();
        if let Some((_, packet)) = latest.iter().find(|(spoken, _)| *spoken == version) {
            let to = self.topics.to_node(Kind::Info, &sender.into());
            self.post(to, Ok(packet.clone()), Receipt::default());
        }
    }

    pub(super) fn on_info(self: &Arc<Self>, version: Version, sender: &Text, info: Info) {
        if *sender == self.id {
            return self.check_own_id(&info);
        }
        let services = info.services.parse::<Option<Vec<Value>>>();
        let peer = Peer::new(sender, version, &self.topics);
        let (peer, services) = match peer.and_then(|peer| Ok((peer, services?))) {
            Ok((peer, services)) => (Arc::new(peer), services.unwrap_or_default()),
            Err(error) => return self.monitor.bad_message(sender, error.context("INFO")),
        };
        let about = about(&info);
        let news = (self.registry.write()).info(peer, about, services, Instant::now());
        let (event, reconnected) = match news {
            Err(error) => return self.monitor.refused(sender, error),
            Ok(News::Nothing) => return,
            Ok(News::Updated) => ("$node.updated", None),
            Ok(News::Connected) => ("$node.connected", Some(false)),
            Ok(News::Reconnected) => ("$node.connected", Some(true)),
            Ok(News::Restarted) => {
                self.abandon_work_with(sender);
                ("$node.connected", Some(true))
            }
        };
        self.report(event, sender, reconnected.map(|yes| ("reconnected", yes)));
    }

    pub(super) fn on_heartbeat(&self, version: Version, sender: &str, heartbeat: &Heartbeat) {
        let seq = heartbeat.seq.filter(|seq| *seq > 0).map(i64::from);
        let (cpu, now) = (Some(heartbeat.cpu), Instant::now());
        if !self.registry.write().heartbeat(sender, cpu, seq, now) {
            self.post_to(Kind::Discover, sender, version, Body::Discover);
        }
    }

    pub(super) fn on_disconnect(self: &Arc<Self>, version: Version, sender: &str) {
        // A node withdraws its services first. If it has some, this may be the farewell of an
        // earlier instance that a new one's INFO overtook, and the new one will answer.
        if self.lose(sender, false) == Some(true) {
            self.post_to(Kind::Discover, sender, version, Body::Discover);
        }
    }

    /// Takes a node out of use, and tells whether it had services. `None` if it was not online.
    pub(super) fn lose(self: &Arc<Self>, node: &str, unexpected: bool) -> Option<bool> {
        let had_services = {
            let mut registry = self.registry.write();
            let record = registry.disconnect(node, Instant::now());
            record.map(|record| !record.offers.is_empty())
        };
        let queued = self.transporter.has_queues() && !unexpected && had_services.is_some();
        match queued.then(|| self.errands.try_reserve()) {
            Some(Ok(slot)) => {
                let (core, node) = (self.clone(), node.to_owned());
                slot.spawn(async move {
                    tokio::time::sleep(STRAGGLERS).await;
                    core.lanes.traffic.catch_up().await;
                    core.fail_calls_to(&node);
                    if core.registry.read().online(&node).is_none() {
                        core.fail_streams_from(&node);
                    }
                });
            }
            _ => self.abandon_work_with(node),
        }
        had_services?;
        self.report("$node.disconnected", node, Some(("unexpected", unexpected)));
        had_services
    }

    pub(super) fn on_ping(&self, version: Version, sender: &str, ping: Ping) {
        let pong = Pong { time: ping.time, arrived: unix_millis(), id: ping.id };
        self.post_to(Kind::Pong, sender, version, Body::Pong(pong));
    }

    pub(super) fn on_pong(self: &Arc<Self>, sender: &str, pong: &Pong) {
        let now = unix_millis() as f64;
        let elapsed = (now - pong.time as f64).max(0.0);
        if let Some(peer) = self.registry.read().online(sender) {
            peer.measured(elapsed);
        }
        if let Some(key) = pong.id.as_ref().and_then(key_of) {
            self.pings.complete(&key, Ok(()));
        }
        let time_diff = (now - pong.arrived as f64 - elapsed / 2.0).round() as i64;
        self.raise("$node.pong", || {
            json!({"nodeID": sender, "id": pong.id, "elapsedTime": elapsed as i64, "timeDiff": time_diff})
        });
    }

    pub(crate) async fn ping(&self, node: &str, timeout: Duration) -> Result<Duration> {
        let topic = self.topics.to_node(Kind::Ping, &node.into())?;
        let known = self.registry.read().online(node).map(|peer| peer.version());
        let versions = known.as_ref().map(std::slice::from_ref);
        let ((key, id), began) = (new_id(), Instant::now());
        let pong = self.pings.register(key, ())?;
        let exchange = async {
            for &version in versions.unwrap_or(self.config.protocol.versions()) {
                self.send(&topic, version, ping(id.clone())).await?;
            }
            pong.await
        };
        Deadline::after(timeout).run(node, exchange).await?;
        Ok(began.elapsed())
    }

    /// Pings every node, for the latency strategy.
    pub(super) fn ping_all(&self) {
        for record in self.registry.read().others() {
            let peer = &record.peer;
            self.post_to(Kind::Ping, &peer.id, peer.version(), ping(new_id().1));
        }
    }

    fn post_to(&self, kind: Kind, node: &str, version: Version, body: Body) {
        let to = self.topics.to_node(kind, &node.into());
        self.post(to, self.encode(version, body), Receipt::default());
    }

    fn check_own_id(self: &Arc<Self>, info: &Info) {
        if info.instance_id == self.identity.info.instance_id {
            return;
        }
        let why = "another node has this node's id, so that calls and replies will go astray";
        self.monitor.bad_message(&self.id, why);
        self.raise("$node.conflict", || {
            json!({"nodeID": self.id, "instanceID": info.instance_id, "hostname": info.hostname})
        });
    }

    fn report(self: &Arc<Self>, event: &'static str, node: &str, flag: Option<(&str, bool)>) {
        tracing::debug!(node = %mesh_core::text::printable(node), "{event}");
        self.changed.notify_waiters();
        self.raise(event, || {
            let registry = self.registry.read();
            let record = registry.record(node);
            let mut data = json!({"node": record.map(|r| r.describe(self.started))});
            if let Some((name, value)) = flag {
                data[name] = value.into();
            }
            data
        });
        self.raise("$services.changed", || json!({"localService": false}));
    }

    fn abandon_work_with(&self, node: &str) {
        self.fail_calls_to(node);
        self.fail_streams_from(node);
    }

    fn fail_calls_to(&self, node: &str) {
        self.pending.fail_where(|_, endpoint| {
            let gone = |at: &&Arc<Endpoint>| at.peer.is_gone() && *at.peer.id == *node;
            let error = Class::Rejected.error(&endpoint.as_ref().filter(gone)?.name, Some(node));
            Some(Error::from(error).with_may_have_run(true))
        });
    }

    fn fail_streams_from(&self, node: &str) {
        let why = format_args!("node {node:?} went away during the stream");
        let error = Error::new(ErrorKind::Unavailable, why);
        self.streams.lock().fail(|sender| sender == node, &error);
    }
}

fn ping(id: Text) -> Body {
    Body::Ping(Ping { time: unix_millis(), id: Some(id) })
}

fn about(info: &Info) -> About {
    let object = |payload: &Payload| match payload.is_nullish() {
        true => json!({}),
        false => payload.parse().unwrap_or_default(),
    };
    let client = &info.client;
    About {
        instance_id: info.instance_id.to_string(),
        seq: info.seq.into(),
        hostname: info.hostname.to_string(),
        ip_list: info.ip_list.iter().map(ToString::to_string).collect(),
        client: json!({"type": client.kind, "version": client.version, "langVersion": client.lang_version}),
        config: object(&info.config),
        metadata: object(&info.metadata),
    }
}
