//! Spans for version 2 of Zipkin's API, with the fields that Moleculer's Zipkin exporter sends.

use mesh_core::Result;
use serde_json::{Map, Value, json};

use super::{
    collector::{Collector, short_id},
    span::Span,
};

pub(super) fn collector(base_url: &str) -> Result<Collector> {
    Collector::new(base_url, "/api/v2/spans", |spans| {
        spans.iter().map(|span| encode(span)).collect()
    })
}

fn encode(span: &Span) -> Value {
    let micros = |millis: f64| (millis * 1e3).round() as u64;
    let endpoint = json!({"serviceName": span.subject.full_name});
    let tags = span.flat_tags().into_iter();
    let mut tags = Map::from_iter(tags.map(|(name, value)| (name, value.to_text().into())));
    let mut annotations = Vec::new();
    if let Some(message) = span.failure() {
        tags.insert("error".into(), message.into());
        annotations
            .push(json!({"value": "error", "timestamp": micros(span.start + span.duration)}));
    }
    json!({
        "name": span.name,
        "kind": "SERVER",
        "traceId": short_id(&span.trace_id),
        "id": short_id(&span.id),
        "parentId": span.parent_id.as_deref().map(short_id),
        "localEndpoint": endpoint,
        "remoteEndpoint": endpoint,
        "annotations": annotations,
        "timestamp": micros(span.start),
        "duration": micros(span.duration).max(1),
        "tags": tags,
        "debug": false,
        "shared": false,
    })
}
