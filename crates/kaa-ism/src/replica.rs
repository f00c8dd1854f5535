//! The handle through which a program takes part in a Kaa cluster.

use std::sync::Arc;

use mesh_core::{Broker, Deadline, Result, Stats};

use crate::{
    Call, Context, Emit, Event, Message, Post, Probe, ReplicaBuilder, Request, Subscribe, Target,
    builder, service::handler, state::ReplicaState, wire::Filter,
};

/// One process of a service instance. Cheap to clone; dropping the last handle cancels its tasks.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use kaa_ism::{Replica, catalogue::cdtp::{ConfigRequest, ConfigResponse}};
///
/// let replica = Replica::builder("nats://localhost:4222", "ecr").start().await?;
/// replica.serve(|_ctx, _: ConfigRequest| async { Ok(ConfigResponse::default()) }).await?;
/// replica.run_until_signal().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Replica {
    pub(crate) state: Arc<ReplicaState>,
    /// Keeps the replica running. It is `None` in the handle that a handler gets.
    _owner: Option<Arc<Owner>>,
}

#[derive(Debug)]
struct Owner(Arc<ReplicaState>);

impl Drop for Owner {
    fn drop(&mut self) {
        if self.0.lifecycle.abort_unless_stopping() {
            self.0.calls.close();
            self.0.endpoints.clear();
        }
    }
}

impl Replica {
    /// Sets up a replica of the instance with this name. If the broker's URL names no host, as in
    /// `nats://`, the environment variable `NATS_URLS` supplies the servers.
    pub fn builder(broker: impl Into<Broker>, instance: impl Into<String>) -> ReplicaBuilder {
        ReplicaBuilder::new(broker.into(), instance.into())
    }

    /// Sets up a replica on the servers that `NATS_URLS` lists, as Kaa's own services are
    /// configured.
    pub fn from_env(instance: impl Into<String>) -> Result<ReplicaBuilder> {
        Ok(Self::builder(builder::from_env()?, instance))
    }

    /// The name of the instance.
    pub fn instance(&self) -> &str {
        &self.state.settings.instance
    }

    /// The id of this replica.
    pub fn id(&self) -> &str {
        &self.state.settings.id
    }

