//! `params` schemas. The conformance cases compare each rule with Moleculer's own validator.

use std::collections::BTreeMap;

use moleculer_v4::{
    Action, Buffer, Date, Error, HttpMethod, MoleculerError, Node, Payload, Serializer, Service,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::Cluster;

fn echo() -> Action {
    Action::new("echo", |_, params: Payload| async { Ok(params) })
}

async fn serve(action: Action) -> Node {
    Cluster::new().node("a", Service::new("s").action_with(action)).await
}

fn failures(error: &Error) -> Vec<String> {
    let data = error.detail::<MoleculerError>().unwrap().data().as_array().unwrap().iter();
    data.map(|one| format!("{} {}", one["field"].as_str().unwrap(), one["type"].as_str().unwrap()))
        .collect()
}

async fn advertised(node: &Node) -> Value {
    let actions: Value = node.call("$node.actions", json!({"skipInternal": "true"})).await.unwrap();
    actions[0]["action"]["params"].clone()
}

#[tokio::test(start_paused = true)]
async fn every_failed_field_is_listed_in_the_order_of_the_schema() {
    let node = serve(echo().params(r#"{"name": "string|min:3", "age": "number|positive"}"#)).await;
    let error = node.call::<()>("s.echo", json!({"name": "x", "age": 0})).await.unwrap_err();
    assert_eq!(failures(&error), ["name stringMin", "age numberPositive"]);
    assert_eq!(error.to_string(), "Parameters validation error!");
    assert_eq!(advertised(&node).await, json!({"name": "string|min:3", "age": "number|positive"}));
}

#[tokio::test(start_paused = true)]
async fn a_schema_given_as_a_property_converts_and_loses_no_other_value() {
    let cluster = Cluster::new();
    let schema = json!({"at": "date|convert", "n": "number|default:7", "big": "number"});
    let service = Service::new("s").action_with(echo().property("params", schema));
    let node = cluster
        .builder("a")
        .serializer(Serializer::MsgPack)
        .service(service)
        .start()
        .await
        .unwrap();
    #[derive(Serialize)]
    struct Params {
        at: &'static str,
        big: u64,
        bytes: Buffer,
    }
    let params = Params { at: "2024-02-29", big: u64::MAX, bytes: Buffer("a".into()) };
    let got: Payload = node.call("s.echo", params).await.unwrap();
    let at = "2024-02-29".parse::<Date>().unwrap().millis();
    assert_eq!(
        got.describe(),
        json!({"at": {"$date": at}, "big": u64::MAX, "bytes": {"$bytes": "61"}, "n": 7})
    );
}

#[tokio::test(start_paused = true)]
async fn a_schema_that_cannot_be_honoured_stops_the_service_and_names_the_field() {
    for (schema, why) in [
        (r#"{"id": "objectID"}"#, r#"field "id": the type "objectID" needs JavaScript code"#),
        (r#"{"a": {"type": "any", "custom": ["even"]}}"#, r#""custom" needs JavaScript code"#),
        (r#"{"a": "strng[]"}"#, r#"items: there is no type "strng"; did you mean "string"?"#),
        (r#"{"a": {"b": "string"}}"#, r#"needs "props" or "$$type""#),
        (r#"{"a": "string|min:few"}"#, r#""min" must be a number"#),
        (r#"{"a": {"type": "string", "pattern": "("}}"#, r#"the pattern "(" is wrong"#),
        (r#"{"a": "enum"}"#, r#""values" must be given"#),
        (r#"{a: "string"}"#, "not valid JSON"),
    ] {
        let service = Service::new("s").action_with(echo().params(schema));
        let error =
            Cluster::new().builder("a").service(service).start().await.unwrap_err().to_string();
        assert!(error.contains(r#"action "echo": params: "#) && error.contains(why), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_answer_to_very_many_failures_is_bounded() {
    let node = serve(echo().params(r#"{"all": {"type": "record", "value": "string[]"}}"#)).await;
    let params = json!({"all": {"{actual}".repeat(5_000): vec![0; 20_000]}});
    let failures = failures(&node.call::<()>("s.echo", params).await.unwrap_err());
    assert_eq!(failures.len(), 2_000);
    assert!(failures[0].len() < 1_100);
}

#[derive(Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
enum Size {
    Small,
    /// Documented variants get a schema each.
    Large,
}

#[derive(Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
struct Order {
    /// Who ordered.
    #[schemars(length(min = 3))]
    name: String,
    count: u8,
    #[serde(default)]
    gift: bool,
    size: Option<Size>,
    notes: Option<BTreeMap<String, Option<String>>>,
    #[serde(default)]
    parts: Vec<Order>,
}

#[tokio::test(start_paused = true)]
async fn a_derived_schema_is_advertised_and_enforced() {
    let order = Action::derived("order", |_, order: Order| async { Ok(order) });
    let node = serve(order.rest(HttpMethod::Post, "/")).await;
    let schema = advertised(&node).await;
    assert_eq!(schema["name"], json!({"type": "string", "min": 3, "description": "Who ordered."}));
    assert_eq!(schema["size"]["values"], json!(["Small", "Large"]));

    let part = json!({"name": "part", "count": 1});
    let params =
        json!({"name": "Ada", "count": "2", "size": null, "notes": {"a": null}, "parts": part});
    let order: Order = node.call("s.order", params).await.unwrap();
    assert_eq!((order.count, order.gift, order.parts.len()), (2, false, 1));
    let error =
        node.call::<()>("s.order", json!({"name": "A", "count": 300, "size": "Huge"})).await;
    assert_eq!(
        failures(&error.unwrap_err()),
        ["count numberMax", "name stringMin", "size enumValue"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_schema_is_derived_for_params_that_are_no_struct() {
    let node = serve(Action::derived("sum", |_, all: Vec<u8>| async move { Ok(all.len()) })).await;
    assert_eq!(node.call::<u8>("s.sum", [1, 2]).await.unwrap(), 2);
    assert_eq!(failures(&node.call::<u8>("s.sum", [1, -2]).await.unwrap_err()), ["[1] numberMin"]);
    let node = serve(Action::derived("none", |_, (): ()| async { Ok(1) })).await;
    assert_eq!(node.call::<u8>("s.none", ()).await.unwrap(), 1);
}
