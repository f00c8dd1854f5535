//! What a client sends, and how its calls end.

use dripline::{Client, ErrorKind, Operation::*, Service};
use serde_json::{Value, json};

use crate::support::*;

async fn client_and_probe() -> (Client, RawClient) {
    let url = broker();
    let client = Client::builder(&url).start().await.unwrap();
    (client, RawClient::new(&url).await)
}

#[tokio::test(start_paused = true)]
async fn an_unknown_endpoint_fails_at_once_and_did_not_run() {
    let (client, _probe) = client_and_probe().await;
    let start = tokio::time::Instant::now();
    for call in [
        client.call(Get, "nobody"),
        client.call(Get, "nobody").correlation_id("chosen"),
        client.call(Set, "nobody").payload(&"x".repeat(25_000)),
    ] {
        let error = call.await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::NotFound, false));
    }
    assert!(client.broadcast("ping").collect(SECOND).await.unwrap().is_empty());
    assert!(start.elapsed().is_zero());
}

#[tokio::test(start_paused = true)]
async fn set_and_cmd_always_send_an_object() {
    let (client, mut probe) = client_and_probe().await;
    for (operation, payload, sent) in [
        (Get, "", "{}"),
        (Cmd, " null ", "{}"),
        (Cmd, "[1,2]", r#"{"values":[1,2]}"#),
        (Set, "2.5", r#"{"values":[2.5]}"#),
        (Cmd, r#"{"b":1,"a":2}"#, r#"{"b":1,"a":2}"#),
    ] {
        let call = client.call(operation, "probe.a.b").json(payload);
        assert_eq!(call.await.unwrap_err().kind(), ErrorKind::Timeout);
        let request = probe.receive().await.unwrap();
        assert_eq!((request.specifier.as_str(), &request.payload[..]), ("a.b", sent.as_bytes()));
    }
    let empty = client.call(Set, "probe").json("[]").await.unwrap_err();
    assert_eq!(empty.kind(), ErrorKind::Invalid);
    assert_eq!(client.stats().pending_calls, 0);
}

#[tokio::test(start_paused = true)]
async fn calls_that_share_a_correlation_id_get_their_own_replies() {
    let (client, mut probe) = client_and_probe().await;
    let call = async |n: u8| {
        let call = client.call(Cmd, "probe").correlation_id("trace");
        call.payload(&json!({ "n": n })).await.unwrap().parse::<Value>().unwrap()["n"].clone()
    };
    let backwards = async {
        let (first, second) = (probe.receive().await, probe.receive().await);
        for request in [&second, &first, &first].map(|r| r.as_ref().unwrap()) {
            assert_eq!(request.correlation_id, "trace");
            probe.answer(request, 0, str::from_utf8(&request.payload).unwrap()).await;
        }
    };
    let (one, two, ()) = tokio::join!(call(1), call(2), backwards);
    assert_eq!((one, two), (json!(1), json!(2)));
    settle().await;
    assert_eq!(client.stats().late_replies, 1);
}

#[tokio::test(start_paused = true)]
async fn the_references_lockout_replies_are_understood() {
    let (client, mut probe) = client_and_probe().await;
    let mut answer = async |code, body: &str| {
        let request = probe.receive().await.unwrap();
        probe.answer(&request, code, body).await;
    };
    let key = "01234567-89ab-cdef-0123-456789abcdef";
    for name in ["key", "lockout-key"] {
        let body = json!({ name: key }).to_string();
        let (locked, ()) = tokio::join!(client.lock("probe"), answer(0, &body));
        assert_eq!(locked.unwrap().to_string(), key);
    }
    let (refused, ()) = tokio::join!(client.unlock("probe"), answer(200, "null"));
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Denied);
    let (garbled, ()) = tokio::join!(client.ping("probe"), answer(0, "{"));
    assert_eq!(garbled.unwrap_err().kind(), ErrorKind::Malformed);
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_collects_every_service_whatever_it_answers() {
    let lab = Lab::of(echo("a")).await;
    let _other = Service::builder(&lab.url, "b").start().await.unwrap();
    let long = json!({"text": "x".repeat(25_000)});
    let replies = lab.client.broadcast("echo").payload(&long).collect(SECOND);
    let mut replies = replies.await.unwrap();
    replies.sort_by_key(|reply| reply.sender().service_name().to_owned());
    assert_eq!(replies.iter().map(|r| r.code().value()).collect::<Vec<_>>(), [0, 306]);
    assert_eq!(replies[0].parse::<Value>().unwrap(), long);
}

#[tokio::test(start_paused = true)]
async fn shutdown_ends_waiting_calls_and_refuses_new_ones() {
    let (client, mut probe) = client_and_probe().await;
    let (waiting, ()) = tokio::join!(client.ping("probe"), async {
        probe.receive().await;
        assert!(client.is_connected());
        client.shutdown().await;
        assert!(!client.is_connected());
    });
    let ends = [waiting, client.ping("probe").await].map(Result::unwrap_err);
    assert_eq!(
        ends.map(|error| (error.kind(), error.may_have_run())),
        [(ErrorKind::Closed, true), (ErrorKind::Closed, false)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_deadline_ends_a_call_and_stops_the_next_from_being_sent() {
    let (client, mut probe) = client_and_probe().await;
    let deadline = dripline::Deadline::after(60 * SECOND);
    let call = || client.call(Cmd, "probe.fire").deadline(deadline);
    let (first, second) = (call().await, call().await);
    let ends = [first.err(), second.err(), call().collect(SECOND).await.err()];
    let ends = ends.map(|error| error.map(|e| (e.kind(), e.may_have_run())));
    assert_eq!(ends, [true, false, false].map(|sent| Some((ErrorKind::Timeout, sent))));
    assert_eq!(tokio::time::Instant::now(), deadline.instant());
    assert!(probe.receive().await.is_some() && probe.receive().await.is_none());
}
