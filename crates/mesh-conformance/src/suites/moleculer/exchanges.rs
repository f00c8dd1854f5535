//! Calls, errors, meta, events and streams between two nodes, whichever of them is ours.

use anyhow::{Context, Result, ensure};
use futures_util::future::LocalBoxFuture;
use moleculer_v4::Serializer;
use serde_json::{Value, json};

use super::{
    test_node::{Implementation, TestNode},
    values::Plan,
};
use crate::lab::until;

/// A case in which the first side starts the exchange.
pub(super) type Exchange = for<'a> fn(&'a TestNode, &'a TestNode) -> LocalBoxFuture<'a, Result<()>>;

macro_rules! exchanges {
    ($($case:ident: $rule:literal,)*) => {
        pub(super) const ALL: &[(&str, Exchange)] =
            &[$(($rule, |from, to| Box::pin($case(from, to))),)*];
    };
}

exchanges! {
    calls: "a call gets its result, also from a versioned service and a named node",
    values: "text, numbers, Buffers and Dates arrive unchanged",
    empty_values: "0, false, \"\", null, nothing and an empty Buffer stay what they are",
    errors: "an error keeps its class, code, type, data and origin",
    validation: "params that do not fit give a ValidationError that names the field",
    timeout: "a slow handler gives a RequestTimeoutError",
    meta: "meta goes to the handler, and its changes come back",
    nested: "a nested call carries level, caller, request id, meta and the time left",
    events: "emit and broadcast reach a wildcard, and only the groups named",
    uploads: "uploads of bytes and of objects arrive whole",
    downloads: "downloads of bytes and of objects arrive whole",
    broken_streams: "a stream that fails at its source fails at its reader",
    introspection: "ping and the $node actions answer",
}

/// One exchange for each kind of packet, for clusters that differ only in how packets travel.
pub(super) async fn main_ones(from: &TestNode, to: &TestNode) -> Result<()> {
    calls(from, to).await?;
    events(from, to).await?;
    uploads(from, to).await?;
    downloads(from, to).await?;
    introspection(from, to).await
}

/// Fails unless every member of `expected` is in `actual`, at any depth of objects.
pub(super) fn expect(actual: &Value, expected: &Value) -> Result<()> {
    fn holds(actual: &Value, expected: &Value) -> bool {
        match expected.as_object() {
            Some(members) if !members.is_empty() => {
                let mut members = members.iter();
                members.all(|(name, value)| holds(&actual[name], value))
            }
            _ => actual == expected,
        }
    }
    ensure!(holds(actual, expected), "got {actual}, expected {expected}");
    Ok(())
}

/// Waits until `side` has logged an entry with these members.
pub(super) async fn logged(side: &TestNode, entry: &Value) -> Result<()> {
    let holds = |log: Vec<Value>| log.iter().any(|seen| expect(seen, entry).is_ok());
    let what = format!("{} logs {entry}", side.id);
    until(&what, async || side.log().await.is_ok_and(holds)).await
}

pub(super) async fn calls(from: &TestNode, to: &TestNode) -> Result<()> {
    assert_eq!(from.call(&to.action("add"), json!({"a": 5, "b": 3})).await?, 8);
    assert_eq!(from.call(&format!("v2.{}", to.action("version")), json!({})).await?, 2);
    let named = from.call_with(&to.action("where"), json!({"nodeID": to.id})).await?;
    expect(&named, &json!({"data": to.id}))?;
    let unknown = from.call_with(&to.action("absent"), json!({})).await?;
    expect(&unknown["error"], &json!({"name": "ServiceNotFoundError", "code": 404}))
}

async fn values(from: &TestNode, to: &TestNode) -> Result<()> {
    let numbers = json!([0, -1, 255, -33_000, 4_294_967_296_u64, -5_000_000_000_i64, 1.5, 0.1]);
    let mut value = json!({
        "ключ": "héllo 世界 🚀 \"\\\n\u{1}",
        "marked": "[[BI]]1",
        "numbers": numbers,
        "long": (0..300).collect::<Vec<_>>(),
        "typed": [{"$bytes": "00ff"}, {"$date": 1_700_000_000_123_u64}, {"$date": -1000}],
    });
    let echoed = from.call(&to.action("echo"), value.clone()).await?;
    if matches!(from.serializer, Serializer::Json | Serializer::ProtoBuf | Serializer::Avro) {
        let buffer = json!({"type": "Buffer", "data": [0, 255]});
        value["typed"] = json!([buffer, "2023-11-14T22:13:20.123Z", "1969-12-31T23:59:59.000Z"]);
    }
    assert_eq!(echoed, value);
    Ok(())
}

