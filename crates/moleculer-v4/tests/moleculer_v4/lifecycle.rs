//! Starting and stopping nodes and services.

use std::sync::Arc;

use futures_util::future::join_all;
use moleculer_v4::{Context, Error, ErrorKind, Limits, Node, Service};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Cluster, Log, SECOND, settle, test_service};

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_service_can_be_called_the_moment_it_has_started() {
    let cluster = Cluster::with("discovery=0");
    let (server, client) = (cluster.client().await, cluster.client().await);
    for n in 0..50 {
        let service =
            Service::new(format!("s{n}")).action("go", move |_, (): ()| async move { Ok(n) });
        server.add_service(service).await.unwrap();
        let answer: u32 = client.call(&format!("s{n}.go"), ()).await.unwrap();
        assert_eq!(answer, n);
    }
}

#[tokio::test(start_paused = true)]
async fn stopping_one_of_two_instances_under_load_fails_no_call() {
    for options in ["", "amqp=true", "balancer=false", "balancer=false&amqp=true"] {
        let cluster = Cluster::with(options);
        let a = cluster.node("a", test_service()).await;
        let _b = cluster.node("b", test_service()).await;
        let client = cluster.client().await;
        let call = async |n: u32| {
            tokio::time::sleep(SECOND * n / 100).await;
            client.call::<String>("test.slow", ()).await.unwrap()
        };
        let (served_by, ()) = tokio::join!(join_all((0..600).map(call)), async {
            tokio::time::sleep(SECOND).await;
            tokio::join!(a.shutdown(), a.shutdown());
        });
        assert!(served_by[..100].contains(&"a".into()), "{options}");
        assert!(!served_by[110..].contains(&"a".into()), "{options}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_a_stopping_node_refuses_goes_to_another() {
    let cluster = Cluster::new();
    let (client, mut far) = (cluster.client().await, cluster.fake_node("far").await);
    far.offer(&["test.where"]).await;
    let _z = cluster.node("z", test_service()).await;
    settle().await;
    let (served_by, ()) = tokio::join!(client.call::<String>("test.where", ()), async {
        let request = far.expect("REQ").await;
        let error = json!({"name": "ServiceNotAvailableError", "code": 404, "nodeID": "far",
            "data": {"action": "test.where", "nodeID": "far"}});
        far.answer(&request, json!({"success": false, "error": error})).await;
    });
    assert_eq!(served_by.unwrap(), "z");
}

#[tokio::test(start_paused = true)]
async fn a_node_withdraws_then_leaves_and_cancels_what_outlasts_the_grace() {
    let cluster = Cluster::new();
    let mut limits = Limits::default();
    limits.shutdown_grace = 3 * SECOND;
    let server = cluster.builder("a").limits(limits).service(test_service());
    let (server, client) = (server.start().await.unwrap(), cluster.client().await);
    // Discovery is over by then.
    tokio::time::sleep(SECOND).await;
    let mut tap = cluster.tap();
    let (outcome, ()) = tokio::join!(client.call::<()>("test.never", ()), async {
        settle().await;
        server.shutdown().await;
    });
    let error = outcome.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.may_have_run());

    let mut broadcasts = tap.take();
    broadcasts.retain(|(topic, _)| topic.split('.').count() == 2);
    let topics: Vec<_> = broadcasts.iter().map(|(topic, _)| topic).collect();
    assert_eq!(topics, ["MOL.INFO", "MOL.DISCONNECT"]);
    let info: Value = serde_json::from_slice(&broadcasts[0].1).unwrap();
    assert_eq!((&info["services"], &info["seq"]), (&json!([]), &json!(3)));
    let error = server.call::<()>("test.echo", ()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Closed && !error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn services_on_two_nodes_wait_for_each_other_and_hooks_can_call() {
    let cluster = Cluster::new();
    let steps = Arc::new(Mutex::new(Vec::new()));
    let hook = |step: &'static str| {
        let steps = steps.clone();
        move |ctx: Context| {
            let steps = steps.clone();
            async move {
                let step: String = ctx.call("test.echo", step).await?;
                steps.lock().push(step);
                Ok(())
            }
        }
    };
    let top = Service::new("top").depends_on("v1.middle");
    let top = top.started(hook("top up")).stopped(hook("top down"));
    let middle = Service::new("middle").version(1).depends_on("test");
    let (a, _b) = tokio::join!(
        cluster.builder("a").service(top).service(test_service()).start(),
        cluster.node("b", middle.started(hook("middle up"))),
    );
    a.unwrap().shutdown().await;
    assert_eq!(*steps.lock(), ["middle up", "top up", "top down"]);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_start_says_why() {
    let failing = Service::new("s").started(|_| async { Err(Error::failed("no database")) });
    let plain = || Node::builder(Cluster::new().url);
    let with = |options| Node::builder(Cluster::with(options).url);
    for (builder, why) in [
        (plain().service(failing), "\"s\" cannot start: no database"),
        (plain().service(Service::new("s").depends_on("db")), "[\"db\"]"),
        (plain().service(Service::new("")), "need a name"),
        (plain().service(test_service()).service(test_service()), "already has"),
        (plain().id("a b"), "bad node id"),
        (plain().id(""), "bad node id"),
        (plain().namespace("a\r\nb"), "bad namespace"),
        (with("serializer=avro&protocol=both"), "protocol 5 has no avro"),
        (with("serializer=jsonext&protocol=4"), "protocol 4 has no jsonext"),
        (with("namspace=x"), "did you mean \"namespace\""),
        (with("heartbeat=often"), "option heartbeat"),
        (Node::builder("nast://127.0.0.1"), "did you mean \"nats\""),
    ] {
        let error = builder.start().await.unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_is_added_and_removed_while_running() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let client = cluster.node("c", log.listen(Service::new("w"), "$node.updated")).await;
    let server = cluster.client().await;
    let began = tokio::time::Instant::now();
    let service = test_service().stopped(move |ctx| async move {
        assert_eq!(began.elapsed().as_secs(), 2, "after the running handler");
        ctx.broadcast("$node.updated", ()).await
    });
    server.add_service(service).await.unwrap();
    let (running, removed) = tokio::join!(client.call::<String>("test.slow", ()), async {
        settle().await;
        server.remove_service("test").await
    });
    assert!(running.is_ok() && removed.is_ok());
    assert_eq!(log.take().await.len(), 3);
    let error = client.call::<()>("test.slow", ()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    let error = server.remove_service("test").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_every_task() {
    for options in ["", "balancer=false&amqp=true"] {
        let cluster = Cluster::with(options);
        let (server, client) = (cluster.node("a", test_service()).await, cluster.client().await);
        let _ = tokio::time::timeout(SECOND, client.call::<()>("test.never", ())).await;
        assert_eq!(server.stats().running_handlers, 1);
        drop((server, client));
        settle().await;
        let runtime = tokio::runtime::Handle::current();
        assert_eq!(runtime.metrics().num_alive_tasks(), 0, "{options}");
    }
}
