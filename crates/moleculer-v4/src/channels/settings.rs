//! The settings of a node's channels: their broker, and the defaults for their consumers.

use std::time::Duration;

use mesh_core::{Broker, Error, Result, text};

use crate::{NodeBuilder, Serializer};

/// The broker and the settings of a node's channels: the adapter's options in
/// `@moleculer/channels`. Where a setter names a URL option, that option overrides it.
///
/// The URL chooses the adapter: `redis://` for Redis Streams, `nats://` for JetStream, `amqp://`
/// for RabbitMQ, or `mem://` for tests. Each needs the cargo feature of its broker.
///
/// ```
/// use moleculer_v4::{Channels, Node};
///
/// let channels = Channels::new("redis://redis").max_in_flight(10).dead_letters("FAILED_MESSAGES");
/// let builder = Node::builder("nats://nats").channels(channels);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Channels {
    pub(super) broker: Broker,
    pub(super) prefix: Option<String>,
    pub(super) serializer: Serializer,
    pub(super) max_in_flight: u16,
    pub(super) max_retries: u32,
    pub(super) retry_delay: Duration,
    pub(super) dead_letters: Option<String>,
    pub(super) redeliver_after: Option<Duration>,
    pub(super) max_len: Option<u64>,
}

impl NodeBuilder {
    /// Lets the node send to channels and consume them (`channels=URL`). Defaults to off.
    pub fn channels(mut self, channels: impl Into<Channels>) -> Self {
        self.config.channels = Some(channels.into());
        self
    }
}

impl Channels {
    /// Channels on this broker, which need not be the transporter's.
    pub fn new(broker: impl Into<Broker>) -> Self {
        Self {
            broker: broker.into(),
            prefix: None,
            serializer: Serializer::Json,
            max_in_flight: 1,
            max_retries: 3,
            retry_delay: Duration::from_secs(1),
            dead_letters: None,
            redeliver_after: None,
            max_len: None,
        }
    }

    /// The prefix of each channel's name, which a dot follows (`channel_prefix`). Defaults to the
    /// node's namespace.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = Some(prefix.into());
        self
    }

    /// The serializer of the messages (`channel_serializer`). Defaults to JSON.
    pub fn serializer(mut self, serializer: Serializer) -> Self {
        self.serializer = serializer;
        self
    }

    /// How many messages each handler works on at once (`channel_max_in_flight`). Defaults to 1.
    pub fn max_in_flight(mut self, messages: u16) -> Self {
        self.max_in_flight = messages;
        self
    }

    /// How often a message is tried in all before it is given up (`channel_max_retries`). As in
    /// Node.js, the first try counts, and 0 means one try. Defaults to 3.
    pub fn max_retries(mut self, tries: u32) -> Self {
        self.max_retries = tries;
        self
    }

    /// The pause after a failed try, during which the message stays in flight
    /// (`channel_retry_delay`). Defaults to 1 second.
    pub fn retry_delay(mut self, delay: Duration) -> Self {
        self.retry_delay = delay;
        self
    }

    /// Moves a message that is given up to this queue, which Node.js calls `FAILED_MESSAGES`
    /// (`channel_dead_letters`). Defaults to off: the message is logged, counted and dropped.
    pub fn dead_letters(mut self, queue: impl Into<String>) -> Self {
        self.dead_letters = Some(queue.into());
        self
    }

    /// How long a message stays with a consumer that shows no sign of life, before another takes it
    /// (`channel_redeliver_after`). Defaults to 30 seconds, but on Redis to an hour while that
    /// consumer's node is in the cluster. RabbitMQ redelivers when the connection ends.
    pub fn redeliver_after(mut self, time: Duration) -> Self {
        self.redeliver_after = Some(time);
        self
    }

    /// Trims each Redis stream to about this many messages on sending, read or not
    /// (`channel_max_len`). Defaults to off, so that a stream grows for ever, as in Node.js.
    pub fn max_len(mut self, messages: u64) -> Self {
        self.max_len = Some(messages);
        self
    }

    /// Removes this module's options from the URL, and lets them override the builder's.
    pub(crate) fn take_from(channels: &mut Option<Self>, broker: &mut Broker) -> Result<()> {
        if let Some(url) = broker.take_option::<String>("channels")? {
            channels.get_or_insert_with(|| Self::new(&url)).broker = Broker::new(&url);
        }
        let Some(it) = channels else { return Ok(()) };
        it.prefix = broker.take_option("channel_prefix")?.or(it.prefix.take());
        it.serializer = broker.take_option("channel_serializer")?.unwrap_or(it.serializer);
        it.max_in_flight = broker.take_option("channel_max_in_flight")?.unwrap_or(it.max_in_flight);
        it.max_retries = broker.take_option("channel_max_retries")?.unwrap_or(it.max_retries);
        it.retry_delay = take_time(broker, "channel_retry_delay")?.unwrap_or(it.retry_delay);
        it.dead_letters = broker.take_option("channel_dead_letters")?.or(it.dead_letters.take());
        it.redeliver_after = take_time(broker, "channel_redeliver_after")?.or(it.redeliver_after);
        it.max_len = broker.take_option("channel_max_len")?.or(it.max_len);
        it.check().map_err(|error| error.context("channels"))
    }

    fn check(&self) -> Result<()> {
        super::adapter::check_scheme(self.broker.scheme()?)?;
        let is_redis = matches!(self.broker.scheme()?, "redis" | "rediss");
        let why = if self.serializer.has_schema() {
            "the serializer cannot be protobuf or avro"
        } else if self.max_in_flight == 0 {
            "max_in_flight must be at least 1"
        } else if self.redeliver_after.is_some_and(|time| time < Duration::from_millis(100)) {
            "redeliver_after must be at least 100 ms"
        } else if matches!(self.dead_letters.as_deref(), Some("true" | "false")) {
            "dead_letters takes the name of a queue, such as FAILED_MESSAGES"
        } else if self.max_len.is_some_and(|messages| messages == 0 || !is_redis) {
            "max_len must be at least 1, and applies only to Redis"
        } else {
            return Ok(());
        };
        Err(Error::invalid(why))
    }
}

impl<T: Into<Broker>> From<T> for Channels {
    fn from(broker: T) -> Self {
        Self::new(broker)
    }
}

fn take_time(broker: &mut Broker, name: &'static str) -> Result<Option<Duration>> {
    let time = broker.take_option::<String>(name)?.map(|time| text::duration(&time));
    time.transpose().map_err(|error| error.context(format_args!("option {name}")))
}
