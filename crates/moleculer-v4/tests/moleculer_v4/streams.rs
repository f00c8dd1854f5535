//! Uploads and downloads.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use moleculer_v4::{
    ByteStream, Context, Error, ErrorKind, Limits, ObjectStream, Result, Serializer, Service,
};
use serde_json::{Value, json};
use tokio::{io::AsyncReadExt, sync::mpsc};

use crate::support::{Cluster, SECOND, settle, test_service};

fn chunks(chunks: Vec<Result<Bytes>>) -> ByteStream {
    ByteStream::new(stream::iter(chunks))
}

/// One chunk, and then silence.
fn stalling() -> ByteStream {
    ByteStream::new(stream::iter([Ok::<_, Error>("a")]).chain(stream::pending()))
}

async fn read(mut stream: ByteStream) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    stream.read_to_end(&mut all).await?;
    Ok(all)
}

/// An upload's meta and outcome.
type Saved = (Value, Result<Vec<u8>>);

/// `test.save` reports each upload.
fn saving() -> (Service, mpsc::UnboundedReceiver<Saved>) {
    let (sender, saved) = mpsc::unbounded_channel();
    let service = test_service().action("save", move |ctx: Context, upload: ByteStream| {
        let sender = sender.clone();
        async move {
            let outcome = read(upload).await;
            sender.send((ctx.meta().describe(), outcome)).map_err(Error::failed)
        }
    });
    (service, saved)
}

fn piece(seq: u32, more: bool, params: Value) -> Value {
    json!({"id": "u", "action": "test.save", "seq": seq, "stream": more, "params": params, "meta": {}})
}

