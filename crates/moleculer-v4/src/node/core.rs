//! What all parts of a node share, and the ways in which they send.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use mesh_core::{
    Error, ErrorKind, Result,
    kit::{Monitor, Pending, Task, Workers},
    transport::{Link, amqp::Receipt},
};
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, OnceCell, mpsc, oneshot, watch},
    time::Instant,
};

use super::{
    Node,
    builder::Config,
    discovery::Identity,
    events::{self, Job},
    intake::{Lanes, Share},
    local::Local,
    upkeep,
};
use crate::{
    MoleculerError,
    call::Answer,
    registry::{Endpoint, Registry},
    stream::Assembly,
    transporter::{Connected, Shared, Topic, Topics, Transporter},
    wire::{Body, Codec, Packet, Text, Version},
};

/// The longest that a step which needs the broker holds up a miss or a shutdown.
pub(super) const BROKER_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Core {
    pub(crate) id: Text,
    pub(crate) config: Config,
    pub(crate) transporter: Arc<dyn Transporter>,
    pub(crate) topics: Topics,
    /// Whether the broker chooses instances.
    pub(crate) balanced: bool,
    pub(super) started: Instant,
    pub(crate) discovery_time: Duration,
    /// By when the nodes that were there before this one have answered.
    pub(crate) discovered_at: Instant,
    pub(crate) registry: RwLock<Registry>,
    pub(crate) local: RwLock<Local>,
    /// Each call is tagged with its instance, unless the broker chose that.
    pub(crate) pending: Pending<u128, Answer, Option<Arc<Endpoint>>>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) workers: Workers,
    /// Uploads, and other sending that nobody awaits.
    pub(crate) errands: Workers,
    pub(crate) lanes: Lanes,
    pub(super) identity: Identity,
    pub(super) pings: Pending<u128, ()>,
    pub(super) streams: Mutex<Assembly>,
    pub(super) jobs: mpsc::Sender<Job>,
    /// Woken whenever the registry changes.
    pub(super) changed: Notify,
    /// Held while the list of services changes and is announced.
    pub(super) announcing: tokio::sync::Mutex<()>,
    pub(super) shares: Mutex<HashMap<Shared, Share>>,
    pub(super) stopped: OnceCell<()>,
    /// For protocols 4 and 5.
    codecs: [Codec; 2],
    link: watch::Receiver<Link>,
    outbox: mpsc::Sender<Errand>,
    phase: AtomicU8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// The services are no longer announced, but still serve.
    Withdrawn,
    Refusing,
    Closed,
}

enum Errand {
    Send(Topic, Bytes, Receipt),
    Report(oneshot::Sender<()>),
}

/// A fresh UUID, as a number and as text.
pub(crate) fn new_id() -> (u128, Text) {
    let (id, mut buffer) = (uuid::Uuid::new_v4(), uuid::Uuid::encode_buffer());
    let text = id.hyphenated().encode_lower(&mut buffer);
    (id.as_u128(), Text::from(&*text))
}

/// The number of an id that [`new_id`] made.
pub(super) fn key_of(id: &Text) -> Option<u128> {
    let id = uuid::Uuid::try_parse_ascii(id.as_bytes());
    id.ok().map(|id| id.as_u128())
}

impl Core {
    /// A node that listens, but has no services and has not yet spoken.
    pub(super) fn spawn(config: Config, to: Connected, monitor: Arc<Monitor>) -> Result<Node> {
        let (limits, transporter) = (&config.limits, to.transporter);
        let queue = limits.queued_messages.clamp(1, 1 << 28);
        let ((outbox, errands), (jobs, queued_jobs)) = (mpsc::channel(queue), mpsc::channel(queue));
        let (lanes, readers) = Lanes::new(to.inboxes);
        let discovery_time = (config.discovery_time).unwrap_or(transporter.discovery_time());
        let discovery_time = discovery_time.min(Duration::from_secs(3600));
        if config.disable_balancer && !transporter.can_balance() {
            tracing::warn!("this transporter cannot balance, so the node's own balancer stays on");
        }
        let core = Arc::new(Self {
            id: config.id.as_str().into(),
            identity: Identity::new(&config, &to.topics)?,
            balanced: config.disable_balancer && transporter.can_balance(),
            started: Instant::now(),
            discovery_time,
            discovered_at: Instant::now() + discovery_time,
            registry: RwLock::new(Registry::new(config.defaults.clone(), limits.known_nodes)),
            local: RwLock::default(),
            pending: Pending::new(limits.pending_calls),
            pings: Pending::new(limits.pending_calls),
            workers: Workers::new(limits.running_handlers),
            errands: Workers::new(limits.pending_calls),
            streams: Mutex::new(Assembly::new(limits)),
            codecs: [Version::V4, Version::V5]
                .map(|v| Codec::new(config.serializer_for(v), limits)),
            changed: Notify::new(),
            announcing: tokio::sync::Mutex::default(),
            shares: Mutex::default(),
            stopped: OnceCell::new(),
            phase: AtomicU8::new(Phase::Serving as u8),
            link: transporter.link(),
            topics: to.topics,
            monitor,
            lanes,
            jobs,
            outbox,
            transporter,
            config,
        });
        let readers = readers.into_iter().map(|lane| lane.run(core.clone()));
        let mut tasks: Vec<_> = readers.map(|lane| core.spawn_task(lane)).collect();
        tasks.extend([
            core.spawn_task(run_errands(core.transporter.clone(), errands)),
            core.spawn_task(events::run(core.workers.clone(), queued_jobs)),
            core.spawn_task(upkeep::run(core.clone(), core.link.clone())),
        ]);
        Ok(Node::owning(core, tasks))
    }

