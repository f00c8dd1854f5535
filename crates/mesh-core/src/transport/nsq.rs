//! NSQ: topics and channels, on any number of independent nsqds.

mod allow;

use std::{fmt, sync::Arc, time::Duration};

pub use allow::AllowList;
use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::watch;

/// The first release's name for [`AckHandle`].
#[doc(hidden)]
pub use self::AckHandle as Receipt;
use super::{Connection, Inbox};
use crate::{Error, Result};

const MAX_NAME_LEN: usize = 64;
const EPHEMERAL: &str = "#ephemeral";

/// Connections to the nsqds that were given, and to those that nsqlookupd names.
///
/// An nsqd passes nothing on to another, so a publisher chooses one and a consumer reads from all.
/// The [link](Connection::link) is up while any of them is connected. Messages that are over
/// [`message_bytes`](crate::Limits::message_bytes) or out of
/// [attempts](Subscription::max_attempts) are finished unread and count as
/// [dropped](Connection::dropped).
///
/// ```
/// use mesh_core::transport::nsq::{Name, Subscription};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let nsq = mesh_core::mem::nsq("nsq-example", &Default::default());
/// let jobs = Name::new("jobs")?;
/// let mut inbox = nsq.subscribe(Subscription::new(jobs, Name::new("workers")?, 10)).await?;
///
/// let nodes = nsq.nodes().await?;
/// nsq.publish(&nodes[0].address, &jobs, "resize".into()).await?;
/// let message = inbox.next().await.unwrap();
/// assert_eq!(message.body, "resize");
/// message.receipt.finish();
/// # Ok(())
/// # }
/// ```
#[async_trait]
pub trait Nsq: Connection {
    /// Consumes a channel on each nsqd that was given or is found to have the topic. Returns once
    /// those that can be reached now have the consumer.
    async fn subscribe(&self, subscription: Subscription) -> Result<Inbox<Message>>;

    /// Consumes a channel on one nsqd, and moves to the next whenever that one is lost.
    async fn subscribe_one(&self, subscription: Subscription) -> Result<Mailbox>;

    /// Publishes on `nsqd`, connecting if need be, and returns once it has the message. The error
    /// tells whether it may have. Pass an address from the network through [`admit`](Self::admit).
    async fn publish(&self, nsqd: &Address, topic: &Name, body: Bytes) -> Result<()>;

    /// The address under which to publish on an nsqd that somebody else has named. It is `Denied`
    /// unless it was given or discovered, under any name that resolves to it, or is `allowed`.
    async fn admit(&self, host: &str, port: u16, allowed: &AllowList) -> Result<Address>;

    /// Every nsqd that nsqlookupd knows. `Unsupported` if no nsqlookupd was given.
    async fn nodes(&self) -> Result<Vec<Node>>;
}

/// The name of a topic or channel, which cannot break out of a command.
///
/// ```
/// use mesh_core::transport::nsq::Name;
///
/// assert!(Name::new("replies-7f3a#ephemeral")?.is_ephemeral());
/// assert!(Name::new("two words").is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name {
    len: u8,
    bytes: [u8; MAX_NAME_LEN],
}

impl Name {
    /// Checks `name`: 1 to 64 of `A-Z a-z 0-9 . _ -`, an ending of `#ephemeral` included.
    pub fn new(name: impl AsRef<[u8]>) -> Result<Self> {
        let name = name.as_ref();
        let stem = name.strip_suffix(EPHEMERAL.as_bytes()).unwrap_or(name);
        let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
        if stem.is_empty() || name.len() > MAX_NAME_LEN || !stem.iter().all(plain) {
            return Err(Error::invalid(format_args!(
                "{:?} cannot be an NSQ topic or channel: a name is 1 to 64 of A-Z a-z 0-9 . _ - \
                 and may end in {EPHEMERAL}",
                String::from_utf8_lossy(&name[..name.len().min(80)])
            )));
        }
        let mut bytes = [0; MAX_NAME_LEN];
        bytes[..name.len()].copy_from_slice(name);
        let len = name.len() as u8;
        Ok(Self { len, bytes })
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("checked on construction")
    }

