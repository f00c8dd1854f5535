//! Starting and stopping the node and its services.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::{join_all, try_join_all};
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Result,
    kit::{Monitor, catch_panic},
    text,
};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout, timeout_at};

use super::{
    Core, Node,
    builder::Config,
    core::{BROKER_PATIENCE, Phase},
    intake::Share,
    internal,
    local::{Local, Running},
};
use crate::{
    Context, Payload, Service,
    context::Head,
    service::Hook,
    transporter::{self, Settings},
    wire::{Body, Kind, Text},
};

/// How long a withdrawn service goes on serving after its known callers have heard.
const LINGER: Duration = Duration::from_millis(100);

/// How long a withdrawal waits for a caller that does not answer a ping.
const DEAF_CALLER: Duration = Duration::from_secs(2);

pub(super) async fn start(broker: Broker, config: Config, services: Vec<Service>) -> Result<Node> {
    let settings = settings(&config);
    let connected = transporter::connect(broker, &settings).await?;
    let node = Core::spawn(config, connected, settings.monitor)?;
    if let Err(error) = node.core.join(services).await {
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
        monitor: Arc::new(Monitor::new("moleculer")),
    }
}

impl Core {
    /// Services are announced one by one, so that those of two nodes can wait for each other.
    pub(super) async fn join(self: &Arc<Self>, services: Vec<Service>) -> Result<()> {
        let at_once = |s: &Service| s.dependencies.is_empty() && s.started.is_none();
        let (mut ready, slow): (Vec<_>, Vec<_>) = services.into_iter().partition(at_once);
        ready.insert(0, internal::service());
        self.install(&ready, false).await?;
        self.raise("$transporter.connected", || json!({"wasReconnect": false}));
        unless_down(self.broadcast(Kind::Discover, Body::Discover).await)?;
        try_join_all(slow.into_iter().map(|service| self.add_service(service))).await?;
        self.raise("$broker.started", || Value::Null);
        Ok(())
    }

    pub(super) async fn add_service(self: &Arc<Self>, service: Service) -> Result<()> {
        service.check()?;
        self.check_before(Phase::Withdrawn)?;
        let running = Running::new(&service, &self.config);
        Local::check(&self.local.read().services, &running)?;
        let prepare = async {
            let needed: Vec<_> = service.dependencies.iter().map(String::as_str).collect();
            (self.wait_for_services(&needed, self.config.dependency_timeout)).await?;
            self.run_hook(&running.name, service.started.as_ref()).await
        };
        let failed = |e: Error| e.context(format_args!("service {:?} cannot start", running.name));
        prepare.await.map_err(failed)?;
        let installed = self.install(&[service], false).await;
        if installed.is_err() {
            self.run_stopped(&running).await;
        }
        installed
    }

    /// Makes services callable and announces them. With `replace`, they oust their namesakes.
    pub(crate) async fn install(self: &Arc<Self>, new: &[Service], replace: bool) -> Result<()> {
        let _announcing = self.announcing.lock().await;
        self.check_before(Phase::Withdrawn)?;
        let before = self.local.read().services.clone();
        let mut services = before.clone();
        for service in new {
            service.check()?;
            let running = Running::new(service, &self.config);
            services.retain(|old| !(replace && old.name == running.name));
            Local::check(&services, &running)?;
            services.push(running);
        }
        self.change_local(|local| local.services = services);
        let outcome = self.announce().await;
        if outcome.is_err() {
            self.change_local(|local| local.services = before);
            self.announce().await?;
        }
        outcome
    }

    pub(super) async fn remove_service(self: &Arc<Self>, name: &str) -> Result<()> {
        let announcing = self.announcing.lock().await;
        self.check_before(Phase::Withdrawn)?;
        let services = self.local.read().services.clone();
        let Some(service) = services.iter().find(|service| service.name == name) else {
            let hint = text::suggest(name, services.iter().map(|service| &service.name));
            let why = format_args!("this node has no service {name:?}{hint}");
            return Err(Error::new(ErrorKind::NotFound, why));
        };
        let other = |other: &Arc<Running>| !Arc::ptr_eq(other, service);
        self.change_local(|local| {
            local.services.retain(other);
            local.leaving.push(service.clone());
        });
        let announced = self.announce().await;
        drop(announcing);
        self.linger().await;
        self.change_local(|local| local.leaving.retain(other));
        let grace = Deadline::after(self.config.limits.shutdown_grace);
        while service.is_busy() && !grace.remaining().is_zero() {
            sleep(LINGER / 10).await;
        }
        self.run_stopped(service).await;
        announced
    }

    pub(super) async fn wait_for_services(&self, names: &[&str], time: Duration) -> Result<()> {
        let missing = || -> Vec<_> {
            let catalog = &self.registry.read().catalog;
            names.iter().filter(|n| !catalog.has_service(n)).collect()
        };
        let outcome = || match missing().is_empty() {
            true => Some(Ok(())),
            false => self.check_open().err().map(Err),
        };
        let waited = timeout_at(Deadline::after(time).instant(), self.until(outcome)).await;
        waited.unwrap_or_else(|_| {
            let mut why = format!("the services {:?} did not appear in {time:?}", missing());
            if self.registry.read().others().next().is_none() {
                why = format!("{why}; {}", self.config.why_alone());
            }
            Err(Error::new(ErrorKind::Timeout, why).with_may_have_run(false))
        })
    }

