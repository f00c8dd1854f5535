//! Brokers with exchanges, queues, typed headers and acknowledgements: AMQP 0-9-1.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;

/// The first release's name for [`AckHandle`].
#[doc(hidden)]
pub use self::AckHandle as Receipt;
use super::{Connection, Inbox};
use crate::{Error, Result};

/// A connection to an AMQP broker.
///
/// A refused declaration fails only the call that made it: `Denied` for a queue that another
/// connection holds or a missing permission, `Invalid` for flags that differ from the existing ones.
///
/// ```
/// use mesh_core::transport::amqp::{Message, Queue};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::amqp("amqp-example", &Default::default());
/// let mut inbox = broker.consume(Queue::new("jobs")).await?;
/// broker.publish(Message::new("", "jobs", "resize".into())).await?;
/// assert_eq!(inbox.next().await.unwrap().message.body, "resize");
/// # Ok(())
/// # }
/// ```
#[async_trait]
pub trait Amqp: Connection {
    /// Declares an exchange, now and after every reconnection.
    async fn declare_exchange(&self, exchange: Exchange) -> Result<()>;

    /// Declares, binds and consumes a queue, now and after every reconnection, or if somebody
    /// deletes it. Returns once the broker has the consumer.
    async fn consume(&self, queue: Queue) -> Result<Inbox<Delivery>>;

    /// How many consumers a queue has, or `None` if it does not exist. Creates nothing.
    async fn consumers(&self, queue: &str) -> Result<Option<u32>>;

    /// Publishes, waiting while the outgoing buffer is full. Messages leave in the order of the
    /// calls, and before any later [`AckHandle::ack`]. The error's `may_have_run` tells whether the
    /// message may have been sent. While the broker blocks publishers, as in a memory alarm, this
    /// fails as `Unavailable`.
    async fn publish(&self, message: Message) -> Result<()>;

    /// Publishes, and returns once the broker has confirmed that it holds the message. A
    /// [`mandatory`](Message::mandatory) one that reached no queue is returned before that.
    async fn publish_confirmed(&self, message: Message) -> Result<()> {
        self.publish(message).await?;
        self.flush().await.map_err(|error| error.with_may_have_run(true))
    }

    /// Declares and binds a queue once, and takes nothing from it.
    async fn declare_queue(&self, queue: Queue) -> Result<()> {
        self.consume(Queue { prefetch: Some(1), ..queue }).await.map(drop)
    }

    /// Sets the function that gets each [`mandatory`](Message::mandatory) message that reached no
    /// queue. It must not block. The broker does not say which publish it was: use the properties.
    fn on_return(&self, returned: Box<dyn Fn(Message) + Send + Sync>);

    /// Returns once the broker has routed everything that was published before.
    async fn flush(&self) -> Result<()>;
}

/// An exchange that is not auto-deleted and has no arguments.
///
/// ```
/// use mesh_core::transport::amqp::{Exchange, ExchangeKind};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::amqp("exchange-example", &Default::default());
/// let durable = false;
/// broker.declare_exchange(Exchange::new("alerts", ExchangeKind::Topic, durable)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exchange {
    /// Its name.
    pub name: String,
    /// How it routes.
    pub kind: ExchangeKind,
    /// Whether it outlives a restart of the broker.
    pub durable: bool,
}

impl Exchange {
    /// Describes an exchange.
    pub fn new(name: impl Into<String>, kind: ExchangeKind, durable: bool) -> Self {
        Self { name: name.into(), kind, durable }
    }
}

/// How an exchange routes.
///
/// [`Exchange`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExchangeKind {
    /// To every bound queue.
    Fanout,
    /// By dot-separated words, where `*` is one word and `#` any number.
    Topic,
}

/// A queue, its bindings, and how to consume it.
///
/// There are no server-named queues: such a name would change at each reconnection.
///
/// ```
/// let mut queue = mesh_core::transport::amqp::Queue::new("logger");
/// queue.bindings.push(("alerts".into(), "sensor_value.#".into()));
/// queue.prefetch = Some(100);
/// queue.check()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Queue {
    /// Its name.
    pub name: String,
    /// Whether it outlives a restart of the broker.
    pub durable: bool,
    /// Whether only this connection may use it. It is then deleted with the connection.
    pub exclusive: bool,
    /// Whether it is deleted when its last consumer leaves.
    pub auto_delete: bool,
    /// Arguments such as `x-expires`.
    pub arguments: Table,
    /// Pairs of exchange and binding key.
    pub bindings: Vec<(String, String)>,
    /// How many deliveries may await their [`AckHandle`]. With `None` the broker expects no
    /// acknowledgement and never pauses, so the reader must not wait for anything else.
    pub prefetch: Option<u16>,
    /// Whether it may be deleted and declared anew when the cluster member that holds it is down.
    /// This is implied for a queue that is auto-deleted or has `x-expires`.
    pub disposable: bool,
    /// Set by [`allow_renaming`](Self::allow_renaming).
    pub current_name: Option<QueueName>,
}

