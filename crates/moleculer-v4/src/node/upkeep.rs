//! What a node does by the clock, and when its link comes and goes.

use std::{sync::Arc, time::Duration};

use mesh_core::{Error, ErrorKind, transport::Link};
use serde_json::json;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::{Core, host::CpuMeter};
use crate::wire::{Body, Heartbeat, Kind};

/// How often the latency strategy pings every node.
const PING_PERIOD: Duration = Duration::from_secs(10);

pub(super) async fn run(core: Arc<Core>, link: watch::Receiver<Link>) {
    tokio::join!(beat(&core), sweep(&core), follow(&core, link));
}

/// Sleeps between beats instead of keeping a schedule, so that none pile up behind a stalled link.
async fn beat(core: &Core) {
    let interval = core.config.heartbeat_interval;
    let period = interval - (interval / 20).mul_f64(fastrand::f64());
    let mut meter = CpuMeter::new();
    loop {
        sleep(period).await;
        let cpu = meter.percent();
        (core.registry.write()).heartbeat(&core.id, Some(cpu), None, Instant::now());
        let heartbeat = Body::Heartbeat(Heartbeat { cpu, seq: None });
        if let Err(error) = core.broadcast(Kind::Heartbeat, heartbeat).await {
            tracing::debug!(%error, "could not send a heartbeat");
        }
    }
}

async fn sweep(core: &Arc<Core>) {
    let timeout = core.config.heartbeat_timeout;
    let period = (timeout / 4).clamp(Duration::from_millis(10), Duration::from_secs(1));
    let mut next_ping = Instant::now();
    loop {
        sleep(period).await;
        let now = Instant::now();
        core.registry.write().sweep(now);
        core.streams.lock().sweep(core.config.stream_timeout, now);
        if core.link().check().is_err() {
            continue;
        }
        if now >= next_ping && core.registry.read().catalog.wants_latency() {
            core.ping_all();
            next_ping = now + PING_PERIOD;
        }
        let silent = || core.registry.read().silent(timeout, now);
        if !core.transporter.tracks_liveness() && !silent().is_empty() {
            // It may be this process that stood still, with their heartbeats waiting unread.
            core.catch_up().await;
            core.lanes.control.catch_up().await;
            for node in silent().iter().filter(|_| core.link().check().is_ok()) {
                tracing::warn!(node = %mesh_core::text::printable(node), "no heartbeat; giving it up");
                core.lose(node, true);
            }
        }
    }
}

async fn follow(core: &Arc<Core>, mut link: watch::Receiver<Link>) {
    let mut before = Link::Up(0);
    loop {
        let now = *link.borrow_and_update();
        if now == Link::Closed {
            return;
        }
        if now != before {
            core.registry.write().pardon(Instant::now());
            if before != Link::Down {
                went_down(core).await;
            }
            if now != Link::Down {
                came_back(core).await;
            }
        }
        before = now;
        if link.changed().await.is_err() {
            return;
        }
    }
}

async fn went_down(core: &Arc<Core>) {
    core.lanes.traffic.catch_up().await;
    let why = "the connection to the broker was lost while waiting";
    let error = Error::new(ErrorKind::Disconnected, why).with_may_have_run(true);
    // A queue keeps what is sent meanwhile, and a stream notices for itself what it has missed.
    if !core.transporter.has_queues() {
        core.pending.fail_where(|_, _| Some(error.clone()));
        core.streams.lock().fail(|_| true, &error);
    }
    core.raise("$transporter.disconnected", || json!({"graceFul": false}));
}

async fn came_back(core: &Arc<Core>) {
    let announced = core.broadcast_info().await;
    if let Err(error) = announced.and(core.broadcast(Kind::Discover, Body::Discover).await) {
        tracing::debug!(%error, "could not rejoin the cluster");
    }
    core.raise("$transporter.connected", || json!({"wasReconnect": true}));
}