async fn empty_values(from: &TestNode, to: &TestNode) -> Result<()> {
    let (echo, unwrap) = (to.action("echo"), to.action("unwrap"));
    for value in [json!(0), json!(false), json!(""), json!(null)] {
        assert_eq!(from.call(&unwrap, json!({ "value": value })).await?, value);
        // Node.js copies falsy params into the boolean `stream`, which its Avro writer then
        // refuses.
        let unsendable =
            (from.implementation, from.serializer) == (Implementation::Node14, Serializer::Avro);
        if !(unsendable && (value == 0 || value == "")) {
            assert_eq!(from.call(&echo, value.clone()).await?, value);
        }
    }
    assert_eq!(from.call(&unwrap, json!({})).await?, json!({"$undefined": true}));
    assert_eq!(from.call_with(&echo, json!({})).await?["data"], json!({}));
    let empty = match from.serializer {
        Serializer::Json => json!({"type": "Buffer", "data": []}),
        _ => json!({"$bytes": ""}),
    };
    assert_eq!(from.call(&echo, json!({"$bytes": ""})).await?, empty);
    Ok(())
}

async fn errors(from: &TestNode, to: &TestNode) -> Result<()> {
    let fail = async |class, code| {
        let options = json!({"params": {"class": class, "code": code}});
        from.call_with(&to.action("fail"), options).await
    };
    for (class, code, retryable) in [
        ("MoleculerError", 501, false),
        ("MoleculerClientError", 404, false),
        ("MoleculerServerError", 503, true),
        ("MoleculerRetryableError", 502, true),
    ] {
        let answer = fail(class, code).await?;
        let error = json!({
            "name": class, "message": "it broke", "code": code, "type": "BROKEN",
            "retryable": retryable, "data": {"id": 7}, "nodeID": to.id,
        });
        expect(&answer["error"], &error)?;
        if from.rust().is_err() {
            expect(&answer, &json!({"isClass": true, "meta": {"failedIn": to.service}}))?;
        }
    }
    expect(&fail("Error", 0).await?["error"], &json!({"message": "it broke", "nodeID": to.id}))
}

async fn validation(from: &TestNode, to: &TestNode) -> Result<()> {
    for (params, entry) in [
        (
            json!({"a": "x", "b": 1}),
            json!({"type": "number", "field": "a", "actual": "x", "message": "The 'a' field must be a number."}),
        ),
        (
            json!({"a": 1}),
            json!({"type": "required", "field": "b", "message": "The 'b' field is required."}),
        ),
    ] {
        let answer = from.call_with(&to.action("add"), json!({ "params": params })).await?;
        let error = json!({"name": "ValidationError", "code": 422, "type": "VALIDATION_ERROR"});
        expect(&answer["error"], &error)?;
        expect(&answer["error"]["data"][0], &entry)?;
    }
    Ok(())
}

async fn timeout(from: &TestNode, to: &TestNode) -> Result<()> {
    let options = json!({"params": {"millis": 600_000}, "timeout": 100});
    let answer = from.call_with(&to.action("sleep"), options).await?;
    expect(
        &answer["error"],
        &json!({"name": "RequestTimeoutError", "code": 504, "retryable": true}),
    )
}

async fn meta(from: &TestNode, to: &TestNode) -> Result<()> {
    let meta = json!({"user": "ü", "nested": {"a": 1}});
    let options = json!({"meta": meta, "requestID": "trace-1"});
    let answer = from.call_with(&to.action("context"), options).await?;
    let seen = json!({
        "meta": meta, "level": 1, "requestID": "trace-1", "nodeID": from.id,
    });
    expect(&answer["data"], &seen)?;
    assert_eq!(answer["meta"], json!({"user": "ü", "nested": {"b": 2}, "seenBy": to.service}));
    Ok(())
}

