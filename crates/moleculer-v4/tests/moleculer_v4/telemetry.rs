//! Spans and metrics. The conformance cases compare their members with those of Node.js.

use moleculer_v4::{Action, Context, Node, Service};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{Cluster, Log, SECOND, settle, test_service};

fn front() -> Service {
    let picked =
        json!({"spanName": "named", "tags": {"params": ["a.b"], "meta": true, "response": true}});
    let ok = |_: Context, (): ()| async { Ok(7) };
    Service::new("front")
        .version(2)
        .action(
            "outer",
            |ctx: Context, (): ()| async move { ctx.call::<()>("test.echo", ()).await },
        )
        .action_with(Action::new("picked", ok).property("tracing", picked))
        .action_with(Action::new("hidden", ok).property("tracing", false))
}

/// A collector, and two traced nodes.
async fn start(options: &str) -> (Log, [Node; 3]) {
    let (cluster, log) = (Cluster::new(), Log::new());
    let collector =
        cluster.node("collector", log.listen(Service::new("c"), "$tracing.spans")).await;
    let traced = |id| Node::builder(format!("{}?tracing=event&{options}", cluster.url)).id(id);
    let front = traced("front").service(front()).start().await.unwrap();
    let back = traced("back").service(test_service()).start().await.unwrap();
    settle().await;
    (log, [collector, front, back])
}

async fn spans(log: &mut Log) -> Vec<Value> {
    sleep(6 * SECOND).await;
    let batches = log.take().await.into_iter();
    let mut spans: Vec<_> = batches.flat_map(|batch| batch.2.as_array().unwrap().clone()).collect();
    spans.sort_by_key(|span| span["name"].to_string());
    spans
}

#[tokio::test(start_paused = true)]
async fn the_first_traced_node_decides_for_the_whole_chain() {
    let (mut log, [caller, _front, _back]) = start("tracing_rate=0.25").await;
    for _ in 0..8 {
        caller.call::<()>("v2.front.outer", ()).await.unwrap();
    }
    let all = spans(&mut log).await;
    let [inner, _, outer, _] = &all[..] else { panic!("{all:?}") };
    assert_eq!((&inner["parentID"], &inner["traceID"]), (&outer["id"], &outer["id"]));
    assert_eq!(outer["service"], json!({"name": "front", "version": 2, "fullName": "v2.front"}));

    for sampled in [true, false, false, false, false] {
        caller.call::<()>("v2.front.outer", ()).tracing(sampled).await.unwrap();
    }
    assert_eq!(spans(&mut log).await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_action_chooses_its_tags_and_a_timeout_is_an_error() {
    let (mut log, [caller, _front, _back]) = start("").await;
    caller.call::<()>("v2.front.hidden", ()).await.unwrap();
    caller.call::<()>("$node.list", ()).node("front").await.unwrap();
    let params = json!({"a": {"b": 1, "password": 2}});
    caller.call::<()>("v2.front.picked", params).meta("m", 3).await.unwrap();
    caller.call::<()>("test.never", "x".repeat(100_000)).timeout(SECOND).await.unwrap_err();
    let [never, picked] = &spans(&mut log).await[..] else { panic!("not two spans") };
    let tags = ["params", "meta", "response"].map(|name| &picked["tags"][name]);
    assert_eq!(json!([picked["name"], tags]), json!(["named", [{"a": {"b": 1}}, {"m": 3}, 7]]));
    assert_eq!(never["error"]["name"], "RequestTimeoutError");
    assert_eq!(never["tags"]["params"], "[100002 bytes left out]");
}

#[tokio::test(start_paused = true)]
async fn no_span_is_lost_to_a_burst_or_to_shutting_down() {
    let (mut log, [caller, _front, back]) = start("tracing_interval=1h").await;
    for _ in 0..300 {
        caller.call::<()>("test.echo", "x".repeat(10_000)).await.unwrap();
    }
    back.shutdown().await;
    assert_eq!(spans(&mut log).await.len(), 300);
}

#[tokio::test(start_paused = true)]
async fn metrics_count_both_ends_of_a_call_and_can_be_filtered() {
    let (_log, [caller, front, _back]) = start("metrics=true").await;
    for _ in 0..3 {
        caller.call::<()>("v2.front.outer", ()).await.unwrap();
    }
    front.emit("tick", ()).await.unwrap();
    sleep(5 * SECOND).await;
    let list =
        async |filter: Value| front.call::<Vec<Value>>("$node.metrics", filter).await.unwrap();
    let total = list(json!({"includes": "moleculer.request.total"})).await;
    let series = total[0]["values"].as_array().unwrap().iter();
    let series: Vec<_> = series.map(|one| json!([one["key"], one["value"], one["rate"]])).collect();
    assert_eq!(series[1], json!([r#""test"|"test.echo"|"remote"|"v2.front""#, 3, 18]));
    assert_eq!(series[2], json!([r#""v2.front"|"v2.front.outer"|"local"|"#, 3, 18]));
    let emits =
        list(json!({"types": ["counter"], "excludes": ["**.request.**", "**.received.**"]})).await;
    assert_eq!((emits.len(), &emits[0]["name"]), (3, &json!("moleculer.event.emit.total")));
    assert!(
        emits[0]["values"].as_array().unwrap().iter().any(|one| one["labels"]["event"] == "tick")
    );
}

#[tokio::test(start_paused = true)]
async fn wrong_options_are_named() {
    for (options, why) in [
        ("tracing=jaeger", "must be event, zipkin+http://… or otlp+http://…"),
        ("tracing=event&tracing_rate=2", "from 0 to 1"),
        ("tracing_rate=1", "need the option tracing"),
        ("cacher=memcached://u:hunter2@h", "memory or a redis:// URL"),
        ("cacher_ttl=5s", "need the option cacher"),
    ] {
        let error = Cluster::with(options).builder("a").start().await.unwrap_err().to_string();
        assert!(error.contains(why) && !error.contains("hunter2"), "{error}");
    }
}
