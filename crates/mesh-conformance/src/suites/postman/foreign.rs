//! Our sidecar and our library against a foreign sidecar, in both directions.

use std::time::Duration;

use anyhow::Result;
use postman::{
    Context, Instance,
    http::{Request, Response},
    service_fn,
};

use super::{
    fixture::{Implementation, SidecarFixture},
    http::{self, Backend, compose},
};
use crate::{
    lab::MAX_WAIT,
    report::{
        Direction::{PeerCalls, WeCall},
        Group,
    },
};

pub(super) async fn run(fixture: &SidecarFixture, group: &Group, peer: Implementation) {
    for (direction, caller, service) in
        [(WeCall, Implementation::Ours, peer), (PeerCalls, peer, Implementation::Ours)]
    {
        let rule = "method, path, headers, status and binary bodies arrive";
        group.case(direction, rule, round_trip(fixture, caller, service)).await;
        let rule = "a one-way request is accepted before it has run";
        group.case(direction, rule, one_way(fixture, caller, service)).await;
        let rule = "instances of both makes share one queue";
        group.case(direction, rule, shared_queue(fixture, caller, peer)).await;
    }
    let rule = "the library calls, with the query and escapes intact";
    group.case(WeCall, rule, library_calls(fixture, peer)).await;
    let rule = "the library serves, and knows its caller";
    group.case(PeerCalls, rule, library_serves(fixture, peer)).await;
    let rule = "a backend that is down is reported as no_available_instances";
    group.case(PeerCalls, rule, outage(fixture, peer)).await;
    let rule = "an unhealthy instance of ours hands requests to a foreign one";
    group.case(PeerCalls, rule, hand_over(fixture, peer, Implementation::Ours, peer)).await;
    if peer == Implementation::Spec {
        let rule = "an unhealthy foreign instance hands requests to ours";
        group.case(PeerCalls, rule, hand_over(fixture, peer, peer, Implementation::Ours)).await;
        let rule = "an error reply that names no request is logged and fails no call";
        group.case(WeCall, rule, error_without_id(fixture)).await;
        let rule = "another version and a bad payload draw empty error replies";
        group.case(PeerCalls, rule, error_replies(fixture)).await;
    } else {
        let rule = "a redirect to the backend is followed for this caller, as a Go instance does";
        group.case(PeerCalls, rule, super::proxying::go_caller_redirect(fixture, peer)).await;
        let rule = "a slow backend draws a 504 within 15 s, and nothing later";
        group.case(PeerCalls, rule, slow_backend(fixture, peer)).await;
        let rule = "a backend's bad status or header is not passed on";
        group.case(PeerCalls, rule, bad_backend(fixture, peer)).await;
    }
}

async fn round_trip(
    fixture: &SidecarFixture,
    caller: Implementation,
    service: Implementation,
) -> Result<()> {
    let pair = fixture.pair(caller, service).await?;
    let up: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    let down: Vec<u8> = up.iter().rev().copied().collect();
    pair.backend.answer_with(compose("HTTP/1.1 418 Teapot", &["X-Down: d"], &down));
    let response = pair.send("PUT", "/a%20b/", &["X-Up: u"], &up).await?;
    let request = pair.backend.request(1).await?;
    assert_eq!(request.start, "PUT /a%20b/ HTTP/1.1");
    assert_eq!(request.header("X-Up"), Some("u"));
    assert_eq!((response.status(), response.header("X-Down")), (418, Some("d")));
    assert_eq!(response.header("Postman-Id").map(str::len), Some(36));
    assert!(request.body == up && response.body == down, "a body changed");

    pair.backend.answer_with("HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n");
    let head = pair.send("HEAD", "/", &[], b"").await?;
    assert_eq!((head.header("Content-Length"), head.body.len()), (Some("1234"), 0));
    Ok(())
}

async fn one_way(
    fixture: &SidecarFixture,
    caller: Implementation,
    service: Implementation,
) -> Result<()> {
    let pair = fixture.pair(caller, service).await?;
    let discard = ["Discard-Response: YES"];
    let response = pair.send("POST", "/held", &discard, b"work").await?;
    assert_eq!((response.status(), response.header("Postman-Id")), (201, Some("")));
    assert_eq!(pair.backend.request(1).await?.body, b"work");

    let unknown = http::send(pair.caller.port, "POST /nobody/", &discard, b"").await?;
    assert_eq!(unknown.status(), 400);
    assert_eq!(unknown.json()["code"], "queue_not_found");
    Ok(())
}

