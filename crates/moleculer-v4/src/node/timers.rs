//! A node's periodic tasks, and its reactions to losing and regaining the link.

use std::{sync::Arc, time::Duration};

use mesh_core::kit::{LinkChange, LinkChanges, link_lost};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{Core, Node, discovery, host::CpuMeter, ping, versions};
use crate::{
    service::events::emit_local,
    wire::{Body, Heartbeat, Kind},
};

/// How often the latency strategy pings every node.
const PING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) async fn run(core: Arc<Core>) {
    tokio::join!(
        send_heartbeats(&core),
        sweep(&core),
        follow_link(&core),
        versions::probe_if_alone(&core),
        export_spans(&core)
    );
}

async fn export_spans(core: &Arc<Core>) {
    if let Some(tracer) = &core.config.layers.tracer {
        tracer.export(&Node::without_drop_guard(core)).await;
    }
}

/// Sends heartbeats. It sleeps between them instead of keeping a schedule, so that none pile up
/// behind a stalled link.
async fn send_heartbeats(core: &Core) {
    let interval = core.config.heartbeat_interval;
    if interval.is_zero() {
        return;
    }
    let period = interval - (interval / 20).mul_f64(fastrand::f64());
    let mut meter = CpuMeter::new();
    loop {
        sleep(period).await;
        let cpu = meter.percent();
        (core.registry.write()).heartbeat(&core.id, Some(cpu), None, Instant::now());
        let heartbeat = Body::Heartbeat(Heartbeat { cpu, seq: None });
        if let Err(error) = core.transit.broadcast(Kind::Heartbeat, heartbeat).await {
            tracing::debug!(%error, "could not send a heartbeat");
        }
    }
}

async fn sweep(core: &Arc<Core>) {
    let timeout = core.config.heartbeat_timeout;
    // As in Node.js, a node that sends no heartbeats expects none.
    let checks_liveness = !(timeout.is_zero()
        || core.config.heartbeat_interval.is_zero()
        || core.transit.transporter.tracks_liveness());
    let period = if checks_liveness { timeout / 4 } else { Duration::MAX };
    let period = period.clamp(Duration::from_millis(10), Duration::from_secs(1));
    let mut next_ping = Instant::now();
    loop {
        sleep(period).await;
        let now = Instant::now();
        core.registry.write().sweep(now);
        versions::drop_unused(core);
        core.streams.sweep(core.config.stream_timeout, now);
        if core.transit.link().check().is_err() {
            continue;
        }
        if now >= next_ping && core.registry.read().catalog.wants_latency() {
            ping::ping_all(core);
            next_ping = now + PING_INTERVAL;
        }
        if !checks_liveness {
            continue;
        }
        let due_for_ping = core.registry.write().due_for_ping(timeout, now);
        due_for_ping.iter().for_each(|peer| ping::enqueue(core, peer));
        let timed_out = || core.registry.read().timed_out(timeout, now);
        if !timed_out().is_empty() {
            // This process may have been paused, with the other nodes' heartbeats waiting unread.
            core.sync_registry().await;
            core.receivers().control.catch_up().await;
            for node in timed_out().iter().filter(|_| core.transit.link().check().is_ok()) {
                tracing::warn!(node = %mesh_core::text::printable(node), "no sign of life; giving it up");
                discovery::mark_offline(core, node, true);
            }
        }
    }
}

async fn follow_link(core: &Arc<Core>) {
    let mut changes = LinkChanges::new(core.transit.transporter.link());
    while let Some(change) = changes.next().await {
        core.registry.write().reset_heartbeats(Instant::now());
        match change {
            LinkChange::Lost => on_link_down(core).await,
            LinkChange::Restored => on_link_up(core).await,
        }
    }
}

async fn on_link_down(core: &Arc<Core>) {
    core.receivers().data_consumer.catch_up().await;
    // A queue keeps the packets that are sent meanwhile, and a stream detects its own gaps.
    if !core.transit.transporter.has_queues() {
        core.calls.fail_on_lost_link(|| core.transit.link());
        core.streams.fail_all(&link_lost());
    }
    emit_local(core, "$transporter.disconnected", || json!({"graceFul": false}));
}

async fn on_link_up(core: &Arc<Core>) {
    if let Some(cache) = &core.config.layers.cache {
        cache.on_reconnect();
    }
    let announced = core.discovery.broadcast_info(&core.transit).await;
    if let Err(error) = announced.and(core.transit.broadcast(Kind::Discover, Body::Discover).await)
    {
        tracing::debug!(%error, "could not rejoin the cluster");
    }
    emit_local(core, "$transporter.connected", || json!({"wasReconnect": true}));
}
