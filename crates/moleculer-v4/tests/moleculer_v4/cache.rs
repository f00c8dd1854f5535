//! The memory cacher. The conformance cases have Redis, and compare keys with Moleculer's own.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use futures_util::future::join_all;
use moleculer_v4::{Action, Context, Error, Node, Service};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{Cluster, SECOND, info, settle};

/// Takes a second, and answers with how often it has run. It fails if the params say so.
fn counter(name: &str) -> Action {
    let runs = Arc::new(AtomicU32::new(0));
    Action::new(name, move |_, params: Value| {
        let run = runs.fetch_add(1, Relaxed) + 1;
        async move {
            sleep(SECOND).await;
            if params["fail"] == true { Err(Error::failed(run)) } else { Ok(run) }
        }
    })
}

async fn serve(options: &str, action: Action) -> Node {
    Cluster::with(options).node("a", Service::new("s").action_with(action)).await
}

async fn run(node: &Node, params: Value) -> u32 {
    node.call("s.n", params).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_result_is_kept_by_its_keys_until_it_expires_or_is_removed() {
    let node = serve("cacher=memory&cacher_ttl=60s", counter("n").cache_keys(["id"])).await;
    assert_eq!(run(&node, json!({"id": 1})).await, 1);
    assert_eq!(run(&node, json!({"id": 1, "other": 2})).await, 1);
    assert_eq!(run(&node, json!({"id": 2})).await, 2);
    assert_eq!(node.call::<u32>("s.n", json!({"id": 1})).meta("$cache", false).await.unwrap(), 3);
    assert_eq!(node.cache().get("s.n:1").await.unwrap(), Some(1));
    assert!(node.cache().get::<String>("s.n:1").await.is_err());

    node.cache().set("s.n:1", &50, Some(600 * SECOND)).await.unwrap();
    sleep(61 * SECOND).await;
    assert_eq!((run(&node, json!({"id": 1})).await, run(&node, json!({"id": 2})).await), (50, 4));
    node.cache().delete("s.n:1").await;
    assert_eq!((run(&node, json!({"id": 1})).await, run(&node, json!({"id": 2})).await), (5, 4));
    node.cache().clean("s.**").await;
    assert_eq!(run(&node, json!({"id": 2})).await, 6);
}

#[tokio::test(start_paused = true)]
async fn without_a_cacher_nothing_is_kept() {
    let node = serve("", counter("n").cache()).await;
    node.cache().set("k", &1, None).await.unwrap();
    assert_eq!(node.cache().get::<u8>("k").await.unwrap(), None);
    assert_eq!((run(&node, json!({})).await, run(&node, json!({})).await), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn concurrent_misses_share_one_result_but_no_failure() {
    let node = serve("cacher=memory", counter("n").property("cache", true)).await;
    assert_eq!(join_all((0..50).map(|_| run(&node, json!({})))).await, [1; 50]);
    let fail =
        async || node.call::<()>("s.n", json!({"fail": true})).await.unwrap_err().to_string();
    let mut errors = join_all([fail(), fail(), fail()]).await;
    errors.sort();
    assert_eq!(errors, ["2", "3", "4"]);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_call_takes_over_from_one_that_times_out() {
    let node = serve("cacher=memory", counter("n").cache()).await;
    let hurried = node.call::<u32>("s.n", json!({})).timeout(SECOND / 2).into_future();
    let patient = async {
        settle().await;
        join_all([run(&node, json!({})), run(&node, json!({}))]).await
    };
    let (hurried, patient) = tokio::join!(hurried, patient);
    assert_eq!((hurried.ok(), patient), (None, vec![2, 2]));
}

#[tokio::test(start_paused = true)]
async fn a_result_computed_before_a_removal_is_not_kept() {
    let node = serve("cacher=memory", counter("n").cache()).await;
    let clean = async {
        sleep(SECOND / 2).await;
        node.cache().clean("s.**").await;
    };
    assert_eq!(tokio::join!(run(&node, json!({})), clean).0, 1);
    assert_eq!(run(&node, json!({})).await, 2);
}

#[tokio::test(start_paused = true)]
async fn an_action_may_call_itself_with_its_own_key() {
    let action = Action::new("n", |ctx: Context, (): ()| async move {
        if ctx.level() < 3 { ctx.call("s.n", ()).await } else { Ok(ctx.level()) }
    });
    assert_eq!(run(&serve("cacher=memory", action.cache()).await, json!({})).await, 3);
}

#[tokio::test(start_paused = true)]
async fn the_memory_cacher_drops_the_least_recently_used() {
    let node = serve("cacher=memory&cacher_max_bytes=4000", counter("n")).await;
    let has = async |key| node.cache().get::<String>(key).await.unwrap().is_some();
    for key in ["a", "b", "c", "d"] {
        node.cache().set(key, &"x".repeat(1000), None).await.unwrap();
        assert!(has("a").await);
    }
    node.cache().set("huge", &"x".repeat(4000), None).await.unwrap();
    assert_eq!(
        join_all(["a", "b", "c", "d", "huge"].map(has)).await,
        [true, false, true, true, false]
    );
}

#[tokio::test(start_paused = true)]
async fn keys_follow_the_version_of_the_node_js_nodes() {
    for (version, key) in [("4", "s.n:id|x"), ("5", r#"s.n:id|"x""#)] {
        let cluster = Cluster::with("cacher=memory");
        let node = cluster.node("a", Service::new("s").action_with(counter("n").cache())).await;
        let mut info = info("1", 2, &[]);
        (info["ver"], info["client"]) = (version.into(), json!({"type": "nodejs"}));
        cluster.fake_node("far").await.send("INFO", info).await;
        settle().await;
        run(&node, json!({"id": "x"})).await;
        assert_eq!(node.cache().get(key).await.unwrap(), Some(1));
    }
}
