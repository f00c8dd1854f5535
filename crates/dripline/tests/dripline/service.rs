//! Handlers, return codes, turn-taking and shutdown.

use std::sync::Arc;

use dripline::{
    Client, DriplineError, Endpoint, Error, ErrorKind, Limits, Operation::*, Result, ReturnCode,
    Service, Settings, wire::Kind,
};
use futures_util::future::join_all;
use mesh_core::transport::amqp::{Exchange, ExchangeKind, Field, field};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn handlers_are_found_by_operation_and_specifier() {
    let endpoint = Endpoint::new("psu")
        .get("", |_| async { Ok(5) })
        .get("limit.upper", |_| async { Ok(9) })
        .set("limit", |_, volts: u8| async move { Ok(volts + 1) });
    let client = &Lab::of(endpoint).await;
    let client = &client.client;
    assert_eq!(client.get::<u8>("psu").await.unwrap(), 5);
    assert_eq!(client.get::<u8>("psu.limit.upper").await.unwrap(), 9);
    assert_eq!(client.set("psu.limit", 1).await.unwrap().parse::<u8>().unwrap(), 2);

    assert_eq!(code(client.set("psu", 1).await), 306);
    assert_eq!(code(client.cmd::<()>("psu.limit", ()).await), 306);
    assert_eq!(code(client.get::<u8>("psu.limit").await), 310);
    assert_eq!(code(client.set("psu.limit", 256).await), 304);
    assert_eq!(code(client.call(Set, "psu.limit").await), 303);
    let misspelt = client.set("psu.limt", 1).await.unwrap_err();
    assert!(misspelt.to_string().ends_with("did you mean \"limit\"?"));
}

#[tokio::test(start_paused = true)]
async fn arguments_bind_by_position_or_by_name() {
    #[derive(Deserialize)]
    struct Ramp {
        to: f64,
        rate: Option<f64>,
    }

    let endpoint = Endpoint::new("e")
        .cmd("ramp", |_, r: Ramp| async move { Ok((r.to, r.rate)) })
        .cmd("pair", |_, pair: (u8, String)| async { Ok(pair) })
        .cmd("one", |_, one: Option<u8>| async move { Ok(one) })
        .cmd("none", |_, ()| async { Ok("ran") });
    let lab = Lab::of(endpoint).await;
    for (command, payload, expected) in [
        ("e.ramp", json!({"to": 2}), Ok(json!([2.0, null]))),
        ("e.ramp", json!([2, 3]), Ok(json!([2.0, 3.0]))),
        ("e.ramp", json!({"values": [2], "rate": 3}), Ok(json!([2.0, 3.0]))),
        ("e.ramp", json!({"values": [2], "to": 3}), Err(304)),
        ("e.ramp", json!([1, 2, 3]), Err(304)),
        ("e.ramp", json!({}), Err(304)),
        ("e.pair", json!([1, "a"]), Ok(json!([1, "a"]))),
        ("e.pair", json!([1, "a", 2]), Err(304)),
        ("e.one", json!(7), Ok(json!(7))),
        ("e.one", json!({}), Ok(json!(null))),
        ("e.none", json!([]), Ok(json!("ran"))),
        ("e.none", json!({"x": 1}), Err(304)),
    ] {
        let outcome = lab.client.cmd::<Value>(command, &payload).await;
        let outcome = outcome.map_err(|error| error.code().unwrap());
        assert_eq!(outcome, expected, "{command} {payload}");
    }
}

