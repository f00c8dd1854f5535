//! Channels on the in-memory broker: how they fit a node's life. The conformance cases have the rest.

use std::time::Duration;

use moleculer_v4::{Context, Error, ErrorKind, Limits, Node, NodeBuilder, Serializer, Service};
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::sleep};

use crate::support::{Cluster, SECOND, settle, test_service};

fn builder(cluster: &Cluster, id: &str) -> NodeBuilder {
    cluster.builder(id).channels(format!("{}-channels", cluster.url))
}

/// The service `mail`, which works on each message of `paid` for as many seconds as it says.
fn mail() -> (Service, mpsc::UnboundedReceiver<u64>) {
    let (sender, finished) = mpsc::unbounded_channel();
    let service = Service::new("mail").channel("paid", move |ctx: Context, seconds: u64| {
        let sender = sender.clone();
        async move {
            sleep(Duration::from_secs(seconds)).await;
            let echoed = ctx.call("test.echo", seconds).await?;
            sender.send(echoed).map_err(Error::failed)
        }
    });
    (service, finished)
}

#[tokio::test(start_paused = true)]
async fn events_and_channels_do_not_reach_each_other() {
    let cluster = Cluster::new();
    let (sender, mut seen) = mpsc::unbounded_channel();
    let note = |what: &'static str| {
        let sender = sender.clone();
        move |_: Context, data: Value| {
            std::future::ready(sender.send((what, data)).map_err(Error::failed))
        }
    };
    let both = Service::new("both").event("paid", note("event")).channel("paid", note("channel"));
    let node = builder(&cluster, "a").service(both).start().await.unwrap();
    node.emit("paid", 1).await.unwrap();
    assert_eq!(seen.recv().await, Some(("event", json!(1))));
    node.send_to_channel("paid", ()).await.unwrap();
    assert_eq!(seen.recv().await, Some(("channel", json!(null))));
    settle().await;
    assert!(seen.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_removed_service_finishes_its_message_and_leaves_the_rest() {
    let cluster = Cluster::new();
    let (service, mut finished) = mail();
    let node = builder(&cluster, "a").service(test_service()).service(service.clone());
    let node = node.start().await.unwrap();
    for seconds in [5, 1] {
        node.send_to_channel("paid", seconds).await.unwrap();
    }
    settle().await;
    node.remove_service("mail").await.unwrap();
    sleep(10 * SECOND).await;
    assert_eq!((finished.try_recv(), finished.is_empty()), (Ok(5), true));
    node.add_service(service).await.unwrap();
    assert_eq!(finished.recv().await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_handler_can_call_its_own_node_during_shutdown() {
    let cluster = Cluster::new();
    let (service, mut finished) = mail();
    let node = builder(&cluster, "a").service(test_service()).service(service);
    let node = node.start().await.unwrap();
    node.send_to_channel("paid", 5).await.unwrap();
    settle().await;
    node.shutdown().await;
    assert_eq!(finished.try_recv(), Ok(5));
    assert_eq!(node.send_to_channel("paid", 1).await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test(start_paused = true)]
async fn a_message_outlives_a_handler_that_is_cancelled() {
    for is_dropped in [false, true] {
        let cluster = Cluster::new();
        let (service, mut finished) = mail();
        let mut limits = Limits::default();
        limits.shutdown_grace = SECOND;
        let start = |id| builder(&cluster, id).service(test_service()).service(service.clone());
        // An in-memory broker lasts only while somebody is connected.
        let sender = builder(&cluster, "sender").start().await.unwrap();
        let first = start("a").limits(limits).start().await.unwrap();
        sender.send_to_channel("paid", 60).await.unwrap();
        settle().await;
        if !is_dropped {
            first.shutdown().await;
        }
        drop(first);
        let _second = start("b").start().await.unwrap();
        sleep(180 * SECOND).await;
        assert_eq!((finished.try_recv(), finished.is_empty()), (Ok(60), true));
    }
}

#[tokio::test(start_paused = true)]
async fn messages_have_a_serializer_of_their_own() {
    let cluster = Cluster::new();
    let (sender, mut seen) = mpsc::unbounded_channel();
    let files = Service::new("files").channel("saved", move |ctx, data: moleculer_v4::Payload| {
        let seen = (data.describe(), ctx.meta().describe());
        std::future::ready(sender.send(seen).map_err(Error::failed))
    });
    let channels = moleculer_v4::Channels::new("mem://").serializer(Serializer::MsgPack);
    let node = cluster.builder("a").channels(channels).service(files).start().await.unwrap();
    let data = moleculer_v4::Payload::buffer(vec![0, 255]);
    node.send_to_channel("saved", data).meta("user", 7).await.unwrap();
    assert_eq!(seen.recv().await, Some((json!({"$bytes": "00ff"}), json!({"user": 7}))));
}

#[tokio::test(start_paused = true)]
async fn a_service_whose_channel_cannot_be_consumed_does_not_start() {
    let cluster = Cluster::new();
    let error = cluster.builder("a").service(mail().0).start().await.unwrap_err();
    assert!(error.to_string().contains("set the option channels="), "{error}");

    let node: Node = builder(&cluster, "b").start().await.unwrap();
    let twice = mail().0.channel("paid", |_, (): ()| async { Ok(()) });
    let error = node.add_service(twice).await.unwrap_err();
    assert!(error.to_string().contains("two handlers"), "{error}");
    node.add_service(mail().0).await.unwrap();
}
