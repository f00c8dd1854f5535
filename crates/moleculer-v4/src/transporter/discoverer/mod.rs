//! The Redis discoverer: nodes announce themselves in Redis keys instead of on the transporter.
//!
//! The rest of the node still sends and receives INFO, HEARTBEAT and DISCONNECT packets. This
//! module turns its packets into keys, and other nodes' keys into packets. The node's INFO also
//! goes out on the transporter, where Node.js accepts it too, so that a change is seen at once
//! instead of at the next scan.

mod announcer;
mod options;
mod scanner;
mod store;

use std::{
    collections::HashSet,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use announcer::Announcer;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use mesh_core::{
    Deadline, ErrorKind, Result,
    kit::Task,
    transport::{Connection, Inbox, LinkState, Source},
};
pub(crate) use options::Options;
use parking_lot::Mutex;
use scanner::Scanner;
use store::Store;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    BalancedTopic, Connected, ObservedTraffic, RawPacket, Settings, Topic, Topics, Transporter,
};
use crate::{
    transmit::Pipeline,
    wire::{Body, Codec, Kind, Packet},
};

/// The longest that Redis may hold up an announcement, or a call to an unknown action.
const WAIT_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a node writes its BEAT key if its heartbeats are switched off.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);

/// The shortest time between two scans, however often the node asks for one.
const MIN_SCAN_INTERVAL: Duration = Duration::from_millis(250);

/// How many frames may wait for the node before a scan has to wait.
const QUEUED_FRAMES: usize = 64;

/// How many nodes' INFO can be asked for between two scans. The rest are asked for again.
const MAX_WANTED: usize = 1024;

/// Puts the discoverer around a transporter, if the node has one.
pub(super) async fn wrap(mut connected: Connected, settings: &Settings) -> Result<Connected> {
    let Some(broker) = settings.discoverer.redis.clone() else { return Ok(connected) };
    let redis = mesh_brokers::commands::redis(broker, &settings.limits).await;
    let redis = redis.map_err(|error| error.context("the discoverer"))?;
    let store = Arc::new(Store::new(redis, &connected.topics.prefix));
    let values = Codec::new(settings.discoverer.serializer, &settings.limits);
    // A node without beats would not be found, nor one whose key expires between two of them.
    let (interval, expiry) = settings.heartbeat;
    let interval = if interval.is_zero() { DEFAULT_INTERVAL } else { interval };
    let expiry = if expiry > interval { expiry } else { interval.saturating_mul(3) };
    let (frames, inbox) = mpsc::channel(QUEUED_FRAMES);
    let scanner = Scanner::new(store.clone(), values, frames, settings);
    let state = Arc::new(State {
        inner: connected.transporter,
        topics: connected.topics.clone(),
        codec: Codec::new(settings.serializer, &settings.limits),
        announcer: Announcer::new(store.clone(), values, settings.node.clone(), expiry).into(),
        store,
        interval,
        expiry,
        sent: Mutex::default(),
        wake: Notify::new(),
        scanned: watch::Sender::new(None),
    });
    let task = Task::spawn(state.clone().run(scanner));
    connected.transporter = Arc::new(Discoverer { state, task: Mutex::new(Some(task)) });
    let watch = |(kind, inbox)| match kind {
        Kind::Heartbeat => {
            (kind, Inbox::new(StrayHeartbeats(inbox, settings.transmit_pipeline.clone())))
        }
        _ => (kind, inbox),
    };
    connected.inboxes = connected.inboxes.into_iter().map(watch).collect();
    connected.inboxes.push((Kind::Info, Inbox::new(Frames(inbox))));
    Ok(connected)
}

#[derive(Debug)]
struct Discoverer {
    state: Arc<State>,
    task: Mutex<Option<Task>>,
}

