//! NATS, through async-nats.

mod session;

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use async_nats::{StatusCode, Subscriber};
use async_trait::async_trait;
use bytes::Bytes;
use mesh_core::{
    Broker, Limits, Result,
    transport::{
        Connection, Inbox, Server, Source, check_payload,
        pubsub::{Message, PubSub, Subject, check_pattern},
    },
};
use session::{NatsSession, PROBE_PREFIX, SubscriptionSpec};

use crate::{
    dial::Dialer,
    recent::Recent,
    reconnect::{Client, Dropped, Handle, ReconnectingConnection, Session},
    resumable::{ResumableSubscription, ResumableSubscriptions},
};

pub(crate) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let dialer = Dialer::new(broker.into_dial()?, 4222, 4222)?;
    let capacity = limits.queued_messages.clamp(1, 1 << 28);
    let client = |dropped: Dropped| Nats {
        subscriptions: ResumableSubscriptions::new(capacity, dropped.clone()),
        capacity,
        dropped,
    };
    Ok(Handle::start(dialer, limits, client).await?)
}

struct Nats {
    subscriptions: ResumableSubscriptions<SubscriptionSpec, Subscriber>,
    capacity: usize,
    dropped: Dropped,
}

impl Client for Nats {
    type Session = NatsSession;

    async fn open(&self, dialer: Dialer, server: Server) -> Result<NatsSession> {
        NatsSession::open(&dialer, &server, self.capacity, self.dropped.clone()).await
    }

    async fn restore(&self, session: &NatsSession) -> Result<()> {
        for subscription in self.subscriptions.detached() {
            subscription.attach(session.subscribe(&subscription.spec).await?);
        }
        session.round_trip().await
    }

    fn release(&self, for_good: bool) {
        self.subscriptions.release(for_good);
    }

    fn resume(&self) {
        self.subscriptions.resume();
    }
}

#[async_trait]
impl PubSub for Handle<Nats> {
    fn has_groups(&self) -> bool {
        true
    }

    async fn publish(&self, to: &Subject, reply: Option<&Subject>, payload: Bytes) -> Result<()> {
        let session = self.connection.session()?;
        check_payload(payload.len(), self.max_payload())?;
        let publish = pin!(session.publish(to, reply, payload));
        session.guard(publish).await
    }

    async fn subscribe(&self, pattern: &str, group: Option<&str>) -> Result<Inbox<Message>> {
        let session = self.connection.session()?;
        check_pattern(pattern)?;
        group.map(check_pattern).transpose()?;
        let spec =
            SubscriptionSpec { pattern: pattern.to_owned(), group: group.map(str::to_owned) };
        let subscriber = session.guard(session.subscribe_checked(&spec)).await?;
        let subscription = self.connection.client.subscriptions.add(spec, subscriber);
        // A session lost before this point may have been restored without the new subscription.
        session.check()?;
        Ok(Inbox::new(Subscription {
            subscription,
            connection: self.connection.clone(),
            recent: Default::default(),
        }))
    }

    async fn flush(&self) -> Result<()> {
        let session = self.connection.session()?;
        session.guard(session.round_trip()).await
    }
}

struct Subscription {
    subscription: Arc<ResumableSubscription<SubscriptionSpec, Subscriber>>,
    connection: Arc<ReconnectingConnection<Nats>>,
    /// The last subject and the last reply address.
    recent: [Recent; 2],
}

#[async_trait]
impl Source<Message> for Subscription {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        while let Some(received) = ready!(self.subscription.poll_next(cx)) {
            if let Some(message) = convert(received, &mut self.recent) {
                return Poll::Ready(Some(message));
            }
        }
        Poll::Ready(None)
    }

    async fn stop(&mut self) {
        let mut subscriber = self.subscription.begin_stop();
        if let (Some(subscriber), Ok(session)) = (&mut subscriber, self.connection.session()) {
            // A lost session has no subscriptions, which is all that was asked.
            let _ = session.guard(session.unsubscribe(subscriber)).await;
        }
        self.subscription.end(subscriber);
    }
}

/// `None` for a round-trip probe, and for a subject that no member could publish to.
fn convert(
    received: async_nats::Message,
    [subjects, replies]: &mut [Recent; 2],
) -> Option<Message> {
    if received.subject.starts_with(PROBE_PREFIX) {
        return None;
    }
    let to = subjects
        .subject(received.subject.as_bytes())
        .inspect_err(|error| tracing::debug!("skipped a message: {error}"))
        .ok()?;
    let reply = received.reply.and_then(|reply| replies.subject(reply.as_bytes()).ok());
    let mut message = Message::new(to, reply, received.payload);
    message.no_responders =
        received.status == Some(StatusCode::NO_RESPONDERS) && message.payload.is_empty();
    Some(message)
}
