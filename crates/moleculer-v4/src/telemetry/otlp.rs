//! Spans for OTLP over HTTP, in its JSON encoding.
//!
//! Ids are cut as Moleculer's Zipkin and Jaeger exporters cut them, and a trace id is then padded
//! with zeros. That puts these spans in one trace with those of the Node.js services.

use std::{collections::BTreeMap, sync::Arc};

use mesh_core::Result;
use serde_json::{Value, json};

use super::{
    collector::{Collector, short_id},
    span::Span,
};
use crate::js::Js;

const KIND_SERVER: u8 = 2;
const STATUS_ERROR: u8 = 2;

pub(super) fn collector(base_url: &str) -> Result<Collector> {
    Collector::new(base_url, "/v1/traces", request)
}

/// Each Moleculer service is a resource of its own, so that a viewer shows it as a service.
fn request(spans: &[Arc<Span>]) -> Value {
    let mut by_service = BTreeMap::<&str, Vec<Value>>::new();
    for span in spans {
        by_service.entry(&span.subject.full_name).or_default().push(encode(span));
    }
    let resources = by_service.into_iter().map(|(service, spans)| {
        json!({
            "resource": {"attributes": [attribute("service.name", &service.into())]},
            "scopeSpans": [{"scope": {"name": env!("CARGO_PKG_NAME")}, "spans": spans}],
        })
    });
    json!({"resourceSpans": Vec::from_iter(resources)})
}

fn encode(span: &Span) -> Value {
    let start = (span.start * 1e3).round() as u64 * 1000;
    let tags = span.flat_tags();
    let mut encoded = json!({
        "traceId": format!("{:0>32}", short_id(&span.trace_id)),
        "spanId": short_id(&span.id),
        "name": span.name,
        "kind": KIND_SERVER,
        "startTimeUnixNano": start.to_string(),
        "endTimeUnixNano": (start + (span.duration * 1e6) as u64).to_string(),
        "attributes": Vec::from_iter(tags.iter().map(|(name, value)| attribute(name, value))),
    });
    if let Some(parent) = &span.parent_id {
        encoded["parentSpanId"] = short_id(parent).into();
    }
    if let Some(message) = span.failure() {
        encoded["status"] = json!({"code": STATUS_ERROR, "message": message});
    }
    encoded
}

fn attribute(name: &str, value: &Js) -> Value {
    let value = match *value {
        Js::Bool(flag) => json!({"boolValue": flag}),
        Js::Number(number) if number.fract() == 0.0 && number.abs() < 2f64.powi(53) => {
            json!({"intValue": value.to_text()})
        }
        Js::Number(number) if number.is_finite() => json!({"doubleValue": number}),
        _ => json!({"stringValue": value.to_text()}),
    };
    json!({"key": name, "value": value})
}
