//! Our own client for core NATS.
//!
//! async-nats hides the server's PONGs, so it offers no round trip short of publishing somewhere,
//! which a user with few permissions may not do. It reports dropped messages and refusals through a
//! channel that itself drops, bounds a subscription by count alone, and cannot subscribe on one
//! server before it leaves another. This client has none of those limits.

mod credentials;
mod driver;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod handshake;
mod session;
mod subscriptions;
mod wire;

use std::{
    pin::pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use async_trait::async_trait;
use bytes::Bytes;
use driver::Driver;
use futures_util::future::join_all;
use handshake::Options;
use mesh_core::{
    Broker, Limits, Result,
    transport::{
        Inbox, Server, Source,
        budget::Receiver,
        check_payload,
        pubsub::{Message, PubSub, Subject, check_pattern},
    },
};
use parking_lot::Mutex;
use session::{NatsSession, PROPAGATION_DELAY};
use subscriptions::{SubscriptionSpec, Subscriptions};

use crate::{
    dial::{Dialer, refuse_path},
    reconnect::{Client, Handle, ReconnectingConnection, Session},
};

pub(crate) async fn connect(mut broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let options = Options::take(&mut broker)?;
    let mut dial = broker.into_dial()?;
    refuse_path(&dial)?;
    dial.tls |= options.tls_first;
    let client = |budget| Nats {
        options,
        subscriptions: Arc::new(Subscriptions::new(budget)),
        drivers: Mutex::default(),
    };
    Ok(Handle::start(Dialer::new(dial, 4222, 4222)?, limits, client).await?)
}

struct Nats {
    options: Options,
    subscriptions: Arc<Subscriptions>,
    /// The drivers of the open sessions. There are two while one session takes over from another.
    drivers: Mutex<Vec<Weak<Driver>>>,
}

impl Nats {
    fn drivers(&self) -> Vec<Arc<Driver>> {
        self.drivers.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl Client for Nats {
    type Session = NatsSession;

    async fn open(&self, dialer: Dialer, server: Server) -> Result<NatsSession> {
        let subscriptions = self.subscriptions.clone();
        let session = NatsSession::open(&dialer, &server, &self.options, subscriptions).await?;
        let mut drivers = self.drivers.lock();
        drivers.retain(|driver| driver.strong_count() > 0);
        drivers.push(Arc::downgrade(&session.driver));
        Ok(session)
    }

    async fn restore(&self, session: &NatsSession) -> Result<()> {
        session.restore().await
    }

    fn on_session_end(&self, is_final: bool) {
        if is_final {
            self.subscriptions.clear();
        }
    }

    async fn take_over(&self, old: &NatsSession, new: &NatsSession) -> Result<()> {
        *old.overlap.lock() = Some(self.subscriptions.overlap());
        let restored = new.restore().await;
        tokio::time::sleep(PROPAGATION_DELAY).await;
        // Restore again, for the subscriptions that were made meanwhile.
        restored.and(new.restore().await)
    }
}

impl Handle<Nats> {
    async fn send(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        headers: &[u8],
        payload: &[u8],
    ) -> Result<()> {
        let session = self.connection.session()?;
        check_payload(headers.len() + payload.len(), self.connection.payload_limit(&session))?;
        let publish = pin!(session.publish(to, reply, headers, payload));
        session.run_while_available(publish).await
    }
}

#[async_trait]
impl PubSub for Handle<Nats> {
    fn has_groups(&self) -> bool {
        true
    }

    async fn publish(&self, to: &Subject, reply: Option<&Subject>, payload: Bytes) -> Result<()> {
        self.send(to, reply, &[], &payload).await
    }

    fn try_publish(&self, to: &Subject, reply: Option<&Subject>, payload: &[u8]) -> bool {
        self.connection
            .try_publish(payload.len(), |session| session.try_publish(to, reply, payload))
    }

    async fn publish_with_headers(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        headers: &[(&str, &str)],
        payload: Bytes,
    ) -> Result<()> {
        self.send(to, reply, &wire::header_block(headers)?, &payload).await
    }

    async fn subscribe(&self, pattern: &str, group: Option<&str>) -> Result<Inbox<Message>> {
        let (connection, mut session) = (&self.connection, self.connection.session()?);
        check_pattern(pattern)?;
        group.map(check_pattern).transpose()?;
        let spec = SubscriptionSpec { pattern: pattern.into(), group: group.map(str::to_owned) };
        let (id, messages) = connection.client.subscriptions.add(spec.clone());
        let subscription = Subscription { id, messages, connection: connection.clone() };
        loop {
            session.subscribe(id, &spec).await?;
            connection.client.subscriptions.set_wanted(id, true);
            // A session that began before this point was restored without the new subscription.
            let current = connection.session()?;
            if Arc::ptr_eq(&current, &session) {
                return Ok(Inbox::new(subscription));
            }
            session = current;
        }
    }

    async fn flush(&self) -> Result<()> {
        self.connection.session()?.flush().await
    }
}

struct Subscription {
    id: u64,
    messages: Receiver<Message>,
    connection: Arc<ReconnectingConnection<Nats>>,
}

#[async_trait]
impl Source<Message> for Subscription {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.messages.poll_recv(cx)
    }

    async fn stop(&mut self) {
        let (client, id) = (&self.connection.client, self.id);
        client.subscriptions.set_wanted(id, false);
        let drivers = client.drivers();
        // The outcome is ignored, since a lost session has no subscriptions either.
        join_all(
            drivers.iter().map(|driver| driver.round_trip(move |out| driver.unsubscribe(out, id))),
        )
        .await;
        client.subscriptions.remove(id);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let client = &self.connection.client;
        client.subscriptions.remove(self.id);
        for driver in client.drivers() {
            driver.write_buffer.push(|out| driver.unsubscribe(out, self.id));
        }
    }
}
