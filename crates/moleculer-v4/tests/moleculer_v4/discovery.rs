//! INFO, heartbeats, pings and the `$node` service.

use moleculer_v4::{Action, ErrorKind, Limits, Node, Service};
use serde_json::{Value, json};

use crate::support::{Cluster, Log, SECOND, class, info, settle, test_service};

async fn actions(node: &Node) -> Vec<Value> {
    settle().await;
    let all = node.call::<Vec<Value>>("$node.actions", json!({"skipInternal": true}));
    let all = all.await.unwrap();
    all.into_iter().map(|entry| entry["name"].clone()).collect()
}

#[tokio::test(start_paused = true)]
async fn info_has_the_shape_that_node_reads_and_no_secret() {
    let cluster = Cluster::new();
    let settings = json!({"db": {"host": "h", "pass": "x"}, "$secureSettings": ["db.pass"]});
    let find = Action::new("find", |_, (): ()| async { Ok(()) }).timeout(3 * SECOND);
    let posts = Service::new("posts").version(2).settings(settings);
    let posts = posts.action_with(find).event("user.*", |_, (): ()| async { Ok(()) }).event_in(
        "ops",
        "cache.clean",
        |_, (): ()| async { Ok(()) },
    );
    let _node = cluster.node("a", posts).await;
    let mut far = cluster.fake_node("far").await;
    far.send("DISCOVER", json!({})).await;
    let info = far.expect("INFO").await;
    assert_eq!(info["services"][0]["name"], "$node");
    let expected = json!({
        "name": "posts", "version": 2, "fullName": "v2.posts", "metadata": {},
        "settings": {"db": {"host": "h"}},
        "actions": {"v2.posts.find": {"name": "v2.posts.find", "rawName": "find", "timeout": 3000}},
        "events": {"user.*": {"name": "user.*"}, "cache.clean": {"name": "cache.clean", "group": "ops"}},
    });
    assert_eq!(info["services"][1], expected);
    assert_eq!((&info["seq"], &info["client"]["type"]), (&json!(2), &json!("rust")));
}

#[tokio::test(start_paused = true)]
async fn an_info_counts_only_with_a_higher_seq_another_instance_or_after_a_disconnect() {
    let cluster = Cluster::new();
    let (node, far) = (cluster.client().await, cluster.fake_node("far").await);
    for (instance, seq, offered, known) in [
        ("1", 5, "a", "a"),
        ("1", 5, "b", "a"),
        ("1", 4, "c", "a"),
        ("1", 6, "d", "d"),
        ("2", 1, "e", "e"),
    ] {
        far.send("INFO", info(instance, seq, &[offered])).await;
        assert_eq!(actions(&node).await, [known]);
    }
    far.send("DISCONNECT", json!({})).await;
    assert!(actions(&node).await.is_empty());
    far.send("INFO", info("2", 1, &["f"])).await;
    assert_eq!(actions(&node).await, ["f"]);
}

#[tokio::test(start_paused = true)]
async fn a_silent_node_is_given_up_and_its_next_heartbeat_brings_it_back() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let node = cluster.node("a", log.listen(Service::new("w"), "$node.*")).await;
    let mut far = cluster.fake_node("far").await;
    far.offer(&["far.x"]).await;
    tokio::time::sleep(20 * SECOND).await;
    far.send("HEARTBEAT", json!({"cpu": 3})).await;

    let began = tokio::time::Instant::now();
    let call = node.call::<()>("far.x", ()).timeout(100 * SECOND);
    let error = call.await.unwrap_err();
    assert!(class(&error) == "RequestRejectedError" && error.may_have_run());
    assert!((30..=32).contains(&began.elapsed().as_secs()));
    let seen = log.take().await;
    assert_eq!([&seen[0].1, &seen[1].1], ["$node.connected", "$node.disconnected"]);
    assert_eq!(seen[1].2["unexpected"], true);

    far.send("HEARTBEAT", json!({"cpu": 3})).await;
    far.expect("DISCOVER").await;
    far.offer(&["far.x"]).await;
    assert_eq!(log.take().await[0].2["reconnected"], true);
}

