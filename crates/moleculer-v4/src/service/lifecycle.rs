//! Starting, announcing, withdrawing and stopping services.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    kit::{Phase, catch_panic},
};
use serde_json::json;
use tokio::time::{sleep, timeout, timeout_at};

use super::{
    context::CallInfo,
    definition::Hook,
    events,
    table::{RunningService, Stage},
};
use crate::{
    Context, Payload, Service, channels,
    node::{self, Core, discovery, discovery::unless_down},
    wire::Text,
};

/// How long a withdrawn service goes on serving after its known callers have seen the withdrawal.
const LINGER: Duration = Duration::from_millis(100);

/// How long a withdrawal waits for a caller that does not answer a ping.
const CALLER_PING_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a withdrawal waits for a subscription that the broker balances to end.
const UNSUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(5);

/// The least time that a `stopped` hook gets, however short `shutdown_grace` is.
const MIN_HOOK_TIMEOUT: Duration = Duration::from_secs(5);

/// Waits for a service's dependencies and starts it. Once they are there, it starts even if the
/// future is dropped.
pub(crate) async fn add(core: &Arc<Core>, service: Service) -> Result<()> {
    service.check()?;
    core.lifecycle.ensure_not_reached(Phase::Stopping)?;
    let running = RunningService::new(&service, core)?;
    core.services.read().check(&running)?;
    let context = format!("service {:?} cannot start", running.name);
    let needed: Vec<_> = service.dependencies.iter().map(String::as_str).collect();
    let waited = wait_for(core, &needed, core.config.dependency_timeout).await;
    waited.map_err(|error| error.context(&context))?;
    let node = core.clone();
    let start = async move {
        let started = run_hook(&node, &running.name, service.started.as_ref()).await;
        started.map_err(|error| error.context(context))?;
        let installed = async {
            let subscriptions = channels::subscribe(&node, &service).await?;
            install(&node, &[service], false).await?;
            node.channels.start(&running.name, subscriptions);
            Ok(())
        };
        let installed = installed.await;
        if installed.is_err() {
            run_stopped(&node, &running).await;
        }
        installed
    };
    core.lifecycle.run_detached(start).await
}

/// Makes services callable and announces them. With `replace`, they replace running services of the
/// same names.
pub(crate) async fn install(core: &Arc<Core>, new: &[Service], replace: bool) -> Result<()> {
    let _announcing = core.services.announcing.lock().await;
    core.lifecycle.ensure_not_reached(Phase::Stopping)?;
    new.iter().try_for_each(Service::check)?;
    let new =
        new.iter().map(|service| RunningService::new(service, core)).collect::<Result<_>>()?;
    let before = core.services.write().install(new, replace)?;
    let outcome = announce(core).await;
    if outcome.is_err() {
        core.services.write().restore(before);
        announce(core).await?;
    }
    outcome
}

/// Removes a service. The removal happens once, and goes on if the future is dropped.
pub(crate) async fn remove(core: &Arc<Core>, name: &str) -> Result<()> {
    core.lifecycle.ensure_not_reached(Phase::Stopping)?;
    let service = core.services.read().find(name)?;
    let from_own_handler = service.is_current() || core.channels.is_current(name);
    let node = core.clone();
    let removed = core.lifecycle.run_detached(async move {
        service.removed.get_or_init(|| withdraw_and_stop(&node, &service)).await.clone()
    });
    if from_own_handler { Ok(()) } else { removed.await }
}

async fn withdraw_and_stop(core: &Arc<Core>, service: &Arc<RunningService>) -> Result<()> {
    let announcing = core.services.announcing.lock().await;
    core.services.write().advance(service, Stage::Withdrawn);
    let announced = announce(core).await;
    drop(announcing);
    tokio::join!(linger(core), core.channels.stop(Some(&service.name)));
    core.services.write().advance(service, Stage::Draining);
    let _ = timeout_at(core.lifecycle.new_grace_deadline().instant(), service.idle()).await;
    run_stopped(core, service).await;
    core.services.write().remove(service);
    announced
}

/// Tells the cluster that a node which is stopping has no services.
pub(crate) async fn withdraw_all(core: &Arc<Core>) -> Result<()> {
    let _announcing = core.services.announcing.lock().await;
    announce(core).await
}

/// Runs the `stopped` hooks, latest service first.
pub(crate) async fn stop_all(core: &Arc<Core>) {
    let services = core.services.write().stop();
    for service in services.iter().rev() {
        run_stopped(core, service).await;
    }
}

