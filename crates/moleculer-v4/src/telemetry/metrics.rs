//! The request and event metrics that `$node.metrics` lists, under Moleculer's names.

use std::{collections::BTreeMap, time::SystemTime};

use mesh_core::Error;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::{
    Subject,
    series::{Count, Histogram},
};
use crate::{Context, Date, MoleculerError, event_matches};

/// Labels come from the network, so the number of series in a metric and the length of their keys
/// are bounded.
const MAX_SERIES: usize = 1_000;
const MAX_KEY_BYTES: usize = 1_024;

const REQUEST: &[&str] = &["service", "action", "type", "caller"];
const REQUEST_ERROR: &[&str] =
    &["service", "action", "type", "caller", "errorName", "errorCode", "errorType"];
const SENT: &[&str] = &["event", "groups"];
const RECEIVED: &[&str] = &["service", "group", "event", "caller"];
const RECEIVED_ERROR: &[&str] =
    &["service", "group", "event", "caller", "errorName", "errorCode", "errorType"];

/// The metrics of the calls, or of the events, that handlers run for.
#[derive(Debug)]
struct HandlerMetrics {
    total: Metric,
    active: Metric,
    errors: Metric,
    time: Metric,
}

#[derive(Debug)]
pub(crate) struct Metrics {
    requests: HandlerMetrics,
    levels: Metric,
    /// One counter for each [`EmitKind`], in its order.
    sent: [Metric; 3],
    received: HandlerMetrics,
}

/// How an event is sent.
#[derive(Clone, Copy)]
pub(crate) enum EmitKind {
    Emit,
    Broadcast,
    LocalBroadcast,
}

#[derive(Debug)]
struct Metric {
    name: &'static str,
    /// `counter`, `gauge` or `histogram`.
    kind: &'static str,
    label_names: &'static [&'static str],
    unit: &'static str,
    description: &'static str,
    series: Mutex<BTreeMap<String, Series>>,
}

#[derive(Debug)]
struct Series {
    labels: Vec<Value>,
    count: Count,
    histogram: Histogram,
    changed: SystemTime,
}

/// A run that is being timed. It counts as active until it is dropped.
pub(crate) struct Timer<'a> {
    runs: &'a HandlerMetrics,
    labels: Vec<Value>,
    started: Instant,
}

/// The params of `$node.metrics`.
#[derive(Deserialize)]
pub(crate) struct Filter {
    types: Option<Vec<String>>,
    includes: Option<Vec<String>>,
    excludes: Option<Vec<String>>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let metric = |kind, unit| {
            move |name, label_names, description| Metric {
                name,
                kind,
                label_names,
                unit,
                description,
                series: Mutex::default(),
            }
        };
        let (requests, events) = (metric("counter", "request"), metric("counter", "event"));
        let (gauge, time) = (metric("gauge", "request"), metric("histogram", "millisecond"));
        Self {
            requests: HandlerMetrics {
                total: requests("moleculer.request.total", REQUEST, "Calls begun"),
                active: gauge("moleculer.request.active", REQUEST, "Calls under way"),
                errors: requests("moleculer.request.error.total", REQUEST_ERROR, "Calls failed"),
                time: time("moleculer.request.time", REQUEST, "How long calls took"),
            },
            levels: requests("moleculer.request.levels", &["level"], "Calls by their depth"),
            sent: [
                events("moleculer.event.emit.total", SENT, "Events emitted"),
                events("moleculer.event.broadcast.total", SENT, "Events broadcast"),
                events("moleculer.event.broadcast-local.total", SENT, "Events kept on this node"),
            ],
            received: HandlerMetrics {
                total: events("moleculer.event.received.total", RECEIVED, "Event handlers begun"),
                active: gauge(
                    "moleculer.event.received.active",
                    RECEIVED,
                    "Event handlers running",
                ),
                errors: requests(
                    "moleculer.event.received.error.total",
                    RECEIVED_ERROR,
                    "Event handlers failed",
                ),
                time: time(
                    "moleculer.event.received.time",
                    RECEIVED,
                    "How long event handlers took",
                ),
            },
        }
    }

    /// Counts a call to another node.
    pub(crate) fn start_call(&self, service: &str, ctx: &Context) -> Timer<'_> {
        self.request(service, "remote", ctx)
    }

    /// Counts a run of a handler on this node.
    pub(super) fn start_handler(&self, subject: &Subject, ctx: &Context) -> Timer<'_> {
        let Some(group) = &subject.group else {
            return self.request(&subject.full_name, "local", ctx);
        };
        let labels = [&subject.service, group, ctx.name()].map(Value::from);
        self.received.start(labels, ctx)
    }

    pub(crate) fn count_event(&self, how: EmitKind, event: &str) {
        self.sent[how as usize].add(&[event.into()], 1);
    }

    pub(crate) fn list(&self, filter: &Filter) -> Vec<Value> {
        let [requests, received] = [&self.requests, &self.received]
            .map(|runs| [&runs.total, &runs.active, &runs.errors, &runs.time]);
        let all = requests.into_iter().chain([&self.levels]).chain(&self.sent).chain(received);
        let is_wanted = |metric: &&Metric| {
            let matches = |all: &Vec<String>| all.iter().any(|one| event_matches(one, metric.name));
            filter.types.as_ref().is_none_or(|types| types.iter().any(|kind| kind == metric.kind))
                && filter.includes.as_ref().is_none_or(matches)
                && !filter.excludes.as_ref().is_some_and(matches)
        };
        all.filter(is_wanted).map(Metric::describe).collect()
    }

    fn request(&self, service: &str, place: &str, ctx: &Context) -> Timer<'_> {
        self.levels.add(&[ctx.level().into()], 1);
        self.requests.start([service, ctx.name(), place].map(Value::from), ctx)
    }
}

