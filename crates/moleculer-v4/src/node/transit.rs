//! Encoding, decoding and sending packets, like `Transit` in Node.js.

use std::sync::Arc;

use bytes::Bytes;
use mesh_core::{
    Result,
    kit::{Lifecycle, Phase},
    transport::{LinkState, amqp::AckHandle},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};

use crate::{
    Protocol,
    builder::Config,
    registry::VersionsInUse,
    transporter::{Topic, Topics, Transporter},
    wire::{Body, Codec, Kind, Packet, Text, Version},
};

/// The outbox's capacity, and the overhead that is counted for each packet in it.
const OUTBOX_BYTES: usize = 32 << 20;
const OUTBOX_ITEM_BYTES: usize = 256;

pub(crate) struct Transit {
    pub(crate) transporter: Arc<dyn Transporter>,
    pub(crate) topics: Topics,
    /// Whether the broker chooses instances.
    pub(crate) balanced: bool,
    node: Text,
    protocol: Protocol,
    versions_in_use: Option<Arc<VersionsInUse>>,
    /// The codecs of protocols 4 and 5.
    codecs: [Codec; 2],
    message_bytes: usize,
    link: watch::Receiver<LinkState>,
    outbox: mpsc::UnboundedSender<OutboxItem>,
    outbox_room: Arc<Semaphore>,
    lifecycle: Lifecycle,
}

enum OutboxItem {
    Packet(Topic, Bytes, AckHandle, OwnedSemaphorePermit),
    /// Its sender is dropped once all earlier items have been sent, which ends a flush.
    Marker(oneshot::Sender<()>),
}

impl Transit {
    pub(super) fn new(
        config: &Config,
        transporter: Arc<dyn Transporter>,
        topics: Topics,
        lifecycle: &Lifecycle,
    ) -> Self {
        if config.disable_balancer && !transporter.can_balance() {
            tracing::warn!("this transporter cannot balance, so the node's own balancer stays on");
        }
        let (outbox, items) = mpsc::unbounded_channel();
        lifecycle.spawn(send_outbox(transporter.clone(), items));
        let codec = |version| Codec::new(config.serializer_for(version), &config.limits);
        Self {
            balanced: config.disable_balancer && transporter.can_balance(),
            node: config.id.as_str().into(),
            protocol: config.protocol,
            versions_in_use: config.versions_in_use.clone(),
            codecs: [Version::V4, Version::V5].map(codec),
            message_bytes: config.limits.message_bytes,
            link: transporter.link(),
            outbox_room: Arc::new(Semaphore::new(OUTBOX_BYTES)),
            lifecycle: lifecycle.clone(),
            outbox,
            transporter,
            topics,
        }
    }

    pub(crate) fn link(&self) -> LinkState {
        if self.lifecycle.has_reached(Phase::Closed) {
            LinkState::Closed
        } else {
            *self.link.borrow()
        }
    }

    /// Returns the codec that serializes values before the receiver's version is known.
    #[inline]
    pub(crate) fn codec(&self) -> &Codec {
        &self.codecs[1]
    }

    pub(crate) fn codec_for(&self, version: Version) -> &Codec {
        &self.codecs[usize::from(version != Version::V4)]
    }

    /// Decodes a packet with the serializer of its version.
    pub(crate) fn decode(&self, kind: Kind, bytes: &Bytes) -> Result<Packet> {
        let mut packet = Packet::blank(kind);
        self.decode_into(bytes, &mut packet).map(|()| packet)
    }

    /// Like [`decode`](Self::decode), into a [blank](Packet::blank) packet.
    pub(crate) fn decode_into(&self, bytes: &Bytes, packet: &mut Packet) -> Result<()> {
        let [v4, v5] = &self.codecs;
        if v4.serializer() == v5.serializer() {
            return v5.decode_into(bytes, packet);
        }
        *packet = self.decode_either(packet.kind(), bytes)?;
        Ok(())
    }

    fn decode_either(&self, kind: Kind, bytes: &Bytes) -> Result<Packet> {
        let [v4, v5] = &self.codecs;
        let packet = v5.decode(kind, bytes);
        let is_v4 = |packet: &Packet| packet.version == Version::V4;
        if packet.as_ref().is_ok_and(|p| !is_v4(p)) {
            return packet;
        }
        let plain = v4.decode(kind, bytes).ok().filter(is_v4);
        plain.map_or(packet, Ok)
    }

