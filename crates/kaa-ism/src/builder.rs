//! Settings, and connecting.

use std::time::Duration;

use mesh_core::{Broker, Error, Limits, Result};

use crate::{
    Layout, Replica,
    state::{ReplicaState, Settings},
    wire::{Record, subject::Scope},
};

/// The settings of a [`Replica`] that has not started.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let replica = kaa_ism::Replica::builder("nats://localhost:4222", "ecr")
///     .id("ecr-1")
///     .timeout(std::time::Duration::from_secs(3))
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "call `start` to connect"]
pub struct ReplicaBuilder {
    broker: Broker,
    settings: Settings,
}

impl ReplicaBuilder {
    pub(crate) fn new(broker: Broker, instance: String) -> Self {
        let settings = Settings {
            instance,
            id: uuid::Uuid::new_v4().to_string(),
            timeout: Duration::from_secs(10),
            clock_skew: Duration::from_secs(1),
            layout: Layout::CURRENT,
            layouts: Vec::new(),
            limits: Limits::default(),
        };
        Self { broker, settings }
    }

    /// The replica's id, which must be unique in the cluster. Defaults to a random UUID.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.settings.id = id.into();
        self
    }

    /// How long a call waits, which is also its request's lifetime. Defaults to 10 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// How far a sender's clock may lag before its messages count as expired. Defaults to 1 second.
    pub fn clock_skew(mut self, skew: Duration) -> Self {
        self.settings.clock_skew = skew;
        self
    }

    /// The layout in which records are read and written. Defaults to the current one.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.settings.layout = layout;
        self
    }

    /// The layout of one message or event, with the records nested in it, whatever
    /// [`layout`](Self::layout) says.
    pub fn layout_of<R: Record>(mut self, layout: Layout) -> Self {
        self.settings.layouts.insert(0, (R::SCHEMA, layout));
        self
    }

    /// Sets the bounds on calls, handlers and queues.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// Connects, and subscribes to the replica's own subjects. Dropping the future closes the
    /// connection.
    pub async fn start(self) -> Result<Replica> {
        let Self { mut broker, mut settings } = self;
        broker.take_common("kaa", &mut settings.limits)?;
        Scope::Service.check_name(&settings.instance)?;
        Scope::Replica.check_name(&settings.id)?;
        let broker = on_nats(broker, from_env)?;
        let broker = mesh_brokers::pubsub(broker, &settings.limits).await?;
        Ok(Replica::owning(ReplicaState::start(broker, settings).await?))
    }
}

/// The servers in `NATS_URLS`.
pub(crate) fn from_env() -> Result<Broker> {
    let list = std::env::var_os("NATS_URLS").unwrap_or_default();
    servers(&list.to_string_lossy()).ok_or_else(|| {
        Error::invalid("NATS_URLS is not set; list the servers, as in nats://localhost:4222")
    })
}

/// Checks the scheme, and gives a NATS URL without a host the servers of `fallback`.
fn on_nats(broker: Broker, fallback: fn() -> Result<Broker>) -> Result<Broker> {
    match broker.scheme()? {
        "mem" => Ok(broker),
        "nats" | "tls" => {
            let mut missing = None;
            let broker = broker.or_servers_of(|| {
                fallback().unwrap_or_else(|error| {
                    missing = Some(error.context("the broker URL names no host"));
                    "nats://".into()
                })
            });
            missing.map_or(Ok(broker), Err)
        }
        scheme => Err(Error::invalid(format_args!(
            "Kaa runs on NATS: the scheme must be nats, tls or mem, not {scheme:?}{}",
            mesh_core::text::suggest(scheme, ["nats", "tls", "mem"])
        ))),
    }
}

/// Reads a list as NATS clients do, for which the scheme is optional.
fn servers(list: &str) -> Option<Broker> {
    let list = list.trim_matches(|c: char| c == ',' || c.is_whitespace());
    let has_scheme = list.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(','));
    match list {
        "" => None,
        _ if has_scheme => Some(list.into()),
        _ => Some(format!("nats://{list}").into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_nats_url_without_a_host_falls_back() {
        let resolved =
            |url: &str| on_nats(url.into(), || Ok("nats://env".into())).unwrap().to_string();
        let urls = ["mem://", "nats://own", "nats://?wait=true", "tls://"];
        assert_eq!(urls.map(resolved), ["mem://", "nats://own", "nats://env", "tls://env"]);
        let unset = || Err(Error::invalid("unset"));
        assert!(on_nats("nats://own".into(), unset).is_ok());
        assert!(on_nats("nats://".into(), unset).is_err());
    }

    #[test]
    fn nats_urls_is_read_with_or_without_schemes() {
        for list in ["nats://u:p@a:1,nats://b", " a:1, b,\r\n", "a:1,nats://b"] {
            assert_eq!(servers(list).unwrap().to_string(), "nats://a:1,b", "{list}");
        }
        assert!(servers(" ").is_none());
    }
}
