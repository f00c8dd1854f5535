//! A broker's transporter with the node's packet hooks around it.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use mesh_core::{
    Result,
    kit::Monitor,
    transport::{Connection, Inbox, LinkState, Source},
};
use tokio::sync::watch;

use super::{BalancedTopic, Connected, ObservedTraffic, RawPacket, Settings, Topic, Transporter};
use crate::{transmit::Pipeline, wire::Kind};

/// Puts the hooks around a transporter and its inboxes. Without hooks nothing is added.
pub(super) fn wrap(connected: Connected, settings: &Settings) -> Connected {
    if settings.transmit_pipeline.is_empty() {
        return connected;
    }
    let hooked = Hooked {
        inner: connected.transporter,
        transmit_pipeline: settings.transmit_pipeline.clone(),
        monitor: settings.monitor.clone(),
    };
    let inboxes = connected.inboxes.into_iter();
    let inboxes = inboxes.map(|(kind, inbox)| (kind, hooked.inbox(inbox))).collect();
    Connected { transporter: Arc::new(hooked), inboxes, topics: connected.topics }
}

#[derive(Debug)]
struct Hooked {
    inner: Arc<dyn Transporter>,
    transmit_pipeline: Arc<Pipeline>,
    monitor: Arc<Monitor>,
}

impl Hooked {
    fn inbox(&self, inner: Inbox<RawPacket>) -> Inbox<RawPacket> {
        Inbox::new(HookedInbox {
            inner,
            transmit_pipeline: self.transmit_pipeline.clone(),
            monitor: self.monitor.clone(),
        })
    }
}

#[async_trait]
impl Transporter for Hooked {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        self.inner.send(to, self.transmit_pipeline.send(to.kind, packet)?).await
    }

    async fn flush(&self) -> Result<()> {
        self.inner.flush().await
    }

    fn discovery_time(&self) -> Duration {
        self.inner.discovery_time()
    }

    fn has_queues(&self) -> bool {
        self.inner.has_queues()
    }

    fn can_balance(&self) -> bool {
        self.inner.can_balance()
    }

    async fn subscribe_balanced(&self, what: &BalancedTopic) -> Result<Inbox<RawPacket>> {
        Ok(self.inbox(self.inner.subscribe_balanced(what).await?))
    }

    async fn observe(&self) -> Result<ObservedTraffic> {
        let (traffic, transmit_pipeline) =
            (self.inner.observe().await?, self.transmit_pipeline.clone());
        // A packet that the hooks refuse is shown as it came.
        let packets = traffic.packets.map(move |(topic, packet)| {
            let kind = Kind::from_topic(&topic);
            let plain = kind.and_then(|kind| transmit_pipeline.receive(kind, packet.clone()).ok());
            (topic, plain.unwrap_or(packet))
        });
        Ok(ObservedTraffic { packets: packets.boxed(), caveats: traffic.caveats })
    }
}

#[async_trait]
impl Connection for Hooked {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.inner.link()
    }

    fn max_payload(&self) -> usize {
        self.transmit_pipeline.room_within(self.inner.max_payload())
    }

    fn dropped(&self) -> u64 {
        self.inner.dropped()
    }

    fn check_health(&self) -> Result<()> {
        self.inner.check_health()
    }

    async fn close(&self) {
        self.inner.close().await;
    }
}

struct HookedInbox {
    inner: Inbox<RawPacket>,
    transmit_pipeline: Arc<Pipeline>,
    monitor: Arc<Monitor>,
}

#[async_trait]
impl Source<RawPacket> for HookedInbox {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<RawPacket>> {
        while let Some(raw) = ready!(self.inner.poll_next_unpin(cx)) {
            match self.transmit_pipeline.receive(raw.kind, raw.bytes) {
                Ok(bytes) => return Poll::Ready(Some(RawPacket { bytes, ..raw })),
                Err(error) => {
                    self.monitor.bad_message(raw.kind, error);
                    raw.acker.ack();
                }
            }
        }
        Poll::Ready(None)
    }

    async fn stop(&mut self) {
        self.inner.stop().await;
    }
}