    pub(crate) fn encode(&self, version: Version, body: Body) -> Result<Bytes> {
        self.codec_for(version).encode_body(version, &self.node, &body).map(Bytes::from)
    }

    pub(crate) fn max_packet(&self) -> usize {
        self.transporter.max_payload().min(self.message_bytes)
    }

    /// Sends a packet, waiting while the outgoing buffer is full. If there is room, the packet
    /// is queued at once, before the future is polled. Dropping the future does not undo that.
    #[inline]
    pub(crate) fn send<'a>(
        &'a self,
        to: &'a Topic,
        version: Version,
        body: Body,
    ) -> impl Future<Output = Result<()>> + use<'a> {
        // Encoding happens outside the future, so that it does not have to hold a whole packet.
        let waiting =
            self.codec_for(version).encode_body(version, &self.node, &body).map(|packet| {
                let queued = self.transporter.try_send(to, &packet);
                (!queued).then(|| self.transporter.send(to, packet.into()))
            });
        async move {
            match waiting? {
                Some(sending) => sending.await?,
                // A sender in a loop would otherwise starve the task that writes.
                None => tokio::task::coop::consume_budget().await,
            }
            Ok(())
        }
    }

    /// Returns the versions in which a packet is sent to everyone, or to an unknown node.
    pub(crate) fn versions(&self) -> &'static [Version] {
        self.versions_in_use.as_ref().map_or(self.protocol.versions(), |in_use| in_use.list())
    }

    /// Sends a packet to every node, once in each version.
    pub(crate) async fn broadcast(&self, kind: Kind, body: Body) -> Result<()> {
        let topic = self.topics.to_all(kind)?;
        for &version in self.versions() {
            self.send(&topic, version, body.clone()).await?;
        }
        Ok(())
    }

    /// Puts a packet for `node` in the outbox, for code that must not wait.
    pub(crate) fn enqueue(&self, kind: Kind, node: &str, version: Version, body: Body) {
        self.enqueue_encoded(kind, node, self.encode(version, body), AckHandle::default());
    }

    /// Like [`enqueue`](Self::enqueue). `acker` is acknowledged once the packet has been sent.
    pub(crate) fn enqueue_encoded(
        &self,
        kind: Kind,
        node: &str,
        packet: Result<Bytes>,
        acker: AckHandle,
    ) {
        let monitor = self.lifecycle.scheduler().monitor();
        let (to, packet) =
            match self.topics.to_node(kind, &node.into()).and_then(|to| Ok((to, packet?))) {
                Ok(addressed) => addressed,
                Err(error) => {
                    monitor.bad_message("a packet that needs an answer", error);
                    return acker.ack();
                }
            };
        // All answers to DISCOVER share one INFO buffer, so its bytes are not counted.
        let own_bytes = if kind == Kind::Info { 0 } else { packet.len() };
        let bytes = (own_bytes + OUTBOX_ITEM_BYTES).min(OUTBOX_BYTES);
        match self.outbox_room.clone().try_acquire_many_owned(bytes as u32) {
            Ok(room) => drop(self.outbox.send(OutboxItem::Packet(to, packet, acker, room))),
            Err(_) => monitor.refused("the outbox", "too many answers are waiting to be sent"),
        }
    }

    /// Returns once everything that was enqueued or sent has left.
    pub(crate) async fn flush(&self) -> Result<()> {
        let (marker, passed) = oneshot::channel();
        drop(self.outbox.send(OutboxItem::Marker(marker)));
        let _ = passed.await;
        self.transporter.flush().await
    }
}

async fn send_outbox(
    transporter: Arc<dyn Transporter>,
    mut items: mpsc::UnboundedReceiver<OutboxItem>,
) {
    while let Some(item) = items.recv().await {
        match item {
            OutboxItem::Marker(marker) => drop(marker),
            OutboxItem::Packet(to, packet, acker, _room) => {
                if let Err(error) = transporter.send(&to, packet).await {
                    tracing::debug!(%error, "could not send {}", to.kind);
                }
                acker.ack();
            }
        }
    }
}
