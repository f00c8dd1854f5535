//! The options of tracing.

use std::time::Duration;

use mesh_core::{Broker, Error, Result, Secret, text};

/// Where a node's spans go, and which calls get one, for
/// [`NodeBuilder::tracing`](crate::NodeBuilder::tracing). Each setter names its URL option;
/// `tracing` takes several exporters, separated by commas.
///
/// ```
/// use moleculer_v4::{Node, Tracing};
///
/// let tracing = Tracing::new().export_event().sample_rate(0.1);
/// let builder = Node::builder("nats://localhost").tracing(tracing);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Tracing {
    pub(crate) destinations: Vec<Destination>,
    pub(crate) sample_rate: f64,
    pub(crate) events: bool,
    pub(crate) interval: Duration,
}

/// An exporter. A collector's URL may hold a login.
#[derive(Clone, Debug)]
pub(crate) enum Destination {
    Event,
    Zipkin(Secret),
    Otlp(Secret),
}

impl Default for Tracing {
    fn default() -> Self {
        Self::new()
    }
}

impl Tracing {
    /// Tracing without an exporter, which only decides for other nodes which calls are sampled.
    pub fn new() -> Self {
        Self {
            destinations: Vec::new(),
            sample_rate: 1.0,
            events: false,
            interval: Duration::from_secs(5),
        }
    }

    /// Emits spans as the event `$tracing.spans`, as Moleculer's Event exporter does
    /// (`tracing=event`).
    pub fn export_event(mut self) -> Self {
        self.destinations.push(Destination::Event);
        self
    }

    /// Posts spans to the Zipkin API at a base URL such as `http://zipkin:9411`, which Jaeger has
    /// too (`tracing=zipkin+http://…`). Needs the cargo feature `zipkin`.
    pub fn export_zipkin(mut self, base_url: &str) -> Self {
        self.destinations.push(Destination::Zipkin(base_url.into()));
        self
    }

    /// Posts spans as OTLP/HTTP JSON to a base URL such as `http://collector:4318`
    /// (`tracing=otlp+http://…`). Needs the cargo feature `otlp`.
    pub fn export_otlp(mut self, base_url: &str) -> Self {
        self.destinations.push(Destination::Otlp(base_url.into()));
        self
    }

    /// The share of calls, from 0 to 1, that is sampled when the caller has not decided
    /// (`tracing_rate`). Defaults to 1.
    pub fn sample_rate(mut self, rate: f64) -> Self {
        self.sample_rate = rate;
        self
    }

    /// Whether event handlers get spans too (`tracing_events`). Defaults to off, as in Node.js.
    pub fn events(mut self, events: bool) -> Self {
        self.events = events;
        self
    }

    /// The longest that a span waits to be sent (`tracing_interval`). Defaults to 5 seconds.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// Removes the tracing options from the URL, and lets them override `tracing`.
    pub(crate) fn take_options(
        mut tracing: Option<Self>,
        url: &mut Broker,
    ) -> Result<Option<Self>> {
        let exporters = url.take_option::<String>("tracing")?;
        let (rate, events) = (url.take_option("tracing_rate")?, url.take_option("tracing_events")?);
        let interval =
            url.take_option::<String>("tracing_interval")?.map(|time| text::duration(&time));
        let interval = interval.transpose().map_err(|e| e.context("option tracing_interval"))?;
        match exporters.as_deref() {
            None => {}
            Some("false") => return Ok(None),
            Some(list) => {
                let destinations =
                    list.split(',').map(Destination::parse).collect::<Result<_>>()?;
                tracing.get_or_insert_default().destinations = destinations;
            }
        }
        let Some(tracing) = tracing else {
            if rate.is_some() || events.is_some() || interval.is_some() {
                return Err(Error::invalid("the tracing_… options need the option tracing"));
            }
            return Ok(None);
        };
        Ok(Some(Self {
            destinations: tracing.destinations,
            sample_rate: rate.unwrap_or(tracing.sample_rate),
            events: events.unwrap_or(tracing.events),
            interval: interval.unwrap_or(tracing.interval),
        }))
    }
}

impl Destination {
    fn parse(text: &str) -> Result<Self> {
        match text.split_once('+') {
            None if text.eq_ignore_ascii_case("event") => Ok(Self::Event),
            Some(("zipkin", url)) => Ok(Self::Zipkin(url.into())),
            Some(("otlp", url)) => Ok(Self::Otlp(url.into())),
            _ => Err(Error::invalid(
                "option tracing: an exporter must be event, zipkin+http://… or otlp+http://…",
            )),
        }
    }
}