    /// The name's ASCII bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    /// Whether nsqd keeps this in memory only, and deletes it when its last consumer leaves.
    pub fn is_ephemeral(&self) -> bool {
        self.as_bytes().ends_with(EPHEMERAL.as_bytes())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// Where an nsqd listens for TCP. Cheap to clone.
///
/// ```
/// let nsqd = mesh_core::transport::nsq::Address::new("::1", 4150);
/// assert_eq!(nsqd.to_string(), "[::1]:4150");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Address {
    /// A name or an IP address, without brackets.
    pub host: Arc<str>,
    /// The port.
    pub port: u16,
}

impl Address {
    /// The nsqd at `host` and `port`.
    pub fn new(host: &str, port: u16) -> Self {
        let host = host.into();
        Self { host, port }
    }
}

/// `host:port`.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

/// What to consume. Subscribing creates the topic and the channel.
///
/// ```
/// use mesh_core::transport::nsq::{Name, Subscription};
///
/// let mut subscription = Subscription::new(Name::new("jobs")?, Name::new("workers")?, 10);
/// subscription.max_attempts = 5;
/// assert!(!subscription.gives_up(5) && subscription.gives_up(6));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscription {
    /// The topic. While it has no channel, it keeps its messages for the first.
    pub topic: Name,
    /// Each channel gets a copy of every message, which goes to one of its consumers.
    pub channel: Name,
    /// How many messages the inbox yields before one must be finished, from all nsqds together.
    pub prefetch: u16,
    /// A message that has been delivered this often is not delivered again. Zero is no limit.
    pub max_attempts: u16,
}

impl Subscription {
    /// A subscription without a limit on attempts.
    pub fn new(topic: Name, channel: Name, prefetch: u16) -> Self {
        Self { topic, channel, prefetch, max_attempts: 0 }
    }

    /// Whether a message has used up its attempts at this delivery, which is then logged. Broker
    /// clients call this.
    pub fn gives_up(&self, attempts: u16) -> bool {
        let over = self.max_attempts != 0 && attempts > self.max_attempts;
        if over {
            tracing::warn!(
                topic = %self.topic,
                "dropping a message that was delivered {} times (max_attempts)",
                attempts - 1
            );
        }
        over
    }
}

/// A subscription on one nsqd at a time.
///
/// ```
/// use mesh_core::transport::nsq::{Name, Subscription};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let nsq = mesh_core::mem::nsq("mailbox-example", &Default::default());
/// let replies = Name::new("replies#ephemeral")?;
/// let mut mailbox = nsq.subscribe_one(Subscription::new(replies, replies, 10)).await?;
///
/// // A request names this nsqd as the place for its response.
/// let nsqd = mailbox.nsqd.borrow().clone().unwrap();
/// nsq.publish(&nsqd, &replies, "pong".into()).await?;
/// assert_eq!(mailbox.inbox.next().await.unwrap().body, "pong");
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Mailbox {
    /// The messages.
    pub inbox: Inbox<Message>,
    /// The nsqd that has the consumer, or `None` while none has. Every loss marks it as changed.
    pub nsqd: watch::Receiver<Option<Address>>,
}

impl Mailbox {
    /// Creates a mailbox. Broker clients call this.
    pub fn new(inbox: Inbox<Message>, nsqd: watch::Receiver<Option<Address>>) -> Self {
        Self { inbox, nsqd }
    }
}

/// An nsqd, as nsqlookupd describes it.
///
/// [`Nsq`] has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    /// The address that it broadcasts.
    pub address: Address,
    /// Its version.
    pub version: String,
    /// Its topics.
    pub topics: Vec<String>,
}

impl Node {
    /// Creates the description. Broker clients call this.
    pub fn new(address: Address, version: String, topics: Vec<String>) -> Self {
        Self { address, version, topics }
    }
}

