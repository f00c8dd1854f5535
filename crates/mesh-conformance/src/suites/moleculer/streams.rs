//! Streams at the limits of a real broker, and with a sender that dies.

use std::{
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use mesh_core::kit::Task;
use moleculer_v4::{ByteStream, Error, Protocol, Serializer, Service};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{
    exchanges::{expect, logged},
    test_node::{Cluster, Implementation},
};
use crate::lab::{Kind, Lab, MAX_WAIT, Setup, until};

const MIB: usize = 1 << 20;

pub(super) async fn abandoned_uploads(lab: &Lab) -> Result<()> {
    let mut cluster = Cluster::new(lab, None, Serializer::Notepack).await?;
    let node = cluster.join(Implementation::Node14, "node", "").await?;
    let sink = Service::new("sink")
        .action("fail", |_, _: ByteStream| ready(Err::<(), _>(Error::failed("no"))))
        .action("hang", |_, upload: ByteStream| async move {
            let _unread = upload;
            std::future::pending::<moleculer_v4::Result<()>>().await
        });
    let rust = cluster.builder("rust")?.service(sink).start().await?;
    let known = async || node.endpoints("sink.hang").await.is_ok_and(|at| !at.is_empty());
    until("Node.js sees the service", known).await?;
    for (action, timeout, class) in
        [("sink.fail", 60_000, "MoleculerError"), ("sink.hang", 50, "RequestTimeoutError")]
    {
        for _ in 0..20 {
            let options = json!({"upload": {"size": 5_000_000, "fill": 1}, "timeout": timeout});
            expect(&node.call_with(action, options).await?["error"], &json!({ "name": class }))?;
        }
    }
    let idle = async || rust.open_streams() + rust.stats().running_handlers == 0;
    until("nothing is left of the uploads", idle).await
}

pub(super) async fn killed_sender(lab: &Lab, broker: Option<Kind>) -> Result<()> {
    let mut cluster = Cluster::new(lab, broker, Serializer::Json).await?;
    cluster.heartbeat = Some((1, 8));
    let [node, rust] = cluster.pair(Implementation::Node14).await?;
    let plan = json!({"size": 1000, "end": "hang"});
    let upload = json!({"action": "rust.upload", "upload": plan, "meta": {"file": "f"}});
    node.ask("launch", upload).await?;
    logged(&rust, &json!({"upload": "f", "state": "started"})).await?;
    let mut download: ByteStream = rust.rust()?.call("node.download", &plan).await?;
    assert_eq!(download.try_next().await?.context("no first chunk")?.len(), 1000);

    node.signal("KILL").await?;
    let end = download.next().await;
    ensure!(matches!(end, Some(Err(_))), "the download ended with {end:?}");
    logged(&rust, &json!({"upload": "f", "state": "failed"})).await?;
    assert_eq!(rust.rust()?.open_streams(), 0);
    Ok(())
}

pub(super) async fn oversized_response(lab: &Lab) -> Result<()> {
    let [node, rust] = Cluster::nats(lab).await?.pair(Implementation::Node14).await?;
    for (from, to) in [(&node, &rust), (&rust, &node)] {
        let options = json!({"params": {"size": 1_100_000}, "timeout": 600_000});
        let answer = from.call_with(&to.action("text"), options).await?;
        let error = &answer["error"];
        ensure!(error["nodeID"] == to.id, "{} got {error}", from.id);
        assert_eq!(from.call(&to.action("text"), json!({"size": 1})).await?, "x");
    }
    Ok(())
}

pub(super) async fn throttled_upload(lab: &Lab, kind: Kind) -> Result<()> {
    const TOTAL: usize = 64 * MIB;
    const BOUND: usize = 24 * MIB;
    // Whatever the receiver's pace, the broker can hold the stream for it.
    let roomy = Setup::new(kind).config(match kind {
        Kind::Nats => "max_pending: 256MB\nwrite_deadline: \"60s\"",
        _ => "client-output-buffer-limit pubsub 0 0 0",
    });
    let broker = lab.private(roomy).await?;
    let mut cluster = Cluster::new(lab, Some(kind), Serializer::Notepack).await?;
    cluster.url = broker.url();
    let _node = cluster.join(Implementation::Node14, "node", "").await?;

    let passed = Arc::new(AtomicUsize::new(0));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    cluster.url = format!("{}://{}?keepalive=60s", kind.scheme(), listener.local_addr()?);
    let link = throttle(listener, broker.port(), passed.clone());
    let _link = Task::spawn(async move { drop(link.await) });
    let rust = cluster.builder("rust")?.protocol(Protocol::V4).start().await?;
    rust.wait_for_services(&["node"], MAX_WAIT).await?;

    let (most_held, chunk) = (Arc::new(AtomicUsize::new(0)), Bytes::from(vec![0; MIB]));
    let held = most_held.clone();
    let chunks = stream::iter(0..TOTAL / MIB).map(move |index| {
        held.fetch_max((index * MIB).saturating_sub(passed.load(Relaxed)), Relaxed);
        Ok::<_, Error>(chunk.clone())
    });
    let call = rust.call("node.upload", ByteStream::new(chunks));
    let summary: Value = call.timeout(MAX_WAIT * 2).await?;
    expect(&summary, &json!({ "size": TOTAL }))?;
    let most_held = most_held.load(Relaxed);
    ensure!(most_held < BOUND, "the sender was {most_held} bytes ahead of the link");
    Ok(())
}

/// Relays one connection, and passes at most 64 MB a second towards the server.
async fn throttle(listener: TcpListener, port: u16, passed: Arc<AtomicUsize>) -> Result<()> {
    let (mut client, _) = listener.accept().await?;
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let up = async {
        let mut piece = vec![0; 64_000];
        while let read @ 1.. = from_client.read(&mut piece).await? {
            to_server.write_all(&piece[..read]).await?;
            passed.fetch_add(read, Relaxed);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    };
    tokio::try_join!(up, tokio::io::copy(&mut from_server, &mut to_client))?;
    Ok(())
}
