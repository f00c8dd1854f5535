//! Our sidecar and our library against a foreign sidecar, in both directions.

use std::time::Duration;

use anyhow::Result;
use postman::{
    Context, Instance,
    http::{Request, Response},
    service_fn,
};

use super::{
    http::{self, Backend, compose},
    rig::{Make, Rig},
};
use crate::{
    lab::PATIENCE,
    report::{
        Direction::{PeerCalls, WeCall},
        Group,
    },
};

pub(super) async fn run(rig: &Rig, group: &Group, peer: Make) {
    for (direction, caller, service) in [(WeCall, Make::Ours, peer), (PeerCalls, peer, Make::Ours)]
    {
        let rule = "method, path, headers, status and binary bodies arrive";
        group.case(direction, rule, round_trip(rig, caller, service)).await;
        let rule = "a one-way request is accepted before it has run";
        group.case(direction, rule, one_way(rig, caller, service)).await;
        let rule = "instances of both makes share one queue";
        group.case(direction, rule, shared_queue(rig, caller, peer)).await;
    }
    let rule = "the library calls, with the query and escapes intact";
    group.case(WeCall, rule, library_calls(rig, peer)).await;
    let rule = "the library serves, and knows its caller";
    group.case(PeerCalls, rule, library_serves(rig, peer)).await;
    let rule = "a backend that is down is reported as no_available_instances";
    group.case(PeerCalls, rule, outage(rig, peer)).await;
    let rule = "an unhealthy instance of ours hands requests to a foreign one";
    group.case(PeerCalls, rule, hand_over(rig, peer, Make::Ours, peer)).await;
    if peer == Make::Spec {
        let rule = "an unhealthy foreign instance hands requests to ours";
        group.case(PeerCalls, rule, hand_over(rig, peer, peer, Make::Ours)).await;
        let rule = "an error reply that names no request is logged and fails no call";
        group.case(WeCall, rule, nameless_error(rig)).await;
        let rule = "another version and a bad payload draw empty error replies";
        group.case(PeerCalls, rule, error_replies(rig)).await;
    } else {
        let rule = "a redirect to the backend is followed for this caller, as a Go instance does";
        group.case(PeerCalls, rule, super::proxying::go_caller_redirect(rig, peer)).await;
        let rule = "P1 a slow backend draws a 504 within 15 s, and nothing later";
        group.case(PeerCalls, rule, slow_backend(rig, peer)).await;
        let rule = "P2 a backend's bad status or header is not passed on";
        group.case(PeerCalls, rule, bad_backend(rig, peer)).await;
    }
}

async fn round_trip(rig: &Rig, caller: Make, service: Make) -> Result<()> {
    let pair = rig.pair(caller, service).await?;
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

async fn one_way(rig: &Rig, caller: Make, service: Make) -> Result<()> {
    let pair = rig.pair(caller, service).await?;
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
async fn shared_queue(rig: &Rig, caller: Make, peer: Make) -> Result<()> {
    let (pair, other) = (rig.pair(caller, peer).await?, Backend::start().await?);
    let ours = rig.plan(Make::Ours).named(&pair.service.name).backend(other.port);
    let _ours = ours.start().await?;
    for _ in 0..6 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    // We prefer the Go program's queue, which an instance by the specification does not read.
    let expected = if (caller, peer) == (Make::Ours, Make::Spec) { [0, 6] } else { [3, 3] };
    assert_eq!([pair.backend, other].map(|backend| backend.requests().len()), expected);
    Ok(())
}

async fn library_calls(rig: &Rig, peer: Make) -> Result<()> {
    let backend = Backend::start().await?;
    let service = rig.plan(peer).backend(backend.port).start().await?;
    let web = Instance::builder(&rig.broker, "web").timeout(PATIENCE).start().await?;
    let request = Request::post("/c%2Fd?q=a%20b").body("tea")?;
    assert_eq!(web.call(&service.name, request).await?.body(), "tea");
    assert_eq!(backend.request(1).await?.word(1), "/c%2Fd?q=a%20b");
    assert_eq!(web.instances(&service.name).await?, 1);
    Ok(())
}

async fn library_serves(rig: &Rig, peer: Make) -> Result<()> {
    let instance = Instance::builder(&rig.broker, rig.lab.unique("library")).start().await?;
    let greet = service_fn(async |request| {
        let caller = request.extensions().get().map(Context::caller);
        Ok(Response::new(caller.unwrap_or_default().to_owned().into()))
    });
    instance.serve(greet).await?;
    let caller = rig.plan(peer).start().await?;
    let response = http::get(caller.port, &format!("/{}/", instance.id())).await?;
    assert_eq!(response.text(), caller.name);
    Ok(())
}

async fn outage(rig: &Rig, peer: Make) -> Result<()> {
    let (caller, sick) = tokio::try_join!(rig.plan(peer).start(), rig.plan(Make::Ours).start())?;
    let response = http::get(caller.port, &format!("/{}/", sick.name)).await?;
    assert_eq!(response.json()["code"], "no_available_instances");
    assert_eq!(response.status(), if peer == Make::Spec { 502 } else { 503 });
    Ok(())
}

async fn hand_over(rig: &Rig, caller: Make, sick: Make, well: Make) -> Result<()> {
    let pair = rig.pair(caller, well).await?;
    let _sick = rig.plan(sick).named(&pair.service.name).start().await?;
    for _ in 0..6 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    assert_eq!(pair.backend.requests().len(), 6);
    Ok(())
}

async fn nameless_error(rig: &Rig) -> Result<()> {
    let sick = rig.plan(Make::Spec).start().await?;
    let caller = rig.plan(Make::Ours).message("receive_timeout = 3").start().await?;
    let response = http::get(caller.port, &format!("/{}/", sick.name)).await?;
    assert_eq!(response.text(), r#"{"error":"timeout"}"#);
    let logged = async || caller.process.log().contains("no_available_instances names no request");
    crate::lab::until("the error reply is logged", logged).await
}

async fn error_replies(rig: &Rig) -> Result<()> {
    let pair = rig.pair(Make::Spec, Make::Ours).await?;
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
async fn slow_backend(rig: &Rig, peer: Make) -> Result<()> {
    let pair = rig.pair(peer, Make::Ours).await?;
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

async fn bad_backend(rig: &Rig, peer: Make) -> Result<()> {
    let pair = rig.pair(peer, Make::Ours).await?;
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
