//! An endpoint's handlers and settings, and connecting.

use mesh_core::{Broker, Error, Limits, Result, kit::Monitor, transport::nsq::Name};
use serde::{Serialize, de::DeserializeOwned};

use super::{Context, Endpoint, Handler, Server};
use crate::{Body, Encoding, PROTOCOL};

/// Sets up an [`Endpoint`].
///
/// ```
/// let builder = ensq_rpc::Endpoint::builder("nsq://?lookupd=lookup-1")
///     .serve_raw("echo", |_context, body| async move { Ok(body) })
///     .allow_reply_to("10.0.0.0/8")
///     .max_attempts(3);
/// ```
#[derive(Debug)]
#[must_use]
pub struct EndpointBuilder {
    broker: Broker,
    pub(crate) settings: Settings,
    handlers: Vec<(String, Handler)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(super) channel: String,
    pub(super) encodings: Vec<Encoding>,
    pub(super) allowed: Vec<String>,
    pub(super) max_attempts: u16,
    pub(super) limits: Limits,
}

impl EndpointBuilder {
    pub(super) fn new(broker: Broker) -> Self {
        Self {
            broker,
            settings: Settings {
                channel: "rpc".to_owned(),
                encodings: Encoding::ASSIGNED.to_vec(),
                allowed: Vec::new(),
                max_attempts: 5,
                limits: Limits::default(),
            },
            handlers: Vec::new(),
        }
    }

    /// Answers the requests on `topic`, each in its own encoding.
    ///
    /// The protocol has no error reply. If the body does not fit `T`, or the handler fails or
    /// panics, that is logged and the request is finished without a response.
    ///
    /// Few types have a [binary](Encoding::Binary) form. A binary request that does not fit `T` is
    /// asked for again as JSON, and a response that has no such form is sent as JSON.
    pub fn serve<T, R, F>(
        mut self,
        topic: impl Into<String>,
        handler: impl Fn(Context, T) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.handlers.push((topic.into(), Handler::typed(handler)));
        self
    }

    /// Answers the requests on `topic` without decoding them. The response should be in the
    /// request's encoding, or else JSON: MessagePack crashes an Erlang caller.
    pub fn serve_raw<F>(
        mut self,
        topic: impl Into<String>,
        handler: impl Fn(Context, Body) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Body>> + Send + 'static,
    {
        self.handlers.push((topic.into(), Handler::raw(handler)));
        self
    }

    /// The channel to read. Defaults to `rpc`. Every channel gets its own copy of each request, so
    /// all instances of a service must use the same.
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.settings.channel = channel.into();
        self
    }

    /// The encodings to accept besides JSON, which is compulsory. Defaults to binary, BERT and
    /// MessagePack.
    ///
    /// A request in another is asked for again as JSON. Of binary and bincode, which look the same,
    /// the first listed counts.
    pub fn encodings(mut self, encodings: impl IntoIterator<Item = Encoding>) -> Self {
        self.settings.encodings = encodings.into_iter().chain([Encoding::Json]).collect();
        self
    }

    /// Allows responses to further nsqds.
    ///
    /// A request names the nsqd that its response is published on. Unless that one was given or
    /// discovered, under any name that resolves to it, the request is refused and its handler does
    /// not run. `nsqds` is a list separated by commas of `host`, `*.domain`, `10.0.0.0/8` or `*`,
    /// each with an optional `:port`. They are shown the AUTH secret if they ask, so `*` has no
    /// effect on an endpoint that has one.
    pub fn allow_reply_to(mut self, nsqds: impl Into<String>) -> Self {
        self.settings.allowed.push(nsqds.into());
        self
    }

    /// How often a request is delivered before it is given up and counted as
    /// [dropped](crate::Stats::dropped). Defaults to 5; zero is no limit. It comes again if its
    /// instance died or its response could not be published.
    pub fn max_attempts(mut self, attempts: u16) -> Self {
        self.settings.max_attempts = attempts;
        self
    }

    /// Sets the bounds on messages and handlers. [`prefetch`](Limits::prefetch) requests of each
    /// topic are handled at once.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// Connects, and returns once the nsqds that can be reached have its consumers. Dropping the
    /// future closes the connections.
    pub async fn start(mut self) -> Result<Endpoint> {
        self.broker.take_common(PROTOCOL, &mut self.settings.limits)?;
        // The option means nothing to an endpoint, but it may share its URL with callers.
        crate::client::take_durable_replies(&mut self.broker)?;
        if self.handlers.is_empty() {
            return Err(Error::invalid("an endpoint needs a topic to serve"));
        }
        for (topic, _) in &self.handlers {
            Name::new(topic)?;
        }
        let monitor = Monitor::new(PROTOCOL).into();
        let server = Server::connect(self.broker, self.settings, monitor).await?;
        for (topic, handler) in self.handlers {
            server.serve(&topic, handler).await?;
        }
        Ok(Endpoint(server.into()))
    }
}
