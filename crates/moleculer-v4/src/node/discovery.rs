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
    ErrorKind, Result,
    kit::Phase,
    transport::{amqp::AckHandle, check_payload},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{sync::Notify, time::Instant};

use super::{Core, Transit, host, new_id, versions};
use crate::{
    builder::Config,
    registry::{NodeDetails, Peer, RegistryChange},
    service::events::emit_local,
    transporter::Connected,
    wire::{Body, Client, Heartbeat, Info, Kind, Payload, Text, Version},
};

/// With a broker that queues packets, how long a node's last responses may arrive after its
/// DISCONNECT.
const LATE_RESPONSE_GRACE: Duration = Duration::from_secs(1);

/// The state of discovery: this node's INFO, and when the other nodes should all be known.
pub(crate) struct Discovery {
    pub(crate) started: Instant,
    /// The time by which the nodes that were already running should have answered.
    pub(crate) complete_at: Instant,
    own_peer: Arc<Peer>,
    info: Info,
    seq: AtomicU32,
    /// The latest INFO in each version that the node speaks.
    latest: Mutex<Vec<(Version, Bytes)>>,
    /// Woken whenever the registry changes.
    changed: Notify,
}

impl Discovery {
    pub(super) fn new(config: &Config, to: &Connected) -> Result<Self> {
        let [kind, version, lang_version] = host::CLIENT.map(Text::from_static);
        let lowest = config.protocol.versions()[0];
        let time = config.discovery_time.unwrap_or(to.transporter.discovery_time());
        let started = Instant::now();
        Ok(Self {
            started,
            complete_at: started + time.min(Duration::from_secs(3600)),
            own_peer: Arc::new(
                Peer::new(&config.id, lowest, &to.topics)?
                    .into_local()
                    .with_auto_versions(config.versions_in_use.clone()),
            ),
            info: Info {
                ip_list: host::addresses().into_iter().map(Text::from).collect(),
                hostname: host::name().into(),
                client: Client { kind, version, lang_version },
                instance_id: new_id().1,
                metadata: Payload::new(&config.metadata)?,
                config: Payload::new(
                    &config
                        .versions_in_use
                        .as_ref()
                        .map_or(json!({}), |_| versions::announced_config()),
                )?,
                ..Info::default()
            },
            seq: AtomicU32::new(1),
            latest: Mutex::default(),
            changed: Notify::new(),
        })
    }

    /// Calls `look` after each change of the registry, until it returns a value.
    pub(crate) async fn until<T>(&self, look: impl Fn() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look() {
                return found;
            }
            changed.await;
        }
    }

    pub(crate) async fn broadcast_info(&self, transit: &Transit) -> Result<()> {
        self.broadcast_info_in(transit, transit.versions()).await
    }

    pub(super) async fn broadcast_info_in(
        &self,
        transit: &Transit,
        versions: &[Version],
    ) -> Result<()> {
        let topic = transit.topics.to_all(Kind::Info)?;
        let packets = self.latest.lock().clone();
        for (_, packet) in packets.into_iter().filter(|(version, _)| versions.contains(version)) {
            transit.transporter.send(&topic, packet).await?;
        }
        Ok(())
    }

    /// Answers a DISCOVER.
    pub(super) fn answer(&self, transit: &Transit, version: Version, sender: &str) {
        let latest = self.latest.lock();
        if let Some((_, packet)) = latest.iter().find(|(spoken, _)| *spoken == version) {
            transit.enqueue_encoded(Kind::Info, sender, Ok(packet.clone()), AckHandle::default());
        }
    }

    pub(super) fn notify_changed(&self) {
        self.changed.notify_waiters();
    }
}

/// Writes a new INFO from the services, and enters them in this node's own registry.
pub(crate) fn revise_info(core: &Core) -> Result<()> {
    let (discovery, transit) = (&core.discovery, &core.transit);
    let services = core.services.read().descriptions();
    let stopping = core.lifecycle.has_reached(Phase::Stopping);
    let info = Info {
        services: core.codec().payload(if stopping { &[][..] } else { &services })?,
        seq: discovery.seq.fetch_add(1, Relaxed) + 1,
        ..discovery.info.clone()
    };
    let encode = |&version: &Version| {
        let packet = transit.encode(version, Body::Info(info.clone()))?;
        check_payload(packet.len(), transit.max_packet()).map(|()| (version, packet))
    };
    let packets: Result<_> = core.config.protocol.versions().iter().map(encode).collect();
    *discovery.latest.lock() = packets.map_err(|e| e.context("cannot send INFO"))?;
    let (peer, now) = (discovery.own_peer.clone(), Instant::now());
    core.registry.write().info(peer, details(&info), services, now)?;
    discovery.notify_changed();
    Ok(())
}

