//! The running node.

mod core;
pub(crate) mod discovery;
pub(crate) mod host;
mod lifecycle;
mod ping;
mod receive;
#[cfg(test)]
mod tests;
mod timers;
mod transit;
pub(crate) mod unknown_senders;
pub(crate) mod versions;

use std::{fmt, sync::Arc, time::Duration};

pub(crate) use lifecycle::start;
use mesh_core::{Broker, Deadline, Result, Stats};
pub(crate) use ping::ping;
pub(crate) use receive::consume_balanced;
pub(crate) use transit::Transit;

pub(crate) use self::core::{Core, format_id, new_id, parse_id};
use crate::{Call, Emit, FromContent, IntoContent, NodeBuilder, Probe, Service, service};

/// A member of a Moleculer cluster: `ServiceBroker` in Node.js. Cheap to clone.
///
/// Dropping the last handle stops the node abruptly, as if its process had died. Call
/// [`shutdown`](Self::shutdown) to leave gracefully.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use moleculer_v4::{Node, Service};
///
/// let greeter = Service::new("greeter")
///     .action("hello", |_ctx, name: String| async move { Ok(format!("Hello, {name}")) });
/// let node = Node::builder("mem://node-example").service(greeter).start().await?;
///
/// let greeting: String = node.call("greeter.hello", "Ada").await?;
/// assert_eq!(greeting, "Hello, Ada");
/// node.shutdown().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Node {
    pub(crate) core: Arc<Core>,
    /// Keeps the node running. It is `None` in the handle that a [`Context`](crate::Context) has.
    _owner: Option<Arc<Owner>>,
}

/// Ends the node's work when the program's last handle is dropped.
struct Owner(Arc<Core>);

impl Node {
    /// Sets up a node that joins the cluster at `broker`.
    pub fn builder(broker: impl Into<Broker>) -> NodeBuilder {
        NodeBuilder::new(broker.into())
    }

    /// The node's id in the cluster.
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

    /// Starts a service on the running node: `createService` in Node.js. Returns once it can be
    /// called.
    ///
    /// Dropping the future while it waits for dependencies gives the service up. After that, the
    /// service starts all the same.
    pub async fn add_service(&self, service: Service) -> Result<()> {
        service::lifecycle::add(&self.core, service).await
    }

    /// Withdraws the service with this full name, lets its handlers finish and stops it:
    /// `destroyService` in Node.js.
    ///
    /// The removal goes on if the future is dropped, and a second call waits for the first. From
    /// one of the service's own handlers it returns at once, since the removal waits for that.
    pub async fn remove_service(&self, full_name: &str) -> Result<()> {
        service::lifecycle::remove(&self.core, full_name).await
    }

    /// Waits until each of the services with these full names runs on some node.
    pub async fn wait_for_services(&self, full_names: &[&str], timeout: Duration) -> Result<()> {
        service::lifecycle::wait_for(&self.core, full_names, timeout).await
    }

    /// Measures the round trip to another node, waiting up to `timeout`.
    pub async fn ping(&self, node: &str, timeout: Duration) -> Result<Duration> {
        ping(&self.core, node, timeout).await
    }

    /// Whether the broker is connected, takes messages and has every subscription, and the channels'
    /// broker is connected if there is one. With the TCP transporter, whether the node listens.
    ///
    /// A lost connection is redialled for ever, and calls fail at once meanwhile.
    pub fn is_connected(&self) -> bool {
        let transit = &self.core.transit;
        transit.link().check().and(transit.transporter.check_health()).is_ok()
            && self.core.channels.is_connected()
    }

    /// Returns a probe that tells a health check whether this is ready to serve.
    pub fn probe(&self) -> Probe {
        Probe::new(&self.core.lifecycle, self.core.transit.transporter.clone())
    }

    /// Serves until Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). A second signal
    /// returns at once. It also returns when something else has shut it down. Dropping the future
    /// before a signal only stops the waiting.
    pub async fn run_until_signal(&self) {
        self.core.lifecycle.run_until_signal(self.shutdown()).await;
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        let core = &self.core;
        core.lifecycle.scheduler().stats(core.calls.len(), core.transit.transporter.dropped())
    }

    /// How many streams are arriving, or are being sent as params.
    pub fn open_streams(&self) -> usize {
        self.core.streams.len()
    }

    /// Returns once the broker has all that was sent before.
    ///
    /// Awaiting an event only queues it. A program that ends without [`shutdown`](Self::shutdown)
    /// must flush, or its last events are lost.
    pub async fn flush(&self) -> Result<()> {
        let deadline = Deadline::after(self.core.config.timeout);
        deadline.run("the broker", self.core.transit.flush()).await
    }

    /// Withdraws the services, serves what was on its way, waits up to `shutdown_grace` for the
    /// handlers, runs the `stopped` hooks and leaves. Calls that still await a reply then fail.
    ///
    /// It happens once, and goes on if the future is dropped. From one of this node's handlers or
    /// hooks it returns at once, since the shutdown waits for those.
    pub async fn shutdown(&self) {
        self.core.lifecycle.shutdown(lifecycle::stop(self.core.clone())).await;
    }

    #[inline]
    pub(crate) fn without_drop_guard(core: &Arc<Core>) -> Self {
        Self { core: core.clone(), _owner: None }
    }

    fn owning(core: Arc<Core>) -> Self {
        Self { core: core.clone(), _owner: Some(Arc::new(Owner(core))) }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.0.lifecycle.abort_unless_stopping() {
            self.0.close();
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.core.id).finish()
    }
}
