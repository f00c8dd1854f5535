//! Brokers with subjects, optional groups and an optional reply address: NATS, Redis and MQTT.

use std::fmt;

use async_trait::async_trait;
use bytes::Bytes;
use bytestring::ByteString;

use super::{Connection, Inbox};
use crate::{Error, ErrorKind, Result};

/// NATS closes a connection whose command line, with two subjects in it, is over 4,096 bytes.
const MAX_SUBJECT_BYTES: usize = 1024;

/// A connection to a broker that delivers at most once, by subject.
///
/// ```
/// use mesh_core::transport::pubsub::Subject;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::pubsub("pubsub-example", &Default::default());
/// let mut requests = broker.subscribe("math.*", Some("workers")).await?;
/// let reply = Subject::new("replies.7")?;
/// broker.publish(&Subject::new("math.add")?, Some(&reply), "[5,3]".into()).await?;
/// assert_eq!(requests.next().await.unwrap().reply, Some(reply));
/// # Ok(())
/// # }
/// ```
#[async_trait]
pub trait PubSub: Connection {
    /// Returns whether the broker has groups and reply addresses. NATS has them, and Redis and MQTT
    /// do not.
    fn has_groups(&self) -> bool;

    /// Queues a message for the broker, waiting while the outgoing buffer is full. On an error,
    /// nothing was delivered.
    ///
    /// Periodically, and for a subject that is new or was refused, it also waits for the broker's
    /// confirmation, so that a missing permission fails as `Denied`.
    async fn publish(&self, to: &Subject, reply: Option<&Subject>, payload: Bytes) -> Result<()>;

    /// Internal: queues a message if that needs no waiting, which spares the future that
    /// [`publish`](Self::publish) allocates. If this returns false, call that for the outcome.
    #[doc(hidden)]
    fn try_publish(&self, _to: &Subject, _reply: Option<&Subject>, _payload: &[u8]) -> bool {
        false
    }

    /// Like [`publish`](Self::publish), with headers. Only a real NATS server has them.
    async fn publish_with_headers(
        &self,
        _to: &Subject,
        _reply: Option<&Subject>,
        _headers: &[(&str, &str)],
        _payload: Bytes,
    ) -> Result<()> {
        Err(Error::new(ErrorKind::Unsupported, "this broker has no headers"))
    }

    /// Subscribes, and returns once the broker has the subscription.
    ///
    /// In `pattern`, the dot-separated token `*` matches any one token and a final `>` one or
    /// more. The members of a `group` share the messages.
    async fn subscribe(&self, pattern: &str, group: Option<&str>) -> Result<Inbox<Message>>;

    /// Returns once the broker has handled everything that was sent before.
    async fn flush(&self) -> Result<()>;
}

/// A message from a [`PubSub`].
///
/// ```
/// use mesh_core::transport::pubsub::{Message, Subject};
///
/// let mut message = Message::new(Subject::new("orders")?, None, "{}".into());
/// message.headers = Some("NATS/1.0\r\nTenant: acme\r\n\r\n".into());
/// assert_eq!(message.header_pairs().collect::<Vec<_>>(), [("Tenant", "acme")]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// Where it was published.
    pub subject: Subject,
    /// Where the sender wants an answer.
    pub reply: Option<Subject>,
    /// The content.
    pub payload: Bytes,
    /// True for the broker's own empty notice (NATS status 503) that a message which named this
    /// subject as its reply address had no subscriber.
    pub no_responders: bool,
    /// The NATS header block, from `NATS/1.0` on, if the message has one.
    pub headers: Option<Bytes>,
}

impl Message {
    /// Creates an ordinary message without headers.
    #[inline]
    pub fn new(subject: Subject, reply: Option<Subject>, payload: Bytes) -> Self {
        Self { subject, reply, payload, no_responders: false, headers: None }
    }

    /// Returns the status of a notice from a NATS server, such as 503.
    pub fn status(&self) -> Option<u16> {
        self.header_lines().next()?.split_whitespace().nth(1)?.parse().ok()
    }

    /// Returns the names and values of the headers, without those that are not UTF-8.
    pub fn header_pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.header_lines().skip(1).filter_map(|line| line.split_once(':'));
        pairs.map(|(name, value)| (name.trim(), value.trim()))
    }

    fn header_lines(&self) -> impl Iterator<Item = &str> {
        let lines = self.headers.iter().flat_map(|block| block.split(|&byte| byte == b'\n'));
        lines.map(|line| str::from_utf8(line).unwrap_or_default())
    }
}

