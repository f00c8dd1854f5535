//! Our service, against callers that the test plays.

use std::time::Duration;

use axum::{Extension, Router, extract::Path, routing};
use bytes::Bytes;
use futures_util::future::join_all;
use mesh_core::transport::amqp::Field;
use postman::{
    Context, Error, ErrorKind, Instance,
    http::{Request, Response},
    service_fn, wire,
};
use tokio::{sync::mpsc, time::Instant};

use crate::support::{REPLIES, TestBroker, get, header, message, request, settle, sleeper};

const GO: &str = "postman.req.a";
const SPEC: &str = "postman.request.a";
const V1: [(&str, Field); 1] = [("version", Field::I32(1))];

#[tokio::test(start_paused = true)]
async fn a_router_is_served_with_the_context_of_each_request() {
    let net = TestBroker::new();
    let item = async |Path(id): Path<String>, Extension(context): Extension<Context>| {
        format!("{id} {} {:?}", context.caller(), context.deadline().remaining())
    };
    let (a, web) = (net.instance("a").await, net.instance("web").await);
    a.serve(Router::new().route("/{id}", routing::get(item))).await.unwrap();
    assert_eq!(web.call("a", get("/c%2Fd")).await.unwrap().body(), "c/d web 10.001s");
    assert_eq!(web.call("a", get("/x/y")).await.unwrap().status(), 404);

    let head = web.call("a", Request::head("/x").body("").unwrap()).await.unwrap();
    assert_eq!(head.headers()["content-length"], "13");
    assert_eq!(head.body(), "");
}

