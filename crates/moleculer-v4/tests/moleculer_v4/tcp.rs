//! The TCP transporter between Rust nodes, and against a socket that misbehaves, on loopback.

use std::{future::ready, net::SocketAddr, time::Duration};

use bytes::BytesMut;
use moleculer_v4::{
    ByteStream, ErrorKind, Limits, Node, NodeBuilder, Payload, Service,
    wire::{Kind, frame},
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

const MAX_WAIT: Duration = Duration::from_secs(60);

/// An address that was free a moment ago, below the ports of outgoing connections.
fn free_address() -> SocketAddr {
    let candidates = std::iter::repeat_with(|| ([127, 0, 0, 1], fastrand::u16(10_000..32_000)));
    let mut candidates = candidates.map(SocketAddr::from);
    candidates.find(|at| std::net::TcpListener::bind(at).is_ok()).unwrap()
}

/// A node whose service is called after it.
fn builder(url: &str, id: &str) -> NodeBuilder {
    let service = Service::new(id)
        .action("echo", |_, params: Payload| ready(Ok(params)))
        .action("hang", |_, ()| std::future::pending::<moleculer_v4::Result<()>>())
        .action("count", |_, mut upload: ByteStream| async move {
            Ok(tokio::io::copy(&mut upload, &mut tokio::io::sink()).await?)
        });
    Node::builder(url).id(id).timeout(MAX_WAIT).service(service)
}

async fn start(url: &str, id: &str) -> Node {
    builder(url, id).start().await.unwrap()
}

async fn reaches(node: &Node, service: &str) {
    node.wait_for_services(&[service], MAX_WAIT).await.unwrap();
    assert_eq!(node.call::<u8>(&format!("{service}.echo"), 7).await.unwrap(), 7);
}

async fn until(mut condition: impl FnMut() -> bool) {
    let poll = async {
        while !condition() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(MAX_WAIT, poll).await.unwrap();
}

fn framed(kind: Kind, mut packet: Value) -> Vec<u8> {
    (packet["ver"], packet["sender"]) = ("4".into(), "fake".into());
    let packet = packet.to_string();
    [&frame::header(kind, packet.len()).unwrap(), packet.as_bytes()].concat()
}

/// Connects as the node `fake`, which claims to listen on `port`.
async fn greet(node: SocketAddr, port: u16) -> TcpStream {
    let mut socket = TcpStream::connect(node).await.unwrap();
    let hello = framed(Kind::GossipHello, json!({"host": "127.0.0.1", "port": port}));
    socket.write_all(&hello).await.unwrap();
    socket
}

async fn is_closed(mut socket: TcpStream) -> bool {
    matches!(timeout(MAX_WAIT, socket.read(&mut [0])).await, Ok(Ok(0) | Err(_)))
}

#[tokio::test]
async fn nodes_that_share_one_peer_find_each_other() {
    let url = format!("tcp://{}/hub?gossip=50ms", free_address());
    let early = start(&url, "early").await;
    let _hub = start(&url, "hub").await;
    let late = start(&url, "late").await;
    reaches(&early, "late").await;
    reaches(&late, "early").await;
}

#[tokio::test]
async fn an_upload_larger_than_every_buffer_arrives_whole() {
    let url = format!("tcp://{}/a?serializer=cbor", free_address());
    let (_a, b) = (start(&url, "a").await, start(&url, "b").await);
    reaches(&b, "a").await;
    let upload = ByteStream::from_reader(tokio::io::repeat(0xFF).take(30_000_000));
    assert_eq!(b.call::<u64>("a.count", upload).await.unwrap(), 30_000_000);
    let error = b.call::<()>("a.echo", "x".repeat(1 << 20)).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::TooLarge, false));
}

