//! Our caller, against services that the test plays.

use std::time::Duration;

use bytes::Bytes;
use mesh_core::transport::amqp::Field;
use postman::{Body, ErrorCode, ErrorKind, PostmanError, RequestId, http::Request, wire};
use tower_service::Service;

use crate::support::{TestBroker, get, header, message, settle, sleeper};

#[tokio::test(start_paused = true)]
async fn a_request_suits_both_the_go_sidecar_and_the_specification() {
    let net = TestBroker::new();
    let (web, mut queue) = (net.instance("web").await, net.queue("postman.req.a").await);
    let request = Request::put("http://ignored/c%2Fd?q=a%20b")
        .header("x-tag", "a")
        .header("x-tag", "b")
        .header("host", "elsewhere")
        .header("connection", "x-private")
        .header("x-private", "1")
        .header("content-length", "99");
    let call = web.call("a", request.body(&b"\xff\0"[..]).unwrap());
    let error = call.timeout(Duration::from_secs(2)).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, true));
    assert_eq!(web.stats().pending_calls, 0);

    let sent = queue.next().await;
    let request = wire::Request::from_bytes(sent.body.clone()).unwrap();
    assert_eq!((&*request.method, &*request.service), ("PUT", "web"));
    assert_eq!(request.endpoint, "/c%2Fd?q=a%20b");
    assert_eq!(request.headers, ["X-Tag: a", "X-Tag: b", "Content-Length: 2"]);
    assert_eq!(request.body, b"\xff\0"[..]);
    assert!(request.response_queue.starts_with("postman.response."));
    assert_eq!(header(&sent, "version"), Some(Field::I32(1)));
    assert_eq!(header(&sent, "timeout_ms"), Some(Field::I32(2001)));
    assert_eq!((sent.delivery_mode, sent.expiration), (Some(2), Some(2001)));
    assert_eq!(sent.content_type.unwrap(), "application/octet-stream");
    assert_eq!(sent.correlation_id, Some(request.id));
    assert_eq!(sent.reply_to, Some(request.response_queue));
}

#[tokio::test(start_paused = true)]
async fn the_go_queue_is_preferred_and_no_request_reaches_both() {
    let net = TestBroker::new();
    let web = net.instance("web").await;
    let mut spec = net.queue("postman.request.a").await;
    let (response, ()) = tokio::join!(web.call("a", get("/")), net.answer(&mut spec, |_| {}));
    assert!(response.unwrap().extensions().get::<RequestId>().is_some());

    let mut go = net.queue("postman.req.a").await;
    spec.assert_silent().await;
    web.send("a", get("/")).await.unwrap();
    let sent = go.next().await;
    assert_eq!((sent.reply_to, sent.expiration), (None, None));
    assert_eq!(wire::Request::from_bytes(sent.body).unwrap().response_queue, "");
    spec.assert_silent().await;

    drop(go);
    web.send("a", get("/")).await.unwrap();
    assert_eq!(spec.next().await.routing_key, "postman.request.a");
}

