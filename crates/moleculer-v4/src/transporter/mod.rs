//! Carrying serialized packets between nodes, by a broker or without one.

mod amqp;
pub(crate) mod discoverer;
mod hooked;
mod pubsub;
#[cfg(feature = "tcp")]
mod tcp;
mod topic;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result,
    kit::Monitor,
    text,
    transport::{Connection, Inbox, Source, amqp::AckHandle},
};
pub(crate) use topic::{Topic, Topics};

use crate::{
    transmit::Pipeline,
    wire::{Kind, Serializer, Version},
};

const SCHEMES: [&str; 10] =
    ["nats", "tls", "redis", "rediss", "mqtt", "mqtts", "amqp", "amqps", "tcp", "mem"];

/// One serialized packet that has arrived.
#[derive(Debug)]
pub(crate) struct RawPacket {
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
    /// It is acknowledged once the packet has been handled.
    pub(crate) acker: AckHandle,
}

impl RawPacket {
    pub(crate) fn new(kind: Kind, bytes: Bytes) -> Self {
        Self { kind, bytes, acker: AckHandle::default() }
    }
}

/// What a transporter knows of its node.
#[derive(Debug)]
#[cfg_attr(not(feature = "tcp"), expect(dead_code, reason = "only TCP needs the codec"))]
pub(crate) struct Settings {
    pub(crate) node: Arc<str>,
    pub(crate) namespace: String,
    pub(crate) serializer: Serializer,
    /// The lowest version that the node speaks.
    pub(crate) version: Version,
    pub(crate) limits: Limits,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) transmit_pipeline: Arc<Pipeline>,
    pub(crate) discoverer: discoverer::Options,
    /// The heartbeat's interval and timeout.
    pub(crate) heartbeat: (Duration, Duration),
}

/// A way to reach the other nodes.
#[async_trait]
pub(crate) trait Transporter: Connection {
    /// Queues a packet, waiting while the outgoing buffer is full.
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()>;

    /// Queues a packet if that needs no waiting. If this returns false, [`send`](Self::send) it.
    fn try_send(&self, _to: &Topic, _packet: &[u8]) -> bool {
        false
    }

    /// Returns once everything that was sent before has left.
    async fn flush(&self) -> Result<()>;

    /// Looks for other nodes now, for a transporter that otherwise polls for them.
    async fn refresh(&self) {}

    /// Returns for how long after joining other nodes may still be undiscovered.
    fn discovery_time(&self) -> Duration {
        Duration::from_secs(1)
    }

    /// Returns whether lost nodes are reported by DISCONNECT frames, so that heartbeats need no
    /// watching.
    fn tracks_liveness(&self) -> bool {
        false
    }

    /// Returns whether packets wait in queues. They then outlast a lost link, and those of
    /// different kinds may overtake each other.
    fn has_queues(&self) -> bool {
        false
    }

    /// Returns whether the broker can choose among the instances of a service.
    fn can_balance(&self) -> bool {
        false
    }

    /// Subscribes to calls or events that the broker balances among the subscribers.
    async fn subscribe_balanced(&self, _what: &BalancedTopic) -> Result<Inbox<RawPacket>> {
        Err(cannot_balance())
    }

    /// Subscribes to copies of the cluster's packets, without taking any from their receivers.
    async fn observe(&self) -> Result<ObservedTraffic> {
        let why = "without a broker, packets pass only between the two nodes concerned";
        Err(mesh_core::mesh::unsupported("moleculer", "watch", why))
    }
}

/// An action or event subscription that the broker balances.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum BalancedTopic {
    Action(String),
    Event { group: String, pattern: String },
}

/// Other nodes' packets with their topics, and notes on which packets cannot be seen.
pub(crate) struct ObservedTraffic {
    pub(crate) packets: futures_util::stream::BoxStream<'static, (String, Bytes)>,
    pub(crate) caveats: Vec<String>,
}

/// A transporter, its topics and the node's subscriptions.
pub(crate) struct Connected {
    pub(crate) transporter: Arc<dyn Transporter>,
    pub(crate) topics: Topics,
    /// The inboxes, each with the kind of packet that it yields. A transporter with a single inbox
    /// for all kinds, such as TCP, lists it under [`Kind::Request`].
    pub(crate) inboxes: Vec<(Kind, Inbox<RawPacket>)>,
}