#[derive(Debug)]
struct State {
    inner: Arc<dyn Transporter>,
    topics: Topics,
    codec: Codec,
    store: Arc<Store>,
    interval: Duration,
    expiry: Duration,
    announcer: tokio::sync::Mutex<Announcer>,
    sent: Mutex<Sent>,
    /// Asks for a scan before the next is due.
    wake: Notify,
    /// When the latest finished scan began.
    scanned: watch::Sender<Option<Instant>>,
}

/// What the node has sent that the next scan needs.
#[derive(Debug, Default)]
struct Sent {
    cpu: f64,
    /// Its latest INFO in each protocol version, decoded and as it was sent.
    infos: Vec<(Packet, Bytes)>,
    /// The nodes whose INFO it has asked for.
    wanted: HashSet<Arc<str>>,
}

impl State {
    /// Beats and scans each heartbeat interval, after a reconnection, and when woken.
    async fn run(self: Arc<Self>, mut scanner: Scanner) {
        let mut link = self.store.redis.link();
        let (mut last_link, mut keep_missing_until) = (LinkState::Up(0), Instant::now());
        let mut last_error = String::new();
        loop {
            let (began, now_link) = (Instant::now(), *link.borrow_and_update());
            let round = async {
                let cpu = self.sent.lock().cpu;
                let was_lost = self.announcer.lock().await.beat(cpu, now_link != last_link).await?;
                last_link = now_link;
                if was_lost {
                    // The other nodes' keys have probably gone too, until their next beats.
                    keep_missing_until = Deadline::after(self.expiry).instant();
                    let _link_is_down = self.repeat_info().await;
                }
                let wanted = std::mem::take(&mut self.sent.lock().wanted);
                for node in scanner.scan(&wanted, began < keep_missing_until).await? {
                    let _link_is_down = self.ask_for_info(&node).await;
                }
                Ok(())
            };
            let deadline = Deadline::after(self.interval.max(WAIT_TIMEOUT * 5));
            match deadline.run("the discoverer", round).await {
                Ok(()) => last_error.clear(),
                Err(error) => {
                    if error.kind() != ErrorKind::Disconnected && error.to_string() != last_error {
                        last_error = error.to_string();
                        tracing::warn!(%error, "the discoverer cannot use Redis");
                    }
                    scanner.repeat_heartbeats().await;
                }
            }
            self.scanned.send_replace(Some(began));
            let pause = MIN_SCAN_INTERVAL.min(self.interval);
            sleep(pause).await;
            tokio::select! {
                () = sleep((self.interval - pause).saturating_sub(self.interval / 20)) => {}
                () = self.wake.notified() => {}
                Ok(()) = link.changed() => {}
            }
        }
    }

    /// Writes a new INFO now if Redis answers, and otherwise at a later beat.
    async fn announce(&self, packet: &Bytes) -> Result<()> {
        let info = self.codec.decode(Kind::Info, packet)?;
        let cpu = {
            let mut sent = self.sent.lock();
            sent.infos.retain(|(old, _)| old.version != info.version && seq(old) == seq(&info));
            sent.infos.push((info.clone(), packet.clone()));
            sent.cpu
        };
        let mut announcer = self.announcer.lock().await;
        announcer.set_info(&info)?;
        match Deadline::after(WAIT_TIMEOUT).run("the discoverer", announcer.beat(cpu, false)).await
        {
            Err(error) if error.kind() == ErrorKind::Denied => Err(error.context("the discoverer")),
            _ => Ok(()),
        }
    }

    /// Node.js drops the nodes whose keys Redis has lost, and takes them back on an INFO.
    async fn repeat_info(&self) -> Result<()> {
        let infos = self.sent.lock().infos.clone();
        for (_, packet) in infos {
            self.inner.send(&self.topics.to_all(Kind::Info)?, packet).await?;
        }
        Ok(())
    }

    /// Node.js writes an INFO that Redis has evicted only when it is sent a DISCOVER.
    async fn ask_for_info(&self, node: &str) -> Result<()> {
        let topic = self.topics.to_node(Kind::Discover, &node.into())?;
        let infos = self.sent.lock().infos.clone();
        for (info, _) in infos {
            let discover = self.codec.encode(&Packet { body: Body::Discover, ..info })?;
            self.inner.send(&topic, discover).await?;
        }
        Ok(())
    }

