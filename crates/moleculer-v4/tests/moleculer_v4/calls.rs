//! Calls: their context, their errors and their ends.

use std::time::Duration;

use futures_util::future::join_all;
use moleculer_v4::{
    Action, Buffer, Context, Error, ErrorKind, Limits, MoleculerError, Payload, Serializer,
    Service, Visibility,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::{Cluster, SECOND, class, settle, test_service};

#[derive(Deserialize)]
struct Add {
    a: f64,
    b: f64,
}

fn math() -> Service {
    Service::new("math").action("add", |_, p: Add| async move { Ok(p.a + p.b) })
}

#[tokio::test(start_paused = true)]
async fn a_call_is_answered_here_and_elsewhere_on_both_shapes_of_broker() {
    for options in ["", "amqp=true", "namespace=dev"] {
        let cluster = Cluster::with(options);
        let server = cluster.node("a", math()).await;
        for node in [&server, &cluster.client().await] {
            let sum = node.call::<f64>("math.add", json!({"a": 5, "b": 3}));
            assert_eq!(sum.await.unwrap(), 8.0, "{options}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn params_that_do_not_fit_name_the_field() {
    let cluster = Cluster::new();
    let (_server, client) = (cluster.node("a", math()).await, cluster.client().await);
    let call = client.call::<f64>("math.add", json!({"a": 5, "b": "x"}));
    let error = call.await.unwrap_err();
    assert_eq!((error.kind(), error.code()), (ErrorKind::Invalid, Some(422)));
    assert_eq!(class(&error), "ValidationError");
    let entry = &error.detail::<MoleculerError>().unwrap().data()[0];
    let found = [&entry["field"], &entry["type"], &entry["actual"]];
    assert_eq!(found, ["b", "number", "x"]);

    let call = client.call::<String>("math.add", json!({"a": 5, "b": 3}));
    let error = call.await.unwrap_err();
    assert!(error.kind() == ErrorKind::Malformed && error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn a_nested_call_inherits_and_its_meta_comes_back_even_on_failure() {
    let cluster = Cluster::new();
    let outer = Service::new("outer").version(2);
    let outer = outer.action("run", |ctx: Context, (): ()| async move {
        tokio::time::sleep(SECOND).await;
        let failed = ctx.call::<()>("far.inner", ()).meta("own", 2).await;
        Ok((failed.is_err(), ctx.id().to_owned()))
    });
    let (_server, client) = (cluster.node("a", outer).await, cluster.client().await);
    let mut far = cluster.fake_node("far").await;
    far.offer(&["far.inner"]).await;

    let call = client.call::<(bool, String)>("v2.outer.run", ());
    let call = call.meta("user", json!({"id": 1})).meta("kept", true);
    let call = call.request_id("chain").tracing(true).timeout(5 * SECOND);
    let (reply, request) = tokio::join!(call.reply(), async {
        let request = far.expect("REQ").await;
        let answer = json!({"success": false, "meta": {"user": {"name": "x"}}});
        far.answer(&request, answer).await;
        request
    });
    let reply = reply.unwrap();
    let expected = json!({
        "ver": "4", "sender": "a", "id": request["id"], "action": "far.inner", "params": {},
        "meta": {"user": {"id": 1}, "kept": true, "own": 2}, "timeout": 4000, "level": 2,
        "tracing": true, "parentID": reply.data.1, "requestID": "chain", "caller": "v2.outer",
        "stream": false,
    });
    assert_eq!(request, expected);
    assert!(reply.data.0, "a failure without an error is still one");
    let meta = json!({"user": {"name": "x"}, "kept": true, "own": 2});
    assert_eq!(reply.meta.describe(), meta);
}

#[tokio::test(start_paused = true)]
async fn errors_keep_their_class_and_a_panic_fails_only_its_call() {
    let cluster = Cluster::new();
    let service = test_service()
        .action("fail", |_, (): ()| async {
            let error = MoleculerError::server("no").with_code(555).with_type("T");
            Err::<(), Error>(error.with_data(json!({"n": 1})).into())
        })
        .action("panic", |_, (): ()| -> std::future::Ready<Result<(), Error>> {
            panic!("on purpose")
        });
    let server = cluster.node("a", service).await;
    for node in [&server, &cluster.client().await] {
        let error = node.call::<()>("test.fail", ()).await.unwrap_err();
        assert!(error.is_remote() && error.may_have_run());
        let detail = error.detail::<MoleculerError>().unwrap();
        assert_eq!(detail.name(), "MoleculerServerError");
        assert_eq!((detail.code(), detail.error_type()), (Some(555), Some("T")));
        assert_eq!((detail.node_id(), &detail.data()["n"]), (Some("a"), &json!(1)));

        let error = node.call::<()>("test.panic", ()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Failed);
        assert_eq!(node.call::<u8>("test.echo", 1).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_miss_says_why_and_did_not_run() {
    let cluster = Cluster::new();
    let client = cluster.client().await;
    let error = client.call::<()>("math.add", ()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::NotFound && !error.may_have_run());
    for cause in ["namespace", "serializer", "protocol version"] {
        assert!(error.to_string().contains(cause), "{error}");
    }

    let server = cluster.node("a", math()).await;
    let error = client.call::<()>("math.ad", ()).await.unwrap_err();
    assert!(error.to_string().contains("did you mean \"math.add\"?"));
    let error = client.call::<()>("math.add", ()).node("b").await;
    assert!(error.unwrap_err().to_string().contains("no such node"));

    server.shutdown().await;
    let error = client.call::<()>("math.add", ()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && !error.may_have_run());
    assert_eq!(class(&error), "ServiceNotAvailableError");
}

#[tokio::test(start_paused = true)]
async fn timeouts_come_from_the_call_then_the_action_then_the_node() {
    let cluster = Cluster::new();
    let never = |_, (): ()| std::future::pending::<Result<(), Error>>();
    let service = test_service().action_with(Action::new("brief", never).timeout(3 * SECOND));
    let server = cluster.node("a", service).await;
    let client = cluster.builder("c").timeout(7 * SECOND).start().await;
    let client = client.unwrap();
    settle().await;
    for (action, own, seconds) in [("brief", Some(5), 5), ("brief", None, 3), ("never", None, 7)] {
        let began = tokio::time::Instant::now();
        let mut call = client.call::<()>(&format!("test.{action}"), ());
        if let Some(own) = own {
            call = call.timeout(own * SECOND);
        }
        let error = call.await.unwrap_err();
        assert!(error.kind() == ErrorKind::Timeout && error.may_have_run());
        assert_eq!(began.elapsed().as_secs(), seconds);
    }
    settle().await;
    assert_eq!(client.stats().pending_calls, 0);
    assert_eq!(server.stats().running_handlers, 0);

    let call = client.call::<()>("test.echo", ()).timeout(Duration::ZERO);
    let error = call.await.unwrap_err();
    assert!(class(&error) == "RequestSkippedError" && !error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn the_call_level_is_limited() {
    let deep = Service::new("deep").action("go", |ctx: Context, (): ()| async move {
        ctx.set_meta("reached", ctx.level())?;
        let error = ctx.call::<String>("deep.go", ()).await;
        Ok(error.unwrap_or_else(|error| class(&error).into()))
    });
    let builder = Cluster::new().builder("a").max_call_level(3).service(deep);
    let node = builder.start().await.unwrap();
    let reply = node.call::<String>("deep.go", ()).reply().await.unwrap();
    assert_eq!(reply.data, "MaxCallLevelError");
    assert_eq!(reply.meta.describe(), json!({"reached": 3}));
}

#[tokio::test(start_paused = true)]
async fn visibility_is_kept() {
    let cluster = Cluster::new();
    let action =
        |name, visibility| Action::new(name, |_, (): ()| async { Ok(1) }).visibility(visibility);
    let service = Service::new("s")
        .action_with(action("protected", Visibility::Protected))
        .action_with(action("private", Visibility::Private))
        .action(
            "inside",
            |ctx: Context, (): ()| async move { ctx.call::<u8>("s.private", ()).await },
        );
    let (server, client) = (cluster.node("a", service).await, cluster.client().await);
    let mut reached = Vec::new();
    for action in ["s.protected", "s.private", "s.inside"] {
        let here = server.call::<u8>(action, ()).await.is_ok();
        reached.push((here, client.call::<u8>(action, ()).await.is_ok()));
    }
    assert_eq!(reached, [(true, false), (false, false), (true, true)]);

    let mut far = cluster.fake_node("far").await;
    let request = json!({"id": "1", "action": "s.private"});
    far.send("REQ.a", request).await;
    let error = &far.expect("RES").await["error"];
    assert_eq!(error["name"], "ServiceNotFoundError");
    assert_eq!(error["data"], json!({"action": "s.private", "nodeID": "a"}));
}

#[tokio::test(start_paused = true)]
async fn falsy_values_and_empty_buffers_are_echoed_by_every_serializer() {
    for serializer in Serializer::ALL {
        let cluster = Cluster::with(&format!("serializer={serializer}"));
        let service = test_service().action("nothing", |_, (): ()| async { Ok(()) });
        let (_server, client) = (cluster.node("a", service).await, cluster.client().await);
        for value in [json!(0), json!(false), json!(""), json!(null)] {
            let back: Payload = client.call("test.echo", &value).await.unwrap();
            assert_eq!(back.describe(), value, "{serializer}");
        }
        let empty = Buffer(Default::default());
        let back: Buffer = client.call("test.echo", &empty).await.unwrap();
        assert!(back.0.is_empty(), "{serializer}");
        let back: Payload = client.call("test.nothing", ()).await.unwrap();
        assert!(back.is_undefined(), "{serializer}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_too_large_for_the_broker_is_a_prompt_error() {
    let cluster = Cluster::new();
    let big = test_service().action("big", |_, (): ()| async { Ok("x".repeat(1_100_000)) });
    let (_server, client) = (cluster.node("a", big).await, cluster.client().await);
    let error = client.call::<String>("test.big", ()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::TooLarge && error.may_have_run());
    let call = client.call::<()>("test.echo", "x".repeat(1_100_000));
    let error = call.await.unwrap_err();
    assert!(error.kind() == ErrorKind::TooLarge && !error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn a_bad_packet_is_counted_and_answered_and_the_next_is_served() {
    let cluster = Cluster::new();
    let server = cluster.node("a", test_service()).await;
    let mut far = cluster.fake_node("far").await;
    far.send_text("REQ.a", "{").await;
    let odd = json!({"sender": "a b", "id": "0", "action": "test.echo"});
    far.send("REQ.a", odd).await;
    far.send("REQ.a", json!({"id": "1"})).await;
    let error = &far.expect("RES").await["error"];
    assert_eq!(error["name"], "InvalidPacketDataError");

    let request =
        json!({"id": "2", "action": "test.echo", "params": 0, "stream": 0, "timeout": 1e300});
    far.send("REQ.a", request).await;
    let expected =
        json!({"ver": "4", "sender": "a", "id": "2", "success": true, "data": 0, "meta": {}});
    assert_eq!(far.expect("RES").await, expected);
    assert_eq!(server.stats().bad_messages, 3);
}

#[tokio::test(start_paused = true)]
async fn overload_is_refused_and_did_not_run() {
    let cluster = Cluster::new();
    let mut limits = Limits::default();
    limits.running_handlers = 2;
    let server = cluster.builder("a").limits(limits).service(test_service());
    let (server, client) = (server.start().await.unwrap(), cluster.client().await);
    let calls = (0..3).map(|_| client.call::<Value>("test.slow", ()).into_future());
    let outcomes = join_all(calls).await;
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    assert_eq!((errors.len(), server.stats().refused), (1, 1));
    assert!(errors[0].kind() == ErrorKind::Overloaded && !errors[0].may_have_run());
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_passes_on_a_refusal_has_run() {
    let cluster = Cluster::new();
    let refuse = Service::new("s").action("go", |_, (): ()| async {
        let error = MoleculerError::new("").with_name("ServiceNotFoundError");
        Err::<(), Error>(error.with_data(json!({"action": "s.go", "nodeID": "a"})).into())
    });
    let (_server, client) = (cluster.node("a", refuse).await, cluster.client().await);
    assert!(client.call::<()>("s.go", ()).await.unwrap_err().may_have_run());
}
