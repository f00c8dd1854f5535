//! Neighbours of an unknown version, and neighbours without heartbeats.

use moleculer_v4::{ErrorKind, Node};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{Cluster, FakeNode, SECOND, info, settle, test_service};

async fn announce(fake_node: &FakeNode, version: &str, actions: &[&str]) {
    let mut info = info("1", 2, actions);
    info["ver"] = version.into();
    fake_node.send("INFO", info).await;
    settle().await;
}

/// Listens to what is sent to everyone.
async fn broadcasts(cluster: &Cluster) -> impl AsyncFnMut(&str) -> Vec<String> + use<> {
    let name = cluster.url.split(['/', '?']).nth(2).unwrap();
    let bus = mesh_core::mem::pubsub(name, &Default::default());
    let mut inbox = bus.subscribe("MOL.*", None).await.unwrap();
    // The topics that nodes of this crate have used since the last time, in this version.
    async move |version| {
        let _connected = &bus;
        settle().await;
        let in_version = std::iter::from_fn(|| inbox.try_next()).filter(|message| {
            let packet: Value = serde_json::from_slice(&message.payload).unwrap();
            packet["ver"] == version && packet["sender"].as_str().unwrap().starts_with("rust")
        });
        in_version.map(|message| message.subject.as_str().to_owned()).collect()
    }
}

async fn knows(node: &Node, peer: &str) -> bool {
    let all: Vec<Value> = node.call("$node.list", json!({"onlyAvailable": true})).await.unwrap();
    all.iter().any(|node| node["id"] == peer)
}

#[tokio::test(start_paused = true)]
async fn among_nodes_of_protocol_4_each_node_asks_once_in_protocol_5() {
    let cluster = Cluster::with("discovery=1s");
    let (mut sent, old) = (broadcasts(&cluster).await, cluster.fake_node("old").await);
    let a = cluster.node("rust-a", test_service()).await;
    let _b = cluster.node("rust-b", test_service()).await;
    announce(&old, "4", &[]).await;
    sleep(15 * SECOND).await;
    assert!(sent("5").await.is_empty());
    for _ in 0..3 {
        assert_eq!(a.call::<()>("no.such", ()).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
    sleep(60 * SECOND).await;
    a.shutdown().await;
    assert_eq!(sent("5").await, ["MOL.DISCOVER"]);
}

#[tokio::test(start_paused = true)]
async fn an_action_is_looked_for_in_protocol_5_before_it_is_reported_missing() {
    let cluster = Cluster::with("discovery=1s");
    let (old, mut new) = (cluster.fake_node("old").await, cluster.fake_node("new").await);
    let node = cluster.node("rust", test_service()).await;
    announce(&old, "4", &[]).await;
    sleep(5 * SECOND).await;
    let mut sent = broadcasts(&cluster).await;
    let far_side = async {
        while sent("5").await.is_empty() {}
        announce(&new, "5", &["far.a"]).await;
        let request = new.expect("REQ").await;
        assert_eq!(request["ver"], "5");
        new.answer(&request, json!({"success": true, "data": 8})).await;
    };
    assert_eq!(tokio::join!(node.call::<u8>("far.a", ()).into_future(), far_side).0.unwrap(), 8);
}

#[tokio::test(start_paused = true)]
async fn among_nodes_of_protocol_5_protocol_4_is_given_up() {
    let cluster = Cluster::with("discovery=1s");
    let (mut sent, new) = (broadcasts(&cluster).await, cluster.fake_node("new").await);
    let _nodes = [
        cluster.node("rust-a", test_service()).await,
        cluster.node("rust-b", test_service()).await,
    ];
    sleep(SECOND).await;
    assert_eq!(sent("5").await, ["MOL.DISCOVER"; 2]);
    announce(&new, "5", &[]).await;
    assert!(sent("5").await.contains(&"MOL.INFO".into()));
    sleep(25 * SECOND).await;
    assert!(sent("4").await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_chosen_protocol_4_stays_strict() {
    let cluster = Cluster::with("discovery=1s");
    let (mut sent, new) = (broadcasts(&cluster).await, cluster.fake_node("new").await);
    let node =
        Node::builder(format!("{}&protocol=4&node=rust", cluster.url)).start().await.unwrap();
    announce(&new, "5", &["far.a"]).await;
    assert_eq!(node.call::<()>("far.a", ()).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert!(sent("5").await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn any_packet_is_a_sign_of_life_and_a_call_brings_a_peer_back() {
    let cluster = Cluster::with("discovery=1s");
    let (node, mut far) = (cluster.node("a", test_service()).await, cluster.fake_node("far").await);
    far.offer(&[]).await;
    let request = json!({"id": "1", "action": "test.echo"});
    for (topic, packet) in [
        ("REQ.a", request.clone()),
        ("EVENT.a", json!({"id": "1", "event": "tick"})),
        ("RES.a", json!({"id": "late", "success": true})),
        ("DISCOVER", json!({})),
        ("INFO", info("1", 2, &[])),
    ] {
        sleep(18 * SECOND).await;
        far.send(topic, packet).await;
    }
    sleep(18 * SECOND).await;
    assert!(knows(&node, "far").await);
    sleep(20 * SECOND).await;
    assert!(!knows(&node, "far").await);
    far.expect("PING").await;
    far.send("REQ.a", request).await;
    far.expect("DISCOVER").await;
}

#[tokio::test(start_paused = true)]
async fn a_node_without_heartbeats_is_kept_by_pings_and_gives_up_nobody() {
    let cluster = Cluster::with("discovery=1s");
    let mut sent = broadcasts(&cluster).await;
    let quiet = cluster
        .builder("rust")
        .heartbeat(std::time::Duration::ZERO, 30 * SECOND)
        .start()
        .await
        .unwrap();
    let watcher = cluster.node("watcher", test_service()).await;
    cluster.fake_node("far").await.offer(&[]).await;
    sleep(300 * SECOND).await;
    assert!(knows(&watcher, "rust").await && !knows(&watcher, "far").await);
    assert!(knows(&quiet, "far").await);
    assert!(!sent("4").await.contains(&"MOL.HEARTBEAT".into()));
}