pub(super) fn on_info(core: &Arc<Core>, version: Version, sender: &Text, info: Info) {
    if *sender == core.id {
        return check_own_id(core, &info);
    }
    let services = info.services.parse::<Option<Vec<Value>>>();
    let peer = Peer::new(sender, version, &core.transit.topics);
    let peer = peer.map(|peer| peer.with_auto_versions(versions::shared_with(core, &info)));
    let (peer, services) = match peer.and_then(|peer| Ok((peer, services?))) {
        Ok((peer, services)) => (Arc::new(peer), services.unwrap_or_default()),
        Err(error) => return core.monitor.bad_message(sender, error.context("INFO")),
    };
    let details = details(&info);
    let change = core.registry.write().info(peer, details, services, Instant::now());
    versions::on_announced(core, sender);
    let (event, reconnected) = match change {
        Err(error) => return core.monitor.refused(sender, error),
        Ok(RegistryChange::Nothing) => return,
        Ok(RegistryChange::Updated) => ("$node.updated", None),
        Ok(RegistryChange::Connected) => ("$node.connected", Some(false)),
        Ok(RegistryChange::Reconnected) => ("$node.connected", Some(true)),
        Ok(RegistryChange::Restarted) => {
            fail_work_with(core, sender);
            ("$node.connected", Some(true))
        }
    };
    report(core, event, sender, reconnected.map(|yes| ("reconnected", yes)));
}

pub(super) fn on_heartbeat(core: &Core, version: Version, sender: &str, heartbeat: &Heartbeat) {
    let seq = heartbeat.seq.filter(|seq| *seq > 0).map(i64::from);
    let (cpu, now) = (Some(heartbeat.cpu), Instant::now());
    if !core.registry.write().heartbeat(sender, cpu, seq, now) {
        core.transit.enqueue(Kind::Discover, sender, version, Body::Discover);
    }
}

pub(super) fn on_disconnect(core: &Arc<Core>, version: Version, sender: &str) {
    // A node withdraws its services before it disconnects. If it still has some, this may be the
    // DISCONNECT of an earlier instance, overtaken by a new one's INFO. A new one will answer.
    if mark_offline(core, sender, false) == Some(true) {
        core.transit.enqueue(Kind::Discover, sender, version, Body::Discover);
    }
}

/// Marks a node as offline, and returns whether it had services, or `None` if it was not online.
pub(super) fn mark_offline(core: &Arc<Core>, node: &str, unexpected: bool) -> Option<bool> {
    let had_services = {
        let mut registry = core.registry.write();
        let record = registry.disconnect(node, Instant::now());
        record.map(|record| !record.offers.is_empty())
    };
    if core.transit.transporter.has_queues() && !unexpected && had_services.is_some() {
        core.lifecycle.spawn(fail_work_after_grace(core.clone(), node.to_owned()));
    } else {
        fail_work_with(core, node);
    }
    had_services?;
    report(core, "$node.disconnected", node, Some(("unexpected", unexpected)));
    had_services
}

/// Ignores a failure that is due to a lost link, for packets that are sent again when it returns.
pub(crate) fn unless_down(sent: Result<()>) -> Result<()> {
    match sent {
        Err(error) if error.kind() == ErrorKind::Disconnected => Ok(()),
        sent => sent,
    }
}

fn check_own_id(core: &Arc<Core>, info: &Info) {
    if info.instance_id == core.discovery.info.instance_id {
        return;
    }
    let why = "another node has this node's id, so that calls and replies will go astray";
    core.monitor.bad_message(&core.id, why);
    emit_local(
        core,
        "$node.conflict",
        || json!({"nodeID": core.id, "instanceID": info.instance_id, "hostname": info.hostname}),
    );
}

fn report(core: &Arc<Core>, event: &'static str, node: &str, flag: Option<(&str, bool)>) {
    tracing::debug!(node = %mesh_core::text::printable(node), "{event}");
    core.discovery.notify_changed();
    emit_local(core, event, || {
        let registry = core.registry.read();
        let record = registry.record(node);
        let mut data = json!({"node": record.map(|r| r.describe(core.discovery.started))});
        if let Some((name, value)) = flag {
            data[name] = value.into();
        }
        data
    });
    emit_local(core, "$services.changed", || json!({"localService": false}));
}

fn fail_work_with(core: &Core, node: &str) {
    core.calls.fail_calls_to(node);
    core.streams.fail_from(node);
}

async fn fail_work_after_grace(core: Arc<Core>, node: String) {
    tokio::time::sleep(LATE_RESPONSE_GRACE).await;
    core.receivers().data_consumer.catch_up().await;
    core.calls.fail_calls_to(&node);
    if core.registry.read().online(&node).is_none() {
        core.streams.fail_from(&node);
    }
}

fn details(info: &Info) -> NodeDetails {
    let object = |payload: &Payload| {
        if payload.is_nullish() { json!({}) } else { payload.parse().unwrap_or_default() }
    };
    let client = &info.client;
    NodeDetails {
        instance_id: info.instance_id.to_string(),
        seq: info.seq.into(),
        hostname: info.hostname.to_string(),
        ip_list: info.ip_list.iter().map(ToString::to_string).collect(),
        client: json!({"type": client.kind, "version": client.version, "langVersion": client.lang_version}),
        config: object(&info.config),
        metadata: object(&info.metadata),
    }
}
