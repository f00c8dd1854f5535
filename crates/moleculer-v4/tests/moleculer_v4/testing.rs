//! What a user's own tests and first service need.

use moleculer_v4::{Broker, ErrorKind, Limits, Node, Service, try_join_all};
use tokio::time::Instant;

use crate::support::{Log, test_service};

#[tokio::test(start_paused = true)]
async fn on_an_in_memory_broker_nothing_waits_for_discovery() {
    let (broker, mut log, began) = (Broker::in_memory(), Log::new(), Instant::now());
    let first = Node::builder(&broker).id("a").service(test_service()).start().await.unwrap();
    first.emit("unheard", ()).await.unwrap();
    let second = Node::builder(&broker).service(log.listen(Service::new("s"), "heard"));
    let second = second.start().await.unwrap();
    first.emit("heard", ()).await.unwrap();
    let calls = (0..3).map(|n| second.call::<u8>("test.echo", n));
    assert_eq!(try_join_all(calls).await.unwrap(), [0, 1, 2]);
    assert!(began.elapsed().is_zero());
    assert_eq!(log.names().await, ["heard"]);
    let elsewhere = Node::builder(Broker::in_memory()).start().await.unwrap();
    assert_eq!(elsewhere.call::<()>("test.echo", 1).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn a_probe_is_ready_until_the_node_begins_to_stop() {
    let node = Node::builder(Broker::in_memory()).service(test_service()).start().await.unwrap();
    let probe = node.probe();
    assert!(probe.is_ready());
    let stopping = async {
        tokio::task::yield_now().await;
        assert!(!probe.is_ready() && node.is_connected());
    };
    let (slow, ..) = tokio::join!(node.call::<()>("test.slow", ()), node.shutdown(), stopping);
    slow.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_tools_urls_are_accepted_and_set_limits() {
    let start = |url| Node::builder(url).limits(Limits::default()).service(test_service()).start();
    let node = start("Moleculer+mem://urls?running_handlers=1").await.unwrap();
    let (first, second) =
        tokio::join!(node.call::<()>("test.slow", ()), node.call::<()>("test.slow", ()));
    assert!(first.is_ok() && second.unwrap_err().kind() == ErrorKind::Overloaded);
    for (url, why) in [
        ("kaa+mem://urls", "for kaa, not for moleculer"),
        ("mem://urls?queued_bytes=0", "option queued_bytes"),
        ("mem://urls?shutdown_grace=soon", "option shutdown_grace"),
    ] {
        let error = start(url).await.unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}