#[tokio::test(start_paused = true)]
async fn both_queues_are_served_whatever_type_the_version_has() {
    let net = TestBroker::new();
    let (_a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    let versions = [Field::I32(1), Field::U32(1), Field::I64(1), Field::text("1")];
    let headers = versions.map(|version| vec![("version", version)]);
    for headers in headers.iter().chain([&vec![]]) {
        for queue in [GO, SPEC] {
            net.publish(queue, request(b"/x").to_bytes(), headers).await;
            let reply = replies.next().await;
            assert_eq!(reply.correlation_id.as_deref(), Some("r1"));
            assert_eq!(wire::Response::from_bytes(reply.body).unwrap().body, "/x");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_one_way_request_runs_and_is_not_answered() {
    let net = TestBroker::new();
    let (seen, mut runs) = mpsc::unbounded_channel();
    let note = service_fn(move |request| {
        let one_way = request.extensions().get::<Context>().unwrap().is_one_way();
        seen.send(one_way).unwrap();
        async { Ok(Response::default()) }
    });
    let (_a, mut replies) = (net.serve("a", note).await, net.queue(REPLIES).await);
    let mut request = request(b"/");
    request.response_queue.clear();
    let mut message = message(GO, request.to_bytes(), &V1);
    message.reply_to = Some(REPLIES.into());
    net.send(message).await;
    assert_eq!(runs.recv().await, Some(true));
    replies.assert_silent().await;
}

#[tokio::test(start_paused = true)]
async fn a_go_caller_gets_a_504_in_time_and_nothing_later() {
    let net = TestBroker::new();
    let (_a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    let start = Instant::now();
    net.publish(GO, request(b"/20").to_bytes(), &[]).await;
    assert_eq!(replies.response().await.status_code, 504);
    assert_eq!(start.elapsed().as_secs(), 14);
    replies.assert_silent().await;

    net.publish(SPEC, request(b"/20").to_bytes(), &V1).await;
    assert_eq!(replies.response().await.status_code, 200);
}

#[tokio::test(start_paused = true)]
async fn a_go_caller_gets_nothing_from_an_instance_that_was_frozen() {
    let net = TestBroker::new();
    let (a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    net.publish(GO, request(b"/2").to_bytes(), &[]).await;
    settle().await;
    tokio::time::advance(Duration::from_secs(16)).await;
    replies.assert_silent().await;
    assert_eq!(a.stats().refused, 1);
}

#[tokio::test(start_paused = true)]
async fn a_handler_ends_with_its_caller_or_at_the_handler_timeout() {
    let net = TestBroker::new();
    let builder = Instance::builder(&net.url, "a").handler_timeout(Duration::from_secs(5));
    let a = builder.start().await.unwrap();
    a.serve(sleeper()).await.unwrap();
    assert_eq!(a.call("a", get("/9")).await.unwrap().status(), 504);

    let call = a.call("a", get("/9")).timeout(Duration::from_secs(1));
    assert_eq!(call.await.unwrap_err().kind(), ErrorKind::Timeout);
    tokio::time::sleep(Duration::from_millis(5)).await;
    assert_eq!((a.stats().running_handlers, a.stats().late_replies), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_not_http_gets_400_and_is_not_passed_on() {
    let net = TestBroker::new();
    let (a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    for (method, entry, why) in [
        ("GET", "no colon", "header entry 1 has no colon"),
        ("GET", "A b: c", "header entry 1 has an invalid name"),
        ("GET", "A: b\r\nC: d", "header entry 1 has a control character"),
        ("GET / HTTP/1.1\r\n", "A: b", "not an HTTP method"),
    ] {
        let mut request = request(b"/");
        (request.method, request.headers) = (method.into(), vec![entry.into()]);
        net.publish(GO, request.to_bytes(), &[]).await;
        let response = replies.response().await;
        assert_eq!(response.status_code, 400);
        assert!(str::from_utf8(&response.body).unwrap().contains(why), "{response:?}");
    }
    assert_eq!(a.stats().bad_messages, 4);

    // Another version would go back to the queue, where a Go instance might take it.
    let mut request = request(b"/");
    request.headers.push("no colon".into());
    net.publish(GO, request.to_bytes(), &[("version", Field::I32(2))]).await;
    assert_eq!(header(&replies.next().await, "error"), Some(Field::text("invalid_version")));
    assert_eq!(a.stats().refused, 1);
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_is_only_ever_a_path() {
    let net = TestBroker::new();
    let (_a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    for (endpoint, uri) in [
        (&b"@127.0.0.1:9/"[..], "/@127.0.0.1:9/"),
        (b"http://x/y", "/http://x/y"),
        (b"", "/"),
        (b"?q", "/?q"),
        (b"/a b\r\nX: y#z", "/a%20b%0D%0AX:%20y%23z"),
        (b"/caf\xe9/100%/%2f%4", "/caf%E9/100%25/%2f%254"),
    ] {
        net.publish(GO, request(endpoint).to_bytes(), &[]).await;
        assert_eq!(replies.response().await.body, uri);
    }
}

#[tokio::test(start_paused = true)]
async fn what_does_not_decode_is_answered_only_if_it_has_reply_to() {
    let net = TestBroker::new();
    let (a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    let (mut crowded, mut looping) = (request(b"/"), request(b"/"));
    crowded.headers = vec![Bytes::new(); wire::MAX_HEADERS + 1];
    looping.response_queue = GO.into();
    for body in [Bytes::from_static(b"\xff"), Bytes::new(), crowded.to_bytes()] {
        let mut message = message(GO, body, &V1);
        net.send(message.clone()).await;
        replies.assert_silent().await;
        (message.reply_to, message.correlation_id) = (Some(REPLIES.into()), Some("c".into()));
        net.send(message).await;
        let reply = replies.next().await;
        assert_eq!(header(&reply, "error"), Some(Field::text("invalid_format")));
        assert_eq!((reply.correlation_id.as_deref(), reply.body.len()), (Some("c"), 0));
    }
    net.publish(GO, looping.to_bytes(), &[]).await;
    net.publish(GO, request(b"/").to_bytes(), &[("error", Field::text("x"))]).await;
    replies.assert_silent().await;
    assert_eq!(a.stats().bad_messages, 8);
    assert_eq!(a.call("a", get("/")).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn another_version_goes_back_to_the_queue_a_few_times() {
    let net = TestBroker::new();
    let (a, mut replies) = (net.serve("a", sleeper()).await, net.queue(REPLIES).await);
    let (body, v2) = (request(b"/").to_bytes(), [("version", Field::I32(2))]);
    net.publish(SPEC, body.clone(), &v2).await;
    let reply = replies.next().await;
    assert_eq!(header(&reply, "error"), Some(Field::text("invalid_version")));
    assert_eq!((reply.correlation_id.as_deref(), reply.body.len()), (Some("r1"), 0));
    assert_eq!(a.stats().refused, 6);

    // The broker may hand a copy back to us before the newer instance has its turn.
    net.publish(SPEC, body.clone(), &v2).await;
    let copy = net.queue(SPEC).await.next().await;
    let returns = a.stats().refused as i32 - 6;
    assert_eq!(header(&copy, "retry"), Some(Field::I32(returns)));
    assert_eq!((header(&copy, "version"), copy.body), (Some(Field::I32(2)), body));
}

#[tokio::test(start_paused = true)]
async fn a_failing_handler_fails_only_its_request() {
    let net = TestBroker::new();
    let a = net.limited("a", |limits| limits.message_bytes = 1000).await;
    let moody = service_fn(async |request| match request.uri().path() {
        "/panic" => panic!("a secret"),
        "/denied" => Err(Error::new(ErrorKind::Denied, "not you")),
        "/unavailable" => Err(Error::new(ErrorKind::Unavailable, "passed on")),
        "/huge" => Ok(Response::new(vec![0; 1001].into())),
        "/nearly" => Ok(Response::new(vec![0; 999].into())),
        "/interim" => Ok(Response::builder().status(101).body(Bytes::new()).unwrap()),
        _ => Ok(Response::default()),
    });
    a.serve(moody).await.unwrap();
    for (path, status, body) in [
        ("/panic", 500, "the handler panicked"),
        ("/denied", 403, r#""error":"not you""#),
        ("/unavailable", 503, "passed on"),
        ("/huge", 502, "over the limit of 1000"),
        ("/nearly", 502, "over the limit of 1000"),
        ("/interim", 502, "101 is not"),
        ("/", 200, ""),
    ] {
        let response = a.call("a", get(path)).await.unwrap();
        assert_eq!(response.status(), status);
        assert!(str::from_utf8(response.body()).unwrap().contains(body), "{response:?}");
    }
    let web = net.instance("web").await;
    assert_eq!(web.call("a", Request::new(vec![0; 1001])).await.unwrap().status(), 413);
}

#[tokio::test(start_paused = true)]
async fn requests_run_concurrently_up_to_the_prefetch() {
    let net = TestBroker::new();
    let a = net.limited("a", |limits| limits.prefetch = 4).await;
    a.serve(sleeper()).await.unwrap();
    let (start, uris) = (Instant::now(), (0..12).map(|n| format!("/1?{n}")));
    let calls =
        uris.map(async |uri| assert_eq!(a.call("a", get(&uri)).await.unwrap().body(), &uri));
    join_all(calls).await;
    assert_eq!(start.elapsed().as_secs(), 3);
}

#[tokio::test(start_paused = true)]
async fn shutdown_answers_what_was_taken_and_then_leaves() {
    let net = TestBroker::new();
    let (a, web) = (net.serve("a", sleeper()).await, net.instance("web").await);
    let stop = async {
        settle().await;
        a.shutdown().await;
    };
    let (response, ()) = tokio::join!(web.call("a", get("/2")), stop);
    assert_eq!(response.unwrap().status(), 200);
    assert_eq!(web.call("a", get("/")).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(a.serve(sleeper()).await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test(start_paused = true)]
async fn the_request_of_a_dropped_instance_goes_to_another() {
    let net = TestBroker::new();
    let stuck = net.serve("a", service_fn(|_| std::future::pending())).await;
    let web = net.instance("web").await;
    let replace = async {
        settle().await;
        let second = net.serve("a", sleeper()).await;
        drop(stuck);
        second
    };
    let (response, _second) = tokio::join!(web.call("a", get("/x")), replace);
    assert_eq!(response.unwrap().body(), "/x");
}
