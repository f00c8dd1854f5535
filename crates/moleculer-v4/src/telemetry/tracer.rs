//! Deciding which runs of a handler get a span, and filling it in.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use futures_util::future::join_all;
use mesh_core::{Error, Limits, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    Tracing,
    export::Exporter,
    span::{Span, Subject},
};
use crate::{
    Content, Context, MoleculerError, Node, Payload, Serializer,
    js::{self, Js, Object},
    policy::to_millis,
    wire::Codec,
};

/// The largest params, `meta`, response or error data that a span repeats.
const MAX_VALUE_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(crate) struct Tracer {
    settings: Tracing,
    exporters: Vec<Exporter>,
    /// How many calls have arrived without a sampling decision.
    undecided: AtomicU64,
    json: Codec,
    created: Instant,
}

/// An action's `tracing` property.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct SpanOptions {
    enabled: Option<bool>,
    span_name: Option<String>,
    tags: TagOptions,
}

#[derive(Deserialize)]
#[serde(default)]
struct TagOptions {
    params: Selection,
    meta: Selection,
    response: Selection,
}

/// How much of a value goes into a span.
#[derive(Deserialize)]
#[serde(untagged, expecting = "true, false or a list of paths")]
enum Selection {
    Whole(bool),
    Paths(Vec<String>),
}

/// A span whose handler is running.
pub(super) struct OpenSpan<'a> {
    tracer: &'a Tracer,
    subject: &'a Arc<Subject>,
    options: &'a SpanOptions,
    ctx: &'a Context,
    start: SystemTime,
    started: Instant,
    tags: Tags,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Tags {
    #[serde(flatten)]
    common: Value,
    params: Payload,
    meta: Payload,
    response: Payload,
}

impl Tracer {
    pub(crate) fn new(settings: Tracing) -> Result<Arc<Self>> {
        if !(0.0..=1.0).contains(&settings.sample_rate) {
            return Err(Error::invalid("tracing: the sample rate must be from 0 to 1"));
        }
        let exporters = settings.destinations.iter().map(Exporter::new).collect::<Result<_>>();
        let exporters = exporters.map_err(|error| error.context("tracing"))?;
        let json = Codec::new(Serializer::Json, &Limits::default());
        Ok(Arc::new(Self {
            settings,
            exporters,
            undecided: AtomicU64::new(0),
            json,
            created: Instant::now(),
        }))
    }

    pub(crate) fn traces_events(&self) -> bool {
        self.settings.events
    }

    /// Sends spans for as long as it is polled.
    pub(crate) async fn export(&self, node: &Node) {
        join_all(self.exporters.iter().map(|one| one.run(node, self.settings.interval))).await;
    }

    /// Sends the spans that are waiting.
    pub(crate) async fn flush(&self, node: &Node) {
        join_all(self.exporters.iter().map(|exporter| exporter.flush(node))).await;
    }

    /// Opens a span if the run is sampled. Calls made from `ctx` inherit the decision.
    pub(super) fn start<'a>(
        &'a self,
        subject: &'a Arc<Subject>,
        options: &'a SpanOptions,
        ctx: &'a Context,
        params: Payload,
    ) -> Option<OpenSpan<'a>> {
        let (is_event, is_remote) = (subject.group.is_some(), ctx.sender() != ctx.node().id());
        // Node.js takes an undecided event from another node as not sampled.
        let sampled = ctx.decide_tracing(|| !(is_event && is_remote) && self.sample());
        if !sampled || self.exporters.is_empty() || (is_event && ctx.name() == super::export::EVENT)
        {
            return None;
        }
        let mut common = json!({
            "callingLevel": ctx.level(),
            "remoteCall": is_remote,
            "callerNodeID": ctx.sender(),
            "nodeID": ctx.node().id(),
            "requestID": ctx.request_id(),
        });
        if let Some(group) = &subject.group {
            common["event"] = json!({"name": subject.name});
            if *group != subject.service {
                common["event"]["group"] = group.as_str().into();
            }
            common["eventName"] = ctx.name().into();
            common["eventType"] = if ctx.0.info.broadcast { "broadcast" } else { "emit" }.into();
        } else {
            let timeout = ctx.deadline().map_or(0, |deadline| to_millis(deadline.remaining()));
            common["action"] = json!({"name": ctx.name(), "rawName": subject.name});
            common["options"] =
                if is_remote { json!({"timeout": timeout, "retries": null}) } else { json!({}) };
        }
        let (params, meta) = (options.tags.params.of(params), options.tags.meta.of(ctx.meta()));
        let tags = Tags { common, params, meta, response: Payload::UNDEFINED };
        let (start, started) = (SystemTime::now(), Instant::now());
        Some(OpenSpan { tracer: self, subject, options, ctx, start, started, tags })
    }

    /// Samples every n-th call, as Node.js does.
    fn sample(&self) -> bool {
        let period = self.settings.sample_rate.recip().ceil() as u64;
        (self.undecided.fetch_add(1, Relaxed) + 1).is_multiple_of(period)
    }
}