    pub(super) async fn stop(self: &Arc<Self>) {
        let withdraw = async {
            let _announcing = self.announcing.lock().await;
            self.announce().await
        };
        self.enter(Phase::Withdrawn);
        best_effort("withdraw the services", withdraw).await;
        self.linger().await;
        self.enter(Phase::Refusing);

        let grace = Deadline::after(self.config.limits.shutdown_grace);
        let queued = || self.jobs.capacity() < self.jobs.max_capacity();
        while (queued() || self.workers.running() > 0) && !grace.remaining().is_zero() {
            sleep(LINGER / 10).await;
        }
        let services = self.local.read().services.clone();
        self.raise("$broker.stopped", || Value::Null);
        for service in services.iter().rev() {
            self.run_stopped(service).await;
        }
        while queued() && !grace.remaining().is_zero() {
            sleep(LINGER / 10).await;
        }
        self.workers.drain(grace.remaining()).await;
        self.pending.close();
        self.errands.drain(grace.remaining().min(LINGER * 10)).await;

        let farewell = async {
            self.lanes.traffic.catch_up().await;
            self.flush().await?;
            self.broadcast(Kind::Disconnect, Body::Disconnect).await?;
            self.transporter.flush().await
        };
        best_effort("say goodbye", farewell).await;
        self.abandon();
        let _ = timeout(BROKER_PATIENCE, self.transporter.close()).await;
    }

    /// Ends all work at once, and lets go of the handlers, which may hold the node.
    pub(super) fn abandon(&self) {
        self.enter(Phase::Closed);
        self.workers.cancel();
        self.errands.cancel();
        self.pending.close();
        self.pings.close();
        let closed = Error::new(ErrorKind::Closed, "this end shut down during the stream");
        self.streams.lock().fail(|_| true, &closed);
        let _shares = std::mem::take(&mut *self.shares.lock());
        let _services = std::mem::take(&mut *self.local.write());
        self.changed.notify_waiters();
    }

    fn change_local(&self, change: impl FnOnce(&mut Local)) {
        let mut local = self.local.write();
        change(&mut local);
        local.index();
    }

    /// Makes the list of services known. If the link is down, that happens when it returns.
    async fn announce(self: &Arc<Self>) -> Result<()> {
        if self.balanced {
            self.update_shares().await?;
        }
        self.revise_info()?;
        self.raise("$services.changed", || json!({"localService": true}));
        unless_down(self.broadcast_info().await)?;
        unless_down(self.transporter.flush().await)
    }

    async fn update_shares(self: &Arc<Self>) -> Result<()> {
        let wanted: HashSet<_> = match self.has_reached(Phase::Withdrawn) {
            true => HashSet::new(),
            false => self.local.read().shared().into_iter().collect(),
        };
        let unwanted: Vec<_> = {
            let mut shares = self.shares.lock();
            let unwanted = shares.extract_if(|what, _| !wanted.contains(what));
            unwanted.map(|(_, share)| share.stop()).collect()
        };
        join_all(unwanted).await;
        for what in wanted {
            if !self.shares.lock().contains_key(&what) {
                let share = Share::spawn(self.clone(), self.transporter.share(&what).await?);
                self.shares.lock().insert(what, share);
            }
        }
        Ok(())
    }

    /// After a withdrawal, waits for the calls and events that were sent in ignorance of it. A
    /// node that answers a ping has seen the INFO before it.
    async fn linger(&self) {
        let peers: Vec<_> = {
            let registry = self.registry.read();
            registry.others().map(|known| known.peer.clone()).collect()
        };
        if peers.is_empty() || self.link().check().is_err() {
            return self.lanes.traffic.catch_up().await;
        }
        let callers = peers.iter().filter(|peer| peer.sends_to_us.load(Relaxed));
        join_all(callers.map(|peer| async {
            tokio::select! {
                _ = self.ping(&peer.id, DEAF_CALLER) => {}
                () = self.until(|| peer.is_gone().then_some(())) => {}
            }
        }))
        .await;
        sleep(LINGER).await;
        self.lanes.traffic.catch_up().await;
    }

    async fn run_stopped(self: &Arc<Self>, service: &Running) {
        let grace = Deadline::after(self.config.limits.shutdown_grace.max(BROKER_PATIENCE));
        let hook = self.run_hook(&service.name, service.stopped.as_ref());
        if let Err(error) = grace.run("its stopped hook", hook).await {
            tracing::warn!(service = %service.name, %error, "a service did not stop cleanly");
        }
    }

    async fn run_hook(self: &Arc<Self>, service: &Text, hook: Option<&Hook>) -> Result<()> {
        let Some(hook) = hook else { return Ok(()) };
        let head =
            Head { sender: self.id.clone(), service: Some(service.clone()), ..Head::default() };
        let ctx = Context::new(self, head, Payload::UNDEFINED, Payload::UNDEFINED);
        catch_panic(async { hook(ctx).await }).await
    }
}

fn unless_down(sent: Result<()>) -> Result<()> {
    match sent {
        Err(error) if error.kind() == ErrorKind::Disconnected => Ok(()),
        sent => sent,
    }
}

/// A step of shutting down that must not be held up by a broker that is down or frozen.
async fn best_effort(what: &str, step: impl Future<Output = Result<()>>) {
    let deadline = Deadline::after(BROKER_PATIENCE);
    if let Err(error) = deadline.run("the broker", step).await {
        tracing::debug!(%error, "could not {what}");
    }
}