    async fn leave(&self) {
        let leave = async { self.announcer.lock().await.leave().await };
        if let Err(error) = Deadline::after(WAIT_TIMEOUT).run("the discoverer", leave).await {
            tracing::debug!(%error, "could not delete this node's keys; they will expire");
        }
    }
}

#[async_trait]
impl Transporter for Discoverer {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        let state = &self.state;
        match (to.kind, &to.node) {
            (Kind::Info, None) => state.announce(&packet).await?,
            (Kind::Heartbeat, _) => {
                if let Body::Heartbeat(heartbeat) = state.codec.decode(to.kind, &packet)?.body {
                    state.sent.lock().cpu = heartbeat.cpu;
                }
                return Ok(());
            }
            (Kind::Discover, node) => {
                let mut sent = state.sent.lock();
                if sent.wanted.len() < MAX_WANTED {
                    sent.wanted.extend(node.clone());
                }
                state.wake.notify_one();
                return Ok(());
            }
            _ => {}
        }
        state.inner.send(to, packet).await
    }

    fn try_send(&self, to: &Topic, packet: &[u8]) -> bool {
        matches!(to.kind, Kind::Request | Kind::Response | Kind::Event)
            && self.state.inner.try_send(to, packet)
    }

    async fn flush(&self) -> Result<()> {
        self.state.inner.flush().await
    }

    async fn refresh(&self) {
        let (asked, mut scanned) = (Some(Instant::now()), self.state.scanned.subscribe());
        self.state.wake.notify_one();
        let _ = timeout(WAIT_TIMEOUT, scanned.wait_for(|began| *began >= asked)).await;
    }

    fn has_queues(&self) -> bool {
        self.state.inner.has_queues()
    }

    fn can_balance(&self) -> bool {
        self.state.inner.can_balance()
    }

    async fn subscribe_balanced(&self, what: &BalancedTopic) -> Result<Inbox<RawPacket>> {
        self.state.inner.subscribe_balanced(what).await
    }

    async fn observe(&self) -> Result<ObservedTraffic> {
        self.state.inner.observe().await
    }
}

#[async_trait]
impl Connection for Discoverer {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.state.inner.link()
    }

    fn max_payload(&self) -> usize {
        self.state.inner.max_payload()
    }

    fn dropped(&self) -> u64 {
        self.state.inner.dropped()
    }

    fn check_health(&self) -> Result<()> {
        self.state.inner.check_health()
    }

    async fn close(&self) {
        self.task.lock().take();
        let redis = async {
            self.state.leave().await;
            self.state.store.redis.close().await;
        };
        tokio::join!(redis, self.state.inner.close());
    }
}

fn seq(packet: &Packet) -> Option<u32> {
    match &packet.body {
        Body::Info(info) => Some(info.seq),
        _ => None,
    }
}

/// The node's end of the frames that scans make.
struct Frames(mpsc::Receiver<RawPacket>);

#[async_trait]
impl Source<RawPacket> for Frames {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<RawPacket>> {
        self.0.poll_recv(cx)
    }

    async fn stop(&mut self) {
        self.0.close();
    }
}

/// The transporter's heartbeats, which only a node without a discoverer sends.
struct StrayHeartbeats(Inbox<RawPacket>, Arc<Pipeline>);

#[async_trait]
impl Source<RawPacket> for StrayHeartbeats {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<RawPacket>> {
        let advice = "other nodes send heartbeats on the transporter, so they do not use the \
                      Redis discoverer: remove the option discoverer";
        Poll::Ready(ready!(self.0.poll_next_unpin(cx)).inspect(|_| self.1.advise(advice.into())))
    }

    async fn stop(&mut self) {
        self.0.stop().await;
    }
}