#[tokio::test(start_paused = true)]
async fn an_unknown_service_is_not_found_and_gets_no_queue() {
    let net = TestBroker::new();
    let web = net.instance("web").await;
    let called = web.call("a", get("/")).await.unwrap_err();
    for error in [called, web.send("a", get("/")).await.unwrap_err()] {
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::NotFound, false));
        assert_eq!(error.detail::<PostmanError>().unwrap().code, ErrorCode::QueueNotFound);
    }
    assert_eq!(net.amqp.consumers("postman.req.a").await.unwrap(), None);
    assert_eq!(web.instances("a").await.unwrap(), 0);

    let _a = net.serve("a", sleeper()).await;
    assert_eq!(web.call("a", get("/")).await.unwrap().status(), 200);
    assert_eq!(web.instances("a").await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_sent_fails_before_anything_is_published() {
    let net = TestBroker::new();
    let web = net.limited("web", |limits| limits.message_bytes = 1000).await;
    let mut tap = mesh_core::mem::Tap::new(&net.url["mem://".len()..]);
    for id in ["a b", "a\r\nb", "*", "#", "", "é", &"a".repeat(240)] {
        let error = web.call(id, get("/")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{id:?}");
        assert!(web.serve_as(id, sleeper()).await.is_err(), "{id:?}");
    }
    let large = web.call("a", Request::new(vec![0; 990])).await.unwrap_err();
    assert_eq!((large.kind(), large.may_have_run()), (ErrorKind::TooLarge, false));
    let late = web.call("a", get("/")).timeout(Duration::ZERO).await.unwrap_err();
    assert_eq!((late.kind(), late.may_have_run()), (ErrorKind::Timeout, false));
    assert_eq!(tap.take(), []);

    let longest = format!("Az09._-:{}", "a".repeat(231));
    web.serve_as(&longest, sleeper()).await.unwrap();
    assert_eq!(web.call(&longest, get("/")).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_bad_status_fails_its_call_and_a_bad_header_is_left_out() {
    let net = TestBroker::new();
    let (web, mut queue) = (net.instance("web").await, net.queue("postman.req.a").await);
    for status in [0, 100, 1000, -200, 65_536 + 200] {
        let answer = net.answer(&mut queue, |response| response.status_code = status);
        let (response, ()) = tokio::join!(web.call("a", get("/")), answer);
        assert_eq!(response.unwrap_err().kind(), ErrorKind::Malformed, "{status}");
    }
    let answer = net.answer(&mut queue, |response| {
        let entries = ["no colon", "X-A: 1\r\nX-B: 2", ": x", "x-ok:a:b ", "Content-Length: 9"];
        response.headers = entries.map(Bytes::from).into();
    });
    let (response, ()) = tokio::join!(web.call("a", get("/")), answer);
    let headers = response.unwrap().into_parts().0.headers;
    assert_eq!(format!("{headers:?}"), r#"{"x-ok": "a:b", "content-length": "0"}"#);
    assert_eq!(web.stats().bad_messages, 6);
}

#[tokio::test(start_paused = true)]
async fn both_forms_of_error_reply_end_their_call() {
    let net = TestBroker::new();
    let (web, mut queue) = (net.instance("web").await, net.queue("postman.req.a").await);
    for (code, kind, with_response) in [
        ("invalid_format", ErrorKind::Invalid, false),
        ("invalid_version", ErrorKind::Unsupported, true),
        ("out_of_tea", ErrorKind::Failed, false),
        ("no_available_instances", ErrorKind::Unavailable, true),
    ] {
        let refuse = async {
            let request = queue.next().await;
            let headers = [("error", Field::text(code))];
            let mut reply = message(&request.reply_to.unwrap(), Bytes::new(), &headers);
            if with_response {
                let response = wire::Response {
                    request_id: request.correlation_id.unwrap(),
                    status_code: 503,
                    ..Default::default()
                };
                reply.body = response.to_bytes();
            } else {
                reply.correlation_id = request.correlation_id;
            }
            net.send(reply).await;
        };
        let error = tokio::join!(web.call("a", get("/")), refuse).0.unwrap_err();
        assert_eq!((error.kind(), error.is_remote()), (kind, true));
        assert_eq!(error.detail::<PostmanError>().unwrap().code.as_str(), code);
    }
}

#[tokio::test(start_paused = true)]
async fn replies_that_name_no_call_fail_none() {
    let net = TestBroker::new();
    let (web, mut queue) = (net.instance("web").await, net.queue("postman.req.a").await);
    let service = async {
        let request = wire::Request::from_bytes(queue.next().await.body).unwrap();
        let replies = &request.response_queue;
        let outage = [("error", Field::text("no_available_instances"))];
        net.publish(replies, Bytes::new(), &outage).await;
        net.publish(replies, Bytes::from_static(b"\xff\xff"), &[]).await;
        let response =
            wire::Response { request_id: request.id, status_code: 204, ..Default::default() };
        for _ in 0..2 {
            net.publish(replies, response.to_bytes(), &[]).await;
        }
    };
    let (response, ()) = tokio::join!(web.call("a", get("/")), service);
    assert_eq!(response.unwrap().status(), 204);
    settle().await;
    assert_eq!((web.stats().bad_messages, web.stats().late_replies), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn shutdown_ends_waiting_calls_and_refuses_new_ones() {
    let net = TestBroker::new();
    let (web, mut queue) = (net.instance("web").await, net.queue("postman.req.a").await);
    let stop = async {
        queue.next().await;
        tokio::join!(web.shutdown(), web.shutdown());
    };
    let waiting = tokio::join!(web.call("a", get("/")), stop).0.unwrap_err();
    assert_eq!((waiting.kind(), waiting.may_have_run()), (ErrorKind::Closed, true));
    let later = web.call("a", get("/")).await.unwrap_err();
    assert_eq!((later.kind(), later.may_have_run()), (ErrorKind::Closed, false));
    assert!(!web.is_connected());
}

#[tokio::test(start_paused = true)]
async fn a_client_is_a_tower_service_and_so_can_be_served() {
    let net = TestBroker::new();
    let (_a, gate) = (net.serve("a", sleeper()).await, net.instance("gate").await);
    gate.serve(net.instance("inner").await.client("a")).await.unwrap();
    let mut client = gate.client("gate");
    let response = client.call(get("/x?y").map(Body::from)).await.unwrap();
    assert_eq!(response.into_body().into_bytes(), "/x?y");
}
