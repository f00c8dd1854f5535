//! An instance's settings, and connecting.

use std::{sync::Arc, time::Duration};

use mesh_core::kit::{Lifecycle, Monitor};

use crate::{Broker, Instance, Limits, Result, instance::Shared, wire::check_service_id};

/// The settings of an [`Instance`] that has not connected yet.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
///
/// let instance = postman::Instance::builder("amqp://localhost", "orders")
///     .timeout(Duration::from_secs(3))
///     .handler_timeout(Duration::from_secs(30))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing connects until `start` is awaited"]
pub struct InstanceBuilder {
    broker: Broker,
    id: String,
    timeout: Duration,
    handler_timeout: Duration,
    retry_after: Duration,
    cancel_at_deadline: bool,
    limits: Limits,
}

impl InstanceBuilder {
    pub(crate) fn new(broker: Broker, id: String) -> Self {
        Self {
            broker,
            id,
            timeout: Duration::from_secs(10),
            handler_timeout: Duration::from_secs(300),
            retry_after: Duration::from_secs(60),
            cancel_at_deadline: true,
            limits: Limits::default(),
        }
    }

    /// How long a call waits for its response. Defaults to 10 seconds;
    /// [`Call::timeout`](crate::Call::timeout) overrides it.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The longest that a handler runs before it is cancelled and 504 is answered. Defaults to 5
    /// minutes.
    ///
    /// A handler gets less time if its caller waits for less. A caller from this crate states its
    /// timeout. The Go sidecar is answered within 14 seconds, because an answer after 15 stops it
    /// from reading any other.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.handler_timeout = timeout;
        self
    }

    /// How long calls to a service fail without being sent, after it has answered
    /// `no_available_instances`. Defaults to one minute, as in the specification. With zero, every
    /// call is sent. The URL option `retry_after` overrides it.
    pub fn retry_after(mut self, time: Duration) -> Self {
        self.retry_after = time;
        self
    }

    /// Whether a handler is cancelled once its caller has stopped waiting. Defaults to true. With
    /// false it runs on, up to [`handler_timeout`](Self::handler_timeout), and its answer is
    /// dropped. The URL option `cancel_at_deadline` overrides it.
    pub fn cancel_at_deadline(mut self, cancel: bool) -> Self {
        self.cancel_at_deadline = cancel;
        self
    }

    /// Sets the bounds on messages, waiting calls and running handlers.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Connects, and declares this instance's response queue. Dropping the future closes the
    /// connection.
    pub async fn start(mut self) -> Result<Instance> {
        check_service_id(&self.id)?;
        self.broker.take_common("postman", &mut self.limits)?;
        if let Some(time) = self.broker.take_option::<String>("retry_after")? {
            let time = mesh_core::text::duration(&time);
            self.retry_after = time.map_err(|error| error.context("option retry_after"))?;
        }
        let cancel = self.broker.take_option("cancel_at_deadline")?;
        let monitor = Arc::new(Monitor::new("postman"));
        let shared = Arc::new(Shared {
            id: self.id,
            amqp: mesh_brokers::amqp(self.broker, &self.limits).await?,
            lifecycle: Lifecycle::new(&self.limits, monitor.clone()),
            cancel_at_deadline: cancel.unwrap_or(self.cancel_at_deadline),
            limits: self.limits,
            timeout: self.timeout,
            handler_timeout: self.handler_timeout,
            retry_after: self.retry_after,
            monitor,
        });
        Instance::start(shared).await
    }
}
