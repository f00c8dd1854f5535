//! What the members of one mesh agree on.

use std::time::Duration;

use crate::{Error, Result, names};

/// The names and sizes of one mesh. The defaults are those of dripline-cpp.
///
/// ```
/// let mut settings = dripline::Settings::default();
/// settings.requests_exchange = "test_stand_requests".into();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The exchange of requests and replies. Defaults to `requests`.
    pub requests_exchange: String,
    /// The exchange of alerts. Defaults to `alerts`.
    pub alerts_exchange: String,
    /// A longer body is sent in chunks of this many bytes. Defaults to 10,000. Other senders may
    /// use another size.
    pub max_payload_size: usize,
    /// What comes before the service's name in a heartbeat's routing key. Defaults to `heartbeat`.
    pub heartbeat_routing_key: String,
    /// The routing key that reaches every service. Defaults to `broadcast`.
    pub broadcast_key: String,
    /// How long a service or subscriber waits for the next chunk of a message. Defaults to 1
    /// second.
    pub message_wait: Duration,
    /// How many times an unreachable broker is tried at the start. Defaults to 1, where
    /// dripline-cpp has 10. A broker that is lost later is redialled for ever.
    pub max_connection_attempts: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            requests_exchange: "requests".into(),
            alerts_exchange: "alerts".into(),
            max_payload_size: 10_000,
            heartbeat_routing_key: "heartbeat".into(),
            broadcast_key: "broadcast".into(),
            message_wait: Duration::from_secs(1),
            max_connection_attempts: 1,
        }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<()> {
        if self.max_payload_size == 0 {
            return Err(Error::invalid("max_payload_size must be at least 1"));
        }
        names::check_pattern("requests_exchange", &self.requests_exchange)?;
        names::check_pattern("alerts_exchange", &self.alerts_exchange)?;
        names::check_key("heartbeat_routing_key", &self.heartbeat_routing_key)?;
        names::check_endpoint(&self.broadcast_key).map_err(|e| e.context("broadcast_key"))
    }
}
