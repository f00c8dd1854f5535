//! Hosting endpoints.
//!
//! Each queue has an intake, which only sorts, and a lane, which runs handlers in turn. `ping` and
//! `set_condition` bypass the lane, so a slow instrument delays neither.

mod args;
mod builder;
mod consumer;
mod context;
mod endpoint;
mod hosted;
mod intake;
mod lane;
mod lockout;
mod phase;

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

pub(crate) use builder::Plan;
pub use builder::ServiceBuilder;
pub use context::Context;
pub use endpoint::Endpoint;
pub(crate) use endpoint::is_built_in;
use futures_util::future::join_all;
use hosted::Hosted;
pub(crate) use hosted::unknown;
use intake::Intake;
pub(crate) use lane::Lane;
use mesh_core::{
    Deadline,
    kit::{Task, Workers},
};
use parking_lot::Mutex;
use phase::{Phase, Progress};
use tokio::{
    sync::{OnceCell, watch},
    time::{timeout, timeout_at},
};

use crate::{Broker, Client, ErrorKind, Result, Stats};

/// How many `set_condition` handlers may run at once, and how many other replies be on their way.
const OUT_OF_TURN: usize = 1024;
/// How long the last refusals may take to leave, after the grace period.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// A running service: an endpoint that hosts others. Cheap to clone; dropping the last handle
/// stops it abruptly.
///
/// It survives bad messages, failing handlers and broker restarts, and keeps its locks through
/// them. A request is acknowledged before it is handled, so none runs twice.
#[derive(Clone)]
pub struct Service(Arc<Inner>);

struct Inner {
    client: Client,
    owns_client: bool,
    scheduling: bool,
    running: Arc<AtomicUsize>,
    concurrent: Workers,
    conditions: Workers,
    errands: Workers,
    phase: watch::Sender<Phase>,
    tasks: Mutex<Tasks>,
    shut_down: OnceCell<()>,
}

#[derive(Default)]
struct Tasks {
    /// Heartbeats and schedules, which shutdown cancels.
    timers: Vec<Task>,
    /// Intakes, lanes and alert consumers, which end by themselves once stopping.
    draining: Vec<Task>,
}

impl Service {
    /// Describes a service on the mesh at `broker`. `own` is its name or, to give the service
    /// handlers of its own, an [`Endpoint`].
    pub fn builder(broker: impl Into<Broker>, own: impl Into<Endpoint>) -> ServiceBuilder {
        ServiceBuilder::new(Client::builder(broker), own.into())
    }

    /// A client on the service's connection and under its name. It stops with the service.
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// Whether the connection to the broker is up, so that requests can arrive.
    pub fn is_connected(&self) -> bool {
        self.0.client.is_connected()
    }

    /// What this service is doing and has turned away.
    pub fn stats(&self) -> Stats {
        let mut stats = self.0.client.stats();
        stats.running_handlers = self.0.running.load(Relaxed);
        stats
    }

    /// Stops taking requests, serves those it has taken, and closes the connection. After
    /// [`Limits::shutdown_grace`](crate::Limits) it cancels running handlers and refuses the rest.
    pub async fn shutdown(&self) {
        self.0.shut_down.get_or_init(|| self.0.wind_down()).await;
    }

    /// Adds a child with a queue of its own.
    pub(crate) async fn attach(&self, child: Endpoint) -> Result<()> {
        child.check()?;
        self.open(child, Vec::new(), false).await
    }

    fn new(client: Client, owns_client: bool, scheduling: bool) -> Self {
        Self(Arc::new(Inner {
            concurrent: Workers::new(client.bus().limits.running_handlers),
            client,
            owns_client,
            scheduling,
            running: Arc::default(),
            conditions: Workers::new(OUT_OF_TURN),
            errands: Workers::new(OUT_OF_TURN),
            phase: watch::Sender::new(Phase::Serving),
            tasks: Mutex::default(),
            shut_down: OnceCell::new(),
        }))
    }

    fn progress(&self) -> Progress {
        Progress(self.0.phase.subscribe())
    }

    /// Serves `owner` and `others` from one queue, which is named after `owner`.
    async fn open(&self, owner: Endpoint, others: Vec<Endpoint>, broadcast: bool) -> Result<()> {
        let (inner, queue) = (&*self.0, owner.name.clone());
        let bus = inner.client.bus();
        let host = |e: Endpoint| (e.name.clone(), Hosted::new(e, inner.running.clone()));
        let hosted: Vec<_> = std::iter::once(owner).chain(others).map(host).collect();
        let mut endpoints: HashMap<_, _> = hosted.iter().cloned().collect();
        if broadcast {
            endpoints.insert(bus.settings.broadcast_key.clone(), hosted[0].1.clone());
        }

        let bind = |name| bus.on_requests(format!("{name}.#"));
        let bindings = endpoints.keys().map(bind).collect();
        let opened = bus.open(&queue, bindings, true, bus.settings.message_wait);
        let reader = opened.await.map_err(|error| match error.kind() {
            ErrorKind::Denied => error.context(format_args!("is {queue:?} running already?")),
            _ => error,
        })?;

        let (lane, runner) = Lane::start(&bus.limits, inner.concurrent.clone(), self.progress());
        let mut tasks = inner.tasks.lock();
        for (_, hosted) in hosted.iter().filter(|_| inner.scheduling) {
            if let Some(instrument) = hosted.endpoint.instrument.clone() {
                let schedule = instrument.schedule(lane.clone(), inner.client.clone());
                tasks.timers.push(Task::spawn(schedule));
            }
        }
        let intake = Intake {
            client: inner.client.clone(),
            endpoints,
            lane,
            conditions: inner.conditions.clone(),
            errands: inner.errands.clone(),
        };
        let intake = Task::spawn(intake.run(reader, self.progress()));
        tasks.draining.extend([intake, runner]);
        Ok(())
    }
}

impl Inner {
    async fn wind_down(&self) {
        let grace = Deadline::after(self.client.bus().limits.shutdown_grace);
        let Tasks { timers, draining } = std::mem::take(&mut *self.tasks.lock());
        drop(timers);
        self.phase.send_replace(Phase::Stopping);
        let mut drained = Box::pin(join_all(draining.into_iter().map(Task::join)));
        if timeout_at(grace.instant(), &mut drained).await.is_err() {
            tracing::warn!("cancelling handlers that outlasted shutdown_grace");
            self.phase.send_replace(Phase::Overdue);
            let _ = timeout(LAST_WORDS, &mut drained).await;
        }
        drop(drained);
        for workers in self.workers() {
            workers.drain(grace.remaining()).await;
        }
        if self.owns_client {
            self.client.shutdown().await;
        }
    }

    fn workers(&self) -> [&Workers; 3] {
        [&self.concurrent, &self.conditions, &self.errands]
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.workers().into_iter().for_each(Workers::cancel);
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.0.client).finish()
    }
}