/// The broker would refuse the second instance if the two declared the queue differently.
async fn shared_queue(
    fixture: &SidecarFixture,
    caller: Implementation,
    peer: Implementation,
) -> Result<()> {
    let (pair, other) = (fixture.pair(caller, peer).await?, Backend::start().await?);
    let ours = fixture.builder(Implementation::Ours).named(&pair.service.name).backend(other.port);
    let _ours = ours.start().await?;
    for _ in 0..6 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    // We prefer the Go program's queue, which an instance by the specification does not read.
    let expected = if (caller, peer) == (Implementation::Ours, Implementation::Spec) {
        [0, 6]
    } else {
        [3, 3]
    };
    assert_eq!([pair.backend, other].map(|backend| backend.requests().len()), expected);
    Ok(())
}

async fn library_calls(fixture: &SidecarFixture, peer: Implementation) -> Result<()> {
    let backend = Backend::start().await?;
    let service = fixture.builder(peer).backend(backend.port).start().await?;
    let web = Instance::builder(&fixture.broker, "web").timeout(MAX_WAIT).start().await?;
    let request = Request::post("/c%2Fd?q=a%20b").body("tea")?;
    assert_eq!(web.call(&service.name, request).await?.body(), "tea");
    assert_eq!(backend.request(1).await?.word(1), "/c%2Fd?q=a%20b");
    assert_eq!(web.instances(&service.name).await?, 1);
    Ok(())
}

async fn library_serves(fixture: &SidecarFixture, peer: Implementation) -> Result<()> {
    let instance =
        Instance::builder(&fixture.broker, fixture.lab.unique("library")).start().await?;
    let greet = service_fn(async |request| {
        let caller = request.extensions().get().map(Context::caller);
        Ok(Response::new(caller.unwrap_or_default().to_owned().into()))
    });
    instance.serve(greet).await?;
    let caller = fixture.builder(peer).start().await?;
    let response = http::get(caller.port, &format!("/{}/", instance.id())).await?;
    assert_eq!(response.text(), caller.name);
    Ok(())
}

async fn outage(fixture: &SidecarFixture, peer: Implementation) -> Result<()> {
    let (caller, unhealthy) = tokio::try_join!(
        fixture.builder(peer).start(),
        fixture.builder(Implementation::Ours).start()
    )?;
    let response = http::get(caller.port, &format!("/{}/", unhealthy.name)).await?;
    assert_eq!(response.json()["code"], "no_available_instances");
    assert_eq!(response.status(), if peer == Implementation::Spec { 502 } else { 503 });
    Ok(())
}

async fn hand_over(
    fixture: &SidecarFixture,
    caller: Implementation,
    unhealthy: Implementation,
    well: Implementation,
) -> Result<()> {
    let pair = fixture.pair(caller, well).await?;
    let _unhealthy = fixture.builder(unhealthy).named(&pair.service.name).start().await?;
    for _ in 0..6 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    assert_eq!(pair.backend.requests().len(), 6);
    Ok(())
}

async fn error_without_id(fixture: &SidecarFixture) -> Result<()> {
    let unhealthy = fixture.builder(Implementation::Spec).start().await?;
    let caller =
        fixture.builder(Implementation::Ours).message("receive_timeout = 3").start().await?;
    let response = http::get(caller.port, &format!("/{}/", unhealthy.name)).await?;
    assert_eq!(response.text(), r#"{"error":"timeout"}"#);
    let logged = async || caller.process.log().contains("no_available_instances names no request");
    crate::lab::until("the error reply is logged", logged).await
}

async fn error_replies(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Implementation::Spec, Implementation::Ours).await?;
    for (header, code) in
        [("Peer-Version: 2", "invalid_version"), ("Peer-Garble: 1", "invalid_format")]
    {
        assert_eq!(pair.send("GET", "/", &[header], b"").await?.json()["code"], code);
    }
    assert_eq!(pair.backend.requests(), []);
    assert_eq!(pair.get("/").await?.status(), 200);
    Ok(())
}

/// Either peer answers 500 at 15 seconds, and a response after that ends its useful life.
async fn slow_backend(fixture: &SidecarFixture, peer: Implementation) -> Result<()> {
    let pair = fixture.pair(peer, Implementation::Ours).await?;
    let (response, ()) = tokio::join!(pair.get("/held"), async {
        tokio::time::sleep(Duration::from_secs(20)).await;
        pair.backend.release();
    });
    assert_eq!(response?.status(), 504);
    for _ in 0..2 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    Ok(())
}

async fn bad_backend(fixture: &SidecarFixture, peer: Implementation) -> Result<()> {
    let pair = fixture.pair(peer, Implementation::Ours).await?;
    for (start, header, status) in [
        ("HTTP/1.1 000 None", "A: b", 502),
        ("HTTP/1.1 1000 Many", "A: b", 502),
        ("HTTP/1.1 200 OK", "no colon", 502),
        ("HTTP/1.1 999 Last", "A: b", 999),
    ] {
        pair.backend.answer_with(compose(start, &[header], b""));
        assert_eq!(pair.get("/").await?.status(), status, "{start}");
    }
    Ok(())
}
