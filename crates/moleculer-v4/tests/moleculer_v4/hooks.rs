//! Hooks on the bytes of packets, and the options that go with them.

use bytes::Bytes;
use futures_util::TryStreamExt;
use moleculer_v4::{
    ByteStream, Compression, Encryption, Error, ErrorKind, Limits, Node, PacketHook, Result,
    wire::Kind,
};
use serde_json::{Value, json};

use crate::support::{Cluster, settle, test_service};

/// Puts a byte before each packet, and refuses or panics on a packet that asks for it.
struct Mark(u8);

impl PacketHook for Mark {
    fn send(&self, _kind: Kind, packet: Bytes) -> Result<Bytes> {
        if packet.windows(9).any(|word| word == b"forbidden") {
            return Err(Error::new(ErrorKind::Denied, "not that word"));
        }
        Ok([&[self.0], &packet[..]].concat().into())
    }

    fn receive(&self, _kind: Kind, packet: Bytes, _max_bytes: usize) -> Result<Bytes> {
        assert!(packet != "panic");
        if packet.first() != Some(&self.0) {
            return Err(Error::malformed("no mark"));
        }
        Ok(packet.slice(1..))
    }

    fn overhead(&self) -> usize {
        1
    }
}

#[tokio::test(start_paused = true)]
async fn hooks_run_in_order_and_a_failure_costs_one_packet() {
    let cluster = Cluster::new();
    let marked = |id| cluster.builder(id).packet_hook(Mark(b'1')).packet_hook(Mark(b'2'));
    let server = marked("server").service(test_service()).start().await.unwrap();
    let client = marked("client").start().await.unwrap();

    let fake_node = cluster.fake_node("puppet").await;
    let heartbeat = r#"{"ver":"4","sender":"puppet","cpu":1}"#;
    for packet in [format!("21{heartbeat}"), format!("12{heartbeat}"), "panic".into()] {
        fake_node.send_text("HEARTBEAT", &packet).await;
    }
    settle().await;
    assert_eq!(server.stats().bad_messages, 2);

    let error = client.call::<Value>("test.echo", "forbidden").await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Denied, false));
    assert_eq!(client.call::<Value>("test.echo", "fine").await.unwrap(), "fine");
}

#[tokio::test(start_paused = true)]
async fn a_packet_that_unpacks_beyond_message_bytes_is_dropped_and_counted() {
    let cluster = Cluster::with("compression=gzip");
    let mut limits = Limits::default();
    limits.message_bytes = 100_000;
    let server = cluster.builder("server").limits(limits).service(test_service());
    let (server, client) = (server.start().await.unwrap(), cluster.client().await);
    let echo = |length| client.call::<String>("test.echo", "x".repeat(length));
    assert!(echo(100_000).await.is_err());
    assert_eq!(server.stats().bad_messages, 1);
    assert_eq!(echo(90_000).await.unwrap().len(), 90_000);
}

#[tokio::test(start_paused = true)]
async fn stream_chunks_leave_room_for_what_the_hooks_add() {
    let cluster = Cluster::with("serializer=msgpack");
    let mut limits = Limits::default();
    limits.message_bytes = 20_000;
    let start = |id| {
        let encryption = Encryption::new(b"password", "aes-256-cbc", None).unwrap();
        let builder = cluster.builder(id).limits(limits.clone());
        builder.compression(Compression::Deflate).encryption(encryption)
    };
    let _server = start("server").service(test_service()).start().await.unwrap();
    let client = start("client").start().await.unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Bytes = std::iter::repeat_with(|| random.u8(..)).take(100_000).collect();
    let upload = ByteStream::new(futures_util::stream::iter([Ok::<_, Error>(noise.clone())]));
    let echoed: ByteStream = client.call("test.echo", upload).await.unwrap();
    assert_eq!(echoed.try_collect::<Vec<_>>().await.unwrap().concat(), noise);
}

#[tokio::test(start_paused = true)]
async fn the_error_of_a_call_repeats_the_advice() {
    for (theirs, ours, advice) in [
        ("compression=deflate", "", "set compression="),
        ("compression=gzip", "&compression=deflate", "set compression=gzip"),
        ("serializer=msgpack", "", "set serializer=msgpack"),
        ("serializer=json", "&serializer=avro", "set serializer=json"),
    ] {
        let cluster = Cluster::new();
        let client = Node::builder(format!("{}?node=client{ours}", cluster.url));
        let client = client.start().await.unwrap();
        let server = Node::builder(format!("{}?{theirs}", cluster.url));
        let server = server.metadata(json!({"padding": "x".repeat(2000)}));
        let _server = server.service(test_service()).start().await.unwrap();
        let error = client.call::<Value>("test.echo", ()).await.unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[tokio::test]
async fn mistaken_options_are_named() {
    for (options, cause) in [
        ("compression=gzp", "did you mean \"gzip\"?"),
        ("encryption_iv=1234567890123456", "need encryption_key_file"),
        ("encryption_key_file=no/such/file", "cannot read no/such/file"),
        ("encryption_key_file=Cargo.toml&encryption_algorithm=des", "aes-256-cbc"),
        ("encryption_key_file=Cargo.toml&encryption_iv=1234567890123456", "a key of 32 bytes"),
        ("discoverer=etcd3://etcd", "etcd is not supported"),
        ("channels=kafka://kafka", "not \"kafka\""),
        ("channels=mem://&channel_max_in_flight=0", "at least 1"),
        ("channels=mem://&channel_max_len=5", "only to Redis"),
    ] {
        let error = Node::builder(format!("mem://?{options}")).start().await.unwrap_err();
        assert!(error.to_string().contains(cause), "{options}: {error}");
    }
}
