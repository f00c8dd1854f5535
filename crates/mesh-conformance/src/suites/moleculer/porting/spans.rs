//! Spans and metrics without what differs from run to run, so that two runs can be compared.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

/// The names of a format's id, parent's id and trace id, and of its times.
pub(super) struct Format([&'static str; 3], &'static [&'static str]);

pub(super) const EVENT: Format =
    Format(["id", "parentID", "traceID"], &["startTime", "startTicks", "finishTime", "duration"]);
pub(super) const ZIPKIN: Format = Format(["id", "parentId", "traceId"], &["timestamp", "duration"]);

/// The spans as trees, one for each trace. Fails if a span's parent was reported by nobody.
pub(super) fn trees(spans: &[Value], format: &Format) -> Result<Vec<Value>> {
    let [id, parent, trace] = format.0;
    for span in spans.iter().filter(|span| !span[parent].is_null()) {
        let is_parent = |other: &Value| other[id] == span[parent] && other[trace] == span[trace];
        ensure!(spans.iter().any(is_parent), "a trace has a hole above {span}");
    }
    Ok(children(spans, &Value::Null, format))
}

fn children(spans: &[Value], of: &Value, format: &Format) -> Vec<Value> {
    let [id, parent, trace] = format.0;
    let tree = |span: &Value| {
        let mut tree = span.clone();
        for name in format.1.iter().chain(&[id]) {
            tree[name] = (tree[name].is_number() || tree[name].is_string()).into();
        }
        tree[parent] = Value::Null;
        // A nested call's timeout is what was left of its parent's.
        for timeout in ["/tags/options/timeout", "/tags/options.timeout"] {
            tree.pointer_mut(timeout).map(Value::take);
        }
        let notes = tree.get_mut("annotations").and_then(Value::as_array_mut);
        notes.into_iter().flatten().for_each(|note| *note = note["value"].take());
        tree["children"] = children(spans, &span[id], format).into();
        tree
    };
    let mut trees: Vec<_> = spans.iter().filter(|span| span[parent] == *of).map(tree).collect();
    trees.sort_by_key(|tree| (tree[trace].to_string(), tree["name"].to_string()));
    trees
}

/// Checks that each span sent by OTLP has the ids, name and tags of one sent to Zipkin.
pub(super) fn otlp_agrees(otlp: &[Value], zipkin: &[Value]) -> Result<()> {
    let ours: Vec<_> = zipkin.iter().filter(|span| span["tags"]["nodeID"] == "products").collect();
    assert_eq!(otlp.len(), ours.len());
    for (span, twin) in otlp.iter().zip(ours) {
        let trace = format!("{:0>32}", twin["traceId"].as_str().unwrap_or_default());
        assert_eq!(
            [&span["traceId"], &span["spanId"], &span["parentSpanId"], &span["name"]],
            [&trace.into(), &twin["id"], &twin["parentId"], &twin["name"]]
        );
        assert_eq!(span["status"]["message"], twin["tags"]["error"]);
        let has = |name| {
            span["attributes"]
                .as_array()
                .is_some_and(|all| all.iter().any(|one| one["key"] == name))
        };
        let mut names =
            twin["tags"].as_object().into_iter().flatten().map(|(name, _)| name.as_str());
        ensure!(names.all(|name| name == "error" || has(name)), "{span} lacks a tag of {twin}");
    }
    Ok(())
}

/// The counts of the shop's own calls and events in an answer of `$node.metrics`, with the names of
/// each entry's members.
pub(super) fn counts(metrics: &Value) -> Vec<Value> {
    let mut counts = Vec::new();
    for metric in metrics.as_array().into_iter().flatten() {
        for series in metric["values"].as_array().into_iter().flatten() {
            let labels = &series["labels"];
            let name = labels["action"].as_str().or(labels["event"].as_str());
            if name.is_some_and(|name| !name.starts_with('$')) {
                let members: Vec<_> =
                    series.as_object().into_iter().flatten().map(|m| m.0).collect();
                let kind = ["name", "type", "unit", "labelNames"].map(|name| &metric[name]);
                counts.push(json!([
                    kind,
                    series["key"],
                    labels,
                    series["value"],
                    series["count"],
                    members
                ]));
            }
        }
    }
    counts.sort_by_key(Value::to_string);
    counts
}