/// A message from a channel. It is kept from timing out for as long as its receipt is held.
///
/// [`AckHandle`] has an example.
#[derive(Debug)]
#[non_exhaustive]
pub struct Message {
    /// The content.
    pub body: Bytes,
    /// How often it has been delivered, this time included.
    pub attempts: u16,
    /// The handle that finishes it.
    pub receipt: AckHandle,
}

impl Message {
    /// Creates the message `id`, whose outcome is reported once to `consumer`. Broker clients call
    /// this.
    pub fn new(body: Bytes, attempts: u16, id: u128, consumer: Arc<dyn Settle>) -> Self {
        let receipt = AckHandle { id, requeue_after: Some(Duration::ZERO), consumer };
        Self { body, attempts, receipt }
    }
}

/// The handle that finishes a message. Dropping it instead puts the message back in its channel.
///
/// ```
/// use std::time::Duration;
///
/// fn settle(message: mesh_core::transport::nsq::Message, succeeded: bool) {
///     if succeeded || message.attempts >= 3 {
///         message.receipt.finish();
///     } else {
///         message.receipt.requeue(Duration::from_secs(5));
///     }
/// }
/// ```
pub struct AckHandle {
    id: u128,
    requeue_after: Option<Duration>,
    consumer: Arc<dyn Settle>,
}

/// What a broker client puts behind an [`AckHandle`].
///
/// ```
/// use std::{sync::{Arc, mpsc}, time::Duration};
///
/// use mesh_core::transport::nsq::{Message, Settle};
///
/// struct Commands(mpsc::Sender<String>);
///
/// impl Settle for Commands {
///     fn settle(&self, id: u128, requeue_after: Option<Duration>) {
///         let _ = self.0.send(match requeue_after {
///             Some(delay) => format!("REQ {id} {}", delay.as_millis()),
///             None => format!("FIN {id}"),
///         });
///     }
/// }
///
/// let (sender, commands) = mpsc::channel();
/// Message::new("resize".into(), 1, 7, Arc::new(Commands(sender))).receipt.finish();
/// assert_eq!(commands.try_recv()?, "FIN 7");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Settle: Send + Sync {
    /// Finishes the message `id`, or has it delivered again after a delay.
    fn settle(&self, id: u128, requeue_after: Option<Duration>);
}

impl AckHandle {
    /// Tells nsqd to forget the message. If the link broke meanwhile, it is delivered again.
    pub fn finish(mut self) {
        self.requeue_after = None;
    }

    /// Has the message delivered again, to any consumer of the channel, after `delay`.
    pub fn requeue(mut self, delay: Duration) {
        self.requeue_after = Some(delay.min(Duration::from_secs(3600)));
    }
}

impl Drop for AckHandle {
    fn drop(&mut self) {
        self.consumer.settle(self.id, self.requeue_after);
    }
}

impl fmt::Debug for AckHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AckHandle")
    }
}

/// Refuses a body that nsqd would hang up on: an empty one, or one over `limit`.
pub fn check_body(body: &[u8], limit: usize) -> Result<()> {
    if body.is_empty() {
        return Err(Error::invalid("NSQ cannot carry an empty message"));
    }
    super::check_payload(body.len(), limit)
}

#[cfg(test)]
mod tests {
    use super::Name;

    #[test]
    fn a_name_cannot_become_a_command() {
        let (longest, stem) = ("x".repeat(64), "x".repeat(54));
        for good in ["a.B_c-9", &longest, &format!("{stem}#ephemeral")] {
            assert_eq!(Name::new(good).unwrap().as_str(), good);
        }
        let long = [format!("x{longest}"), format!("x{stem}#ephemeral")];
        let odd = ["", "a b", "a\r\nb", "*", ">", "#", "#ephemeral", "a#b", "é"];
        for bad in odd.into_iter().chain(long.iter().map(String::as_str)) {
            assert!(Name::new(bad).is_err(), "{bad:?}");
        }
    }
}
