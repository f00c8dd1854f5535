//! The protocol behind the `Mesh` trait.

use std::sync::Arc;

use ensq_rpc::{Bytes, Error, ErrorKind, Limits, Term, adapter, wire};
use futures_util::StreamExt;
use mesh_core::{
    mem::Tap,
    mesh::{Event, Mesh, Request, Response},
};
use serde_json::json;

use crate::caller;

async fn join(url: &str) -> Arc<dyn Mesh> {
    adapter::join(url.into(), Limits::default()).await.unwrap()
}

/// Serves `echo`, `id` (the correlation id) and `deny`.
async fn serving(url: &str) -> Arc<dyn Mesh> {
    let mesh = join(url).await;
    let echo = |request: Request| async { Ok(Response::new(request.payload)) };
    let id = |request: Request| async move {
        Ok(Response::new(json!(request.correlation_id).to_string()))
    };
    let deny = |_| async { Err(Error::new(ErrorKind::Denied, "not you")) };
    mesh.serve("echo", Arc::new(echo)).await.unwrap();
    mesh.serve("id", Arc::new(id)).await.unwrap();
    mesh.serve("deny", Arc::new(deny)).await.unwrap();
    mesh
}

async fn call(mesh: &Arc<dyn Mesh>, target: &str, payload: &'static [u8]) -> Result<Bytes, Error> {
    Ok(mesh.call(Request::new(target, payload)).await?.payload)
}

