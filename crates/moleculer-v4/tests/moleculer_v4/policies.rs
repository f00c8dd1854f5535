//! Strategies, retry, circuit breaker, bulkhead, fallback and middleware.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use futures_util::{FutureExt, future::join_all};
use moleculer_v4::{
    Action, Bulkhead, CircuitBreaker, Content, Context, Error, ErrorKind, MoleculerError, Next,
    Node, Retry, Service, Shard, Strategy,
};
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{Cluster, Log, SECOND, class, settle, test_service};

/// `flaky.go` fails retryably until its `good`th call, and answers with the count.
fn flaky(good: u32) -> Action {
    let calls = Arc::new(AtomicU32::new(0));
    Action::new("go", move |_, (): ()| {
        let count = calls.fetch_add(1, Relaxed) + 1;
        let outcome = (count >= good).then_some(count);
        std::future::ready(outcome.ok_or_else(|| MoleculerError::server("not yet").into()))
    })
}

fn offering(action: Action) -> Service {
    Service::new("flaky").action_with(action)
}

async fn places(node: &Node, calls: usize) -> Vec<String> {
    settle().await;
    let calls = (0..calls).map(|_| node.call::<String>("test.where", ()).into_future());
    join_all(calls).await.into_iter().flatten().collect()
}

#[tokio::test(start_paused = true)]
async fn instances_take_turns_unless_one_is_local() {
    let cluster = Cluster::new();
    let a = cluster.node("a", test_service()).await;
    let b = cluster.builder("b").prefer_local(false).service(test_service());
    let b = b.start().await.unwrap();
    assert_eq!(places(&a, 3).await, ["a", "a", "a"]);
    assert_eq!(places(&b, 4).await, ["a", "b", "a", "b"]);
    let random = cluster.builder("c").strategy(Strategy::Random).start().await;
    let seen = places(&random.unwrap(), 100).await;
    assert!(seen.contains(&"a".into()) && seen.contains(&"b".into()));
}

#[tokio::test(start_paused = true)]
async fn an_action_s_shard_strategy_is_obeyed() {
    let cluster = Cluster::new();
    let place = |ctx: Context, (): ()| async move { Ok(ctx.node().id().to_owned()) };
    let action = Action::new("go", place).strategy(Strategy::Shard(Shard::new("user.name")));
    let ids = ["node-c", "node-a", "node-b"];
    let _nodes = join_all(ids.map(|id| cluster.node(id, offering(action.clone())))).await;
    let client = cluster.client().await;
    settle().await;
    for (name, node) in [("alice", "node-c"), ("bob", "node-a"), ("carol", "node-b")].repeat(2) {
        let call = client.call::<String>("flaky.go", json!({"user": {"name": name}}));
        assert_eq!(call.await.unwrap(), node);
    }
}

