//! What an HTTP gateway sends and reads.

use moleculer_v4::{Action, Context, ErrorKind, HttpMethod, Result, Service};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::Cluster;

#[derive(Deserialize, Serialize)]
struct Query {
    id: u32,
    ratio: Option<f64>,
    all: bool,
    tags: Vec<String>,
    ids: Vec<i64>,
    name: String,
}

async fn echo(_: Context, query: Query) -> Result<Query> {
    Ok(query)
}

#[tokio::test(start_paused = true)]
async fn strings_fill_other_types_only_for_a_route_or_on_request() {
    let service = Service::new("s")
        .action_with(Action::new("routed", echo).rest(HttpMethod::Get, "/:id"))
        .action_with(Action::new("property", echo).property("rest", "GET /"))
        .action_with(Action::new("asked", echo).accept_strings(true))
        .action_with(Action::new("declined", echo).rest(HttpMethod::Get, "/").accept_strings(false))
        .action("plain", echo);
    let sent =
        json!({"id": "5", "ratio": "0.5", "all": "true", "tags": "a", "ids": "-7", "name": "12"});
    let read =
        json!({"id": 5, "ratio": 0.5, "all": true, "tags": ["a"], "ids": [-7], "name": "12"});
    for serializer in ["json", "msgpack", "cbor"] {
        let node =
            Cluster::with(&format!("serializer={serializer}")).node("a", service.clone()).await;
        for action in ["s.routed", "s.property", "s.asked"] {
            assert_eq!(node.call::<Value>(action, &sent).await.unwrap(), read);
        }
        for action in ["s.declined", "s.plain"] {
            assert_eq!(
                node.call::<()>(action, &sent).await.unwrap_err().kind(),
                ErrorKind::Invalid
            );
        }
        for (field, wrong) in
            [("id", "five"), ("id", ""), ("id", "-1"), ("ratio", "NaN"), ("all", "yes")]
        {
            let mut sent = sent.clone();
            sent[field] = wrong.into();
            let error = node.call::<()>("s.routed", sent).await.unwrap_err().to_string();
            assert!(error.contains(&format!("'{field}'")), "{error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn routes_are_advertised_and_the_response_is_set_in_meta() {
    let respond = Action::new("respond", |ctx, (): ()| async move {
        ctx.set_http_status(302)?;
        ctx.set_http_location("/there")?;
        ctx.set_http_content_type("text/plain")?;
        for (name, value) in
            [("x-a", "1"), ("X-A", "2"), ("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
        {
            ctx.set_http_header(name, value)?;
        }
        let refused = [
            ctx.set_http_header("a b", ""),
            ctx.set_http_location("/\r\nX: y"),
            ctx.set_http_status(42),
        ];
        Ok(refused.iter().all(Result::is_err))
    });
    let respond = respond.rest(HttpMethod::Delete, "/:id").rest(HttpMethod::Any, "/old");
    let service = Service::new("s").rest("/base").settings(json!({"a": 1})).action_with(respond);
    let node = Cluster::new().node("a", service).await;
    let reply = node.call::<bool>("s.respond", ()).reply().await.unwrap();
    let headers = json!({"X-A": "2", "Set-Cookie": ["a=1", "b=2"]});
    let meta = json!({"$statusCode": 302, "$location": "/there", "$responseType": "text/plain", "$responseHeaders": headers});
    assert_eq!((reply.data, reply.meta.describe()), (true, meta));

    let flags = json!({"skipInternal": "true", "withActions": "1"});
    let services: Value = node.call("$node.services", flags).await.unwrap();
    assert_eq!(services[0]["settings"], json!({"a": 1, "rest": "/base"}));
    assert_eq!(services[0]["actions"]["s.respond"]["rest"], json!(["DELETE /:id", "* /old"]));
}
