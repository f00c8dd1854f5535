//! Publishing, such that a refused message fails at once and takes no other with it.
//!
//! RabbitMQ refuses a message by closing its channel, which also discards all that follow it. So a
//! message that might be refused first gets a dry run: it is published on a channel of its own, in
//! a transaction that is rolled back. The broker checks it as usual, and delivers nothing.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use lapin::{Channel, options::BasicPublishOptions};
use mesh_core::{Error, ErrorKind, Result, transport::amqp::Message};
use parking_lot::{Mutex, RwLock};

use super::{
    convert::{from_lapin_error, take_properties},
    session::AmqpSession,
    size, validate,
};

/// A message of up to this size needs no dry run, since no operator is expected to set a lower
/// limit.
const ALWAYS_ACCEPTED_BYTES: usize = 128 << 10;

/// After this long without a publish, a request (a `mandatory` message) gets a dry run first.
///
/// RabbitMQ sends `connection.blocked` only when it holds a message back, and delivers that message
/// after the alarm. Without the dry run, that would be a request whose caller has long had an
/// error.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

const MAX_DESTINATIONS: usize = 1024;

pub(super) struct Publisher {
    channel: RwLock<Arc<Channel>>,
    /// The transactional channel. It is locked for a dry run, and to replace the other channel.
    tx_channel: tokio::sync::Mutex<Option<Arc<Channel>>>,
    dry_run_cache: Mutex<DryRunCache>,
    /// The size limit. It is lowered when a refusal states the broker's real limit.
    pub(super) max_payload: AtomicUsize,
}

/// What the broker is known to accept.
struct DryRunCache {
    /// Exchanges, or pairs of exchange and routing key once a key has been refused.
    destinations: HashSet<String>,
    by_routing_key: bool,
    bytes: usize,
    last_published: Instant,
}

impl Publisher {
    pub(super) fn new(channel: Channel, max_payload: usize) -> Self {
        let dry_run_cache = DryRunCache {
            destinations: HashSet::new(),
            by_routing_key: false,
            bytes: ALWAYS_ACCEPTED_BYTES,
            last_published: Instant::now(),
        };
        Self {
            channel: RwLock::new(Arc::new(channel)),
            tx_channel: Default::default(),
            dry_run_cache: Mutex::new(dry_run_cache),
            max_payload: AtomicUsize::new(max_payload),
        }
    }

    pub(super) async fn publish(&self, session: &AmqpSession, mut message: Message) -> Result<()> {
        validate::message(&message)?;
        let properties = take_properties(&mut message)?;
        // Get the channel first: replacing it after a refusal resets what is known to be accepted.
        let mut channel = self.channel(session).await?;
        if !self.dry_run_cache.lock().try_skip_dry_run(&message) {
            Box::pin(self.dry_run(session, &message)).await?;
            channel = self.channel(session).await?;
        }
        let (socket_state, Message { exchange, routing_key, mandatory, body, .. }) =
            (&session.socket_state.0, message);
        socket_state.wait_for_capacity().await;
        let bytes = size::publish(&exchange, &routing_key, &properties, &body);
        socket_state.add_unsent(bytes);
        let options = BasicPublishOptions { mandatory, immediate: false };
        let sending =
            channel.basic_publish(exchange.into(), routing_key.into(), options, &body, properties);
        // The first poll queues the frames. The rest only waits for lapin's thread to write them.
        match sending.now_or_never() {
            Some(Err(error)) => {
                socket_state.release_unsent(bytes);
                Err(from_lapin_error(error).with_may_have_run(true))
            }
            _ => Ok(()),
        }
    }

    /// Waits until the broker has routed what was published. `basic_qos` serves only as a round
    /// trip: a channel handles its methods in order.
    pub(super) async fn flush(&self, session: &AmqpSession) -> Result<()> {
        let channel = self.channel(session).await?;
        let answer = channel.basic_qos(0, Default::default()).await;
        answer.map_err(|error| session.channel_error(&channel, error))
    }