#[tokio::test(start_paused = true)]
async fn load_and_latency_steer_calls_away_from_a_node() {
    for strategy in [Strategy::CpuUsage, Strategy::Latency] {
        let cluster = Cluster::new();
        let client = cluster.builder("c").strategy(strategy).start().await.unwrap();
        let (busy, mut idle) = (cluster.fake_node("busy").await, cluster.fake_node("idle").await);
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        for (fake_node, cpu, time) in [(&busy, 90, 0), (&idle, 20, now)] {
            fake_node.offer(&["far.x"]).await;
            fake_node.send("HEARTBEAT", json!({"cpu": cpu})).await;
            fake_node.send("PONG.c", json!({"time": time, "arrived": time})).await;
        }
        settle().await;
        for _ in 0..10 {
            let (outcome, ()) = tokio::join!(client.call::<()>("far.x", ()), async {
                let request = idle.expect("REQ").await;
                idle.answer(&request, json!({"success": true})).await;
            });
            outcome.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_latency_strategy_pings() {
    let cluster = Cluster::new();
    let _client = cluster.builder("c").strategy(Strategy::Latency).start().await;
    let mut far = cluster.fake_node("far").await;
    far.offer(&[]).await;
    assert_eq!(far.expect("PING").await["sender"], "c");
}

#[tokio::test(start_paused = true)]
async fn retries_follow_the_call_then_the_action_then_the_node() {
    let retry = |retries| Some(Retry::new(retries));
    for (own, advertised, per_call, succeeds) in [
        (None, None, None, false),
        (retry(2), None, None, true),
        (retry(1), None, None, false),
        (retry(1), retry(2), None, true),
        (None, retry(5), Some(1), false),
        (None, None, Some(2), true),
    ] {
        let cluster = Cluster::new();
        let action = advertised.into_iter().fold(flaky(3), Action::retry);
        let _server = cluster.node("a", offering(action)).await;
        let client = own.into_iter().fold(cluster.builder("c"), |b, r| b.retry(r));
        let client = client.start().await.unwrap();
        let call = client.call::<u32>("flaky.go", ());
        let outcome = per_call.into_iter().fold(call, |c, n| c.retries(n)).await;
        assert_eq!(outcome.is_ok(), succeeds, "{own:?} {advertised:?} {per_call:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_try_has_a_new_id_and_only_retryable_errors_are_tried_again() {
    let cluster = Cluster::new();
    let (client, mut far) = (cluster.client().await, cluster.fake_node("far").await);
    far.offer(&["far.x"]).await;
    let call = client.call::<()>("far.x", ()).timeout(SECOND).retries(5);
    let (outcome, (first, second)) = tokio::join!(call, async {
        let (first, second) = (far.expect("REQ").await, far.expect("REQ").await);
        let error = json!({"name": "MoleculerServerError", "code": 500, "retryable": false});
        far.answer(&second, json!({"success": false, "error": error})).await;
        (first, second)
    });
    assert_eq!(class(&outcome.unwrap_err()), "MoleculerServerError");
    assert!(first["id"] != second["id"] && first["requestID"] == second["requestID"]);
    assert_eq!(second["timeout"], 1000);
}

#[tokio::test(start_paused = true)]
async fn a_circuit_opens_and_closes_after_a_good_trial() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let service = log.listen(offering(flaky(3)), "$circuit-breaker.*");
    let _server = cluster.node("a", service).await;
    let client = cluster.builder("c").circuit_breaker(CircuitBreaker::new(0.5, 2));
    let client = client.start().await.unwrap();
    let go = async || client.call::<u32>("flaky.go", ()).await.map_err(|e| e.kind());
    assert_eq!([go().await, go().await], [Err(ErrorKind::Failed); 2]);
    assert_eq!(go().await, Err(ErrorKind::Unavailable));
    tokio::time::sleep(10 * SECOND).await;
    assert_eq!([go().await, go().await], [Ok(3), Ok(4)]);
    let changes = ["opened", "half-opened", "closed"].map(|c| format!("$circuit-breaker.{c}"));
    assert_eq!(log.names().await, changes);
}

#[tokio::test(start_paused = true)]
async fn a_bulkhead_runs_some_queues_some_and_refuses_the_rest() {
    let cluster = Cluster::new();
    let server = cluster.builder("a").bulkhead(Bulkhead::new(2, 1));
    let _server = server.service(test_service()).start().await.unwrap();
    let (client, began) = (cluster.client().await, tokio::time::Instant::now());
    let call = async |_| match client.call::<Value>("test.slow", ()).await {
        Ok(_) => format!("{}s", began.elapsed().as_secs()),
        Err(error) => format!("{} {}", class(&error), error.may_have_run()),
    };
    let mut outcomes = join_all((0..4).map(call)).await;
    outcomes.sort();
    assert_eq!(outcomes, ["2s", "2s", "4s", "QueueIsFullError false"]);
}

#[tokio::test(start_paused = true)]
async fn fallbacks_replace_failures_but_not_a_miss() {
    let cluster = Cluster::new();
    let action = flaky(9).fallback(|_, error| async move { Ok(error.to_string()) });
    let server = cluster.builder("a").service(offering(action));
    let _server = server.service(test_service()).start().await.unwrap();
    let client = cluster.client().await;
    let call = |action| client.call::<String>(action, ()).fallback(|e| e.kind().as_str().into());
    assert_eq!(call("flaky.go").await.unwrap(), "not yet");
    assert_eq!(call("test.never").await.unwrap(), "timeout");
    assert_eq!(call("no.such").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn a_local_call_waits_past_its_deadline_only_for_a_quick_fallback() {
    let slow = flaky(9).fallback(|_, _| tokio::time::sleep(60 * SECOND).map(Ok));
    let never = Action::new("never", |_, (): ()| std::future::pending::<Result<u32, Error>>());
    let service = offering(slow)
        .action_with(never.fallback(|_, _| tokio::time::sleep(SECOND / 20).map(|()| Ok(7))));
    let (node, began) = (Cluster::new().node("a", service).await, tokio::time::Instant::now());
    let outcome = node.call::<()>("flaky.go", ()).timeout(SECOND).await;
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Timeout));
    assert_eq!(began.elapsed(), SECOND + SECOND / 10);
    assert_eq!(node.call::<u32>("flaky.never", ()).timeout(SECOND).await.unwrap(), 7);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_local_call_times_out_while_its_handler_blocks() {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let (released, go) = (Arc::new(std::sync::Mutex::new(released)), Arc::new(Notify::new()));
    let start = go.clone();
    let action = Action::new("go", move |_, (): ()| {
        let (released, start) = (released.clone(), start.clone());
        async move {
            // Once it has had to wait, the handler has a task of its own.
            start.notified().await;
            Ok(released.lock().unwrap().recv_timeout(60 * SECOND).is_ok())
        }
    });
    let node = Cluster::new().node("a", offering(action)).await;
    let call = node.call::<bool>("flaky.go", ()).timeout(SECOND / 2).into_future();
    let (outcome, ()) = tokio::join!(biased; call, async { go.notify_one() });
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Timeout));
    drop(release);
}

#[tokio::test]
async fn a_loop_of_local_calls_lets_other_tasks_run() {
    let node = Cluster::new().node("a", test_service()).await;
    let other = tokio::spawn(async {});
    for _ in 0..1000 {
        node.call::<String>("test.where", ()).await.unwrap();
    }
    assert!(other.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_fallback_cannot_make_a_call_that_ran_look_refused() {
    let calls = AtomicU32::new(0);
    let action = Action::new("go", move |_, (): ()| {
        let is_first = calls.fetch_add(1, Relaxed) == 0;
        async move {
            if !is_first {
                tokio::time::sleep(SECOND).await;
            }
            Err::<(), _>(Error::failed("broken"))
        }
    });
    // After the handler's failure, it calls the action twice, and the second finds no room.
    let action = action.bulkhead(Bulkhead::new(1, 0)).fallback(|ctx, error| async move {
        if ctx.level() > 1 {
            return Err(error);
        }
        let again = || ctx.call::<()>("flaky.go", ()).into_future();
        tokio::join!(biased; again(), again()).1
    });
    let node = Cluster::new().node("a", offering(action)).await;
    let error = node.call::<()>("flaky.go", ()).await.unwrap_err();
    assert_eq!((class(&error), error.may_have_run()), ("QueueIsFullError", true));
}

#[tokio::test(start_paused = true)]
async fn a_reply_has_the_headers_of_the_last_attempt_only() {
    let calls = AtomicU32::new(0);
    let action = Action::new("go", move |ctx, (): ()| {
        let is_first = calls.fetch_add(1, Relaxed) == 0;
        async move {
            if is_first {
                ctx.set_response_header("stale", true)?;
                return Err(MoleculerError::server("not yet").into());
            }
            Ok(())
        }
    });
    let node = Cluster::new().node("a", offering(action)).await;
    let reply = node.call::<()>("flaky.go", ()).retries(1).reply().await.unwrap();
    assert!(reply.headers.get("stale").is_none());
}

#[tokio::test(start_paused = true)]
async fn a_rerouted_call_looks_for_another_instance_only_within_its_timeout() {
    let cluster = Cluster::new();
    let client = cluster.client().await;
    let mut far = cluster.fake_node("far").await;
    far.offer(&["far.go"]).await;
    let began = tokio::time::Instant::now();
    let refuse_late = async {
        let request = far.expect("REQ").await;
        tokio::time::sleep(SECOND * 95 / 100).await;
        far.send("INFO", crate::support::info("1", 3, &[])).await;
        let data = json!({"action": "far.go", "nodeID": "far"});
        let error =
            json!({"name": "ServiceNotFoundError", "code": 404, "nodeID": "far", "data": data});
        far.answer(&request, json!({"success": false, "error": error})).await;
    };
    let (outcome, ()) = tokio::join!(client.call::<()>("far.go", ()).timeout(SECOND), refuse_late);
    assert!(!outcome.unwrap_err().may_have_run());
    assert_eq!(began.elapsed(), SECOND);
}

#[tokio::test(start_paused = true)]
async fn middleware_wraps_calls_actions_and_events_outermost_first() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let mark = |mark: &'static str| {
        move |ctx: Context, params: Content, next: Next| async move {
            let trail = ctx.meta().get("trail").unwrap_or_default();
            let trail: Option<String> = trail.parse()?;
            ctx.set_meta("trail", format!("{}{mark}", trail.unwrap_or_default()))?;
            next.run(ctx, params).await
        }
    };
    let guard = |ctx: Context, params: Content, next: Next| async move {
        match ctx.name() {
            "test.where" | "x.hidden" => Err(Error::new(ErrorKind::Denied, "no")),
            _ => next.run(ctx, params).await,
        }
    };
    let server = cluster.builder("a").wrap_actions(mark("3")).wrap_actions(guard);
    let server = server.wrap_events(guard).service(log.listen(test_service(), "x.*"));
    let _server = server.start().await.unwrap();
    let client = cluster.builder("c").wrap_calls(mark("1")).wrap_calls(mark("2"));
    let client = client.start().await.unwrap();

    let reply = client.call::<u8>("test.echo", 7).reply().await.unwrap();
    assert_eq!((reply.data, reply.meta.describe()), (7, json!({"trail": "123"})));
    let error = client.call::<()>("test.where", ()).await.unwrap_err();
    assert_eq!((error.kind(), error.code()), (ErrorKind::Denied, Some(403)));
    client.emit("x.hidden", ()).await.unwrap();
    client.emit("x.shown", ()).await.unwrap();
    assert_eq!(log.names().await, ["x.shown"]);
}

#[tokio::test(start_paused = true)]
async fn middleware_can_read_and_replace_params_and_results() {
    let double = |ctx, params: Content, next: Next| async move {
        let doubled = Content::new(params.decode::<u8>()? * 2)?;
        let result: u8 = next.run(ctx, doubled).await?.decode()?;
        Content::new(result + 1)
    };
    let cluster = Cluster::new();
    let server = cluster.builder("a").service(test_service());
    let _server = server.wrap_actions(double).start().await.unwrap();
    let client = cluster.client().await;
    assert_eq!(client.call::<u8>("test.echo", 3).await.unwrap(), 7);
}