/// The name that a queue has now, which may change at a reconnection. Cheap to clone.
///
/// ```
/// let mut replies = mesh_core::transport::amqp::Queue::new("replies.7f3a");
/// let name = replies.allow_renaming();
/// assert_eq!(name.get(), "replies.7f3a");
/// ```
#[derive(Clone, Debug)]
pub struct QueueName(Arc<RwLock<String>>);

impl QueueName {
    /// The name now.
    pub fn get(&self) -> String {
        self.0.read().clone()
    }

    /// Records the name under which the queue was declared. Broker clients call this.
    pub fn set(&self, name: String) {
        *self.0.write() = name;
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.read())
    }
}

// The name is replaced whole, so a panic cannot leave half of one. `Queue` needs these.
impl std::panic::UnwindSafe for QueueName {}
impl std::panic::RefUnwindSafe for QueueName {}

impl PartialEq for QueueName {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl Queue {
    /// Lets an exclusive queue take a fresh name if the broker still holds the old one for a lost
    /// connection. Its bindings stay the same.
    pub fn allow_renaming(&mut self) -> QueueName {
        self.current_name.insert(QueueName(Arc::new(RwLock::new(self.name.clone())))).clone()
    }

    /// A transient, shared queue without bindings, consumed without acknowledgements.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Refuses a name or binding that AMQP cannot carry.
    pub fn check(&self) -> Result<()> {
        if self.name.is_empty() || self.name.contains(['\r', '\n']) {
            let name = &self.name;
            return Err(Error::invalid(format_args!("{name:?} cannot be the name of a queue")));
        }
        check_name("queue name", &self.name)?;
        self.bindings.iter().try_for_each(|(exchange, key)| {
            check_name("exchange name", exchange).and(check_name("binding key", key))
        })
    }
}

/// A message and where it was, or is to be, published.
///
/// ```
/// let mut request = mesh_core::transport::amqp::Message::new("requests", "oven", "{}".into());
/// request.reply_to = Some("replies.7f3a".into());
/// request.check()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Message {
    /// The exchange; the empty one routes to the queue named by the key.
    pub exchange: String,
    /// The routing key.
    pub routing_key: String,
    /// Whether to have it [returned](Amqp::on_return) if no queue takes it. False on deliveries.
    pub mandatory: bool,
    /// The `content-type` property.
    pub content_type: Option<String>,
    /// The `content-encoding` property.
    pub content_encoding: Option<String>,
    /// The `delivery-mode` property; 2 is persistent.
    pub delivery_mode: Option<u8>,
    /// The `correlation-id` property.
    pub correlation_id: Option<String>,
    /// The `reply-to` property.
    pub reply_to: Option<String>,
    /// The `expiration` property, in milliseconds.
    pub expiration: Option<u32>,
    /// The `message-id` property.
    pub message_id: Option<String>,
    /// The headers. An empty table is not sent, and order is not kept.
    pub headers: Table,
    /// The content.
    pub body: Bytes,
}

impl Message {
    /// A message without properties.
    pub fn new(exchange: impl Into<String>, routing_key: impl Into<String>, body: Bytes) -> Self {
        Self { exchange: exchange.into(), routing_key: routing_key.into(), body, ..Self::default() }
    }

    /// Refuses a name or property that AMQP cannot carry.
    pub fn check(&self) -> Result<()> {
        check_name("exchange name", &self.exchange)?;
        check_name("routing key", &self.routing_key)?;
        [
            ("content type", &self.content_type),
            ("content encoding", &self.content_encoding),
            ("correlation id", &self.correlation_id),
            ("reply address", &self.reply_to),
            ("message id", &self.message_id),
        ]
        .into_iter()
        .try_for_each(|(what, value)| check_name(what, value.as_deref().unwrap_or_default()))
    }
}

/// Named, typed values.
pub type Table = Vec<(String, Field)>;

/// The value of `name` in a table.
pub fn field<'a>(table: &'a Table, name: &str) -> Option<&'a Field> {
    table.iter().find(|(key, _)| key == name).map(|(_, value)| value)
}