    /// Sends a request to an instance, a replica or a [`Session`](crate::Session), and awaits its
    /// response. A status outside 200 to 299 is an error with a [`KaaError`](crate::KaaError).
    ///
    /// The request's type fixes the response's:
    ///
    /// ```
    /// # use kaa_ism::{Replica, Result, catalogue::{cdtp::*, esp::*}};
    /// async fn ask(replica: Replica) -> Result<ConfigResponse> {
    ///     replica.call("ecr", &ConfigRequest::default()).await
    /// }
    /// ```
    ///
    /// ```compile_fail,E0308
    /// # use kaa_ism::{Replica, Result, catalogue::{cdtp::*, esp::*}};
    /// async fn ask(replica: Replica) -> Result<ExtensionData> {
    ///     replica.call("ecr", &ConfigRequest::default()).await
    /// }
    /// ```
    pub fn call<'a, R: Request>(
        &'a self,
        to: impl Into<Target<'a>>,
        request: &'a R,
    ) -> Call<'a, R> {
        Call::new(&self.state, to.into(), request)
    }

    /// Sends a message without awaiting a response.
    pub fn send<'a, M: Message>(&'a self, to: impl Into<Target<'a>>, message: &'a M) -> Post<'a> {
        Post::new(&self.state, to.into(), message)
    }

    /// Broadcasts an event from this instance.
    pub fn emit<'a, E: Event>(&'a self, event: &'a E) -> Emit<'a, E> {
        Emit::new(&self.state, event)
    }

    /// Answers a type of request, sent to this instance or to this replica. The instance's
    /// replicas share the requests. A handler's error is answered as a status.
    ///
    /// ```
    /// # use kaa_ism::catalogue::{cdtp::*, esp::*};
    /// # async fn example(replica: kaa_ism::Replica) {
    /// replica.serve(|_, _: ConfigRequest| async { Ok(ConfigResponse::default()) }).await;
    /// # }
    /// ```
    ///
    /// The wrong response does not compile:
    ///
    /// ```compile_fail,E0271
    /// # use kaa_ism::catalogue::{cdtp::*, esp::*};
    /// # async fn example(replica: kaa_ism::Replica) {
    /// replica.serve(|_, _: ConfigRequest| async { Ok(ExtensionData::default()) }).await;
    /// # }
    /// ```
    pub fn serve<R, F, Fut>(&self, handler: F) -> Subscribe<'_, R>
    where
        R: Request,
        F: Fn(Context, R) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<R::Response>> + Send,
    {
        let answer = |ctx: &Context, response: Result<_>| Ok(Some(ctx.encode(&response?)));
        Subscribe::to::<R>(&self.state, handler::erase(Context::record, handler, answer))
            .serving_requests()
    }

    /// Handles a type of message, sent to this instance or to this replica, and leaves any answer
    /// to [`Context::reply`]. It also gets the responses that no call awaits.
    pub fn receive<M, F, Fut>(&self, handler: F) -> Subscribe<'_, M>
    where
        M: Message,
        F: Fn(Context, M) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<()>> + Send,
    {
        let silence = |_: &Context, outcome: Result<()>| outcome.map(|()| None);
        Subscribe::to::<M>(&self.state, handler::erase(Context::record, handler, silence))
    }

    /// Handles a type of event, from any originator. The instance's replicas share the events. If
    /// the sender asks for an acknowledgement, the handler's outcome is sent as its status.
    pub fn listen<E, F, Fut>(&self, handler: F) -> Subscribe<'_, E>
    where
        E: Event,
        F: Fn(Context, E) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<()>> + Send,
    {
        let handler = handler::erase(Context::record, handler, Context::acknowledgement);
        Subscribe::to::<E>(&self.state, handler)
    }

    /// As [`listen`](Self::listen), for all the catalogue's events that match a filter. The handler
    /// finds the event with [`Context::is`] and [`Context::record`].
    pub fn listen_any<F, Fut>(&self, filter: Filter, handler: F) -> Subscribe<'_, Filter>
    where
        F: Fn(Context) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<()>> + Send,
    {
        let handler = move |ctx, ()| handler(ctx);
        let handler = handler::erase(Context::check, handler, Context::acknowledgement);
        Subscribe::matching(&self.state, filter, handler)
    }

    /// Returns once the broker has all that was sent before.
    ///
    /// Awaiting an event or a one-way message only queues it. A program that ends without
    /// [`shutdown`](Self::shutdown) must flush, or its last messages are lost.
    pub async fn flush(&self) -> Result<()> {
        let deadline = Deadline::after(self.state.settings.timeout);
        deadline.run("the broker", self.state.broker.flush()).await
    }

    /// Whether the broker is connected and has every subscription of this replica.
    pub fn is_connected(&self) -> bool {
        self.state.broker.check_health().is_ok()
    }

    /// Returns a probe that tells a health check whether this is ready to serve.
    pub fn probe(&self) -> Probe {
        Probe::new(&self.state.lifecycle, self.state.broker.clone())
    }

    /// Serves until Ctrl-C or SIGTERM, and then [shuts down](Self::shutdown). A second signal
    /// returns at once. It also returns when something else has shut it down. Dropping the future
    /// before a signal only stops the waiting.
    pub async fn run_until_signal(&self) {
        self.state.lifecycle.run_until_signal(self.shutdown()).await;
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped. Expired
    /// messages count as refused.
    pub fn stats(&self) -> Stats {
        self.state.stats()
    }

    /// Leaves the queue groups, serves what was on its way, finishes running handlers, and closes.
    ///
    /// It happens once, and goes on if the future is dropped. From one of this replica's handlers
    /// it returns at once, since the shutdown waits for those.
    pub async fn shutdown(&self) {
        self.state.lifecycle.shutdown(self.state.clone().stop()).await;
    }

    pub(crate) fn owning(state: Arc<ReplicaState>) -> Self {
        Self { _owner: Some(Arc::new(Owner(state.clone()))), state }
    }

    pub(crate) fn borrowing(state: Arc<ReplicaState>) -> Self {
        Self { state, _owner: None }
    }
}
