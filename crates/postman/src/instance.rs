//! The handle that programs hold.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use mesh_core::{
    Deadline,
    kit::{Lifecycle, Monitor},
    transport::amqp::Amqp,
};
use tower_service::Service;

use crate::{
    Body, Broker, Call, Client, InstanceBuilder, Limits, Probe, Result, Stats,
    body::BoxError,
    client::Caller,
    service,
    wire::{check_service_id, names::QueueNameScheme},
};

/// One instance of a service: it calls other services and, once told to, serves its own.
///
/// Cheap to clone. Dropping the last clone cancels running handlers and closes the connection,
/// which returns their requests to the queue; [`shutdown`](Self::shutdown) finishes them first.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use postman::{Instance, http::{Request, Response}, service_fn};
///
/// let echo = Instance::builder("mem://instance-example", "echo").start().await?;
/// echo.serve(service_fn(async |request| Ok(Response::new(request.into_body())))).await?;
///
/// let response = echo.call("echo", Request::post("/").body("hello")?).await?;
/// assert_eq!(response.body(), "hello");
/// echo.shutdown().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Instance(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    caller: Arc<Caller>,
}

/// What the calling and the serving half both use.
pub(crate) struct Shared {
    pub(crate) id: String,
    pub(crate) amqp: Arc<dyn Amqp>,
    pub(crate) limits: Limits,
    pub(crate) timeout: Duration,
    pub(crate) handler_timeout: Duration,
    pub(crate) retry_after: Duration,
    pub(crate) cancel_at_deadline: bool,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) lifecycle: Lifecycle,
}

impl Instance {
    /// Sets up an instance of the service `id`, which is also the name that it calls under.
    pub fn builder(broker: impl Into<Broker>, id: impl Into<String>) -> InstanceBuilder {
        InstanceBuilder::new(broker.into(), id.into())
    }

    /// The id of this instance's service.
    pub fn id(&self) -> &str {
        &self.0.shared.id
    }

    /// Calls `service`. Only the path and query of the request's URI are sent.
    ///
    /// Any HTTP status is a response, with a [`RequestId`](crate::RequestId) among its extensions.
    /// An error means that there was none: `NotFound` for a service that is not running,
    /// `Unavailable` for one without a healthy instance, `Timeout`, `Disconnected` and so on.
    pub fn call<'a>(&'a self, service: &'a str, request: Request<impl Into<Bytes>>) -> Call<'a> {
        Call::new(&self.0.caller, service, request.map(Into::into))
    }

    /// Sends a one-way request. Returns once it is in the service's queue.
    pub async fn send(&self, service: &str, request: Request<impl Into<Bytes>>) -> Result<()> {
        self.0.caller.send(service, request.map(Into::into)).await
    }

    /// Returns a tower service that calls `service`, to wrap in layers.
    pub fn client(&self, service: &str) -> Client {
        Client::new(self.clone(), service)
    }

    /// Answers the requests for this instance's service, concurrently, until shutdown. Returns
    /// once it can be called.
    ///
    /// Each request has a [`Context`](crate::Context) among its extensions. An [`Error`] from
    /// `service` is answered with the status of its kind; any other error, or a panic, with 500.
    /// The exception is [`unhealthy`](crate::unhealthy), which returns the request to the queue.
    ///
    /// [`Error`]: crate::Error
    pub async fn serve<S, B>(&self, service: S) -> Result<()>
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        self.serve_as(self.id(), service).await
    }

    /// Like [`serve`](Self::serve), for a further service id on the same connection.
    pub async fn serve_as<S, B>(&self, id: &str, service: S) -> Result<()>
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let handler = service::from_tower(service, self.shared().limits.message_bytes);
        let handlers = self.shared().lifecycle.scheduler().request_limiter();
        service::serve(self.shared(), id, handler, handlers).await.map(drop)
    }

    /// How many instances of `service` take requests from the queue that a call would go to.
    pub async fn instances(&self, service: &str) -> Result<u32> {
        check_service_id(service)?;
        let Shared { amqp, timeout, .. } = &**self.shared();
        let count = async {
            for scheme in QueueNameScheme::ALL {
                if let Some(count) = amqp.consumers(&scheme.request_queue(service)).await? {
                    return Ok(count);
                }
            }
            Ok(0)
        };
        Deadline::after(*timeout).run("the broker", count).await
    }

    /// Whether the broker is connected, takes messages and has every queue of this instance. A
    /// lost connection is redialled for ever.
    pub fn is_connected(&self) -> bool {
        self.shared().amqp.check_health().is_ok()
    }

    /// Returns a probe that tells a health check whether this is ready to serve.
    pub fn probe(&self) -> Probe {
        Probe::new(&self.shared().lifecycle, self.shared().amqp.clone())
    }

    /// Serves until Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). A second signal
    /// returns at once. It also returns when something else has shut it down. Dropping the future
    /// before a signal only stops the waiting.
    pub async fn run_until_signal(&self) {
        self.shared().lifecycle.run_until_signal(self.shutdown()).await;
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        let Shared { amqp, lifecycle, .. } = &**self.shared();
        lifecycle.scheduler().stats(self.0.caller.pending(), amqp.dropped())
    }

    /// Returns once the broker has all that was sent before.
    ///
    /// Calls and one-way requests already wait for that. Only the last responses of a program that
    /// ends without [`shutdown`](Self::shutdown) need it.
    pub async fn flush(&self) -> Result<()> {
        let Shared { amqp, timeout, .. } = &**self.shared();
        Deadline::after(*timeout).run("the broker", amqp.flush()).await
    }

    /// Takes no more requests, for good, and answers those that it has taken, for up to
    /// [`shutdown_grace`](Limits::shutdown_grace). Calls keep working.
    ///
    /// It happens once, and goes on if the future is dropped. From one of this instance's handlers
    /// it returns at once, since it waits for those.
    pub async fn stop_serving(&self) {
        self.shared().lifecycle.drain().await;
    }

    /// [Stops serving](Self::stop_serving), fails the calls that still wait, and disconnects. It
    /// goes on if the future is dropped. From one of this instance's handlers it returns at once.
    pub async fn shutdown(&self) {
        let (shared, caller) = (self.shared().clone(), self.0.caller.clone());
        let steps = async move {
            shared.lifecycle.drain().await;
            caller.close();
            shared.amqp.close().await;
        };
        self.shared().lifecycle.shutdown(steps).await;
    }

    pub(crate) async fn start(shared: Arc<Shared>) -> Result<Self> {
        let caller = Caller::start(shared.clone()).await?;
        Ok(Self(Arc::new(Inner { shared, caller })))
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.shared.lifecycle.abort_unless_stopping();
    }
}

impl Shared {
    /// Refuses a message that this instance or its connection cannot carry.
    pub(crate) fn check_size(&self, bytes: usize) -> Result<()> {
        self.limits.check_message(bytes)?;
        mesh_core::transport::check_payload(bytes, self.amqp.max_payload())
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Instance").field("id", &self.id()).finish_non_exhaustive()
    }
}
