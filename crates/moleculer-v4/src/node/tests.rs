//! A node on a link that is slow or breaks, which the in-memory brokers never are.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mesh_core::{
    mem::Tap,
    transport::{Connection, Link},
};
use tokio::{sync::watch, time::sleep};

use super::{Core, lifecycle};
use crate::{
    ByteStream, Error, ErrorKind, Node, Result, Service,
    transporter::{self, Topic, Transporter},
};

const SECOND: Duration = Duration::from_secs(1);

/// Takes 10 ms for each packet, and is down when the test says so.
#[derive(Debug)]
struct Poor {
    inner: Arc<dyn Transporter>,
    link: watch::Sender<Link>,
}

#[async_trait]
impl Connection for Poor {
    fn link(&self) -> watch::Receiver<Link> {
        self.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        self.inner.max_payload()
    }

    fn dropped(&self) -> u64 {
        self.inner.dropped()
    }

    async fn close(&self) {
        self.inner.close().await;
    }
}

#[async_trait]
impl Transporter for Poor {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        self.link.borrow().check()?;
        sleep(SECOND / 100).await;
        self.inner.send(to, packet).await
    }

    async fn flush(&self) -> Result<()> {
        self.link.borrow().check()
    }
}

async fn poorly_linked(url: &str) -> (Node, watch::Sender<Link>) {
    let config = Node::builder(url).config;
    let settings = lifecycle::settings(&config);
    let mut connected = transporter::connect(url.into(), &settings).await.unwrap();
    let link = watch::Sender::new(Link::Up(0));
    connected.transporter = Arc::new(Poor { inner: connected.transporter, link: link.clone() });
    let channels = crate::channels::ChannelHub::connect(&config).await.unwrap();
    let node = Core::spawn(config, connected, settings, channels).unwrap();
    lifecycle::join(&node.core, Vec::new()).await.unwrap();
    (node, link)
}

#[tokio::test(start_paused = true)]
async fn m5_a_source_is_read_no_faster_than_a_slow_link_takes_it() {
    let read = Arc::new(AtomicUsize::new(0));
    let counter = read.clone();
    let sink = Service::new("sink").action("take", move |_, upload: ByteStream| {
        let read = read.clone();
        let lead = move |(arrived, _)| read.load(Relaxed) - arrived;
        let leads = upload.enumerate().map(lead).collect::<Vec<usize>>();
        async { Ok(leads.await) }
    });
    let _server = Node::builder("mem://slow").service(sink).start().await;
    let (client, _link) = poorly_linked("mem://slow").await;
    let source = stream::repeat_with(move || {
        counter.fetch_add(1, Relaxed);
        Ok::<_, Error>("chunk")
    });
    let call = client.call::<Vec<usize>>("sink.take", ByteStream::new(source.take(1000)));
    let leads = call.timeout(60 * SECOND).await.unwrap();
    assert_eq!(leads.len(), 1000);
    assert!(leads.iter().all(|chunks_ahead| *chunks_ahead <= 2));
}

#[tokio::test(start_paused = true)]
async fn a_lost_link_fails_calls_at_once_and_the_node_rejoins_without_stale_heartbeats() {
    let wait = Service::new("s").action("wait", |_, seconds: u32| async move {
        sleep(SECOND * seconds).await;
        Ok(())
    });
    let _server = Node::builder("mem://lost").service(wait).start().await;
    let (client, link) = poorly_linked("mem://lost").await;
    let (waiting, ()) = tokio::join!(client.call::<()>("s.wait", 20), async {
        sleep(SECOND).await;
        link.send_replace(Link::Down);
    });
    assert!(!client.is_connected());
    let unsent = client.call::<()>("s.wait", 0).await;
    let verdicts = [waiting, unsent].map(|call| call.map_err(|e| (e.kind(), e.may_have_run())));
    assert_eq!(verdicts, [true, false].map(|ran| Err((ErrorKind::Disconnected, ran))));

    sleep(100 * SECOND).await;
    let mut tap = Tap::new("lost");
    link.send_replace(Link::Up(1));
    sleep(SECOND / 10).await;
    assert!(client.is_connected());
    client.call::<()>("s.wait", 0).await.unwrap();
    let mut said = tap.take();
    said.retain(|(_, packet)| String::from_utf8_lossy(packet).contains(client.id()));
    let count = |wanted| said.iter().filter(|(topic, _)| topic == wanted).count();
    assert_eq!([count("MOL.INFO"), count("MOL.DISCOVER")], [1, 1]);
    assert!(count("MOL.HEARTBEAT") <= 1);
}
