//! Sending heartbeats, and telling from them which services are alive.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use serde::Deserialize;
use serde_json::json;

use crate::{
    Client, Error, ErrorKind, Limits, Result,
    wire::{Kind, Message, new_id},
};

/// Tells from heartbeats which services are alive. It is told the time.
///
/// ```
/// # async fn watch(client: dripline::Client) -> dripline::Result<()> {
/// let mut heartbeats = dripline::HeartbeatMonitor::default();
/// let mut alerts = client.subscribe(&["heartbeat.#"]).await?;
/// while let Some(alert) = alerts.next().await {
///     let now = std::time::SystemTime::now();
///     heartbeats.observe(&alert, now)?;
///     heartbeats.report(now).for_each(|(name, health)| println!("{name}: {health:?}"));
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct HeartbeatMonitor {
    warning: Duration,
    critical: Duration,
    most: usize,
    latest: BTreeMap<String, Option<SystemTime>>,
}

/// How recently a service was heard from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// Recently enough.
    Ok,
    /// Longer ago than the warning age.
    Warning,
    /// Longer ago than the critical age.
    Critical,
    /// It is expected, but has not been heard from.
    Unknown,
}

/// The ages of dripline-python: a warning after 120 seconds, and critical after 300.
impl Default for HeartbeatMonitor {
    fn default() -> Self {
        let (warning, critical) = (Duration::from_secs(120), Duration::from_secs(300));
        Self::new(warning, critical, &Limits::default())
    }
}

impl HeartbeatMonitor {
    /// A monitor with these ages, for up to [`Limits::known_nodes`] services.
    pub fn new(warning: Duration, critical: Duration, limits: &Limits) -> Self {
        Self { warning, critical, most: limits.known_nodes, latest: BTreeMap::new() }
    }

    /// Reports this service even if it is never heard from.
    pub fn expect(&mut self, service: impl Into<String>) {
        self.latest.entry(service.into()).or_default();
    }

    /// Notes a heartbeat. It is as old as its timestamp says, but no newer than `now`.
    /// Fails for an alert that is no heartbeat, and for one service too many.
    pub fn observe(&mut self, heartbeat: &Message, now: SystemTime) -> Result<()> {
        #[derive(Deserialize)]
        struct Beat {
            name: String,
        }

        let Beat { name } = heartbeat.parse()?;
        crate::names::check_pattern("service name", &name)?;
        if self.latest.len() >= self.most && !self.latest.contains_key(&name) {
            let message = format_args!("{} services are known (known_nodes)", self.most);
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        let time = heartbeat.time().map_or(now, |time| time.min(now));
        let latest = self.latest.entry(name).or_default();
        *latest = Some(time).max(*latest);
        Ok(())
    }

    /// Every known service and its health, by name.
    pub fn report(&self, now: SystemTime) -> impl Iterator<Item = (&str, Health)> {
        self.latest.iter().map(move |(name, latest)| {
            let health = match latest.map(|time| now.duration_since(time).unwrap_or_default()) {
                None => Health::Unknown,
                Some(age) if age > self.critical => Health::Critical,
                Some(age) if age > self.warning => Health::Warning,
                Some(_) => Health::Ok,
            };
            (name.as_str(), health)
        })
    }
}

/// Sends a service's heartbeats for ever. Those that fall in an outage are skipped, not saved up.
pub(crate) async fn beat(client: Client, name: String, routing_key: String, interval: Duration) {
    let payload = json!({ "id": new_id(), "name": name }).to_string();
    let payload = bytes::Bytes::from(payload);
    loop {
        tokio::time::sleep(interval).await;
        let heartbeat = client.message(Kind::Alert, &routing_key, payload.clone());
        if let Err(error) = client.bus().send(heartbeat).await {
            tracing::debug!(%error, "skipped a heartbeat");
        }
    }
}