    /// A task that ends with the connection, so that a node that was shut down is idle.
    fn spawn_task(&self, work: impl Future<Output = ()> + Send + 'static) -> Task {
        let mut link = self.link.clone();
        Task::spawn(async move {
            let _work = Task::spawn(work);
            let _ = link.wait_for(|link| *link == Link::Closed).await;
        })
    }

    /// The codec in which values are first written.
    pub(crate) fn codec(&self) -> &Codec {
        &self.codecs[1]
    }

    pub(crate) fn codec_for(&self, version: Version) -> &Codec {
        &self.codecs[usize::from(version != Version::V4)]
    }

    /// Decodes a packet with the serializer of its version.
    #[inline]
    pub(crate) fn decode(&self, kind: crate::wire::Kind, bytes: &Bytes) -> Result<Packet> {
        let [old, new] = &self.codecs;
        if old.serializer() == new.serializer() {
            return new.decode(kind, bytes);
        }
        let packet = new.decode(kind, bytes);
        let is_v4 = |packet: &Packet| packet.version == Version::V4;
        if packet.as_ref().is_ok_and(|p| !is_v4(p)) {
            return packet;
        }
        let plain = old.decode(kind, bytes).ok().filter(is_v4);
        plain.map_or(packet, Ok)
    }

    pub(crate) fn encode(&self, version: Version, body: Body) -> Result<Bytes> {
        let packet = Packet::new(version, self.id.clone(), body);
        self.codec_for(version).encode(&packet)
    }

    pub(crate) fn max_packet(&self) -> usize {
        (self.transporter.max_payload()).min(self.config.limits.message_bytes)
    }

    /// Sends a packet, waiting while the outgoing buffer is full.
    pub(crate) fn send<'a>(
        &'a self,
        to: &'a Topic,
        version: Version,
        body: Body,
    ) -> impl Future<Output = Result<()>> + use<'a> {
        // Encoded first, so that the future holds bytes and not a whole packet.
        let packet = self.encode(version, body);
        async move { self.transporter.send(to, packet?).await }
    }

    /// Queues a packet for code that must not wait, and then acknowledges `receipt`.
    pub(super) fn post(&self, to: Result<Topic>, packet: Result<Bytes>, receipt: Receipt) {
        let (to, packet) = match to.and_then(|to| Ok((to, packet?))) {
            Ok(sound) => sound,
            Err(error) => {
                self.monitor.bad_message("a packet that needs an answer", error);
                return receipt.ack();
            }
        };
        if let Err(mpsc::error::TrySendError::Full(_)) =
            self.outbox.try_send(Errand::Send(to, packet, receipt))
        {
            let why = "too many answers are waiting to be sent (queued_messages)";
            self.monitor.refused("the outbox", why);
        }
    }

    /// Returns once everything that was posted or sent has left.
    pub(crate) async fn flush(&self) -> Result<()> {
        let (report, done) = oneshot::channel();
        if self.outbox.send(Errand::Report(report)).await.is_ok() {
            let _ = done.await;
        }
        self.transporter.flush().await
    }

    /// Takes in every INFO that the broker had before now.
    pub(crate) async fn catch_up(&self) {
        // Without the broker there is nothing to catch up with.
        let _ = tokio::time::timeout(BROKER_PATIENCE, self.transporter.flush()).await;
        self.lanes.infos.catch_up().await;
    }

    /// Asks `look` after each change of the registry, until it finds something.
    pub(crate) async fn until<T>(&self, look: impl Fn() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look() {
                return found;
            }
            changed.await;
        }
    }

    pub(crate) fn link(&self) -> Link {
        match self.has_reached(Phase::Closed) {
            true => Link::Closed,
            false => *self.link.borrow(),
        }
    }

    pub(crate) fn is_refusing(&self) -> bool {
        self.has_reached(Phase::Refusing)
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.check_before(Phase::Closed)
    }

    pub(super) fn check_before(&self, phase: Phase) -> Result<()> {
        match self.has_reached(phase) {
            true => Err(Error::new(ErrorKind::Closed, "the node has shut down")),
            false => Ok(()),
        }
    }

    pub(super) fn has_reached(&self, phase: Phase) -> bool {
        self.phase.load(SeqCst) >= phase as u8
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, SeqCst);
    }

    pub(crate) fn too_deep(&self, level: u32) -> Error {
        Error::from(MoleculerError::max_call_level(&self.id, level)).with_may_have_run(false)
    }
}

async fn run_errands(transporter: Arc<dyn Transporter>, mut errands: mpsc::Receiver<Errand>) {
    while let Some(errand) = errands.recv().await {
        match errand {
            Errand::Report(done) => drop(done.send(())),
            Errand::Send(to, packet, receipt) => {
                if let Err(error) = transporter.send(&to, packet).await {
                    tracing::debug!(%error, "could not send {}", to.kind);
                }
                receipt.ack();
            }
        }
    }
}
