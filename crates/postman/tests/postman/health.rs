//! Unhealthy instances, and the caller's memory of an outage.

use std::time::Duration;

use futures_util::future::join_all;
use mesh_core::transport::amqp::Field;
use postman::{ErrorCode, ErrorKind, PostmanError, ServiceFn, service_fn, unhealthy, wire};

use crate::support::{REPLIES, TestBroker, get, header, request, sleeper};

fn unhealthy_service() -> ServiceFn {
    service_fn(async |_| Err(unhealthy("the backend is down")))
}

#[tokio::test(start_paused = true)]
async fn the_healthy_instance_answers_every_call_even_when_it_is_full() {
    let net = TestBroker::new();
    let well = net.limited("a", |limits| limits.prefetch = 20).await;
    well.serve(sleeper()).await.unwrap();
    let (unhealthy_service, web) =
        (net.serve("a", unhealthy_service()).await, net.instance("web").await);
    let calls = (0..100).map(|_| web.call("a", get("/1")).into_future());
    for response in join_all(calls).await {
        assert_eq!(response.unwrap().status(), 200);
    }
    assert!(unhealthy_service.stats().refused >= 80);
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_reported_and_remembered_for_a_minute() {
    let net = TestBroker::new();
    let both =
        [net.serve("a", unhealthy_service()).await, net.serve("a", unhealthy_service()).await];
    let web = net.instance("web").await;
    let error = web.call("a", get("/")).await.unwrap_err();
    assert_eq!((error.kind(), error.is_remote()), (ErrorKind::Unavailable, true));
    assert_eq!(both.each_ref().map(|one| one.stats().refused), [2, 2]);

    let _well = net.serve("a", sleeper()).await;
    web.serve_as("b", sleeper()).await.unwrap();
    tokio::time::sleep(Duration::from_secs(59)).await;
    let called = web.call("a", get("/")).await.unwrap_err();
    for error in [called, web.send("a", get("/")).await.unwrap_err()] {
        let code = &error.detail::<PostmanError>().unwrap().code;
        assert_eq!((code, error.may_have_run()), (&ErrorCode::NoAvailableInstances, false));
    }
    assert_eq!(web.call("b", get("/")).await.unwrap().status(), 200);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(web.call("a", get("/")).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn the_count_rises_to_three_and_a_healthy_instance_ignores_it() {
    let net = TestBroker::new();
    let (unhealthy_service, mut replies) =
        (net.serve("a", unhealthy_service()).await, net.queue(REPLIES).await);
    let _well = net.serve("b", sleeper()).await;
    let headers = [("version", Field::I32(1)), ("unhealthy_count", Field::text("2"))];
    net.publish("postman.request.a", request(b"/").to_bytes(), &headers).await;
    let reply = replies.next().await;
    assert_eq!(header(&reply, "error"), Some(Field::text("no_available_instances")));
    assert_eq!((reply.body.len(), unhealthy_service.stats().refused), (0, 2));

    let spent = [("unhealthy_count", Field::I64(3))];
    net.publish("postman.request.b", request(b"/").to_bytes(), &spent).await;
    assert_eq!(replies.response().await.status_code, 200);
}

#[tokio::test(start_paused = true)]
async fn a_go_caller_learns_of_an_outage_from_a_503() {
    let net = TestBroker::new();
    let (_sick, mut replies) =
        (net.serve("a", unhealthy_service()).await, net.queue(REPLIES).await);
    net.publish("postman.req.a", request(b"/").to_bytes(), &[]).await;
    let reply = replies.next().await;
    assert_eq!(header(&reply, "error"), Some(Field::text("no_available_instances")));
    let response = wire::Response::from_bytes(reply.body).unwrap();
    assert_eq!((&*response.request_id, response.status_code), ("r1", 503));
    let body: serde_json::Value = serde_json::from_slice(&response.body).unwrap();
    assert_eq!(body["code"], "no_available_instances");
}

#[tokio::test(start_paused = true)]
async fn a_go_callers_time_is_not_renewed_by_a_return_to_the_queue() {
    let net = TestBroker::new();
    let slowly_sick = service_fn(async |_| {
        tokio::time::sleep(Duration::from_secs(5)).await;
        Err(unhealthy("the connection timed out"))
    });
    let (_sick, mut replies) = (net.serve("a", slowly_sick).await, net.queue(REPLIES).await);
    let start = tokio::time::Instant::now();
    net.publish("postman.req.a", request(b"/").to_bytes(), &[]).await;
    assert_eq!(replies.response().await.status_code, 504);
    assert_eq!(start.elapsed().as_secs(), 14);
}

#[tokio::test(start_paused = true)]
async fn the_outage_lasts_for_retry_after_and_says_what_is_left() {
    let net = TestBroker::new();
    let _sick = net.serve("a", unhealthy_service()).await;
    let web = postman::Instance::builder(format!("{}?retry_after=5s", net.url), "web");
    let web = web.start().await.unwrap();
    for (sent, left) in [(true, 5), (false, 2), (true, 5)] {
        let error = web.call("a", get("/")).await.unwrap_err();
        let retry_after = error.detail::<PostmanError>().unwrap().retry_after;
        assert_eq!((error.is_remote(), retry_after), (sent, Some(Duration::from_secs(left))));
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
}