    async fn channel(&self, session: &AmqpSession) -> Result<Arc<Channel>> {
        let channel = self.channel.read().clone();
        if channel.status().connected() {
            Ok(channel)
        } else {
            Box::pin(self.reopen(session)).await
        }
    }

    async fn reopen(&self, session: &AmqpSession) -> Result<Arc<Channel>> {
        let (_guard, socket_state) = (self.tx_channel.lock().await, &session.socket_state.0);
        let old = self.channel.read().clone();
        if old.status().connected() {
            return Ok(old);
        }
        let reason = socket_state.close_reasons.lock().get(&old.id()).cloned();
        reason.iter().for_each(|reason| self.learn_from(reason));
        let new = session.channel().await?;
        socket_state.publishing_channel.store(new.id(), Relaxed);
        socket_state.release_unsent(usize::MAX);
        self.dry_run_cache.lock().destinations.clear();
        *self.channel.write() = new.clone();
        Ok(new)
    }

    /// Publishes in a transaction that is rolled back, to learn whether the broker would refuse.
    async fn dry_run(&self, session: &AmqpSession, message: &Message) -> Result<()> {
        let mut tx_channel = self.tx_channel.lock().await;
        if self.dry_run_cache.lock().try_skip_dry_run(message) {
            return Ok(());
        }
        // For cancel safety the channel is stored again only after the answer. A refusal closes it,
        // even if this future has been dropped.
        let channel = match tx_channel.take() {
            Some(channel) => channel,
            None => {
                let channel = session.channel().await?;
                channel.tx_select().await.map_err(from_lapin_error)?;
                channel
            }
        };
        let Message { exchange, routing_key, body, .. } = message;
        // RabbitMQ 3 delivers to a direct reply-to address while routing, transaction or not.
        let key = if exchange.is_empty() { "" } else { routing_key.as_str() };
        let content = if body.len() > self.dry_run_cache.lock().bytes { &body[..] } else { &[] };
        let (exchange, options) = (exchange.as_str().into(), Default::default());
        let tried = async {
            channel
                .basic_publish(exchange, key.into(), options, content, Default::default())
                .await?;
            channel.tx_rollback().await
        };
        if let Err(error) = tried.await {
            let error = session.channel_error(&channel, error);
            self.learn_from(&error);
            if error.kind() != ErrorKind::Disconnected {
                session
                    .client_state
                    .log
                    .warn(format_args!("the broker refuses a message: {error}"));
            }
            return Err(error);
        }
        *tx_channel = Some(channel);
        self.dry_run_cache.lock().add(message);
        Ok(())
    }

    fn learn_from(&self, refusal: &Error) {
        let text = refusal.to_string();
        if text.contains("access to topic") {
            self.dry_run_cache.lock().by_routing_key = true;
        }
        if refusal.kind() == ErrorKind::TooLarge
            && let Some(Ok(limit)) = text.rsplit(' ').next().map(str::parse)
        {
            self.max_payload.fetch_min(limit, Relaxed);
        }
    }
}

impl DryRunCache {
    /// Whether `message` needs no dry run, in which case it is noted as the latest published.
    fn try_skip_dry_run(&mut self, message: &Message) -> bool {
        let now = Instant::now();
        let is_covered = message.body.len() <= self.bytes
            && !(message.mandatory && now - self.last_published > IDLE_INTERVAL)
            && self.destinations.contains(&*self.destination(message));
        if is_covered {
            self.last_published = now;
        }
        is_covered
    }

    fn add(&mut self, message: &Message) {
        if self.destinations.len() >= MAX_DESTINATIONS {
            self.destinations.clear();
        }
        self.destinations.insert(self.destination(message).into_owned());
        (self.bytes, self.last_published) = (self.bytes.max(message.body.len()), Instant::now());
    }

    fn destination<'a>(&self, message: &'a Message) -> std::borrow::Cow<'a, str> {
        if self.by_routing_key && !message.exchange.is_empty() {
            return format!("{}\n{}", message.exchange, message.routing_key).into();
        }
        message.exchange.as_str().into()
    }
}