impl HandlerMetrics {
    fn start(&self, labels: [Value; 3], ctx: &Context) -> Timer<'_> {
        let labels: Vec<_> = labels.into_iter().chain([ctx.caller().into()]).collect();
        self.total.add(&labels, 1);
        self.active.add(&labels, 1);
        Timer { runs: self, labels, started: Instant::now() }
    }
}

impl Timer<'_> {
    pub(crate) fn finish(self, error: Option<&Error>) {
        let millis = self.started.elapsed().as_secs_f64() * 1e3;
        self.runs.time.update(&self.labels, 1, Some(millis));
        if let Some(error) = error.map(|error| MoleculerError::from_error(error, "")) {
            let code = error.code().map_or_else(|| error.code_text().into(), Value::from);
            let class = [error.name().into(), code, error.error_type().into()];
            self.runs.errors.add(&[&self.labels[..], &class].concat(), 1);
        }
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.runs.active.add(&self.labels, -1);
    }
}

impl Metric {
    fn add(&self, labels: &[Value], amount: i64) {
        self.update(labels, amount, None);
    }

    fn update(&self, labels: &[Value], amount: i64, sample: Option<f64>) {
        let part = |index| labels.get(index).filter(|label: &&Value| !label.is_null());
        let parts = (0..self.label_names.len()).map(|index| part(index).map(Value::to_string));
        let key = Vec::from_iter(parts.map(Option::unwrap_or_default)).join("|");
        let (mut all, now, changed) = (self.series.lock(), Instant::now(), SystemTime::now());
        if key.len() > MAX_KEY_BYTES || (all.len() >= MAX_SERIES && !all.contains_key(&key)) {
            return;
        }
        if all.len() + 1 == MAX_SERIES && !all.contains_key(&key) {
            tracing::warn!("{} has {MAX_SERIES} series, and gets no further ones", self.name);
        }
        let series = all.entry(key).or_insert_with(|| Series {
            labels: labels.to_vec(),
            count: Count::new(now),
            histogram: Histogram::default(),
            changed,
        });
        series.changed = changed;
        series.count.add(amount, now);
        if let Some(millis) = sample {
            series.histogram.observe(millis, now);
        }
    }

    fn describe(&self) -> Value {
        let now = Instant::now();
        let describe = |(key, series): (&String, &mut Series)| {
            let (mut entry, count) = match self.kind {
                "histogram" => (series.histogram.describe(now), "count"),
                _ => (json!({}), "value"),
            };
            let names = self.label_names.iter().map(|name| (*name).to_owned());
            entry["key"] = key.as_str().into();
            entry["labels"] = Map::from_iter(names.zip(series.labels.clone())).into();
            entry["timestamp"] = Date::from(series.changed).millis().into();
            entry[count] = series.count.value.into();
            if self.kind != "gauge" && self.label_names != ["level"] {
                entry["rate"] = series.count.rate(now).into();
            }
            entry
        };
        json!({
            "type": self.kind,
            "name": self.name,
            "description": self.description,
            "labelNames": self.label_names,
            "unit": self.unit,
            "values": Vec::from_iter(self.series.lock().iter_mut().map(describe)),
        })
    }
}