async fn nested(from: &TestNode, to: &TestNode) -> Result<()> {
    let options = json!({
        "params": {"action": from.action("context")},
        "meta": {"user": "u"}, "requestID": "trace-2", "timeout": 50_000,
    });
    let answer = from.call_with(&to.action("relay"), options).await?;
    let seen = json!({
        "level": 2, "caller": to.service, "requestID": "trace-2", "nodeID": to.id,
        "meta": {"user": "u"},
    });
    expect(&answer, &json!({"data": seen, "meta": {"seenBy": from.service}}))?;
    let left = answer["data"]["timeout"].as_f64().context("no time is left")?;
    ensure!(left > 0.0 && left <= 50_000.0, "{left} ms are left");
    let parent = answer["data"]["parentID"].as_str();
    ensure!(parent.is_some_and(|id| id.len() == 36), "the parent is {parent:?}");
    Ok(())
}

async fn events(from: &TestNode, to: &TestNode) -> Result<()> {
    let mut expected = Vec::new();
    for (command, event, groups, arrives) in [
        ("emit", "thing.made", None, true),
        ("emit", "thing.too.deep", None, false),
        ("emit", "thing.other", Some(&from.service), false),
        ("broadcast", "thing.other", Some(&from.service), false),
        ("emit", "thing.yours", Some(&to.service), true),
        ("broadcast", "thing.gone", None, true),
    ] {
        let mut fields = json!({"event": event, "data": {"by": command}, "meta": {"m": 1}});
        if arrives {
            expected.push(fields.clone());
        }
        if let Some(group) = groups {
            fields["groups"] = json!([group]);
        }
        from.ask(command, fields).await?;
    }
    for entry in &mut expected {
        entry["nodeID"] = json!(from.id);
        logged(to, entry).await?;
    }
    let mut seen = to.log().await?;
    seen.retain(|entry| entry["nodeID"] == from.id);
    ensure!(seen.len() == expected.len(), "it got {seen:?}");
    Ok(())
}

fn plans() -> [Value; 4] {
    [
        json!({"size": 400_001}),
        json!({"size": 300_000, "fill": 0xFF}),
        json!({"size": 0}),
        json!({"objects": [{"n": 1}, [2], "three"]}),
    ]
}

pub(super) async fn uploads(from: &TestNode, to: &TestNode) -> Result<()> {
    for plan in plans() {
        let options = json!({"upload": plan, "meta": {"file": "a.bin"}});
        let answer = from.call_with(&to.action("upload"), options).await?;
        expect(&answer, &json!({"data": Plan::summary(&plan)?}))?;
        expect(&answer["data"], &json!({"file": "a.bin"}))?;
    }
    Ok(())
}

async fn downloads(from: &TestNode, to: &TestNode) -> Result<()> {
    for plan in plans() {
        assert_eq!(from.call(&to.action("download"), plan.clone()).await?, Plan::summary(&plan)?);
    }
    Ok(())
}

async fn broken_streams(from: &TestNode, to: &TestNode) -> Result<()> {
    let plan = json!({"size": 1000, "end": "fail"});
    let read = from.call(&to.action("download"), plan.clone()).await?;
    let why = read["error"].as_str().unwrap_or_default();
    ensure!(why.contains("the source broke"), "the reader got {read}");
    let options = json!({"upload": plan, "meta": {"file": "cut.bin"}});
    from.call_with(&to.action("upload"), options).await?;
    logged(to, &json!({"upload": "cut.bin", "state": "failed"})).await
}

async fn introspection(from: &TestNode, to: &TestNode) -> Result<()> {
    let there = json!({"nodeID": to.id});
    expect(&from.ask("ping", there.clone()).await?, &there)?;
    let nodes = from.call_with("$node.list", there.clone()).await?;
    let nodes = nodes["data"].as_array().with_context(|| format!("got {nodes}"))?;
    for (side, local) in [(from, false), (to, true)] {
        let entry = nodes.iter().find(|node| node["id"] == side.id);
        let client = if side.rust().is_ok() { "rust" } else { "nodejs" };
        let expected = json!({"local": local, "available": true, "client": {"type": client}});
        expect(entry.context("a node is not listed")?, &expected)?;
    }
    let health = from.call_with("$node.health", there).await?;
    ensure!(health["data"]["cpu"]["cores"].as_u64() > Some(0), "got {health}");
    Ok(())
}

/// Checks headers, which only protocol 5 has.
pub(super) async fn headers(from: &TestNode, to: &TestNode) -> Result<()> {
    let headers = json!({"trace": "t1"});
    let answer = from.call_with(&to.action("hop"), json!({ "headers": headers })).await?;
    assert_eq!(answer["data"], headers);
    assert_eq!(answer["headers"], json!({"answered": to.service}));
    Ok(())
}
