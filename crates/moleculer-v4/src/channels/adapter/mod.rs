//! The broker adapters for channels. Each behaves like its counterpart in `@moleculer/channels`.

mod amqp;
mod jetstream;
mod nats_requests;
mod redis;

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use mesh_core::{Error, ErrorKind, Limits, Result, text};

use super::{Channels, message::Message};
use crate::wire::Codec;

/// How long a silent consumer keeps its messages by default. It is JetStream's own default.
const REDELIVER_AFTER: Duration = Duration::from_secs(30);

/// A connection to the channels' broker.
#[async_trait]
pub(super) trait Adapter: fmt::Debug + Send + Sync {
    /// Returns once the broker has stored the message.
    async fn publish(&self, channel: &str, message: Message) -> Result<()>;

    /// Returns once the broker keeps the channel's messages for the group.
    async fn subscribe(&self, subscription: Arc<Subscription>) -> Result<Box<dyn Reader>>;

    fn is_connected(&self) -> bool;

    async fn close(&self);
}

/// The settings of one consumer in a group. All names include their prefix.
pub(super) struct Subscription {
    pub(super) channel: String,
    pub(super) group: String,
    pub(super) consumer: String,
    pub(super) max_in_flight: u16,
    pub(super) dead_letters: Option<DeadLetters>,
    pub(super) redeliver_after: Option<Duration>,
    /// Tells whether the consumer of this name runs on a node that is in the cluster.
    pub(super) is_in_cluster: Box<dyn Fn(&str) -> bool + Send + Sync>,
}

/// Where a message goes once it has used up its tries.
pub(super) struct DeadLetters {
    pub(super) queue: String,
    /// The dead-letter exchange, which only AMQP uses.
    pub(super) exchange: String,
}

/// The messages of one subscription, across reconnections.
#[async_trait]
pub(super) trait Reader: Send {
    /// Waits for at most `room` messages. Dropping the future loses none. After
    /// [`stop`](Self::stop) it yields what was on its way, and then `None`.
    async fn next(&mut self, room: usize) -> Option<Vec<Delivery>>;

    /// Asks for no more messages.
    async fn stop(&mut self);

    /// Leaves the group, once every delivery has been settled or dropped.
    async fn leave(&mut self) {}
}

/// A message that the broker keeps until it is settled.
pub(super) struct Delivery {
    /// The message, or an error if the broker's entry is not a channel's message.
    pub(super) message: Result<Message>,
    pub(super) earlier_tries: u32,
    pub(super) acker: Box<dyn AckHandle>,
}

/// The handle that settles a delivery. If it is dropped instead, the message is delivered again.
#[async_trait]
pub(super) trait AckHandle: Send + Sync {
    /// How often [`keep_alive`](Self::keep_alive) must be called while the message is being
    /// handled.
    fn keep_alive_interval(&self) -> Option<Duration> {
        None
    }

    /// Whether the broker takes the message back when the connection ends.
    fn ends_with_connection(&self) -> bool {
        false
    }

    /// Tells the broker that the consumer is still at work.
    async fn keep_alive(&self) {}

    /// Removes the message for the group.
    async fn ack(&mut self) -> Result<()>;

    /// Hands the message back to the group for another try.
    async fn retry(&mut self) -> Result<()>;

    /// Stores the message among the dead letters. It must still be acknowledged.
    async fn dead_letter(&mut self, to: &DeadLetters) -> Result<()>;
}

pub(super) async fn connect(
    settings: &Channels,
    codec: Codec,
    limits: &Limits,
) -> Result<Box<dyn Adapter>> {
    let broker = settings.broker.clone();
    Ok(match settings.broker.scheme()? {
        "redis" | "rediss" => {
            Box::new(redis::connect(broker, settings.max_len, codec, limits).await?)
        }
        "nats" | "tls" => Box::new(jetstream::connect(broker, limits).await?),
        _ => Box::new(amqp::connect(broker, limits).await?),
    })
}

/// Refuses a broker that has no adapter.
pub(super) fn check_scheme(scheme: &str) -> Result<()> {
    const SCHEMES: [&str; 7] = ["redis", "rediss", "nats", "tls", "amqp", "amqps", "mem"];
    if SCHEMES.contains(&scheme) {
        return Ok(());
    }
    let (all, hint) = (SCHEMES.join(", "), text::suggest(scheme, SCHEMES));
    let why = format_args!("the scheme must be one of {all}, not {scheme:?}{hint}");
    Err(Error::new(ErrorKind::Unsupported, why))
}

/// The error for sending to a channel that no group consumes.
fn no_group() -> Error {
    let why = "no group has subscribed to it yet, so the broker cannot store the message";
    Error::new(ErrorKind::NotFound, why)
}