impl OpenSpan<'_> {
    pub(super) fn finish(mut self, outcome: &Result<Content>) {
        let (ctx, subject, json) = (self.ctx, self.subject, &self.tracer.json);
        if let (Ok(result), None) = (outcome, &subject.group) {
            self.tags.common["fromCache"] = ctx.0.state.lock().from_cache.into();
            self.tags.response = self.options.tags.response.of(result.value.clone());
        }
        let error = outcome.as_ref().err().map(|error| describe(error, ctx));
        let usual_name = || match subject.group {
            Some(_) => format!("event '{}' in '{}'", ctx.name(), subject.full_name),
            None => format!("action '{}'", ctx.name()),
        };
        let span = Arc::new(Span {
            subject: subject.clone(),
            name: self.options.span_name.clone().unwrap_or_else(usual_name),
            id: ctx.id().into(),
            trace_id: ctx.request_id().into(),
            parent_id: ctx.parent_id().map(Into::into),
            start: self.start.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as f64
                / 1e3,
            start_ticks: (self.started - self.tracer.created).as_secs_f64() * 1e3,
            duration: self.started.elapsed().as_secs_f64() * 1e3,
            error: json.payload(&error).unwrap_or(Payload::NULL),
            tags: json.payload(&self.tags).unwrap_or(Payload::EMPTY_OBJECT),
        });
        for exporter in &self.tracer.exporters {
            exporter.push(ctx.node(), span.clone());
        }
    }
}

/// The members of an error that Moleculer's exporters report.
fn describe(error: &Error, ctx: &Context) -> Value {
    let mut sent = MoleculerError::from_error(error, ctx.node().id()).into_json();
    let is_small = error.payload().is_none_or(|data| data.len() <= MAX_VALUE_BYTES);
    if let Some(members) = sent.as_object_mut() {
        let is_reported = |name: &str| matches!(name, "name" | "message" | "code" | "type");
        members.retain(|name, _| is_reported(name) || (name == "data" && is_small));
    }
    sent
}

impl SpanOptions {
    /// The options in an action's `tracing` property, unless that turns its spans off.
    pub(crate) fn of(property: Option<&Value>) -> Result<Option<Self>> {
        let options = match property {
            None | Some(Value::Null | Value::Bool(true)) => Self::default(),
            Some(Value::Bool(false)) => return Ok(None),
            Some(options) => {
                let parsed = Payload::new(options)?.parse();
                parsed.map_err(|mismatch| Error::invalid(mismatch).context("tracing"))?
            }
        };
        Ok((options.enabled != Some(false)).then_some(options))
    }
}

impl Default for TagOptions {
    fn default() -> Self {
        Self {
            params: Selection::Whole(true),
            meta: Selection::Whole(false),
            response: Selection::Whole(false),
        }
    }
}

impl Selection {
    /// The tag for `value`; undefined if there is to be none.
    fn of(&self, value: Payload) -> Payload {
        let picked = match self {
            Self::Whole(false) => return Payload::UNDEFINED,
            Self::Whole(true) => value,
            Self::Paths(paths) => {
                let (tree, mut picked) =
                    (value.to_tree().unwrap_or_default(), Js::object(Object::new()));
                for path in paths.iter().filter(|path| *tree.at_path(path) != Js::Undefined) {
                    insert(&mut picked, path, tree.at_path(path).into_owned());
                }
                Payload::new(&picked).unwrap_or_default()
            }
        };
        if picked.len() <= MAX_VALUE_BYTES {
            return picked;
        }
        Payload::new(&format!("[{} bytes left out]", picked.len())).unwrap_or_default()
    }
}

/// Puts `value` at `path`, making the objects on the way.
fn insert(mut place: &mut Js, path: &str, value: Js) {
    for name in js::path_steps(path) {
        let Js::Object(members) = place else { return };
        place = members.entry(name.to_owned()).or_insert_with(|| Js::object(Object::new()));
    }
    *place = value;
}
