//! The handle that programs hold, and its builder.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use mesh_core::{
    Deadline,
    kit::{Monitor, Task},
    transport::amqp::Amqp,
};
use tower_service::Service;

use crate::{
    Body, Broker, Call, Client, Limits, Result, Stats,
    body::BoxError,
    client::Caller,
    service::{self, Server},
    wire::{check_service_id, names::Naming},
};

/// One instance of a service: it calls other services and, once told to, serves its own.
///
/// Cheap to clone. Dropping the last clone cancels running handlers and closes the connection,
/// which returns their requests to the queue; [`shutdown`](Self::shutdown) finishes them first.
#[derive(Clone)]
pub struct Instance(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    caller: Arc<Caller>,
    server: Server,
    _replies: Task,
}

/// What the calling and the serving half both use.
pub(crate) struct Shared {
    pub(crate) id: String,
    pub(crate) amqp: Arc<dyn Amqp>,
    pub(crate) limits: Limits,
    pub(crate) timeout: Duration,
    pub(crate) handler_timeout: Duration,
    pub(crate) retry_after: Duration,
    pub(crate) monitor: Monitor,
}

/// The settings of an [`Instance`] that has not connected yet.
#[derive(Debug)]
#[must_use = "nothing connects until `start` is awaited"]
pub struct InstanceBuilder {
    broker: Broker,
    id: String,
    timeout: Duration,
    handler_timeout: Duration,
    retry_after: Duration,
    limits: Limits,
}

impl Instance {
    /// Describes an instance of the service `id`, which is also the name that it calls under.
    pub fn builder(broker: impl Into<Broker>, id: impl Into<String>) -> InstanceBuilder {
        InstanceBuilder {
            broker: broker.into(),
            id: id.into(),
            timeout: Duration::from_secs(10),
            handler_timeout: Duration::from_secs(300),
            retry_after: Duration::from_secs(60),
            limits: Limits::default(),
        }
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

    /// Calls to `service` as a tower service, to wrap in layers.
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
        self.0.server.serve(id, handler).await.map(drop)
    }

    /// How many instances of `service` take requests from the queue that a call would go to.
    pub async fn instances(&self, service: &str) -> Result<u32> {
        check_service_id(service)?;
        let Shared { amqp, timeout, .. } = self.shared();
        let count = async {
            for naming in Naming::ALL {
                if let Some(count) = amqp.consumers(&naming.request_queue(service)).await? {
                    return Ok(count);
                }
            }
            Ok(0)
        };
        Deadline::after(*timeout).run("the broker", count).await
    }

    /// Whether the connection to the broker is up. A lost one is redialled for ever.
    pub fn is_connected(&self) -> bool {
        self.shared().amqp.link().borrow().check().is_ok()
    }

    /// What this instance is doing and has turned away.
    pub fn stats(&self) -> Stats {
        let Shared { amqp, monitor, .. } = self.shared();
        monitor.stats(self.0.caller.pending(), self.0.server.running(), amqp.dropped())
    }

    /// Takes no more requests, for good, and answers those that it has taken, for up to
    /// [`shutdown_grace`](Limits::shutdown_grace). Calls keep working.
    pub async fn stop_serving(&self) {
        self.0.server.stop().await;
    }

    /// [Stops serving](Self::stop_serving), fails the calls that still wait, and disconnects.
    pub async fn shutdown(&self) {
        self.stop_serving().await;
        self.0.caller.close();
        self.shared().amqp.close().await;
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
    }

    pub(crate) fn server(&self) -> &Server {
        &self.0.server
    }
}

impl InstanceBuilder {
    /// How long a call waits for its response; 10 seconds. [`Call::timeout`] overrides it.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The longest that a handler runs before it is cancelled and 504 is answered; 5 minutes.
    ///
    /// A handler has less if its caller has: one of this crate says how long it waits, and the Go
    /// sidecar is answered within 14 seconds, because an answer after 15 stops it for good.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.handler_timeout = timeout;
        self
    }

    /// How long calls to a service fail unsent after it has answered `no_available_instances`.
    /// Defaults to the specification's minute; with zero, every call is sent. The URL option
    /// `retry_after` overrides it.
    pub fn retry_after(mut self, time: Duration) -> Self {
        self.retry_after = time;
        self
    }

    /// The bounds on messages, waiting calls and running handlers.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Connects, and declares this instance's response queue.
    pub async fn start(mut self) -> Result<Instance> {
        check_service_id(&self.id)?;
        if let Some(time) = self.broker.take_option::<String>("retry_after")? {
            let time = mesh_core::text::duration(&time);
            self.retry_after = time.map_err(|error| error.context("option retry_after"))?;
        }
        let shared = Arc::new(Shared {
            id: self.id,
            amqp: mesh_brokers::amqp(self.broker, &self.limits).await?,
            limits: self.limits,
            timeout: self.timeout,
            handler_timeout: self.handler_timeout,
            retry_after: self.retry_after,
            monitor: Monitor::new("postman"),
        });
        let (caller, replies) = Caller::start(shared.clone()).await?;
        Ok(Instance(Arc::new(Inner {
            server: Server::new(shared.clone()),
            shared,
            caller,
            _replies: replies,
        })))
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
