//! Hosting endpoints.
//!
//! Each AMQP queue has a consumer, which only dispatches, and a request queue, in which handlers
//! run one at a time. `ping` and `set_condition` bypass the request queue, so a slow instrument
//! delays neither.

mod alerts;
mod args;
mod builder;
mod context;
mod endpoint;
mod lockout;
mod queue;
mod requests;
mod running;

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

pub use builder::ServiceBuilder;
pub(crate) use builder::ServiceSpec;
pub use context::Context;
pub use endpoint::Endpoint;
pub(crate) use endpoint::is_built_in;
use mesh_core::{
    Deadline,
    kit::{Lifecycle, Phase, WorkQueue},
    transport::amqp::Queue,
};
pub(crate) use queue::RequestQueue;
use requests::Requests;
use running::RunningEndpoint;
pub(crate) use running::unknown;

use crate::{Broker, Client, ErrorKind, Probe, Result, Stats};

/// How many `set_condition` handlers may run at once, and how many replies that need no handler may
/// be in flight.
const MAX_IMMEDIATE_JOBS: usize = 1024;
/// Requests that still wait at the end of `shutdown_grace` are refused. This is the time for
/// sending those replies.
const REFUSAL_GRACE: Duration = Duration::from_secs(1);

/// A running service: an endpoint that hosts others. Cheap to clone; dropping the last handle
/// stops it abruptly.
///
/// It survives bad messages, failing handlers and broker restarts, and keeps its locks through
/// them. A request is acknowledged before it is handled, so none runs twice.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use dripline::{Endpoint, Service};
///
/// let math = Endpoint::new("math").cmd("add", |_, (a, b): (f64, f64)| async move { Ok(a + b) });
/// let service = Service::builder("amqp://localhost", math).start().await?;
/// service.run_until_signal().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Service(Arc<Inner>);

struct Inner {
    client: Client,
    owns_client: bool,
    scheduling: bool,
    conditions: WorkQueue,
    immediate_replies: WorkQueue,
    lifecycle: Lifecycle,
}

impl Service {
    /// Sets up a service on the mesh at `broker`. `own` is its name or, to give the service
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

    /// Returns a probe that tells a health check whether this is ready to serve.
    pub fn probe(&self) -> Probe {
        Probe::new(&self.0.lifecycle, self.0.client.connection().amqp.clone())
    }

    /// Serves until Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). A second signal
    /// returns at once. It also returns when something else has shut it down. Dropping the future
    /// before a signal only stops the waiting.
    pub async fn run_until_signal(&self) {
        self.0.lifecycle.run_until_signal(self.shutdown()).await;
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        let client = &self.0.client;
        let (pending, dropped) = (client.stats().pending_calls, client.connection().amqp.dropped());
        self.0.lifecycle.scheduler().stats(pending, dropped)
    }

    /// Returns once the broker has all that was sent before; see [`Client::flush`].
    pub async fn flush(&self) -> Result<()> {
        self.0.client.flush().await
    }

    /// Stops taking requests, serves those it has taken, and closes the connection. After
    /// [`Limits::shutdown_grace`](crate::Limits) it cancels running handlers and refuses the rest.
    ///
    /// It happens once, and goes on if the future is dropped. From one of this service's handlers
    /// it returns at once, since the shutdown waits for those.
    pub async fn shutdown(&self) {
        self.0.lifecycle.shutdown(self.0.clone().stop()).await;
    }

    /// Whether the calling code is one of its handlers.
    pub(crate) fn is_current(&self) -> bool {
        self.0.lifecycle.scheduler().is_current()
    }

    /// Adds a child with a queue of its own.
    pub(crate) async fn attach(&self, child: Endpoint) -> Result<()> {
        child.check()?;
        self.open(child, Vec::new(), false).await
    }

    fn new(client: Client, owns_client: bool, scheduling: bool) -> Self {
        let lifecycle =
            Lifecycle::new(&client.connection().limits, client.connection().monitor.clone());
        Self(Arc::new(Inner {
            client,
            owns_client,
            scheduling,
            conditions: lifecycle.scheduler().dedicated_queue(MAX_IMMEDIATE_JOBS),
            immediate_replies: lifecycle.scheduler().dedicated_queue(MAX_IMMEDIATE_JOBS),
            lifecycle,
        }))
    }

    /// Serves `owner` and `others` from one queue, which is named after `owner`.
    async fn open(&self, owner: Endpoint, others: Vec<Endpoint>, broadcast: bool) -> Result<()> {
        let (inner, queue) = (&*self.0, owner.name.clone());
        let connection = inner.client.connection();
        let host = |e: Endpoint| (e.name.clone(), RunningEndpoint::new(e));
        let running: Vec<_> = std::iter::once(owner).chain(others).map(host).collect();
        let mut endpoints: HashMap<_, _> = running.iter().cloned().collect();
        if broadcast {
            endpoints.insert(connection.settings.broadcast_key.clone(), running[0].1.clone());
        }

        let bind = |name| connection.request_binding(format!("{name}.#"));
        let bindings = endpoints.keys().map(bind).collect();
        let opened =
            connection.open(Queue::new(&queue), bindings, true, connection.settings.message_wait);
        let inbox = opened.await.map_err(|error| match error.kind() {
            ErrorKind::Denied => error.context(format_args!("is {queue:?} running already?")),
            _ => error,
        })?;

        let queue = RequestQueue::new(&inner.lifecycle);
        for (_, running) in running.iter().filter(|_| inner.scheduling) {
            if let Some(instrument) = running.endpoint.instrument.clone() {
                let schedule = instrument.schedule(queue.clone(), inner.client.clone());
                inner.lifecycle.spawn_while_running(schedule);
            }
        }
        let requests = Requests {
            client: inner.client.clone(),
            endpoints,
            queue,
            conditions: inner.conditions.clone(),
            immediate_replies: inner.immediate_replies.clone(),
        };
        inner.lifecycle.consume_until_stopping(vec![inbox], requests).map(drop)
    }
}

impl Inner {
    /// Runs the steps of a shutdown.
    async fn stop(self: Arc<Self>) {
        let (scheduler, grace) = (self.lifecycle.scheduler(), self.lifecycle.new_grace_deadline());
        self.lifecycle.stop_intake(grace).await;
        if !scheduler.idle(grace).await {
            // The requests that are still queued are now refused, so that their callers know.
            self.lifecycle.enter(Phase::Closed);
            scheduler.cancel_running();
        }
        scheduler.drain(Deadline::after(REFUSAL_GRACE)).await;
        if self.owns_client {
            self.client.shutdown().await;
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.lifecycle.abort_unless_stopping();
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.0.client).finish()
    }
}
