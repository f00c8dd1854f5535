//! The running node.

mod builder;
mod core;
mod discovery;
mod events;
mod host;
mod intake;
mod internal;
mod lifecycle;
mod local;
mod serve;
#[cfg(test)]
mod tests;
mod upkeep;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::{NodeBuilder, Protocol};
pub(crate) use local::LocalHandler;
use mesh_core::{Broker, Result, Stats, kit::Task};

pub(crate) use self::core::{Core, new_id};
use crate::{Call, Emit, FromContent, IntoContent, Service};

/// A member of a Moleculer cluster: `ServiceBroker` in Node. Cheap to clone.
///
/// Dropping the last handle stops it abruptly, as if its process had died. Call
/// [`shutdown`](Self::shutdown) to leave in good order.
#[derive(Clone)]
pub struct Node {
    pub(crate) core: Arc<Core>,
    /// `None` in the handle that a [`Context`](crate::Context) has.
    _owner: Option<Arc<Owner>>,
}

/// Ends the node's work when the program's last handle is dropped.
struct Owner {
    core: Arc<Core>,
    _tasks: Vec<Task>,
}

impl Node {
    /// Sets up a node that joins the cluster at `broker`.
    pub fn builder(broker: impl Into<Broker>) -> NodeBuilder {
        NodeBuilder::new(broker.into())
    }

    /// Its id in the cluster.
    pub fn id(&self) -> &str {
        &self.core.id
    }

    /// Calls an action, here or on another node. Pass `()` for no params.
    ///
    /// A handler's error is [remote](crate::Error::is_remote), and has a
    /// [`MoleculerError`](crate::MoleculerError) as its detail.
    pub fn call<R: FromContent>(&self, action: &str, params: impl IntoContent) -> Call<'_, R> {
        Call::new(&self.core, None, action, params)
    }

    /// Sends an event to one instance of each group that listens.
    pub fn emit(&self, event: &str, data: impl IntoContent) -> Emit<'_> {
        Emit::new(&self.core, None, event, data, false)
    }

    /// Sends an event to every instance that listens.
    pub fn broadcast(&self, event: &str, data: impl IntoContent) -> Emit<'_> {
        Emit::new(&self.core, None, event, data, true)
    }

    /// Starts a service on the running node: `createService` in Node. Returns once it can be called.
    pub async fn add_service(&self, service: Service) -> Result<()> {
        self.core.add_service(service).await
    }

    /// Withdraws the service with this full name, lets its handlers finish and stops it:
    /// `destroyService` in Node.
    pub async fn remove_service(&self, full_name: &str) -> Result<()> {
        self.core.remove_service(full_name).await
    }

    /// Waits until each of the services with these full names runs on some node.
    pub async fn wait_for_services(&self, full_names: &[&str], timeout: Duration) -> Result<()> {
        self.core.wait_for_services(full_names, timeout).await
    }

    /// Measures the round trip to another node, waiting up to `timeout`.
    pub async fn ping(&self, node: &str, timeout: Duration) -> Result<Duration> {
        self.core.ping(node, timeout).await
    }

    /// Whether the connection to the broker is up; with the TCP transporter, whether the node
    /// listens. A lost connection is redialled for ever, and calls fail at once meanwhile.
    pub fn is_connected(&self) -> bool {
        self.core.link().check().is_ok()
    }

    /// What the node is doing and has turned away.
    pub fn stats(&self) -> Stats {
        let core = &self.core;
        let (pending, running) = (core.pending.len(), core.workers.running());
        core.monitor.stats(pending, running, core.transporter.dropped())
    }

    /// How many streams are arriving, or are being sent as params.
    pub fn open_streams(&self) -> usize {
        self.core.streams.lock().len() + self.core.errands.running()
    }

    /// Withdraws the services, serves what was on its way, waits up to `shutdown_grace` for the
    /// handlers, runs the `stopped` hooks and leaves. Calls that still await a reply then fail.
    pub async fn shutdown(&self) {
        self.core.stopped.get_or_init(|| self.core.stop()).await;
    }

    pub(crate) fn borrowed(core: &Arc<Core>) -> Self {
        Self { core: core.clone(), _owner: None }
    }

    fn owning(core: Arc<Core>, _tasks: Vec<Task>) -> Self {
        Self { core: core.clone(), _owner: Some(Arc::new(Owner { core, _tasks })) }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.core.abandon();
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.core.id).finish()
    }
}
