//! A client's settings, and connecting.

use std::{sync::Arc, time::Duration};

use mesh_core::kit::Lifecycle;

use super::{Inner, Replies};
use crate::{
    Broker, Client, Limits, LockoutKey, Result, Settings, connection::Connection, names,
    wire::SenderInfo,
};

/// The options of a [`Client`].
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = dripline::Client::builder("amqp://localhost")
///     .name("run_control")
///     .timeout(std::time::Duration::from_secs(30))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing connects until `start` is awaited"]
pub struct ClientBuilder {
    broker: Broker,
    name: String,
    pub(crate) settings: Settings,
    limits: Limits,
    timeout: Duration,
}

impl ClientBuilder {
    pub(super) fn new(broker: Broker) -> Self {
        Self {
            broker,
            name: "unknown".into(),
            settings: Settings::default(),
            limits: Limits::default(),
            timeout: Duration::from_secs(10),
        }
    }

    /// The service name that its messages carry. Defaults to `unknown`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The mesh's exchanges and sizes, if they are not the usual ones.
    pub fn settings(mut self, settings: Settings) -> Self {
        self.settings = settings;
        self
    }

    /// How long a call waits for its reply. Defaults to 10 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the bounds on messages and pending calls.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Connects, and declares the exchanges and the reply queue. Dropping the future closes the
    /// connection.
    pub async fn start(mut self) -> Result<Client> {
        self.broker.take_common("dripline", &mut self.limits)?;
        names::check_pattern("service name", &self.name)?;
        let connection = Connection::connect(self.broker, self.settings, self.limits).await?;
        let lifecycle = Lifecycle::new(&connection.limits, connection.monitor.clone());
        let replies = Replies::open(&connection, &lifecycle).await?;
        let inner = Inner { replies, connection, lifecycle, timeout: self.timeout };
        Ok(Client {
            inner: Arc::new(inner),
            sender: Arc::new(SenderInfo::local(&self.name)),
            key: LockoutKey::NONE,
        })
    }
}
