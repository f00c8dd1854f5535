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
    transport::{Connection, LinkState},
};
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep};

use super::{Core, lifecycle};
use crate::{
    Action, ByteStream, CircuitBreaker, Error, ErrorKind, IntoContent, Node, Result, Service,
    stream::StreamSender,
    transporter::{self, Topic, Transporter, connection_of_broker},
    wire::{Body, Kind, Request, Version},
};

const SECOND: Duration = Duration::from_secs(1);

/// Takes 10 ms for each packet, and is down when the test says so.
#[derive(Debug)]
struct Poor {
    inner: Arc<dyn Transporter>,
    link: watch::Sender<LinkState>,
}

#[async_trait]
impl Connection for Poor {
    fn link(&self) -> watch::Receiver<LinkState> {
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

/// Keeps each request, as NATS and Redis queue it at once while they have room.
#[derive(Debug)]
struct Recording {
    broker: Arc<dyn Transporter>,
    requests: Arc<Mutex<Vec<Bytes>>>,
    /// Whether sending then waits, as it does for the broker's word on a permission.
    confirms: bool,
}

connection_of_broker!(Recording);

#[async_trait]
impl Transporter for Recording {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        if to.kind != Kind::Request {
            return self.broker.send(to, packet).await;
        }
        self.requests.lock().push(packet);
        sleep(SECOND / 100).await;
        Ok(())
    }

    fn try_send(&self, to: &Topic, packet: &[u8]) -> bool {
        let is_request = to.kind == Kind::Request && !self.confirms;
        self.requests.lock().extend(is_request.then(|| Bytes::copy_from_slice(packet)));
        is_request
    }

    async fn flush(&self) -> Result<()> {
        self.broker.flush().await
    }
}

async fn poorly_linked(url: &str) -> (Node, watch::Sender<LinkState>) {
    let link = watch::Sender::new(LinkState::Up(0));
    let node = linked_through(url, |inner| Poor { inner, link: link.clone() }).await;
    (node, link)
}

async fn linked_through<T: Transporter + 'static>(
    url: &str,
    wrap: impl FnOnce(Arc<dyn Transporter>) -> T,
) -> Node {
    let config = Node::builder(url).config;
    let settings = lifecycle::settings(&config);
    let mut connected = transporter::connect(url.into(), &settings).await.unwrap();
    connected.transporter = Arc::new(wrap(connected.transporter));
    let channels = crate::channels::ChannelHub::connect(&config).await.unwrap();
    let node = Core::spawn(config, connected, settings, channels).unwrap();
    lifecycle::join(&node.core, Vec::new()).await.unwrap();
    node
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_cancelled_upload_does_not_repeat_a_seq() {
    // The source ends the task's turn at a different `await` for each of these amounts of work.
    for (confirms, work) in [(false, 0), (false, 1), (false, 2), (true, 0)] {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let record = |broker| Recording { broker, requests: requests.clone(), confirms };
        let node = linked_through("mem://cancelled-upload", record).await;
        let core = &node.core;
        let topic = core.transit.topics.to_node(Kind::Request, &"reader".into()).unwrap();
        let request = Request { id: "1".into(), action: "sink.take".into(), ..Request::default() };
        let sender = StreamSender::new(core, topic, Version::V4, None, Body::Request(request));
        let source = stream::iter(0..100_000).then(move |chunk| async move {
            for _ in 0..if chunk == 0 { work } else { 0 } {
                tokio::task::coop::consume_budget().await;
            }
            Ok::<_, Error>("chunk")
        });
        let mut source = ByteStream::new(source).into_content(core.codec()).unwrap();
        let upload = sender.upload(source.take_stream().unwrap(), 1).await.unwrap();
        while requests.lock().len() < 2 {
            tokio::task::yield_now().await;
        }
        drop(upload);
        sleep(SECOND).await;

        let sent = std::mem::take(&mut *requests.lock());
        assert!((3..1000).contains(&sent.len()));
        for (seq, packet) in (0..).zip(&sent) {
            let Body::Request(request) = core.transit.decode(Kind::Request, packet).unwrap().body
            else {
                panic!("not a request");
            };
            assert_eq!((request.seq, request.stream), (Some(seq), seq + 1 < sent.len() as u32));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_is_given_up_in_the_middle_of_a_large_chunk() {
    let sink = Service::new("sink")
        .action("take", |_, _: ByteStream| std::future::pending::<Result<()>>());
    let _server = Node::builder("mem://large-chunk").service(sink).start().await;
    let requests = Arc::new(Mutex::new(Vec::new()));
    let record = |broker| Recording { broker, requests: requests.clone(), confirms: true };
    let client = linked_through("mem://large-chunk", record).await;
    // It makes 32 packets, each of which takes 10 ms.
    let source = ByteStream::new(stream::iter([Ok::<_, Error>(vec![0; 8 << 20])]));
    client.call::<()>("sink.take", source).timeout(SECOND / 20).await.unwrap_err();
    sleep(SECOND).await;
    assert!((3..10).contains(&requests.lock().len()));
}

#[tokio::test(start_paused = true)]
async fn a_source_is_read_no_faster_than_a_slow_link_takes_it() {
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
        link.send_replace(LinkState::Down);
    });
    assert!(!client.is_connected());
    let unsent = client.call::<()>("s.wait", 0).await;
    let verdicts = [waiting, unsent].map(|call| call.map_err(|e| (e.kind(), e.may_have_run())));
    assert_eq!(verdicts, [true, false].map(|ran| Err((ErrorKind::Disconnected, ran))));

    sleep(100 * SECOND).await;
    let mut tap = Tap::new("lost");
    link.send_replace(LinkState::Up(1));
    sleep(SECOND / 10).await;
    assert!(client.is_connected());
    client.call::<()>("s.wait", 0).await.unwrap();
    let mut said = tap.take();
    said.retain(|(_, packet)| String::from_utf8_lossy(packet).contains(client.id()));
    let count = |wanted| said.iter().filter(|(topic, _)| topic == wanted).count();
    assert_eq!([count("MOL.INFO"), count("MOL.DISCOVER")], [1, 1]);
    assert!(count("MOL.HEARTBEAT") <= 1);
}

#[tokio::test(start_paused = true)]
async fn a_call_on_the_new_link_is_not_failed_for_the_loss_of_the_old() {
    let echo = Service::new("s").action("echo", |_, number: u32| async move { Ok(number) });
    let _server = Node::builder("mem://relinked").service(echo).start().await;
    let (client, link) = poorly_linked("mem://relinked").await;
    client.call::<u32>("s.echo", 1).await.unwrap();
    link.send_replace(LinkState::Up(1));
    assert_eq!(client.call::<u32>("s.echo", 2).await.unwrap(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_trial_that_is_lost_with_the_link_does_not_close_the_circuit() {
    let stuck = Action::new("stuck", |_, (): ()| std::future::pending::<Result<()>>());
    let service = Service::new("s").action_with(stuck.circuit_breaker(CircuitBreaker::new(0.5, 1)));
    let _server = Node::builder("mem://trial").service(service).start().await;
    let (client, link) = poorly_linked("mem://trial").await;
    let call = async || client.call::<()>("s.stuck", ()).timeout(SECOND).await.unwrap_err().kind();
    assert_eq!([call().await, call().await], [ErrorKind::Timeout, ErrorKind::Unavailable]);

    sleep(10 * SECOND).await;
    let (trial, ()) = tokio::join!(call(), async {
        sleep(SECOND / 2).await;
        link.send_replace(LinkState::Up(1));
    });
    assert_eq!([trial, call().await], [ErrorKind::Disconnected, ErrorKind::Unavailable]);
}