/// A subject that cannot be mistaken for a pattern or break out of a command. It is cheap to clone.
///
/// ```
/// use mesh_core::transport::pubsub::Subject;
///
/// assert!(Subject::new("MOL.REQ.node-1").is_ok());
/// assert!(Subject::new("MOL.REQ.*").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Subject(ByteString);

impl Subject {
    /// Checks `subject`: 1 to 1,024 bytes, with no space, control character, empty token or
    /// wildcard token.
    pub fn new(subject: impl Into<String>) -> Result<Self> {
        Self::checked(subject.into().into())
    }

    /// Checks a subject that arrived as bytes, without copying it.
    pub fn from_bytes(subject: Bytes) -> Result<Self> {
        let text = ByteString::try_from(subject);
        Self::checked(text.map_err(|_| Error::invalid("a subject is not UTF-8"))?)
    }

    /// Returns the subject as text.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the subject's UTF-8 bytes.
    #[inline]
    pub fn as_bytes(&self) -> &Bytes {
        self.0.as_bytes()
    }

    fn checked(subject: ByteString) -> Result<Self> {
        if check_pattern(&subject)? {
            return Err(refuse(&subject, "`*` and `>` are wildcards"));
        }
        Ok(Self(subject))
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// Checks a subscription pattern or group name, and tells whether it has a wildcard.
pub fn check_pattern(pattern: &str) -> Result<bool> {
    if pattern.len() > MAX_SUBJECT_BYTES {
        return Err(Error::invalid(format_args!(
            "a subject of {} bytes is over the limit of {MAX_SUBJECT_BYTES}",
            pattern.len()
        )));
    }
    if is_plain(pattern.as_bytes()) {
        return Ok(false);
    }
    if pattern.bytes().any(|byte| byte <= b' ' || byte == 0x7F) {
        return Err(refuse(pattern, "it holds a space or a control character"));
    }
    let (mut wild, mut ended) = (false, false);
    for token in pattern.as_bytes().split(|&byte| byte == b'.') {
        match token {
            _ if ended => return Err(refuse(pattern, "`>` can only be its last token")),
            [] => return Err(refuse(pattern, "it has an empty token")),
            b"*" => wild = true,
            b">" => (wild, ended) = (true, true),
            _ => {}
        }
    }
    Ok(wild)
}

/// Quickly accepts the usual subject. The loop has no branch, so that it is vectorized.
fn is_plain(subject: &[u8]) -> bool {
    let is_odd = |byte: u8| (byte <= b'*') | (byte == b'>') | (byte == 0x7F);
    let [first, rest @ ..] = subject else {
        return false;
    };
    let is_bad = |(a, b): (&u8, &u8)| is_odd(*b) | ((*a == b'.') & (*b == b'.'));
    let any_bad = subject.iter().zip(rest).fold(false, |any, pair| any | is_bad(pair));
    !(any_bad || is_odd(*first) || *first == b'.' || subject.ends_with(b"."))
}

/// Returns whether a subscription to `pattern` receives `subject`.
pub fn matches(pattern: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in pattern.split('.') {
        match tokens.next() {
            Some(_) if wanted == ">" => return true,
            Some(token) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

fn refuse(subject: &str, why: &str) -> Error {
    Error::invalid(format_args!("{subject:?} cannot be a subject: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_become_a_pattern_or_a_command() {
        for bad in
            ["", "a b", "a\r\nb", "a.*", ">", "a..b", "a.", ".a", " a", "a\x7F", &"x".repeat(1025)]
        {
            assert!(Subject::new(bad).is_err(), "{bad:?}");
        }
        assert_eq!(Subject::new("MOL.REQB.$node.l*st").unwrap().as_str(), "MOL.REQB.$node.l*st");
    }

    #[test]
    fn wildcards_match_whole_tokens() {
        assert!(matches("a.*.c", "a.b.c") && matches("a.>", "a.b.c") && matches("a", "a"));
        assert!(!matches("a.>", "a") && !matches("a.*", "a.b.c") && !matches("a*", "ab"));
    }
}