#[tokio::test(start_paused = true)]
async fn payloads_and_errors_cross_in_every_encoding() {
    let (_service, mut tap) = (serving("mem://cross").await, Tap::new("cross"));
    let payload = r#"{"a":[1,-2.5,null,true],"b":{},"c":[],"é":"x"}"#;
    for (code, encoding) in (0..).zip(["binary", "json", "bert", "msgpack"]) {
        let mesh = join(&format!("mem://cross?encoding={encoding}")).await;
        assert_eq!(call(&mesh, "echo", payload.as_bytes()).await.unwrap(), payload);
        assert!(tap.take().iter().all(|(_, message)| message[17] == code));
        let nothing = if code == 0 { "" } else { "null" };
        assert_eq!(call(&mesh, "echo", b"").await.unwrap(), nothing);
        let error = call(&mesh, "deny", b"1").await.unwrap_err();
        assert_eq!((error.kind(), error.is_remote()), (ErrorKind::Denied, true));
        assert_eq!(error.to_string(), "not you");
        tap.take();
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_exact_shape_is_an_error_and_only_to_the_adapter() {
    let mesh = serving("mem://shape").await;
    let exact = br#" { "$error" : {"message":"m","kind":"from the future"}}"#;
    assert_eq!(call(&mesh, "echo", exact).await.unwrap_err().kind(), ErrorKind::Failed);
    for near in [
        r#"{"$error":{"kind":"denied"}}"#,
        r#"{"$error":["denied","m"]}"#,
        r#"{"$error":{"kind":"denied","message":"m","more":1}}"#,
        r#"{"$error":{"kind":"denied","message":"m"},"more":1}"#,
    ] {
        assert_eq!(call(&mesh, "echo", near.as_bytes()).await.unwrap(), near);
    }
    let binary = join("mem://shape?encoding=binary").await;
    assert_eq!(call(&binary, "echo", exact).await.unwrap(), exact[..]);
    let typed: serde_json::Value = caller("mem://shape").await.call("deny", &()).await.unwrap();
    assert_eq!(typed, json!({"$error": {"kind": "denied", "message": "not you"}}));
}

#[tokio::test(start_paused = true)]
async fn a_malformed_payload_is_invalid_on_either_side() {
    let mesh = serving("mem://malformed").await;
    let error = call(&mesh, "echo", b"{\n \"a\": }").await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Invalid, false));
    assert!(error.to_string().ends_with("line 2 column 7"), "{error}");

    let caller = caller("mem://malformed").await;
    let cut = ensq_rpc::Body::new(ensq_rpc::Encoding::Json, "[1,");
    let answer = caller.call_raw("echo", cut).await.unwrap().bytes;
    assert!(answer.starts_with(br#"{"$error":{"kind":"invalid""#));
    assert_eq!(mesh.stats().bad_messages, 1);
}

#[tokio::test(start_paused = true)]
async fn a_uuid_is_the_id_of_the_first_call_that_has_it() {
    let (mesh, id) = (serving("mem://ids").await, "0e37df36-f698-11e6-8dd4-cb9ced3df976");
    let mut request = Request::new("id", "");
    request.correlation_id = Some(id.into());
    let seen = async || mesh.call(request.clone()).await.unwrap().payload;
    let (first, concurrent) = tokio::join!(seen(), seen());
    assert_eq!(first, json!(id).to_string());
    assert!(concurrent != first && seen().await != first);
}

#[tokio::test(start_paused = true)]
async fn watching_takes_nothing_from_an_endpoint() {
    let (mesh, watcher) = (serving("mem://watch").await, join("mem://watch").await);
    let mut watch = watcher.watch(Some("echo,id")).await.unwrap();
    assert_eq!(call(&mesh, "echo", b"[1]").await.unwrap(), "[1]");
    let seen = watch.sightings.next().await.unwrap();
    assert_eq!(
        (&*seen.kind, &*seen.topic, &seen.message["body"]),
        ("request", "echo", &json!([1]))
    );
    assert!(watch.caveats[0].contains("takes those requests"));
    assert_eq!(watcher.peers().await.unwrap()[0].targets, ["deny", "echo", "id"]);
    watcher.shutdown().await;
    assert!(watch.sightings.next().await.is_none());
}

#[tokio::test]
async fn what_the_protocol_lacks_is_refused_with_the_reason() {
    let mesh = join("mem://lacks").await;
    let mut request = Request::new("t", "");
    request.headers.push(("a".into(), "b".into()));
    for error in [
        mesh.call(request).await.err(),
        mesh.emit(Event::new("t", "")).await.err(),
        mesh.listen("t", "g").await.err(),
    ] {
        assert_eq!(error.unwrap().kind(), ErrorKind::Unsupported);
    }
    for (option, hint) in [("encoding=msgpak", "\"msgpack\"?"), ("chanel=a", "\"channel\"?")] {
        let error = adapter::join(format!("mem://lacks?{option}").into(), Limits::default());
        let error = error.await.unwrap_err().to_string();
        assert!(error.ends_with(hint), "{error}");
    }
}

#[test]
fn decode_tells_the_envelopes_apart() {
    let term = Term::Tuple(vec![Term::atom("ok"), Term::Integer(1)]).encode().unwrap();
    let request = wire::Request {
        id: [0; 16],
        encoding: 2,
        host: "h".into(),
        port: 4150,
        topic: "r".into(),
        body: term,
    };
    let seen = adapter::decode("t", None, &request.encode().unwrap()).unwrap();
    let expected = json!({
        "id": "00000000-0000-0000-0000-000000000000",
        "encoding": "bert",
        "reply_to": {"host": "h", "port": 4150, "topic": "r"},
        "term": "{ok,1}",
        "body": ["ok", 1],
    });
    assert_eq!((&*seen.kind, seen.message), ("request", expected));

    let envelope = |rest: &[u8]| [&[0; 17], rest].concat();
    let kind =
        |serializer, rest| adapter::decode("t", serializer, &envelope(rest)).map(|s| s.kind).ok();
    assert_eq!(kind(None, b"\x01{\"long enough\":1}").unwrap(), "response");
    assert_eq!(kind(None, b"\xff").unwrap(), "reencode");
    assert_eq!(kind(Some("request"), b"\0\0\0\0\0\0\0x").unwrap(), "request");
    assert_eq!(kind(None, b"\x01{"), None);
}
