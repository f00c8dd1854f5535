//! With the balancer disabled, the broker chooses.

use moleculer_v4::{ByteStream, ErrorKind, Service};

use crate::support::{Cluster, Log, test_service};

const BROKERS: [&str; 2] = ["balancer=false", "balancer=false&amqp=true"];

#[tokio::test(start_paused = true)]
async fn an_emit_arrives_once_in_all_and_a_broadcast_once_at_each() {
    for options in BROKERS {
        let (cluster, mut log) = (Cluster::with(options), Log::new());
        let service = log.listen(Service::new("s"), "**");
        let a = cluster.node("a", service.clone()).await;
        let _b = cluster.node("b", service).await;
        for node in [&a, &cluster.client().await] {
            node.emit("user.created", ()).await.unwrap();
            assert_eq!(log.nodes().await.len(), 1, "{options}");
            node.broadcast("user.created", ()).await.unwrap();
            assert_eq!(log.nodes().await, ["a", "b"], "{options}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn calls_go_through_the_broker_unless_a_node_is_named_or_a_stream_is_sent() {
    for options in BROKERS {
        let cluster = Cluster::with(options);
        let a = cluster.node("a", test_service()).await;
        let _b = cluster.node("b", test_service()).await;
        let (client, mut tap) = (cluster.client().await, cluster.tap());
        a.call::<String>("test.where", ()).await.unwrap();
        let named: String = a.call("test.where", ()).node("b").await.unwrap();
        assert_eq!(named, "b");
        let upload = ByteStream::from_reader(&b"abc"[..]);
        let mut back: ByteStream = client.call("test.echo", upload).await.unwrap();
        let length = tokio::io::copy(&mut back, &mut tokio::io::sink()).await;
        assert_eq!(length.unwrap(), 3);

        let mut topics: Vec<_> = tap.take().into_iter().map(|(topic, _)| topic).collect();
        topics.retain(|topic| topic.contains(".REQ"));
        assert_eq!(topics[..2], ["MOL.REQB.test.where", "MOL.REQ.b"]);
        assert_eq!(topics[2..], ["MOL.REQ.a"; 3], "{options}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_cannot_be_a_topic_is_refused_and_the_node_goes_on() {
    for options in BROKERS {
        let node = Cluster::with(options).node("a", test_service()).await;
        for name in ["a b", "a\r\nb", "*", ">"] {
            let service = Service::new("bad").action(name, |_, (): ()| async { Ok(()) });
            let error = node.add_service(service).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Invalid, "{name:?}");
        }
        assert_eq!(node.call::<u8>("test.echo", 1).await.unwrap(), 1);
    }
}
