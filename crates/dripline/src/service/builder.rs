//! Describing and starting a service.

use std::{collections::HashSet, time::Duration};

use super::{Endpoint, Service, alerts::AlertHandler, endpoint::Mode};
use crate::{
    Client, ClientBuilder, Error, Limits, Result, Settings, heartbeat, names, wire::Message,
};

/// The endpoints and options of a [`Service`].
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use dripline::{Sensor, Service};
///
/// let service = Service::builder("amqp://localhost", "store")
///     .endpoint(Sensor::key_value_store("gain", 1.5))
///     .heartbeat_interval(Duration::from_secs(10))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is served until `start` is awaited"]
pub struct ServiceBuilder {
    client: ClientBuilder,
    spec: ServiceSpec,
}

/// A service's description, without its connection.
#[derive(Debug)]
pub(crate) struct ServiceSpec {
    own: Endpoint,
    children: Vec<Endpoint>,
    alert_handlers: Vec<AlertHandler>,
    pub(crate) heartbeat_interval: Duration,
    scheduling: bool,
}

impl ServiceBuilder {
    /// Adds a child: an [`Endpoint`] or a [`Sensor`](crate::Sensor). Unless it says otherwise it
    /// is synchronous: the service and all such children handle one request at a time, in order.
    pub fn endpoint(mut self, child: impl Into<Endpoint>) -> Self {
        self.spec.children.push(child.into());
        self
    }

    /// Consumes the alerts that match any of `patterns` (see [`Client::subscribe`]), one at a time
    /// and in order, beside the requests. An error or panic is logged.
    pub fn on_alert<P, F, Fut>(mut self, patterns: &[P], handler: F) -> Self
    where
        P: AsRef<str>,
        F: Fn(Client, Message) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<()>> + Send + 'static,
    {
        self.spec.alert_handlers.push(AlertHandler {
            patterns: patterns.iter().map(|p| p.as_ref().to_owned()).collect(),
            handler: Box::new(move |client, alert| Box::pin(handler(client, alert))),
        });
        self
    }

    /// The time between heartbeats, and before the first. Defaults to 60 seconds. Zero sends none.
    pub fn heartbeat_interval(mut self, interval: Duration) -> Self {
        self.spec.heartbeat_interval = interval;
        self
    }

    /// Whether sensors are logged on their schedules. Defaults to true.
    pub fn enable_scheduling(mut self, enable: bool) -> Self {
        self.spec.scheduling = enable;
        self
    }

    /// The mesh's exchanges and sizes, if they are not the usual ones.
    pub fn settings(mut self, settings: Settings) -> Self {
        self.client = self.client.settings(settings);
        self
    }

    /// How long the service's own calls wait for their replies. Defaults to 10 seconds. Handlers
    /// have no time limit.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.client = self.client.timeout(timeout);
        self
    }

    /// Sets the bounds on messages, waiting requests and shutdown.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.client = self.client.limits(limits);
        self
    }

    /// Connects and starts serving. Once it returns, every endpoint can be called. Fails as
    /// `Denied` if a service of the same name is running. Dropping the future stops the service
    /// abruptly.
    pub async fn start(self) -> Result<Service> {
        self.spec.check(&self.client.settings)?;
        let client = self.client.start().await?;
        let started = self.spec.start(&client, true).await;
        if started.is_err() {
            client.shutdown().await;
        }
        started
    }

    pub(super) fn new(client: ClientBuilder, own: Endpoint) -> Self {
        let spec = ServiceSpec::new(own);
        Self { client, spec }
    }
}

impl ServiceSpec {
    pub(crate) fn new(own: Endpoint) -> Self {
        Self {
            own,
            children: Vec::new(),
            alert_handlers: Vec::new(),
            heartbeat_interval: Duration::from_secs(60),
            scheduling: true,
        }
    }

    /// Starts on an existing connection, which shutdown closes only if the service `owns` it.
    pub(crate) async fn start(self, client: &Client, owns: bool) -> Result<Service> {
        let settings = &client.connection().settings;
        self.check(settings)?;
        let name = self.own.name.clone();
        let heartbeat_key = format!("{}.{name}", settings.heartbeat_routing_key);
        names::check_key("heartbeat's routing key", &heartbeat_key)?;

        let service = Service::new(client.named(&name), owns, self.scheduling);
        let (shared, separate): (Vec<_>, Vec<_>) =
            (self.children.into_iter()).partition(|child| child.mode == Mode::Synchronous);
        service.open(self.own, shared, true).await?;
        for child in separate {
            service.attach(child).await?;
        }
        let client = service.client();
        for handler in self.alert_handlers {
            handler.start(client, &service.0.lifecycle).await?;
        }
        if !self.heartbeat_interval.is_zero() {
            let send_heartbeats = heartbeat::send_heartbeats(
                client.clone(),
                name,
                heartbeat_key,
                self.heartbeat_interval,
            );
            service.0.lifecycle.spawn_while_running(send_heartbeats);
        }
        Ok(service)
    }

    fn check(&self, settings: &Settings) -> Result<()> {
        let mut names = HashSet::from([&settings.broadcast_key]);
        for endpoint in std::iter::once(&self.own).chain(&self.children) {
            endpoint.check()?;
            if !names.insert(&endpoint.name) {
                return Err(Error::invalid(format_args!(
                    "the name {:?} is taken, by another endpoint or for broadcasts",
                    endpoint.name
                )));
            }
        }
        Ok(())
    }
}
