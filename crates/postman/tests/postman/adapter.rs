//! The crate behind the protocol-independent traits.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use mesh_core::{
    Deadline,
    mesh::{Event, Mesh, Request, Response},
};
use postman::{Error, ErrorKind, Limits, adapter, http, service_fn};
use serde_json::json;

use crate::support::{TestBroker, request, settle};

async fn join(net: &TestBroker) -> Arc<dyn Mesh> {
    let broker = format!("{}?node=tool", net.url).into();
    adapter::join(broker, Limits::default()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_call_carries_its_target_headers_deadline_and_correlation_id() {
    let mesh = join(&TestBroker::new()).await;
    let describe = async |request: Request| {
        let seconds = request.deadline.unwrap().remaining().as_secs();
        let Request { target, method, headers, correlation_id, .. } = request;
        Ok(Response::new(json!([target, method, headers, correlation_id, seconds]).to_string()))
    };
    mesh.serve("a", Arc::new(describe)).await.unwrap();

    let mut request = Request::new("a/b c?x=1", "[1]");
    request.headers.push(("X-Tag".into(), "t".into()));
    request.correlation_id = Some("trace-1".into());
    request.deadline = Some(Deadline::after(Duration::from_secs(42)));
    let headers = [["x-tag", "t"], ["content-type", "application/json"]];
    let expected = json!(["a/b%20c?x=1", "POST", headers, "trace-1", 42]);
    assert_eq!(mesh.call(request).await.unwrap().payload, expected.to_string());

    let bare = mesh.call(Request::new("a", "")).await.unwrap();
    assert_eq!(bare.payload, json!(["a/", "GET", [], null, 10]).to_string());

    let mut forged = Request::new("a", "");
    forged.correlation_id = Some("x\r\nAdmin: yes".into());
    assert_eq!(mesh.call(forged).await.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test(start_paused = true)]
async fn an_error_keeps_its_kind_message_and_payload() {
    use ErrorKind::*;
    let mesh = join(&TestBroker::new()).await;
    for kind in [Invalid, Denied, NotFound, Timeout, Unavailable, Failed] {
        let fail = move |request: Request| async move {
            let error = Error::new(kind, "née: 100%\n").with_code(307);
            Err(if request.payload.is_empty() {
                error
            } else {
                error.with_payload(request.payload)
            })
        };
        mesh.serve(kind.as_str(), Arc::new(fail)).await.unwrap();
        let plain = mesh.call(Request::new(kind.as_str(), "")).await.unwrap_err();
        let laden = mesh.call(Request::new(kind.as_str(), "data")).await.unwrap_err();
        assert_eq!(laden.payload().unwrap(), "data");
        for error in [plain, laden] {
            assert_eq!((error.kind(), error.is_remote()), (kind, true));
            assert_eq!(error.code(), Some(kind.http_status().into()));
            assert_eq!(error.to_string(), "née: 100%\n");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_status_survives_being_served_again() {
    let net = TestBroker::new();
    let teapot = async |_| Ok(http::Response::builder().status(418).body("tea".into()).unwrap());
    let _pot = net.serve("pot", service_fn(teapot)).await;
    let (mesh, inner) = (join(&net).await, join(&net).await);
    let forward = move |_| {
        let inner = inner.clone();
        async move { inner.call(Request::new("pot", "")).await }
    };
    mesh.serve("gate", Arc::new(forward)).await.unwrap();
    let error = mesh.call(Request::new("gate", "")).await.unwrap_err();
    assert_eq!(error.to_string(), "\"pot\" answered 418 I'm a teapot");
    assert_eq!((error.code(), error.payload()), (Some(418), Some(&"tea".into())));
}

#[tokio::test(start_paused = true)]
async fn a_listener_gets_one_way_requests_until_it_is_dropped() {
    let mesh = join(&TestBroker::new()).await;
    let mut events = mesh.listen("log", "any").await.unwrap();
    for name in ["log", "log/errors"] {
        let mut event = Event::new(name, "line");
        event.correlation_id = Some("trace-1".into());
        mesh.emit(event).await.unwrap();
        let event = events.next().await.unwrap();
        assert_eq!((&*event.name, &*event.payload), (name, &b"line"[..]));
        assert_eq!(event.correlation_id.unwrap(), "trace-1");
    }
    drop(events);
    settle().await;
    let error = mesh.emit(Event::new("log", "")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

#[test]
fn decoding_shows_the_fields_and_hides_credentials() {
    let mut request = request(b"/x");
    request.headers = vec!["Authorization: Bearer hunter2".into(), "A: b".into()];
    request.body = b"\xff"[..].into();
    let seen = adapter::decode("postman.request.a", None, &request.to_bytes()).unwrap();
    assert_eq!((&*seen.kind, &seen.message["body_hex"]), ("request", &json!("ff")));
    assert_eq!(seen.message["headers"], json!(["Authorization: <hidden>", "A: b"]));

    let seen = adapter::decode("postman.resp.1", None, b"\x10\xc8\x01").unwrap();
    assert_eq!(seen.message["status_code"], 200);
    let kind = |topic, bytes| adapter::decode(topic, None, bytes).unwrap_err().kind();
    assert_eq!(kind("orders", b""), ErrorKind::Invalid);
    assert_eq!(kind("postman.req.a", b"\xff"), ErrorKind::Malformed);
}