#[tokio::test(start_paused = true)]
async fn heartbeats_keep_nodes_known() {
    let cluster = Cluster::new();
    let (_server, client) = (cluster.node("a", test_service()).await, cluster.client().await);
    tokio::time::sleep(200 * SECOND).await;
    let nodes: Vec<Value> = client.call("$node.list", ()).await.unwrap();
    assert_eq!((&nodes[1]["id"], &nodes[1]["available"]), (&json!("a"), &json!(true)));
    assert!((0.0..=100.0).contains(&nodes[1]["cpu"].as_f64().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn a_response_just_before_a_disconnect_is_not_lost() {
    let cluster = Cluster::new();
    let (node, mut far) = (cluster.client().await, cluster.fake_node("far").await);
    far.offer(&["far.x"]).await;
    let calls = (0..500).map(|_| node.call::<u8>("far.x", ()).into_future());
    let (outcomes, ()) = tokio::join!(futures_util::future::join_all(calls), async {
        let mut requests = Vec::new();
        while requests.len() < 500 {
            requests.push(far.expect("REQ").await);
        }
        tokio::task::unconstrained(async {
            for request in &requests {
                far.answer(request, json!({"success": true, "data": 1})).await;
            }
            far.send("DISCONNECT", json!({})).await;
        })
        .await;
    });
    assert!(outcomes.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn another_instance_with_our_id_is_reported_and_our_own_echo_is_not() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let watcher = log.listen(test_service(), "$node.conflict");
    let node = cluster.node("a", watcher).await;
    node.add_service(Service::new("more")).await.unwrap();
    assert!(log.take().await.is_empty());

    cluster.fake_node("a").await.offer(&["far.x"]).await;
    assert_eq!(log.take().await[0].2["instanceID"], "1");
    assert!(!actions(&node).await.contains(&json!("far.x")));
}

#[tokio::test(start_paused = true)]
async fn pings_are_answered_and_raise_an_event() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let node = cluster.node("a", log.listen(Service::new("w"), "$node.pong")).await;
    let _other = cluster.node("b", test_service()).await;
    node.ping("b", SECOND).await.unwrap();
    assert_eq!(log.take().await[0].2["nodeID"], "b");
    let error = node.ping("nobody", SECOND).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);

    let mut far = cluster.fake_node("far").await;
    far.send("PING", json!({"id": "p", "time": 7})).await;
    let pong = far.expect("PONG").await;
    assert_eq!((&pong["id"], &pong["time"]), (&json!("p"), &json!(7)));
}

#[tokio::test(start_paused = true)]
async fn the_node_service_describes_the_cluster() {
    let (cluster, log) = (Cluster::new(), Log::new());
    let _a = cluster.node("a", log.listen(test_service(), "x.*")).await;
    let b = cluster.node("b", test_service()).await;
    settle().await;
    let ask = async |action: &str, flags| b.call::<Value>(action, flags).await.unwrap();

    let services = ask("$node.services", json!({"skipInternal": true})).await;
    assert_eq!(services[0]["nodes"], json!(["b", "a"]));
    let flags = json!({"skipInternal": true, "grouping": false, "onlyLocal": true});
    assert_eq!(ask("$node.services", flags).await[0]["nodeID"], "b");
    let flags = json!({"skipInternal": true, "withEndpoints": true});
    let echo = &ask("$node.actions", flags).await[0];
    assert_eq!((&echo["count"], &echo["endpoints"][0]["nodeID"]), (&json!(2), &json!("a")));
    let event = &ask("$node.events", json!({})).await[0];
    assert_eq!((&event["group"], &event["hasLocal"]), (&json!("test"), &json!(false)));
    tokio::time::sleep(15 * SECOND).await;
    let heard = ask("$node.list", json!({})).await[1]["lastHeartbeatTime"].as_u64();
    assert!(matches!(heard, Some(9 | 10)), "{heard:?} s after the start");
    let health = ask("$node.health", json!({})).await;
    assert_eq!(health["process"]["pid"], std::process::id());
    assert_eq!(ask("$node.options", json!({})).await["nodeID"], "b");

    let options: Value = b.call("$node.options", ()).node("a").await.unwrap();
    assert_eq!(options["nodeID"], "a");
    let error = b.call::<()>("$node.metrics", ()).await.unwrap_err();
    assert_eq!(error.code(), Some(400));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_nodes_with_fifty_actions_each_are_known_and_one_more_is_refused() {
    let cluster = Cluster::new();
    let mut limits = Limits::default();
    limits.known_nodes = 1000;
    let node = cluster.builder("a").limits(limits).start().await.unwrap();
    let (crowd, mut last) = (cluster.fake_node("crowd").await, cluster.fake_node("n999").await);
    for n in 0..=1000 {
        let name = |k| if k < 25 { format!("shared.{k}") } else { format!("own{n}.{k}") };
        let names: Vec<_> = (0..50).map(name).collect();
        let mut packet = info("1", 2, &names.iter().map(|n| &**n).collect::<Vec<_>>());
        packet["sender"] = format!("n{n}").into();
        crowd.send("INFO", packet).await;
    }
    assert_eq!(actions(&node).await.len(), 25 + 25_000);
    assert_eq!(node.stats().refused, 1);

    for n in 0..999 {
        crowd.send("DISCONNECT", json!({"sender": format!("n{n}")})).await;
    }
    assert_eq!(actions(&node).await.len(), 50);
    let (answer, ()) = tokio::join!(node.call::<u8>("shared.7", ()), async {
        let request = last.expect("REQ").await;
        last.answer(&request, json!({"success": true, "data": 7})).await;
    });
    assert_eq!(answer.unwrap(), 7);
}