#[tokio::test]
async fn a_node_that_vanishes_fails_its_calls_and_can_return() {
    let url = format!("tcp://{}/a?gossip=50ms", free_address());
    let (a, b) = (start(&url, "a").await, start(&url, "b").await);
    reaches(&a, "b").await;
    let vanish = async move {
        until(|| b.stats().running_handlers > 0).await;
        drop(b);
    };
    let (outcome, ()) = tokio::join!(a.call::<()>("b.hang", ()).into_future(), vanish);
    let error = outcome.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Unavailable, true));

    let b = start(&url, "b").await;
    reaches(&a, "b").await;
    a.shutdown().await;
    let a = start(&url, "a").await;
    reaches(&a, "b").await;
    reaches(&b, "a").await;
}

#[tokio::test]
async fn a_peer_that_goes_silent_is_probed_and_then_dropped() {
    let address = free_address();
    let node = start(&format!("tcp://{address}/a?keepalive=1s"), "a").await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut socket = greet(address, listener.local_addr().unwrap().port()).await;
    let services = json!([{"name": "s", "actions": {"s.x": {"name": "s.x"}}}]);
    let news = json!({"online": {"fake": [{"seq": 1, "services": services}]}});
    socket.write_all(&framed(Kind::GossipResponse, news)).await.unwrap();
    node.wait_for_services(&["s"], MAX_WAIT).await.unwrap();

    let error = node.call::<()>("s.x", ()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    let mut written = Vec::new();
    listener.accept().await.unwrap().0.read_to_end(&mut written).await.unwrap();
    let mut written = BytesMut::from(&written[..]);
    let frames = std::iter::from_fn(|| frame::split(&mut written, &Limits::default()).unwrap());
    let kinds: Vec<_> = frames.map(|(kind, _)| kind).collect();
    assert!(kinds[0] == Kind::GossipHello && kinds.contains(&Kind::Ping), "{kinds:?}");
}

#[tokio::test]
async fn bad_bytes_close_their_own_connection_and_no_other() {
    let address = free_address();
    let url = format!("tcp://{address}/a");
    let mut limits = Limits::default();
    limits.reassembly_bytes = 100_000;
    let a = builder(&url, "a").limits(limits).start().await.unwrap();
    let b = start(&url, "b").await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let endless = frame::header(Kind::Request, 1 << 30).unwrap();
    let unfinished = [&frame::header(Kind::Request, 1 << 20).unwrap(), &[0; 200_000][..]].concat();
    for bytes in [b"GET / HTTP/1.1\r\n\r\n", &[2, 0, 0, 0, 0, 2][..], &endless, &unfinished] {
        let mut socket = greet(address, port).await;
        let _reset = socket.write_all(bytes).await;
        assert!(is_closed(socket).await);
    }
    let mut socket = greet(address, port).await;
    let nonsense = framed(Kind::GossipRequest, json!({"online": {"a": "x"}}));
    socket.write_all(&nonsense).await.unwrap();
    until(|| (a.stats().bad_messages, a.stats().refused) == (3, 2)).await;
    reaches(&b, "a").await;
}

#[tokio::test]
async fn a_port_in_use_fails_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("tcp://?listen={}", taken.local_addr().unwrap());
    let error = Node::builder(url).start().await.unwrap_err();
    assert!(error.to_string().starts_with("cannot listen on 127.0.0.1:"), "{error}");
}

/// Only Linux answers on every loopback address.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn datagrams_introduce_nodes_of_one_namespace() {
    let port = free_address().port();
    let url = |own, other, namespace| {
        format!("tcp://?listen=127.0.0.{own}:0&udp=127.0.0.{other}:{port}&namespace={namespace}")
    };
    let a = start(&url(1, 2, "dev"), "a").await;
    let _stranger = start(&url(3, 1, "other"), "stranger").await;
    let b = start(&url(2, 1, "dev"), "b").await;
    reaches(&a, "b").await;
    reaches(&b, "a").await;
    let nodes: Vec<Value> = a.call("$node.list", ()).await.unwrap();
    assert_eq!(nodes.len(), 2);
}
