//! Emitting and broadcasting.

use moleculer_v4::{Context, Service};
use serde_json::{Value, json};

use crate::support::{Cluster, Log};

#[tokio::test(start_paused = true)]
async fn emit_reaches_one_of_each_group_and_broadcast_reaches_all() {
    for options in ["", "amqp=true"] {
        let (cluster, mut log) = (Cluster::with(options), Log::new());
        let service = |name| log.listen(Service::new(name), "user.*");
        let _nodes = [
            cluster.node("a", service("mail")).await,
            cluster.node("b", service("mail").version(2)).await,
            cluster.node("c", service("audit")).await,
        ];
        let client = cluster.client().await;
        client.emit("user.created", 1).await.unwrap();
        client.emit("user.created", 2).await.unwrap();
        assert_eq!(log.nodes().await, ["a", "b", "c", "c"]);
        client.broadcast("user.created", ()).await.unwrap();
        assert_eq!(log.nodes().await, ["a", "b", "c"]);
        client.emit("user.x", ()).group("audit").await.unwrap();
        assert_eq!(log.nodes().await, ["c"]);
        client.broadcast("user.x", ()).group("mail").await.unwrap();
        assert_eq!(log.nodes().await, ["a", "b"]);
        client.broadcast("user.x.y", ()).await.unwrap();
        assert!(log.nodes().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn overlapping_patterns_of_one_service_run_on_one_node() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let service = log.listen(log.listen(Service::new("s"), "user.*"), "*.created");
    let _a = cluster.node("a", service.clone()).await;
    let (_b, client) = (cluster.node("b", service).await, cluster.client().await);
    // Puts the two patterns' turns out of step.
    client.emit("user.deleted", ()).await.unwrap();
    log.take().await;
    for _ in 0..4 {
        client.emit("user.created", ()).await.unwrap();
        let nodes = log.nodes().await;
        assert!(nodes == ["a", "a"] || nodes == ["b", "b"], "{nodes:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_local_listener_is_preferred_and_a_local_broadcast_stays_here() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let service = log.listen(Service::new("s"), "tick");
    let a = cluster.node("a", service.clone()).await;
    let _b = cluster.node("b", service).await;
    a.emit("tick", ()).await.unwrap();
    a.emit("tick", ()).await.unwrap();
    a.broadcast("tick", ()).local().await.unwrap();
    assert_eq!(log.nodes().await, ["a", "a", "a"]);
}

#[tokio::test(start_paused = true)]
async fn an_event_carries_its_context() {
    let cluster = Cluster::new();
    let relay = Service::new("relay")
        .event("in", |ctx: Context, data: Value| async move { ctx.emit("out", data).await });
    let _node = cluster.node("a", relay).await;
    let mut far = cluster.fake_node("far").await;
    let services = json!([{"name": "far", "events": {"out": {"name": "out", "group": "g"}}}]);
    far.send("INFO.a", json!({"services": services})).await;
    let event = json!({"id": "e", "event": "in", "data": [1], "meta": {"m": 1}, "level": 3, "requestID": "r"});
    far.send("EVENT.a", event).await;
    let event = far.expect("EVENT").await;
    let expected = json!({
        "ver": "4", "sender": "a", "id": event["id"], "event": "out", "data": [1], "groups": ["g"],
        "broadcast": false, "meta": {"m": 1}, "level": 4, "tracing": null, "parentID": "e",
        "requestID": "r", "caller": "relay", "needAck": null,
    });
    assert_eq!(event, expected);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn handlers_start_in_order_and_outlive_a_panic() {
    let cluster = Cluster::new();
    let (sender, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let service = Service::new("s").event("n", move |_, n: u32| {
        assert_ne!(n, 0, "on purpose");
        sender.send(n).unwrap();
        async { Ok(()) }
    });
    let (_server, client) = (cluster.node("a", service).await, cluster.client().await);
    let patience = std::time::Duration::from_secs(300);
    client.wait_for_services(&["s"], patience).await.unwrap();
    for n in 0..1000 {
        client.emit("n", n).await.unwrap();
    }
    for n in 1..1000 {
        assert_eq!(seen.recv().await, Some(n));
    }
}
