//! Starting and stopping the node.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use mesh_core::{
    Broker, Result,
    kit::{Monitor, Phase},
};
use serde_json::{Value, json};

use super::{Core, Node, discovery::unless_down};
use crate::{
    Service,
    builder::Config,
    channels::ChannelHub,
    service::{events, internal, lifecycle as services},
    transmit::Pipeline,
    transporter::{self, Settings},
    wire::{Body, Kind},
};

/// How long uploads may take to end once their calls have.
const UPLOAD_GRACE: Duration = Duration::from_secs(1);

/// How long a node on an in-memory broker waits for another that does not answer.
const LOCAL_PEER_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) async fn start(
    broker: Broker,
    mut config: Config,
    services: Vec<Service>,
) -> Result<Node> {
    let settings = settings(&config);
    let in_memory = broker.to_string().strip_prefix("mem://").map(str::to_owned);
    let connected = transporter::connect(broker, &settings).await?;
    if let Some(name) = in_memory.filter(|_| config.discovery_time.is_none()) {
        let everyone = connected.topics.to_all(Kind::Discover)?.subject;
        config.local_peers = mesh_core::mem::subscribers(&name, everyone.as_str()).checked_sub(1);
        config.discovery_time = config.local_peers.map(|_| Duration::ZERO);
    }
    let channels = ChannelHub::connect(&config).await?;
    let node = Core::spawn(config, connected, settings, channels)?;
    if let Err(error) = join(&node.core, services).await {
        node.shutdown().await;
        return Err(error);
    }
    Ok(node)
}

pub(super) fn settings(config: &Config) -> Settings {
    Settings {
        node: config.id.as_str().into(),
        namespace: config.namespace.clone(),
        serializer: config.serializer,
        version: config.protocol.versions()[0],
        limits: config.limits.clone(),
        transmit_pipeline: Arc::new(Pipeline::new(
            &config.transmit,
            config.serializer,
            &config.limits,
        )),
        discoverer: config.discoverer.clone(),
        heartbeat: (config.heartbeat_interval, config.heartbeat_timeout),
        monitor: Arc::new(Monitor::new("moleculer")),
    }
}

/// Starts the services and announces them one by one, so that those of two nodes can wait for each
/// other.
pub(super) async fn join(core: &Arc<Core>, all: Vec<Service>) -> Result<()> {
    let at_once =
        |s: &Service| s.dependencies.is_empty() && s.started.is_none() && s.channels.is_empty();
    let (mut ready, slow): (Vec<_>, Vec<_>) = all.into_iter().partition(at_once);
    ready.insert(0, internal::service());
    services::install(core, &ready, false).await?;
    events::emit_local(core, "$transporter.connected", || json!({"wasReconnect": false}));
    unless_down(core.transit.broadcast(Kind::Discover, Body::Discover).await)?;
    if let Some(peers) = core.config.local_peers {
        let all_known = || (core.registry.read().others().count() >= peers).then_some(());
        let _ = tokio::time::timeout(LOCAL_PEER_TIMEOUT, core.discovery.until(all_known)).await;
    }
    try_join_all(slow.into_iter().map(|service| services::add(core, service))).await?;
    core.channels.open();
    events::emit_local(core, "$broker.started", || Value::Null);
    Ok(())
}

/// Runs the steps of a shutdown.
pub(super) async fn stop(core: Arc<Core>) {
    let (lifecycle, transit) = (&core.lifecycle, &core.transit);
    let finish_calls = async {
        lifecycle.best_effort("withdraw the services", services::withdraw_all(&core)).await;
        services::linger(&core).await;

        // A late call is refused, so that its caller asks another node. A late event is still handled.
        lifecycle.enter(Phase::Draining);
        let grace = lifecycle.new_grace_deadline();
        lifecycle.scheduler().idle(grace).await;
        grace
    };
    let ((), grace) = tokio::join!(core.channels.stop(None), finish_calls);
    events::emit_local(&core, "$broker.stopped", || Value::Null);
    services::stop_all(&core).await;
    lifecycle.scheduler().drain(grace).await;
    let close_layers = async {
        core.config.layers.close(&Node::without_drop_guard(&core)).await;
        Ok(())
    };
    lifecycle.best_effort("export the last spans", close_layers).await;
    core.calls.close();
    core.streams.finish_uploads(grace.remaining().min(UPLOAD_GRACE)).await;

    let disconnect = async {
        core.receivers().data_consumer.catch_up().await;
        transit.flush().await?;
        transit.broadcast(Kind::Disconnect, Body::Disconnect).await?;
        transit.transporter.flush().await
    };
    lifecycle.best_effort("say goodbye", disconnect).await;
    lifecycle.enter(Phase::Closed);
    core.close();
    let close = async {
        tokio::join!(transit.transporter.close(), core.channels.close());
        Ok(())
    };
    lifecycle.best_effort("close the connection", close).await;
}
