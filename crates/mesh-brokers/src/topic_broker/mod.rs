//! Brokers that only pass a payload from a topic to its subscribers: Redis and MQTT.
//!
//! Neither has wildcards for dot-separated tokens. A pattern subscribes more widely than it
//! matches, and the [`Routes`] sort out what arrives.

#[cfg(feature = "mqtt")]
pub(crate) mod mqtt;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod routes;

use std::{
    collections::BTreeSet,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};

use async_trait::async_trait;
use bytes::Bytes;
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    transport::{
        Inbox, Server, Source,
        budget::Receiver,
        check_payload,
        pubsub::{Message, PubSub, Subject},
    },
};
use routes::{Pattern, Routes};
use tokio::{runtime, sync::Mutex};

use crate::{
    dial::Dialer,
    reconnect::{Client, Handle, ReconnectingConnection, Session},
};

/// A session with one such broker.
trait TopicSession: Session + Sized {
    /// The broker's name, for messages.
    const NAME: &str;

    /// The broker's own URL options.
    type Options: Send + Sync;

    /// Connects and logs in. What arrives is to go to `routes`.
    fn open(
        dialer: Dialer,
        server: Server,
        options: &Self::Options,
        routes: Arc<Routes>,
    ) -> impl Future<Output = Result<Self>> + Send;

    /// Refuses a subject or pattern that the broker cannot carry.
    fn check_topic(_topic: &str) -> Result<()> {
        Ok(())
    }

    fn publish(&self, to: &Subject, payload: Bytes) -> impl Future<Output = Result<()>> + Send;

    /// Publishes if that needs no waiting, and returns whether it did.
    fn try_publish(&self, _to: &Subject, _payload: &[u8]) -> bool {
        false
    }

    /// Changes the broker's subscriptions to match `wanted`, waits for its answers, and returns its
    /// refusals. Calls do not overlap.
    fn sync_subscriptions(
        &self,
        wanted: BTreeSet<Pattern>,
    ) -> impl Future<Output = Result<Vec<Error>>> + Send;

    /// Returns whether the broker has a subscription that covers `pattern`.
    fn is_subscribed(&self, pattern: &Pattern) -> bool;

    fn flush(&self) -> impl Future<Output = Result<()>> + Send;
}

struct TopicBroker<T: TopicSession> {
    options: T::Options,
    routes: Arc<Routes>,
    /// It is held while subscriptions change.
    subscription_lock: Mutex<()>,
}

async fn start<T: TopicSession>(
    dialer: Dialer,
    limits: &Limits,
    options: T::Options,
) -> Result<Arc<dyn PubSub>> {
    let client = |budget| TopicBroker::<T> {
        options,
        routes: Arc::new(Routes::new(budget)),
        subscription_lock: Mutex::default(),
    };
    Ok(Handle::start(dialer, limits, client).await?)
}

impl<T: TopicSession> Client for TopicBroker<T> {
    type Session = T;

    async fn open(&self, dialer: Dialer, server: Server) -> Result<T> {
        T::open(dialer, server, &self.options, self.routes.clone()).await
    }

    async fn restore(&self, session: &T) -> Result<()> {
        let _guard = self.subscription_lock.lock().await;
        session
            .sync_subscriptions(self.routes.wanted())
            .await?
            .into_iter()
            .next()
            .map_or(Ok(()), Err)
    }

    fn on_session_end(&self, is_final: bool) {
        if is_final {
            self.routes.clear();
        }
    }
}

#[async_trait]
impl<T: TopicSession> PubSub for Handle<TopicBroker<T>> {
    fn has_groups(&self) -> bool {
        false
    }

    async fn publish(&self, to: &Subject, reply: Option<&Subject>, payload: Bytes) -> Result<()> {
        let session = self.connection.session()?;
        refuse::<T>(reply.is_some(), "reply addresses")?;
        T::check_topic(to.as_str())?;
        check_payload(payload.len(), self.connection.payload_limit(&session))?;
        let publish = pin!(session.publish(to, payload));
        session.run_while_available(publish).await
    }

    fn try_publish(&self, to: &Subject, reply: Option<&Subject>, payload: &[u8]) -> bool {
        reply.is_none()
            && self
                .connection
                .try_publish(payload.len(), |session| session.try_publish(to, payload))
    }

    async fn subscribe(&self, pattern: &str, group: Option<&str>) -> Result<Inbox<Message>> {
        let session = self.connection.session()?;
        refuse::<T>(group.is_some(), "groups")?;
        T::check_topic(pattern)?;
        let (pattern, client) = (Pattern::new(pattern)?, &self.connection.client);
        let subscribe = async {
            let _guard = client.subscription_lock.lock().await;
            let (id, messages) = client.routes.add(pattern.clone());
            let (connection, runtime) = (self.connection.clone(), runtime::Handle::current());
            let subscription = Subscription { id, messages, connection, runtime };
            // The refusals may be those of other subscriptions, which are being retried.
            let refusal = session.sync_subscriptions(client.routes.wanted()).await?.pop();
            if let Some(refusal) = refusal.filter(|_| !session.is_subscribed(&pattern)) {
                return Err(refusal);
            }
            session.check().map(|()| Inbox::new(subscription))
        };
        session.run_while_available(subscribe).await
    }

    async fn flush(&self) -> Result<()> {
        let session = self.connection.session()?;
        session.run_while_available(session.flush()).await
    }
}

fn refuse<T: TopicSession>(asked: bool, what: &str) -> Result<()> {
    if asked {
        return Err(Error::new(ErrorKind::Unsupported, format_args!("{} has no {what}", T::NAME)));
    }
    Ok(())
}

struct Subscription<T: TopicSession> {
    id: u64,
    messages: Receiver<Message>,
    connection: Arc<ReconnectingConnection<TopicBroker<T>>>,
    runtime: runtime::Handle,
}

#[async_trait]
impl<T: TopicSession> Source<Message> for Subscription<T> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.messages.poll_recv(cx)
    }

    async fn stop(&mut self) {
        self.connection.client.routes.stop_wanting(self.id);
        prune(&self.connection).await;
        self.connection.client.routes.remove(self.id);
    }
}

impl<T: TopicSession> Drop for Subscription<T> {
    fn drop(&mut self) {
        if self.connection.client.routes.remove(self.id) {
            let connection = self.connection.clone();
            self.runtime.spawn(async move { prune(&connection).await });
        }
    }
}

/// Unsubscribes from what is no longer wanted, and receives the messages still in flight.
async fn prune<T: TopicSession>(connection: &ReconnectingConnection<TopicBroker<T>>) {
    if let Ok(session) = connection.session() {
        let prune = async {
            let _ = connection.client.restore(&session).await;
            session.flush().await
        };
        // The outcome is ignored, since a lost session has no subscriptions either.
        let _ = session.run_while_available(prune).await;
    }
}
