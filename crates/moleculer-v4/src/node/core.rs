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
    client::Calls,
    registry::Registry,
    service::Services,
    stream::Streams,
    transmit::Pipeline,
    transporter::{Connected, Settings},
    wire::{Codec, Text},
};

/// What a node's handles, tasks and contexts share. Each part owns its state; what involves
/// several of them is a function of the module that it belongs to.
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
    pub(crate) calls: Calls,
    pub(crate) streams: Streams,
    pub(crate) channels: ChannelHub,
    /// What packets pass on their way out and in, and the advice that unreadable ones led to.
    pub(crate) hooks: Arc<Pipeline>,
    pub(super) unknown_senders: UnknownSenders,
    receivers: OnceLock<Receivers>,
}

/// A fresh UUID, as a number and as text.
#[inline]
pub(crate) fn new_id() -> (u128, Text) {
    let key = uuid::Uuid::new_v4().as_u128();
    (key, id_of(key))
}

/// The text of an id that [`new_id`] made.
#[inline]
pub(crate) fn id_of(key: u128) -> Text {
    let mut buffer = uuid::Uuid::encode_buffer();
    Text::from(&*uuid::Uuid::from_u128(key).hyphenated().encode_lower(&mut buffer))
}

/// The number of an id that [`new_id`] made.
pub(crate) fn key_of(id: &Text) -> Option<u128> {
    let id = uuid::Uuid::try_parse_ascii(id.as_bytes());
    id.ok().map(|id| id.as_u128())
}

impl Core {
    /// A node that listens, but has no services and has not yet spoken.
    pub(super) fn spawn(
        config: Config,
        to: Connected,
        settings: Settings,
        channels: ChannelHub,
    ) -> Result<Node> {
        let Settings { monitor, hooks, .. } = settings;
        let limits = &config.limits;
        let discovery = Discovery::new(&config, &to)?;
        let lifecycle = Lifecycle::new(limits, monitor.clone());
        let core = Arc::new(Self {
            id: config.id.as_str().into(),
            transit: Transit::new(&config, to.transporter, to.topics, &lifecycle),
            registry: RwLock::new(Registry::new(config.defaults.clone(), limits.known_nodes)),
            pings: Pings::new(limits.pending_calls),
            services: Services::default(),
            calls: Calls::new(limits.pending_calls),
            streams: Streams::new(limits),
            receivers: OnceLock::new(),
            unknown_senders: UnknownSenders::default(),
            channels,
            hooks,
            discovery,
            lifecycle,
            monitor,
            config,
        });
        core.receivers.get_or_init(|| Receivers::spawn(&core, to.inboxes));
        core.lifecycle.spawn(timers::run(core.clone()));
        Ok(Node::owning(core))
    }

    /// The codec in which values are first written.
    #[inline]
    pub(crate) fn codec(&self) -> &Codec {
        self.transit.codec()
    }

    pub(crate) fn receivers(&self) -> &Receivers {
        // On several threads, a receiver may ask a moment before `spawn` has stored them.
        self.receivers.wait()
    }

    /// Takes in every INFO that the broker had before now.
    pub(crate) async fn catch_up(&self) {
        self.lifecycle.best_effort("reach the broker", self.transit.transporter.flush()).await;
        self.transit.transporter.refresh().await;
        self.receivers().infos.catch_up().await;
    }

    /// Fails all that waits, and lets go of the handlers, which may hold the node.
    pub(super) fn close(&self) {
        self.calls.close();
        self.pings.close();
        self.streams.close();
        self.channels.abandon();
        self.services.clear();
        self.discovery.notify_changed();
    }
}
