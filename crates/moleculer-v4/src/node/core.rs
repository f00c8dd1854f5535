//! The parts of a running node.

use std::sync::{Arc, OnceLock};

use mesh_core::{
    Result,
    kit::{Lifecycle, Monitor},
};
use parking_lot::RwLock;

use super::{
    Node, Transit, discovery::Discovery, ping::Pings, receive::Receivers, timers,
    unknown_senders::UnknownSenders,
};
use crate::{
    builder::Config,
    channels::ChannelHub,
    client::PendingCalls,
    registry::Registry,
    service::Services,
    stream::Streams,
    transmit::Pipeline,
    transporter::{Connected, Settings},
    wire::{Codec, Text},
};

/// The state that a node's handles, tasks and contexts share. Each field owns its own state. Code
/// that needs several of them takes a `&Core` and lives in the module of its topic.
pub(crate) struct Core {
    pub(crate) id: Text,
    pub(crate) config: Config,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) lifecycle: Lifecycle,
    /// Encodes packets and sends them.
    pub(crate) transit: Transit,
    /// Every node's services, this one's included.
    pub(crate) registry: RwLock<Registry>,
    pub(crate) discovery: Discovery,
    pub(crate) pings: Pings,
    /// The services that run here.
    pub(crate) services: Services,
    pub(crate) calls: PendingCalls,
    pub(crate) streams: Streams,
    pub(crate) channels: ChannelHub,
    /// The transmit hooks, such as compression and encryption, that every packet passes through.
    pub(crate) transmit_pipeline: Arc<Pipeline>,
    pub(super) unknown_senders: UnknownSenders,
    receivers: OnceLock<Receivers>,
}

/// Returns a new UUID, as a number and as text.
#[inline]
pub(crate) fn new_id() -> (u128, Text) {
    let numeric_id = uuid::Uuid::new_v4().as_u128();
    (numeric_id, format_id(numeric_id))
}

/// Formats an id that [`new_id`] made.
#[inline]
pub(crate) fn format_id(numeric_id: u128) -> Text {
    let mut buffer = uuid::Uuid::encode_buffer();
    Text::from(&*uuid::Uuid::from_u128(numeric_id).hyphenated().encode_lower(&mut buffer))
}

/// Parses an id that [`new_id`] made.
pub(crate) fn parse_id(id: &Text) -> Option<u128> {
    let id = uuid::Uuid::try_parse_ascii(id.as_bytes());
    id.ok().map(|id| id.as_u128())
}

impl Core {
    /// Starts a node that receives packets, but has no services and has not yet announced itself.
    pub(super) fn spawn(
        config: Config,
        to: Connected,
        settings: Settings,
        channels: ChannelHub,
    ) -> Result<Node> {
        let Settings { monitor, transmit_pipeline, .. } = settings;
        let limits = &config.limits;
        let discovery = Discovery::new(&config, &to)?;
        let lifecycle = Lifecycle::new(limits, monitor.clone());
        let core = Arc::new(Self {
            id: config.id.as_str().into(),
            transit: Transit::new(&config, to.transporter, to.topics, &lifecycle),
            registry: RwLock::new(Registry::new(config.defaults.clone(), limits.known_nodes)),
            pings: Pings::new(limits.pending_calls),
            services: Services::default(),
            calls: PendingCalls::new(limits.pending_calls),
            streams: Streams::new(limits),
            receivers: OnceLock::new(),
            unknown_senders: UnknownSenders::default(),
            channels,
            transmit_pipeline,
            discovery,
            lifecycle,
            monitor,
            config,
        });
        core.receivers.get_or_init(|| Receivers::spawn(&core, to.inboxes));
        core.lifecycle.spawn(timers::run(core.clone()));
        Ok(Node::owning(core))
    }

    /// Returns the codec that serializes values before the receiver's version is known.
    #[inline]
    pub(crate) fn codec(&self) -> &Codec {
        self.transit.codec()
    }

    pub(crate) fn receivers(&self) -> &Receivers {
        // A consumer task can call this on another thread before `spawn` has set the field, so it
        // waits.
        self.receivers.wait()
    }

    /// Waits until every INFO packet that the broker has already accepted has been processed.
    pub(crate) async fn sync_registry(&self) {
        self.lifecycle.best_effort("reach the broker", self.transit.transporter.flush()).await;
        self.transit.transporter.refresh().await;
        self.receivers().info_consumer.catch_up().await;
    }

    /// Fails all pending work and drops the handlers, which may hold handles of the node.
    pub(super) fn close(&self) {
        self.calls.close();
        self.pings.close();
        self.streams.close();
        self.channels.abandon();
        self.services.clear();
        self.discovery.notify_changed();
    }
}
