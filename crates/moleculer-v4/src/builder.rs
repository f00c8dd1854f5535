//! A node's options.

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use mesh_core::{Broker, Error, Limits, Result, text};
use serde_json::{Value, json};

use crate::{
    Bulkhead, CircuitBreaker, Content, Context, Next, Node, Retry, Serializer, Service, Strategy,
    environment::{self, Variables},
    layers::{LayerSettings, Layers},
    middleware::Middleware,
    node::{self, host},
    registry::{Defaults, VersionsInUse},
    wire::Version,
};

/// The versions of the protocol that a node speaks.
///
/// ```
/// use moleculer_v4::{Node, Protocol};
///
/// // For a cluster that is moving from Moleculer 0.14 to 0.15.
/// let builder = Node::builder("nats://localhost").protocol(Protocol::Both);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Protocol 4, which Moleculer 0.14 speaks.
    #[default]
    V4,
    /// Protocol 5, which Moleculer 0.15 speaks.
    V5,
    /// Both versions: each node is addressed in the one that it speaks. A packet for all nodes is
    /// sent twice, and Node.js logs a warning for the copy that it cannot read. With
    /// [`Serializer::JsonExt`], protocol 4 gets plain JSON.
    Both,
    /// Starts with protocol 4, and tries protocol 5 when a packet of that version arrives, when no
    /// node answers, and once before an action is reported missing. A version that no node needs is
    /// dropped.
    Auto,
}

/// Sets up a [`Node`]. Where a setter names a URL option, that option overrides it.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use moleculer_v4::{Node, Serializer};
///
/// let node = Node::builder("nats://localhost:4222")
///     .namespace("staging")
///     .serializer(Serializer::MsgPack)
///     .timeout(Duration::from_secs(5))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a node runs only once it is started"]
pub struct NodeBuilder {
    pub(crate) broker: Broker,
    pub(crate) layers: LayerSettings,
    pub(crate) environment: Option<Variables>,
    services: Vec<Service>,
    protocol: Option<Protocol>,
    pub(crate) config: Config,
}

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) id: String,
    pub(crate) namespace: String,
    pub(crate) serializer: Serializer,
    pub(crate) protocol: Protocol,
    /// Set if the protocol is [`Protocol::Auto`].
    pub(crate) versions_in_use: Option<Arc<VersionsInUse>>,
    pub(crate) layers: Layers,
    pub(crate) limits: Limits,
    pub(crate) timeout: Duration,
    pub(crate) cancel_at_deadline: bool,
    pub(crate) metadata: Value,
    pub(crate) defaults: Defaults,
    pub(crate) bulkhead: Option<Bulkhead>,
    pub(crate) max_call_level: Option<u32>,
    pub(crate) disable_balancer: bool,
    pub(crate) heartbeat_interval: Duration,
    pub(crate) heartbeat_timeout: Duration,
    pub(crate) discovery_time: Option<Duration>,
    /// On an in-memory broker, how many other nodes it had when this one connected.
    pub(crate) local_peers: Option<usize>,
    pub(crate) dependency_timeout: Duration,
    pub(crate) stream_timeout: Duration,
    pub(crate) call_middleware: Vec<Middleware>,
    pub(crate) action_middleware: Vec<Middleware>,
    pub(crate) event_middleware: Vec<Middleware>,
    pub(crate) transmit: crate::transmit::Options,
    pub(crate) discoverer: crate::transporter::discoverer::Options,
    pub(crate) channels: Option<crate::Channels>,
}

impl NodeBuilder {
    /// Adds a service.
    pub fn service(mut self, service: Service) -> Self {
        self.services.push(service);
        self
    }