pub(crate) async fn wait_for(core: &Arc<Core>, names: &[&str], time: Duration) -> Result<()> {
    let missing = || -> Vec<_> {
        let catalog = &core.registry.read().catalog;
        names.iter().filter(|n| !catalog.has_service(n)).collect()
    };
    let outcome = || {
        let closed = || core.lifecycle.ensure_not_reached(Phase::Closed).err().map(Err);
        missing().is_empty().then_some(Ok(())).or_else(closed)
    };
    let appear = async {
        let discover_timeout = node::versions::discover_timeout(core);
        if let Ok(outcome) = timeout(discover_timeout, core.discovery.until(outcome)).await {
            return outcome;
        }
        node::versions::probe(core);
        core.discovery.until(outcome).await
    };
    let waited = timeout_at(Deadline::after(time).instant(), appear).await;
    waited.unwrap_or_else(|_| {
        let mut why = format!("the services {:?} did not appear in {time:?}", missing());
        if core.registry.read().others().next().is_none() {
            why = format!("{why}; {}", node::unknown_senders::no_peers_hint(core));
        }
        Err(Error::new(ErrorKind::Timeout, why).with_may_have_run(false))
    })
}

/// After a withdrawal, waits for the calls and events that were sent before their senders saw it. A
/// node that answers a ping has seen the INFO that preceded the ping.
pub(crate) async fn linger(core: &Core) {
    let peers: Vec<_> = core.registry.read().others().map(|known| known.peer.clone()).collect();
    if !peers.is_empty() && core.transit.link().check().is_ok() {
        let callers = peers.iter().filter(|peer| peer.sends_to_us.load(Relaxed));
        join_all(callers.map(|peer| async {
            tokio::select! {
                _ = node::ping(core, &peer.id, CALLER_PING_TIMEOUT) => {}
                () = core.discovery.until(|| peer.is_gone().then_some(())) => {}
            }
        }))
        .await;
        sleep(LINGER).await;
    }
    core.receivers().data_consumer.catch_up().await;
}

/// Makes the list of services known. If the link is down, that happens when it returns.
async fn announce(core: &Arc<Core>) -> Result<()> {
    if core.transit.balanced {
        update_balanced(core).await?;
    }
    discovery::revise_info(core)?;
    events::emit_local(core, "$services.changed", || json!({"localService": true}));
    unless_down(core.discovery.broadcast_info(&core.transit).await)?;
    unless_down(core.transit.transporter.flush().await)
}

/// Subscribes to what the broker is to balance, and to nothing else.
async fn update_balanced(core: &Arc<Core>) -> Result<()> {
    let mut wanted: HashSet<_> = core.services.read().balanced_topics().into_iter().collect();
    if core.lifecycle.has_reached(Phase::Stopping) {
        wanted.clear();
    }
    let subscriptions = &core.services.balanced;
    let unwanted: Vec<_> = (subscriptions.lock().extract_if(|topic, _| !wanted.contains(topic)))
        .map(|(_, consumer)| consumer.stop())
        .collect();
    let _ = timeout(UNSUBSCRIBE_TIMEOUT, join_all(unwanted)).await;
    for topic in wanted {
        if !subscriptions.lock().contains_key(&topic) {
            let inbox = core.transit.transporter.subscribe_balanced(&topic).await?;
            let consumer = node::consume_balanced(core, inbox)?;
            subscriptions.lock().insert(topic, consumer);
        }
    }
    Ok(())
}

/// Runs the `stopped` hook once, for a removal or a shutdown, whichever comes first.
async fn run_stopped(core: &Arc<Core>, service: &RunningService) {
    let run = async || {
        let deadline = Deadline::after(core.config.limits.shutdown_grace.max(MIN_HOOK_TIMEOUT));
        let hook = run_hook(core, &service.name, service.stopped_hook.as_ref());
        if let Err(error) = deadline.run("its stopped hook", hook).await {
            core.monitor.failed(&service.name, &error.context("it did not stop cleanly"));
        }
    };
    service.stopped.get_or_init(run).await;
}

async fn run_hook(core: &Arc<Core>, service: &Text, hook: Option<&Hook>) -> Result<()> {
    let Some(hook) = hook else { return Ok(()) };
    let info =
        CallInfo { sender: core.id.clone(), service: Some(service.clone()), ..CallInfo::default() };
    let ctx = Context::new(core, info, Payload::UNDEFINED, Payload::UNDEFINED);
    core.lifecycle.as_handler(catch_panic(async { hook(ctx).await })).await
}