/// A header value, with the type tag that RabbitMQ gives it.
///
/// ```
/// use mesh_core::transport::amqp::{Field, Table, field};
///
/// let headers: Table = vec![("retry".into(), Field::U32(2))];
/// assert_eq!(field(&headers, "retry").and_then(Field::as_i64), Some(2));
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Field {
    /// No value (`V`).
    Void,
    /// A boolean (`t`).
    Bool(bool),
    /// A signed 32-bit integer (`I`). The narrower integer types are read as this too.
    I32(i32),
    /// An unsigned 32-bit integer (`i`).
    U32(u32),
    /// A signed 64-bit integer (`l`).
    I64(i64),
    /// A double (`d`). A float (`f`) and a decimal (`D`) are read as this too.
    F64(f64),
    /// A time in seconds since 1970 (`T`).
    Timestamp(u64),
    /// A string (`S`), which need not be UTF-8.
    Text(Bytes),
    /// A byte array (`x`).
    Bytes(Bytes),
    /// An array of values (`A`).
    Array(Vec<Field>),
    /// A nested table (`F`).
    Table(Table),
}

impl Field {
    /// A text value.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into().into())
    }

    /// The value of an integer of any width.
    pub fn as_i64(&self) -> Option<i64> {
        match *self {
            Self::I32(n) => Some(n.into()),
            Self::U32(n) => Some(n.into()),
            Self::I64(n) => Some(n),
            _ => None,
        }
    }

    /// The value of a text that is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }
}

/// A message from a queue.
///
/// [`AckHandle`] has an example.
#[derive(Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The message.
    pub message: Message,
    /// Whether an earlier consumer may have seen it.
    pub redelivered: bool,
    /// The handle that acknowledges it.
    pub receipt: AckHandle,
}

impl Delivery {
    /// Creates a delivery. Broker clients call this.
    pub fn new(message: Message, redelivered: bool, receipt: AckHandle) -> Self {
        Self { message, redelivered, receipt }
    }
}

/// The handle that acknowledges a delivery. Dropping it instead puts the message back in its queue.
///
/// The default handle, that of a queue without [`prefetch`](Queue::prefetch), does nothing.
///
/// ```
/// use mesh_core::transport::amqp::{Message, Queue};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::amqp("receipt-example", &Default::default());
/// let mut queue = Queue::new("jobs");
/// queue.prefetch = Some(1);
/// let mut inbox = broker.consume(queue).await?;
/// broker.publish(Message::new("", "jobs", "resize".into())).await?;
///
/// drop(inbox.next().await);
/// let delivery = inbox.next().await.unwrap();
/// assert!(delivery.redelivered);
/// delivery.receipt.ack();
/// # Ok(())
/// # }
/// ```
#[derive(Default)]
pub struct AckHandle(Option<Box<dyn FnOnce(bool) + Send + Sync>>);

impl AckHandle {
    /// Creates a handle. `settle` is called once, with true to acknowledge or false to requeue.
    pub fn new(settle: impl FnOnce(bool) + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(settle)))
    }

    /// Tells the broker to forget the message. If the link broke meanwhile, it is delivered again.
    pub fn ack(mut self) {
        if let Some(settle) = self.0.take() {
            settle(true);
        }
    }
}

impl Drop for AckHandle {
    fn drop(&mut self) {
        if let Some(settle) = self.0.take() {
            settle(false);
        }
    }
}

impl fmt::Debug for AckHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AckHandle")
    }
}

/// Refuses a name over the 255 bytes that AMQP can carry; `what` says what it names.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    match name.len() {
        ..=255 => Ok(()),
        len => Err(Error::invalid(format_args!(
            "the {what} has {len} bytes, and AMQP carries at most 255"
        ))),
    }
}

/// Whether a topic exchange routes `key` to a queue bound with `pattern`.
pub fn matches(pattern: &str, key: &str) -> bool {
    let words: Vec<&str> = key.split('.').filter(|_| !key.is_empty()).collect();
    // reached[n]: the part of the pattern seen so far can match the first n words.
    let mut reached = vec![false; words.len() + 1];
    reached[0] = true;
    for wanted in pattern.split('.').filter(|_| !pattern.is_empty()) {
        if wanted == "#" {
            (1..reached.len()).for_each(|n| reached[n] |= reached[n - 1]);
        } else {
            for (n, word) in words.iter().enumerate().rev() {
                reached[n + 1] = reached[n] && (wanted == "*" || wanted == *word);
            }
            reached[0] = false;
        }
    }
    reached[words.len()]
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_hash_matches_any_number_of_words() {
        assert!(matches("a.#", "a") && matches("a.#", "a.b.c") && matches("#.c", "a.b.c"));
        assert!(matches("#", "") && matches("a.*", "a.b") && matches("a.#.d", "a.d"));
        assert!(!matches("a.*", "a") && !matches("a.#", "ab") && !matches("*", ""));
    }
}