    /// The node's id (`node`). Defaults to the host's name, the process id and a random suffix.
    ///
    /// It must be unique: a Node.js process exits when another node announces its id.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.config.id = id.into();
        self
    }

    /// Keeps the cluster apart from others on the same broker (`namespace`).
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.config.namespace = namespace.into();
        self
    }

    /// The cluster's serializer (`serializer`). Defaults to JSON.
    pub fn serializer(mut self, serializer: Serializer) -> Self {
        self.config.serializer = serializer;
        self
    }

    /// The protocol's version (`protocol=4`, `5`, `both` or `auto`). Defaults to
    /// [`Protocol::Auto`], or to the one version that has the serializer.
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.protocol = Some(protocol);
        self
    }

    /// How long a call may take if neither the call nor its action sets a timeout. Defaults to 10
    /// seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.config.timeout = timeout;
        self
    }

    /// Whether an action's handler is cancelled once its caller has stopped waiting
    /// (`cancel_at_deadline`). Defaults to true. With false, handlers run to their end, as in
    /// Node.js. [`Action::cancel_at_deadline`](crate::Action::cancel_at_deadline) overrides it.
    pub fn cancel_at_deadline(mut self, cancel: bool) -> Self {
        self.config.cancel_at_deadline = cancel;
        self
    }

    /// Sets the bounds on queues and tables. Defaults to [`Limits::default`].
    pub fn limits(mut self, limits: Limits) -> Self {
        self.config.limits = limits;
        self
    }

    /// Sets the node's `metadata`, an object that other nodes see.
    pub fn metadata(mut self, metadata: Value) -> Self {
        self.config.metadata = metadata;
        self
    }

    /// How an instance is chosen for actions that ask for no strategy. Defaults to round robin.
    pub fn strategy(mut self, strategy: Strategy) -> Self {
        self.config.defaults.strategy = strategy;
        self
    }

    /// Whether an instance on this node is chosen before any other. Defaults to true.
    pub fn prefer_local(mut self, prefer: bool) -> Self {
        self.config.defaults.prefer_local = prefer;
        self
    }

    /// Tries failed calls again. Defaults to off.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.config.defaults.retry = Some(retry);
        self
    }

    /// Stops calling, for a while, an instance that keeps failing. Defaults to off.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.config.defaults.breaker = Some(breaker);
        self
    }

    /// Gives each action and event handler a bulkhead, unless it has its own. Defaults to off.
    pub fn bulkhead(mut self, bulkhead: Bulkhead) -> Self {
        self.config.bulkhead = Some(bulkhead);
        self
    }

    /// Refuses to nest calls deeper than `level`. Defaults to 0, which is no limit.
    pub fn max_call_level(mut self, level: u32) -> Self {
        self.config.max_call_level = Some(level).filter(|level| *level > 0);
        self
    }

    /// Lets the broker choose the instance of each call and event (`balancer=false`). Every node of
    /// the cluster must agree. Only NATS and AMQP can; elsewhere this is ignored, as in Node.js.
    pub fn disable_balancer(mut self) -> Self {
        self.config.disable_balancer = true;
        self
    }

    /// How often this node sends a heartbeat, and how long another node may be silent before it
    /// counts as offline (`heartbeat` and `heartbeat_timeout`). Defaults to 10 and 30 seconds.
    ///
    /// Any packet is a sign of life, and a silent node is pinged first. With an interval of zero
    /// this node sends no heartbeats. With either value at zero, no node is ever timed out.
    pub fn heartbeat(mut self, interval: Duration, timeout: Duration) -> Self {
        self.config.heartbeat_interval = interval;
        self.config.heartbeat_timeout = timeout;
        self
    }

    /// For this long after the node has started, a call or an event waits for the nodes that it
    /// needs to be discovered (`discovery`). Defaults to 1 second with a broker. On `mem://` a node
    /// knows the others once it has started. At any time, a call to an unknown action waits 100 ms.
    pub fn discovery_time(mut self, time: Duration) -> Self {
        self.config.discovery_time = Some(time);
        self
    }

    /// How long a service waits for its dependencies before it fails to start. Defaults to 5 minutes.
    pub fn dependency_timeout(mut self, timeout: Duration) -> Self {
        self.config.dependency_timeout = timeout;
        self
    }

    /// How long an incoming stream may be silent before it fails. Defaults to 5 minutes.
    pub fn stream_timeout(mut self, timeout: Duration) -> Self {
        self.config.stream_timeout = timeout;
        self
    }

    /// Wraps every call that this node makes, retries included. The first added is outermost.
    ///
    /// ```
    /// let builder = moleculer_v4::Node::builder("mem://").wrap_calls(|ctx, params, next| async move {
    ///     ctx.set_meta("token", "abc")?;
    ///     next.run(ctx, params).await
    /// });
    /// ```
    pub fn wrap_calls<F>(
        mut self,
        wrap: impl Fn(Context, Content, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        self.config.call_middleware.push(Middleware::new(wrap));
        self
    }

    /// Wraps the handler of every action on this node, outside its cache, its `params` schema and
    /// its hooks. The first added is outermost.
    pub fn wrap_actions<F>(
        mut self,
        wrap: impl Fn(Context, Content, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        self.config.action_middleware.push(Middleware::new(wrap));
        self
    }

    /// Wraps every event handler on this node. The first added is outermost.
    pub fn wrap_events<F>(
        mut self,
        wrap: impl Fn(Context, Content, Next) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        self.config.event_middleware.push(Middleware::new(wrap));
        self
    }

    /// Connects, joins the cluster and starts the services. Returns once all can be called.
    /// Dropping the future stops the node abruptly.
    pub async fn start(mut self) -> Result<Node> {
        if let Some(variables) = self.environment.take() {
            environment::apply(variables, &mut self)?;
        }
        self.take_options()?;
        self.config.check()?;
        self.services.iter().try_for_each(Service::check)?;
        let Config { namespace, limits, .. } = &self.config;
        self.config.layers = self.layers.open(&mut self.broker, namespace, limits).await?;
        node::start(self.broker, self.config, self.services).await
    }

    pub(crate) fn new(broker: Broker) -> Self {
        let host = host::name().to_lowercase();
        let host = host.replace(|c: char| !c.is_alphanumeric(), "-");
        let config = Config {
            id: format!("{host}-{}-{:08x}", std::process::id(), fastrand::u32(..)),
            namespace: String::new(),
            serializer: Serializer::default(),
            protocol: Protocol::default(),
            versions_in_use: None,
            layers: Layers::default(),
            limits: Limits::default(),
            timeout: Duration::from_secs(10),
            cancel_at_deadline: true,
            metadata: json!({}),
            defaults: Defaults { prefer_local: true, ..Defaults::default() },
            bulkhead: None,
            max_call_level: None,
            disable_balancer: false,
            heartbeat_interval: Duration::from_secs(10),
            heartbeat_timeout: Duration::from_secs(30),
            discovery_time: None,
            local_peers: None,
            dependency_timeout: Duration::from_secs(300),
            stream_timeout: Duration::from_secs(300),
            call_middleware: Vec::new(),
            action_middleware: Vec::new(),
            event_middleware: Vec::new(),
            transmit: Default::default(),
            discoverer: Default::default(),
            channels: None,
        };
        Self {
            broker,
            services: Vec::new(),
            protocol: None,
            config,
            layers: LayerSettings::default(),
            environment: None,
        }
    }

    fn take_options(&mut self) -> Result<()> {
        fn override_with<T>(setting: &mut T, option: Option<T>) {
            if let Some(option) = option {
                *setting = option;
            }
        }
        let (broker, config) = (&mut self.broker, &mut self.config);
        broker.take_common("moleculer", &mut config.limits)?;
        override_with(&mut config.id, broker.take_option("node")?);
        override_with(&mut config.namespace, broker.take_option("namespace")?);
        override_with(&mut config.serializer, broker.take_option("serializer")?);
        override_with(&mut config.cancel_at_deadline, broker.take_option("cancel_at_deadline")?);
        let balancer = broker.take_option::<bool>("balancer")?;
        override_with(&mut config.disable_balancer, balancer.map(|on| !on));
        let natural = match [Version::V4, Version::V5].map(|one| config.serializer.speaks(one)) {
            [true, true] => Protocol::Auto,
            [true, false] => Protocol::V4,
            [false, _] => Protocol::V5,
        };
        let protocol = broker.take_option("protocol")?.or(self.protocol);
        config.protocol = protocol.unwrap_or(natural);
        config.versions_in_use = (config.protocol == Protocol::Auto).then(Arc::default);
        config.transmit.take_from(broker)?;
        config.discoverer.take_from(broker)?;
        crate::Channels::take_from(&mut config.channels, broker)?;
        let mut time = |name| Ok::<_, Error>(broker.take_option(name)?.map(|Time(time)| time));
        override_with(&mut config.heartbeat_interval, time("heartbeat")?);
        override_with(&mut config.heartbeat_timeout, time("heartbeat_timeout")?);
        override_with(&mut config.discovery_time, time("discovery")?.map(Some));
        Ok(())
    }
}

impl Config {
    /// The serializer for the packets of `version`.
    pub(crate) fn serializer_for(&self, version: Version) -> Serializer {
        match (self.serializer, self.protocol, version) {
            (Serializer::JsonExt, Protocol::Both | Protocol::Auto, Version::V4) => Serializer::Json,
            (serializer, ..) => serializer,
        }
    }

    pub(crate) fn no_peers_hint(&self) -> String {
        let (namespace, serializer, protocol) = (&self.namespace, self.serializer, self.protocol);
        format!(
            "no other node was seen: check that one is running, with the same namespace \
             ({namespace:?}), serializer ({serializer}) and protocol version ({protocol}; \
             Moleculer 0.14 speaks 4, and 0.15 speaks 5), and with the same compression, \
             encryption and discoverer"
        )
    }

    fn check(&self) -> Result<()> {
        let lacks = |version: &&Version| !self.serializer_for(**version).speaks(**version);
        if let Some(version) = self.protocol.versions().iter().find(lacks) {
            let why = format_args!("protocol {version} has no {} serializer", self.serializer);
            return Err(Error::invalid(why));
        }
        if !self.metadata.is_object() {
            return Err(Error::invalid("a node's metadata must be an object"));
        }
        Ok(())
    }
}

impl Protocol {
    /// The versions that it speaks, lowest first.
    pub(crate) fn versions(self) -> &'static [Version] {
        match self {
            Self::V4 => &[Version::V4],
            Self::V5 => &[Version::V5],
            Self::Both | Self::Auto => &[Version::V4, Version::V5],
        }
    }
}

/// Parses `4`, `5`, `both` or `auto`.
impl FromStr for Protocol {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = [Self::V4, Self::V5, Self::Both, Self::Auto].into_iter();
        all.find(|protocol| protocol.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| Error::invalid(format_args!("{text:?} is not 4, 5, both or auto")))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V4 => "4",
            Self::V5 => "5",
            Self::Both => "both",
            Self::Auto => "auto",
        })
    }
}

/// A duration in a URL.
struct Time(Duration);

impl FromStr for Time {
    type Err = Error;

    fn from_str(time: &str) -> Result<Self> {
        text::duration(time).map(Self)
    }
}