#[tokio::test(start_paused = true)]
async fn bytes_and_objects_travel_both_ways_with_every_serializer_and_protocol() {
    let serializers = Serializer::ALL.iter().map(|s| format!("serializer={s}"));
    for options in serializers.chain(["protocol=5".into(), "amqp=true".into()]) {
        let cluster = Cluster::with(&options);
        let server = cluster.node("a", test_service()).await;
        for node in [&server, &cluster.client().await] {
            let bytes = chunks(vec![Ok("ab".into()), Ok("".into()), Ok(vec![0, 255].into())]);
            let back = node.call("test.echo", bytes).await.unwrap();
            assert_eq!(read(back).await.unwrap(), b"ab\0\xFF", "{options}");

            let objects = [json!({"a": 1}), json!(0), json!("")];
            let upload = ObjectStream::new(stream::iter(objects.clone().map(Ok)));
            let call = node.call::<ObjectStream<Value>>("test.echo", upload);
            let reply = call.reply().await.unwrap();
            assert_eq!(reply.meta.describe(), json!({}), "{options}");
            let back: Vec<_> = reply.data.try_collect().await.unwrap();
            assert_eq!(back, objects, "{options}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn packets_out_of_order_and_repeated_make_one_run() {
    let (cluster, (service, mut saved)) = (Cluster::new(), saving());
    let node = cluster.node("a", service).await;
    let mut far = cluster.fake_node("far").await;
    let mut open = piece(0, true, Value::Null);
    open["meta"] = json!({"name": "x"});
    let second = piece(2, true, json!({"type": "Buffer", "data": [50]}));
    let end = piece(3, false, Value::Null);
    for packet in [end, second.clone(), second, open.clone(), open, piece(1, true, json!("1"))] {
        far.send("REQ.a", packet).await;
    }
    assert_eq!(far.expect("RES").await["success"], true);
    let (meta, bytes) = saved.recv().await.unwrap();
    assert_eq!((meta, bytes.unwrap()), (json!({"name": "x"}), b"12".into()));
    assert!(saved.is_empty() && node.open_streams() == 0);
}

#[tokio::test(start_paused = true)]
async fn uploads_to_a_handler_that_fails_or_times_out_leave_nothing() {
    let cluster = Cluster::with("serializer=msgpack");
    let service = test_service()
        .action("fail", |_, _: ByteStream| async { Err::<(), _>(Error::failed("at once")) });
    let (server, client) = (cluster.node("a", service).await, cluster.client().await);
    let megabyte = Bytes::from(vec![7; 1 << 20]);
    for (action, kind) in [("test.fail", ErrorKind::Failed), ("test.never", ErrorKind::Timeout)] {
        for _ in 0..20 {
            let upload = chunks(vec![Ok(megabyte.clone()); 50]);
            let error = client.call::<()>(action, upload).await.unwrap_err();
            assert_eq!(error.kind(), kind);
        }
        settle().await;
        assert_eq!((server.open_streams(), client.open_streams()), (0, 0));
        assert_eq!(server.stats().running_handlers + client.stats().pending_calls, 0);
    }
    assert_eq!(server.stats().refused, 0, "what they held was given back");
}

#[tokio::test(start_paused = true)]
async fn a_killed_sender_fails_the_reader() {
    let (cluster, (service, mut saved)) = (Cluster::new(), saving());
    let reader = cluster.node("a", service).await;
    let source = Service::new("source").action("get", |_, (): ()| async { Ok(stalling()) });
    let sender = cluster.node("b", source).await;
    let download: ByteStream = reader.call("source.get", ()).await.unwrap();
    let mut upload =
        (sender.call::<()>("test.save", stalling()).timeout(900 * SECOND)).into_future();
    assert!(tokio::time::timeout(SECOND, &mut upload).await.is_err());
    // A process that is killed runs no destructors.
    std::mem::forget(upload);
    drop(sender);

    let kind = |outcome: Result<_>| outcome.unwrap_err().kind();
    assert_eq!(kind(read(download).await), ErrorKind::Unavailable);
    assert_eq!(kind(saved.recv().await.unwrap().1), ErrorKind::Unavailable);
    assert_eq!(reader.open_streams(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_chunk_of_high_bytes_is_split_to_fit_the_broker() {
    let cluster = Cluster::new();
    let (_server, client) = (cluster.node("a", test_service()).await, cluster.client().await);
    let chunk = vec![0xFF; 300_000];
    let call = client.call("test.echo", chunks(vec![Ok(chunk.clone().into())]));
    let back = call.meta("padding", "x".repeat(5000)).await.unwrap();
    assert!(read(back).await.unwrap() == chunk);
}

#[tokio::test(start_paused = true)]
async fn a_failing_source_fails_the_reader_in_both_directions_and_protocols() {
    let broken = || chunks(vec![Ok("a".into()), Err(Error::failed("disk gone"))]);
    for options in ["protocol=4", "protocol=5"] {
        let (cluster, (service, mut saved)) = (Cluster::with(options), saving());
        let service = service.action("get", move |_, (): ()| async move { Ok(broken()) });
        let (_server, client) = (cluster.node("a", service).await, cluster.client().await);
        let error = client.call::<()>("test.save", broken()).await.unwrap_err();
        assert!(error.may_have_run());
        let download = read(client.call("test.get", ()).await.unwrap()).await;
        for error in [error, saved.recv().await.unwrap().1.unwrap_err(), download.unwrap_err()] {
            assert_eq!(error.to_string(), "disk gone", "{options}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_whose_call_is_dropped_does_not_look_complete() {
    let (cluster, (service, mut saved)) = (Cluster::new(), saving());
    let (_server, client) = (cluster.node("a", service).await, cluster.client().await);
    let call = client.call::<()>("test.save", stalling());
    assert!(tokio::time::timeout(SECOND, call).await.is_err());
    let error = saved.recv().await.unwrap().1.unwrap_err();
    assert_eq!(error.to_string(), "the caller gave up the upload");
}

#[tokio::test(start_paused = true)]
async fn a_lost_packet_fails_the_stream_and_strays_are_forgotten() {
    let (cluster, (service, mut saved)) = (Cluster::new(), saving());
    let (node, far) = (cluster.node("a", service).await, cluster.fake_node("far").await);
    let mut stray = piece(9, true, json!("x"));
    stray["id"] = "stray".into();
    for packet in [piece(0, true, Value::Null), piece(2, false, Value::Null), stray] {
        far.send("REQ.a", packet).await;
    }
    let error = saved.recv().await.unwrap().1.unwrap_err();
    assert_eq!(error.to_string(), "a packet of the stream was lost");
    assert_eq!(node.open_streams(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_falls_too_far_behind_gets_an_error() {
    for name in ["stream_buffer_bytes", "reassembly_bytes"] {
        let cluster = Cluster::new();
        let long = || chunks(vec![Ok(vec![1; 1000].into()); 100]);
        let source = Service::new("s").action("get", move |_, (): ()| async move { Ok(long()) });
        let _server = cluster.node("a", source).await;
        let mut limits = Limits::default();
        match name {
            "stream_buffer_bytes" => limits.stream_buffer_bytes = 50_000,
            _ => limits.reassembly_bytes = 50_000,
        }
        let client = cluster.builder("c").limits(limits).start().await.unwrap();
        let download = client.call("s.get", ()).await.unwrap();
        settle().await;
        let error = read(download).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Overloaded && error.to_string().contains(name));
        assert_eq!(client.open_streams(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_stops_when_its_reader_leaves() {
    let cluster = Cluster::new();
    let source = Service::new("s").action("get", |_, (): ()| async { Ok(stalling()) });
    let (server, client) = (cluster.node("a", source).await, cluster.client().await);
    settle().await;
    let download = client.call("s.get", ()).await.unwrap();
    client.shutdown().await;
    assert_eq!(read(download).await.unwrap_err().kind(), ErrorKind::Closed);
    tokio::time::sleep(2 * SECOND).await;
    assert_eq!(server.stats().running_handlers, 0);
}
