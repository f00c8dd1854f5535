//! The serving side.

mod builder;
mod handler;
mod server;

use std::sync::Arc;

pub use builder::EndpointBuilder;
use builder::Settings;
pub use handler::Context;
pub(crate) use handler::{Dispatch, Handler};
use mesh_core::{Broker, Probe, Result, Stats};
pub(crate) use server::Server;

/// Answers the requests on one or more topics. Cheap to clone; dropping the last clone cancels its
/// handlers, whose requests nsqd then delivers again.
///
/// A request is finished once nsqd has its response. Instances that read a topic on the same
/// channel share its requests.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let endpoint = ensq_rpc::Endpoint::builder("nsq://localhost:4150")
///     .serve("add", |_context, (a, b): (i64, i64)| async move { Ok(a + b) })
///     .start()
///     .await?;
/// endpoint.run_until_signal().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Endpoint(Arc<Server>);

impl Endpoint {
    /// Sets up an endpoint on this broker, such as `nsq://nsq-1,nsq-2`, `nsq://?lookupd=lookup-1`
    /// or `mem://name`. It reads from every nsqd that is given or is found to have its topics.
    pub fn builder(broker: impl Into<Broker>) -> EndpointBuilder {
        EndpointBuilder::new(broker.into())
    }

    /// Whether it has a connection to any nsqd. A lost one is redialled for ever.
    pub fn is_connected(&self) -> bool {
        self.0.nsq().link().borrow().check().is_ok()
    }

    /// Returns a probe that tells a health check whether this is ready to serve.
    pub fn probe(&self) -> Probe {
        Probe::new(&self.0.lifecycle, self.0.nsq().clone())
    }

    /// Serves until Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). A second signal
    /// returns at once. It also returns when something else has shut it down. Dropping the future
    /// before a signal only stops the waiting.
    pub async fn run_until_signal(&self) {
        self.0.lifecycle.run_until_signal(self.shutdown()).await;
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }

    /// Fails if no nsqd is connected. It has nothing to wait for, since a request is finished only
    /// after nsqd has its response. It exists so that every protocol's handle can be ended the same
    /// way.
    pub async fn flush(&self) -> Result<()> {
        self.0.nsq().link().borrow().check()
    }

    /// Takes no more requests, answers those that it has, then closes the connections.
    ///
    /// It happens once, and goes on if the future is dropped. From one of this endpoint's handlers
    /// it returns at once, since the shutdown waits for those.
    pub async fn shutdown(&self) {
        self.0.shutdown(async {}).await;
    }
}
