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

/// Works out from heartbeats which services are alive. Its methods take the time as an argument;
/// only `expect` reads the clock.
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
    max: usize,
    latest: BTreeMap<String, Latest>,
}

/// A service's last heartbeat or, if none has come, the time from which one was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Latest {
    was_heard: bool,
    time: SystemTime,
}

/// How recently a service was heard from.
///
/// ```
/// use std::time::{Duration, SystemTime};
///
/// let mut heartbeats = dripline::HeartbeatMonitor::default();
/// heartbeats.expect("oven");
/// let later = SystemTime::now() + Duration::from_secs(600);
/// assert_eq!(heartbeats.report(later).next(), Some(("oven", dripline::Health::Critical)));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// Its last heartbeat is younger than the warning age.
    Ok,
    /// Its last heartbeat is older than the warning age.
    Warning,
    /// Its last heartbeat is older than the critical age.
    Critical,
    /// It is expected, and has not been heard from, but is not late yet.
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
        Self { warning, critical, max: limits.known_nodes, latest: BTreeMap::new() }
    }

    /// Reports this service even if it is never heard from. Its silence counts from this call, so
    /// one that never starts turns critical.
    pub fn expect(&mut self, service: impl Into<String>) {
        let expected = Latest { was_heard: false, time: SystemTime::now() };
        self.latest.entry(service.into()).or_insert(expected);
    }

    /// Records a heartbeat. It is as old as its timestamp says, but no newer than `now`. Fails for
    /// an alert that is not a heartbeat, and for a new service when the table is full.
    pub fn observe(&mut self, heartbeat: &Message, now: SystemTime) -> Result<()> {
        #[derive(Deserialize)]
        struct Beat {
            name: String,
        }

        let Beat { name } = heartbeat.parse()?;
        self.observe_as(&name, heartbeat, now)
    }

    /// Like [`observe`](Self::observe), with the service named by the caller and not by the payload.
    pub fn observe_as(&mut self, service: &str, alert: &Message, now: SystemTime) -> Result<()> {
        crate::names::check_pattern("service name", service)?;
        if self.latest.len() >= self.max && !self.latest.contains_key(service) {
            let message = format_args!("{} services are known (known_nodes)", self.max);
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        let heard =
            Latest { was_heard: true, time: alert.time().map_or(now, |time| time.min(now)) };
        let latest = self.latest.entry(service.into()).or_insert(heard);
        *latest = heard.max(*latest);
        Ok(())
    }

    /// How long a known service has been silent.
    pub fn silence(&self, service: &str, now: SystemTime) -> Option<Duration> {
        self.latest.get(service).map(|latest| now.duration_since(latest.time).unwrap_or_default())
    }

    /// Every known service and its health, by name.
    pub fn report(&self, now: SystemTime) -> impl Iterator<Item = (&str, Health)> {
        self.latest.iter().map(move |(name, latest)| {
            let health = match now.duration_since(latest.time).unwrap_or_default() {
                age if age > self.critical => Health::Critical,
                age if age > self.warning => Health::Warning,
                _ if latest.was_heard => Health::Ok,
                _ => Health::Unknown,
            };
            (name.as_str(), health)
        })
    }
}

/// Sends a service's heartbeats for ever. Those that fall in an outage are skipped, not saved up.
pub(crate) async fn send_heartbeats(
    client: Client,
    name: String,
    routing_key: String,
    interval: Duration,
) {
    let payload = json!({ "id": new_id(), "name": name }).to_string();
    let payload = bytes::Bytes::from(payload);
    loop {
        tokio::time::sleep(interval).await;
        let heartbeat = client.message(Kind::Alert, &routing_key, payload.clone());
        if let Err(error) = client.connection().send(heartbeat).await {
            tracing::debug!(%error, "skipped a heartbeat");
        }
    }
}