#[tokio::test(start_paused = true)]
async fn custom_codes_and_warnings_reach_the_caller() {
    let quench = || DriplineError::new(ReturnCode::new(1001), "quench");
    let endpoint = Endpoint::new("e")
        .cmd(
            "fail",
            move |_, ()| async move { Err::<(), _>(quench().with_payload(json!({"coil": 2}))) },
        )
        .cmd("warn", |context, ()| async move {
            context.set_status(ReturnCode::DEPRECATED_FEATURE, "use ramp");
            Ok(1)
        });
    let lab = Lab::of(endpoint).await;
    let error = lab.client.cmd::<()>("e.fail", ()).await.unwrap_err();
    assert_eq!(error.detail(), Some(&quench()));
    assert_eq!(error.payload().unwrap(), r#"{"coil":2}"#);
    assert!(error.is_remote() && error.may_have_run());
    let reply = lab.client.call(Cmd, "e.warn").await.unwrap();
    assert_eq!((reply.code().value(), reply.message()), (2, "use ramp"));
}

#[tokio::test(start_paused = true)]
async fn integers_leave_unsigned_and_are_read_in_any_width() {
    let lab = Lab::of("e").await;
    let mut probe = RawClient::new(&lab.url).await;
    for (kind, operation) in [
        (Field::U32(3), Field::U32(9)),
        (Field::I32(3), Field::I32(9)),
        (Field::I64(3), Field::I64(9)),
    ] {
        let mut ping = unsplit(request(Cmd, "e", "ping", "{}"));
        assert_eq!(field(&ping.headers, "message_operation"), Some(&Field::U32(9)));
        set_header(&mut ping, "message_type", kind);
        set_header(&mut ping, "message_operation", operation);
        probe.send(ping).await;
        let reply = probe.inbox.next().await.unwrap().message;
        assert_eq!(field(&reply.headers, "message_type"), Some(&Field::U32(2)));
        assert_eq!(field(&reply.headers, "return_code"), Some(&Field::U32(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_that_stops_the_reference_stops_us() {
    fn bug() -> Result<()> {
        panic!("a handler's bug")
    }

    let endpoint = echo("e")
        .cmd("fail", |_, ()| async { Err::<(), _>(Error::failed("no")) })
        .cmd("panic", |_, ()| std::future::ready(bug()));
    let lab = Lab::of(endpoint).await;
    let mut probe = RawClient::new(&lab.url).await;
    let mut stray = request(Cmd, "e", "", "null");
    stray.kind = Kind::Reply { code: ReturnCode::SUCCESS, message: String::new() };
    let deep = "[".repeat(500) + &"]".repeat(500);
    for (message, expected) in [
        (request(Cmd, "e", "fail", "{}"), Some(999)),
        (request(Cmd, "e", "panic", "{}"), Some(999)),
        (request(Cmd, "e", "lock", "{}"), Some(0)),
        (request(Cmd, "e", "unlock", "null"), Some(307)),
        (request(Cmd, "e", "unlock", r#"{"force":true}"#), Some(0)),
        (request(Cmd, "e", "echo", "{\"a\":"), Some(302)),
        (request(Cmd, "e", "echo", &deep), Some(302)),
        (request(Unknown(7), "e", "ping", "{}"), Some(306)),
        (stray, None),
    ] {
        assert_eq!(probe.ask(unsplit(message)).await, expected);
        lab.client.ping("e").await.unwrap();
        lab.client.is_locked("e").await.unwrap();
    }
    assert_eq!(lab.service.stats().bad_messages, 3);
}

#[tokio::test(start_paused = true)]
async fn renamed_exchanges_work_and_the_usual_ones_are_not_declared() {
    let (url, mut settings) = (broker(), Settings::default());
    (settings.requests_exchange, settings.alerts_exchange) = ("rq".into(), "al".into());
    let service = Service::builder(&url, echo("e")).settings(settings.clone());
    let _service = service.heartbeat_interval(SECOND).start().await.unwrap();
    let client = Client::builder(&url).settings(settings).start().await.unwrap();
    let mut alerts = client.subscribe(&["#"]).await.unwrap();
    assert_eq!(client.cmd::<Value>("e.echo", ()).await.unwrap(), json!({}));
    assert_eq!(client.broadcast("ping").collect(SECOND).await.unwrap().len(), 1);
    assert_eq!(alerts.next().await.unwrap().routing_key, "heartbeat.e");

    let amqp = connect(&url);
    for (name, is_free) in [("requests", true), ("alerts", true), ("rq", false), ("al", false)] {
        let other_kind = Exchange::new(name, ExchangeKind::Fanout, true);
        assert_eq!(amqp.declare_exchange(other_kind).await.is_ok(), is_free);
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeated_message_runs_once_and_one_without_a_reply_address_runs() {
    let runs = Arc::new(Mutex::new(0));
    let counted = runs.clone();
    let count = move |_, ()| {
        *counted.lock() += 1;
        async { Ok(()) }
    };
    let lab = Lab::of(Endpoint::new("e").cmd("count", count)).await;
    let mut probe = RawClient::new(&lab.url).await;
    let message = unsplit(request(Cmd, "e.count", "", ""));
    assert_eq!(probe.ask(message.clone()).await, Some(0));
    assert_eq!(probe.ask(message).await, None);
    assert_eq!((*runs.lock(), lab.service.stats().refused), (1, 1));

    let mut one_way = unsplit(request(Cmd, "e", "count", "{}"));
    one_way.reply_to = None;
    assert_eq!(probe.ask(one_way).await, None);
    assert_eq!(*runs.lock(), 2);
}

#[tokio::test(start_paused = true)]
async fn synchronous_endpoints_take_turns_in_order_of_arrival() {
    let log = Arc::new(Mutex::new(Vec::new()));
    let logging = |name| {
        let log = log.clone();
        Endpoint::new(name).set("", move |_, n: u32| {
            let log = log.clone();
            async move {
                log.lock().push(n);
                tokio::time::sleep(SECOND / (n + 10)).await;
                log.lock().push(n);
                Ok(())
            }
        })
    };
    let lab = Lab::with(logging("a"), |s| s.endpoint(logging("b"))).await;
    let sets = (0..20).map(|n| lab.client.set(["a", "b"][n % 2], n));
    assert!(join_all(sets).await.iter().all(Result::is_ok));
    assert_eq!(*log.lock(), (0..20).flat_map(|n| [n, n]).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn asynchronous_and_concurrent_children_do_not_wait_for_the_service() {
    let [own, apart, many] = ["own", "apart", "many"].map(|name| holding(name.into()));
    let lab =
        Lab::with(own.0, |s| s.endpoint(apart.0.asynchronous()).endpoint(many.0.concurrent()));
    let lab = lab.await;
    for (target, running) in [("own.hold", 1), ("apart.hold", 2), ("many.hold", 4)] {
        let _calls = (lab.start(target).await, lab.start(target).await);
        assert_eq!(lab.service.stats().running_handlers, running);
    }
    let reply = lab.client.ping("apart").await.unwrap();
    assert_eq!(reply.sender().service_name(), "own");
    assert_eq!(lab.client.broadcast("ping").collect(SECOND).await.unwrap().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn set_condition_passes_a_stuck_handler_a_full_backlog_and_a_lock() {
    let (endpoint, gate) = holding(Endpoint::new("e"));
    let endpoint = endpoint
        .condition(100, |_| async { Ok("safe") })
        .condition(200, |_| std::future::pending::<Result<()>>());
    let mut limits = Limits::default();
    (limits.queued_messages, limits.prefetch, limits.running_handlers) = (3, 1, 1);
    let mut lab = Lab::with(endpoint, |s| s.limits(limits)).await;
    let keyless = lab.client.clone();
    lab.client = keyless.with_key(keyless.lock("e").await.unwrap());
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(lab.start("e.hold").await);
    }
    assert_eq!(code(lab.client.cmd::<()>("e.hold", ()).await), 201);
    let stuck = keyless.broadcast("set_condition").payload(&200);
    assert!(stuck.collect(SECOND).await.unwrap().is_empty());

    let start = tokio::time::Instant::now();
    let reply = keyless.broadcast("set_condition").payload(&100).await;
    assert_eq!(reply.unwrap().parse::<&str>().unwrap(), "safe");
    keyless.ping("e").await.unwrap();
    assert!(start.elapsed().is_zero());
    for unexpected in [json!(5), json!("abc"), json!(100.5), json!({}), json!([100, 1])] {
        assert_eq!(code(keyless.cmd::<()>("e.set_condition", unexpected).await), 304);
    }
    gate.add_permits(4);
    assert!(join_all(held).await.into_iter().all(|call| call.unwrap().is_ok()));
}

/// Starts `target` with a payload of 64 KiB.
async fn start_large(lab: &Lab, target: &'static str) -> tokio::task::JoinHandle<Result<()>> {
    let (client, padding) = (lab.client.clone(), json!({"padding": "x".repeat(64 << 10)}));
    let call = tokio::spawn(async move { client.cmd(target, padding).await });
    settle().await;
    call
}

#[tokio::test(start_paused = true)]
async fn a_request_over_queued_bytes_does_not_stop_a_concurrent_endpoint() {
    let (endpoint, gate) = holding(Endpoint::new("e"));
    let endpoint = endpoint.cmd("store", |_, _: Value| async { Ok(()) });
    let mut limits = Limits::default();
    limits.queued_bytes = 32 << 10;
    let lab = Lab::with(endpoint.concurrent(), |s| s.limits(limits)).await;
    let calls = [lab.start("e.hold").await, start_large(&lab, "e.store").await];
    gate.add_permits(1);
    assert_eq!(join_all(calls).await.into_iter().map(|call| code(call.unwrap())).sum::<i64>(), 0);
    lab.client.cmd::<()>("e.store", ()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn set_condition_pings_and_refusals_pass_a_request_that_holds_all_of_queued_bytes() {
    let endpoint = Endpoint::new("e")
        .cmd("stick", |_, _: Value| std::future::pending::<Result<()>>())
        .condition(100, |_| async { Ok("safe") })
        .condition(200, |_| std::future::pending::<Result<()>>());
    let mut limits = Limits::default();
    limits.queued_bytes = 32 << 10;
    let lab = Lab::with(endpoint, |s| s.limits(limits)).await;
    let _stuck = start_large(&lab, "e.stick").await;
    let stuck = lab.client.broadcast("set_condition").payload(&200);
    assert!(stuck.collect(SECOND).await.unwrap().is_empty());

    assert_eq!(lab.client.cmd::<String>("e.set_condition", [100]).await.unwrap(), "safe");
    assert_eq!(code(lab.client.cmd::<()>("e.stick", ()).await), 201);
    lab.client.ping("e").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn shutdown_serves_what_it_has_taken_and_refuses_what_outlasts_the_grace() {
    let (endpoint, gate) = holding(Endpoint::new("e"));
    let mut limits = Limits::default();
    limits.shutdown_grace = 2 * SECOND;
    let lab = Lab::with(endpoint, |s| s.limits(limits)).await;
    let mut calls = Vec::new();
    for _ in 0..4 {
        calls.push(lab.start("e.hold").await);
    }
    tokio::join!(lab.service.shutdown(), lab.service.shutdown(), async {
        settle().await;
        assert_eq!(lab.client.ping("e").await.unwrap_err().kind(), ErrorKind::NotFound);
        gate.add_permits(2);
    });
    let ends = join_all(calls).await.into_iter();
    let ends: Vec<_> = ends.map(|end| end.unwrap().err().map(|e| e.kind())).collect();
    assert_eq!(ends, [None, None, Some(ErrorKind::Timeout), Some(ErrorKind::Unavailable)]);
    assert_eq!(lab.service.stats().running_handlers, 0);
}

#[tokio::test(start_paused = true)]
async fn a_name_is_held_until_its_service_is_dropped() {
    let Lab { url, service, .. } = Lab::of("e").await;
    let second = Service::builder(&url, "e").start().await.unwrap_err();
    assert_eq!(second.kind(), ErrorKind::Denied);
    drop(service);
    settle().await;
    Service::builder(&url, "e").start().await.unwrap();
}

#[tokio::test]
async fn mistakes_in_the_description_fail_the_start() {
    let nothing = |_, ()| async { Ok(()) };
    for child in [
        Endpoint::new("a.b"),
        Endpoint::new("#"),
        Endpoint::new(""),
        Endpoint::new("x".repeat(254)),
        Endpoint::new("own"),
        Endpoint::new("broadcast"),
        Endpoint::new("e").cmd("ping", nothing),
        Endpoint::new("e").cmd("twice", nothing).cmd("twice", nothing),
    ] {
        let started = Service::builder(broker(), "own").endpoint(child).start();
        assert_eq!(started.await.unwrap_err().kind(), ErrorKind::Invalid);
    }
}