/// The topics that every node subscribes to: the kind of packet, and whether the topic is addressed
/// to this node alone.
const TRAFFIC: [(Kind, bool); 3] =
    [(Kind::Response, true), (Kind::Request, true), (Kind::Event, true)];
const CONTROL: [(Kind, bool); 9] = [
    (Kind::Info, true),
    (Kind::Info, false),
    (Kind::Discover, true),
    (Kind::Discover, false),
    (Kind::Heartbeat, false),
    (Kind::Ping, true),
    (Kind::Ping, false),
    (Kind::Pong, true),
    (Kind::Disconnect, false),
];

/// Connects to whatever `broker` names, and subscribes to the node's topics.
pub(crate) async fn connect(mut broker: Broker, settings: &Settings) -> Result<Connected> {
    let scheme = broker.scheme()?.to_owned();
    let separator = match scheme.as_str() {
        "mqtt" | "mqtts" => broker.take_option("separator")?,
        _ => None,
    };
    let topics = Topics::new(&settings.namespace, separator.unwrap_or('.'))?;
    topics.to_node(Kind::Request, &settings.node).map_err(|error| error.context("bad node id"))?;
    let connected = match scheme.as_str() {
        "mem" if broker.take_option("amqp")? == Some(true) => {
            amqp::connect(broker, topics, settings).await
        }
        "amqp" | "amqps" => amqp::connect(broker, topics, settings).await,
        #[cfg(feature = "tcp")]
        // TCP applies the hooks itself, because its gossip packets must pass them too.
        "tcp" => return tcp::connect(broker, topics, settings).await,
        #[cfg(not(feature = "tcp"))]
        "tcp" => Err(Error::new(
            ErrorKind::Unsupported,
            "this build has no TCP transporter; turn on the cargo feature \"tcp\"",
        )),
        known if SCHEMES.contains(&known) => pubsub::connect(broker, topics, settings).await,
        other => Err(Error::invalid(format_args!(
            "the scheme must be one of {}, not {other:?}{}",
            SCHEMES.join(", "),
            text::suggest(other, SCHEMES)
        ))),
    };
    discoverer::wrap(hooked::wrap(connected?, settings), settings).await
}

fn cannot_balance() -> Error {
    Error::new(ErrorKind::Unsupported, "only NATS and AMQP can balance")
}

/// Turns a broker's messages into raw packets.
struct PacketSource<M> {
    inbox: Inbox<M>,
    kind: Kind,
    raw: fn(Kind, M) -> RawPacket,
}

impl<M: 'static> PacketSource<M> {
    fn inbox(inbox: Inbox<M>, kind: Kind, raw: fn(Kind, M) -> RawPacket) -> Inbox<RawPacket> {
        Inbox::new(Self { inbox, kind, raw })
    }
}

#[async_trait]
impl<M> Source<RawPacket> for PacketSource<M> {
    fn poll_next(&mut self, cx: &mut std::task::Context<'_>) -> std::task::Poll<Option<RawPacket>> {
        futures_util::StreamExt::poll_next_unpin(&mut self.inbox, cx)
            .map(|message| message.map(|message| (self.raw)(self.kind, message)))
    }

    async fn stop(&mut self) {
        self.inbox.stop().await;
    }
}

/// Implements [`Connection`] for a transporter by way of its `broker` field.
macro_rules! connection_of_broker {
    ($transporter:ty) => {
        #[async_trait]
        impl mesh_core::transport::Connection for $transporter {
            fn link(&self) -> tokio::sync::watch::Receiver<mesh_core::transport::LinkState> {
                self.broker.link()
            }

            fn max_payload(&self) -> usize {
                self.broker.max_payload()
            }

            fn dropped(&self) -> u64 {
                self.broker.dropped()
            }

            fn server_info(&self) -> Option<mesh_core::transport::ServerInfo> {
                self.broker.server_info()
            }

            fn check_health(&self) -> mesh_core::Result<()> {
                self.broker.check_health()
            }

            async fn close(&self) {
                self.broker.close().await;
            }
        }
    };
}
pub(crate) use connection_of_broker;
