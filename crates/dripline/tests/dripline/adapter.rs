//! The protocol-neutral view.

use std::sync::Arc;

use dripline::{Client, Error, ErrorKind, Limits, Result, adapter};
use futures_util::StreamExt;
use mesh_core::mesh::{Event, Handler, Mesh, Request, Response};
use serde_json::{Value, json};

use crate::support::*;

async fn join(url: &str) -> Arc<dyn Mesh> {
    adapter::join(url.into(), Limits::default()).await.unwrap()
}

/// Answers with what it was asked.
fn mirror(label: &'static str) -> Arc<dyn Handler> {
    Arc::new(move |request: Request| async move {
        let seen = json!([label, request.target, request.method, request.correlation_id]);
        Ok(Response::new(seen.to_string()))
    })
}

async fn call(mesh: &Arc<dyn Mesh>, target: &str, payload: &'static str) -> Result<Value> {
    let mut request = Request::new(target, payload);
    request.correlation_id = Some("id".into());
    Ok(serde_json::from_slice(&mesh.call(request).await?.payload).unwrap())
}

#[tokio::test(start_paused = true)]
async fn targets_share_an_endpoint_and_keep_the_built_in_commands() {
    let url = broker();
    let (server, caller) = (join(&url).await, join(&url).await);
    server.serve("e.one", mirror("one")).await.unwrap();
    assert_eq!(call(&caller, "e.one", "{}").await.unwrap(), json!(["one", "e.one", "cmd", "id"]));
    assert_eq!(code(call(&caller, "e.two", "{}").await), 306);
    server.serve("e", mirror("any")).await.unwrap();
    assert_eq!(call(&caller, "e.two", "").await.unwrap(), json!(["any", "e.two", "get", "id"]));
    assert_eq!(call(&caller, "e.ping", "{}").await.unwrap(), Value::Null);
    for taken in ["e", "e.ping", "broadcast"] {
        assert!(server.serve(taken, mirror("")).await.is_err(), "{taken}");
    }
    server.shutdown().await;
    assert!(!call(&caller, "e", "").await.unwrap_err().may_have_run());
}

#[tokio::test(start_paused = true)]
async fn the_kinds_of_a_handlers_errors_survive() {
    use ErrorKind::*;
    let mesh = join(&broker()).await;
    for kind in [Invalid, Denied, NotFound, Timeout, Unavailable, Failed] {
        let foreign = Error::remote(kind, "why").with_code(1).with_payload("text");
        let failing = move |_| std::future::ready(Err(foreign.clone()));
        mesh.serve(kind.as_str(), Arc::new(failing)).await.unwrap();
        let error = call(&mesh, kind.as_str(), "").await.unwrap_err();
        assert_eq!((error.kind(), error.to_string()), (kind, "why".into()));
        assert_eq!(error.payload().unwrap(), "\"text\"");
    }
    let malformed = call(&mesh, "failed", "{\n\"a\":}").await.unwrap_err();
    assert!(malformed.kind() == Invalid && malformed.to_string().ends_with("line 2 column 5"));
}

#[tokio::test(start_paused = true)]
async fn peers_are_the_services_and_a_node_hosts_its_targets() {
    let url = broker();
    let (node, plain) = (join(&format!("{url}?node=bridge")).await, join(&url).await);
    node.serve("child", mirror("child")).await.unwrap();
    node.serve("bridge.own", mirror("own")).await.unwrap();
    plain.serve("alone", mirror("")).await.unwrap();
    let ids = async |mesh: &Arc<dyn Mesh>| {
        let peers = mesh.peers().await.unwrap();
        peers.into_iter().map(|peer| peer.id).collect::<Vec<_>>()
    };
    assert_eq!(ids(&join(&url).await).await, ["alone", "bridge"]);
    assert_eq!(ids(&node).await, ["alone"]);
    assert_eq!(call(&plain, "child", "").await.unwrap()[0], "child");
    assert_eq!(call(&plain, "bridge.own", "").await.unwrap()[0], "own");
}

#[tokio::test(start_paused = true)]
async fn events_are_alerts_and_a_watch_hides_lockout_keys() {
    let lab = Lab::of("e").await;
    let mesh = join(&lab.url).await;
    let mut events = mesh.listen("a.*", "group").await.unwrap();
    let mut watch = mesh.watch(None).await.unwrap().sightings;
    mesh.emit(Event::new("a.b", "[1]")).await.unwrap();
    let event = events.next().await.unwrap();
    assert_eq!((event.name.as_str(), &event.payload[..]), ("a.b", &b"[1]"[..]));

    let key = lab.client.lock("e").await.unwrap();
    Client::with_key(&lab.client, key).unlock("e").await.unwrap();
    for kind in ["alert", "request", "reply", "request", "reply"] {
        let sighting = watch.next().await.unwrap();
        assert_eq!(sighting.kind, kind);
        assert!(!sighting.message.to_string().contains(&key.to_string()));
    }
}

#[test]
fn a_body_decodes_or_fails_with_its_position() {
    let sighting = adapter::decode("gain", None, br#"{"values":[1]}"#).unwrap();
    assert_eq!(sighting.message["payload"], json!({"values": [1]}));
    let error = adapter::decode("gain", None, b"[\n\"\xff\"]").unwrap_err();
    assert!(error.to_string().ends_with("line 2 column 2"), "{error}");
}
