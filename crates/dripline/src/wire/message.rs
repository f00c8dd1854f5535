//! A whole request, reply or alert.

use std::{fmt, str::FromStr, time::SystemTime};

use bytes::Bytes;
use mesh_core::{text, transport::amqp};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Chunk, LockoutKey, ReturnCode, SenderInfo, chunk::ENCODING};
use crate::{Error, Result};

/// A whole request, reply or alert.
///
/// ```
/// use dripline::wire::{Kind, Message, SenderInfo};
///
/// let sender = SenderInfo::local("oven");
/// let alert = Message::new(Kind::Alert, "sensor_value.oven", sender, r#"{"value_raw":21.5}"#);
/// assert_eq!(alert.parse::<serde_json::Value>()?["value_raw"], 21.5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Message {
    /// Which of the three it is, with the headers that only that kind has.
    pub kind: Kind,
    /// The routing key. A request's first word is the endpoint.
    pub routing_key: String,
    /// The command or attribute meant, or empty.
    pub specifier: String,
    /// The id that its chunks share. Services drop a message whose id they have seen before.
    pub id: String,
    /// The id that a reply repeats from its request.
    pub correlation_id: String,
    /// The routing key for the reply; empty if none is wanted.
    pub reply_to: String,
    /// When it was made, in RFC 3339 form. Nobody checks it; see [`time`](Self::time).
    pub timestamp: String,
    /// Who made it.
    pub sender: SenderInfo,
    /// JSON text. An empty body is sent and read as `null`.
    pub payload: Bytes,
}

/// The three kinds of [`Message`].
///
/// ```
/// use dripline::wire::{Kind, Message};
///
/// fn is_failure(message: &Message) -> bool {
///     matches!(message.kind, Kind::Reply { code, .. } if code.is_error())
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Asks an endpoint for something.
    Request {
        /// What it asks for.
        operation: Operation,
        /// The key that it offers; `None` if that is malformed.
        lockout_key: Option<LockoutKey>,
    },
    /// Answers a request.
    Reply {
        /// How the request ended.
        code: ReturnCode,
        /// Text for people. Never match on it.
        message: String,
    },
    /// Informs whoever listens, and gets no reply.
    Alert,
}

/// What a request asks of an endpoint.
///
/// ```
/// use dripline::wire::Operation;
///
/// assert_eq!("GET".parse::<Operation>()?, Operation::Get);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// Change a value.
    Set,
    /// Read a value.
    Get,
    /// Run a command.
    Cmd,
    /// A number that the protocol does not define. Services answer it with 306.
    Unknown(i64),
}

impl Message {
    /// A message made now, with new ids, and with no specifier or reply address.
    pub fn new(
        kind: Kind,
        routing_key: impl Into<String>,
        sender: SenderInfo,
        payload: impl Into<Bytes>,
    ) -> Self {
        Self::correlated(kind, routing_key.into(), sender, payload.into(), new_id())
    }

    /// Parses the payload.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(&self.payload)
            .map_err(|error| Error::malformed(format_args!("unexpected payload: {error}")))
    }

    /// The timestamp, if it is a time in UTC. For a sensor reading this is when it was taken.
    pub fn time(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339_weak(&self.timestamp).ok()
    }

    /// The AMQP messages that carry it, each with at most `max_payload_size` bytes of the body.
    pub fn encode(
        mut self,
        exchange: &str,
        max_payload_size: usize,
    ) -> impl ExactSizeIterator<Item = amqp::Message> + Send + '_ {
        let body = super::json::or_null(std::mem::take(&mut self.payload));
        let size = max_payload_size.max(body.len().div_ceil(u32::MAX as usize));
        let count = body.len().div_ceil(size);
        let heads = std::iter::repeat_n(self, count).enumerate();
        heads.map(move |(index, mut message)| {
            let start = index * size;
            message.payload = body.slice(start..start + size.min(body.len() - start));
            let (index, count) = (index as u32, count as u32);
            let chunk = Chunk { message, index, count };
            chunk.encode(exchange)
        })
    }

    /// The object that `dl-agent --json-print` writes. Fails if the payload is not JSON.
    pub fn to_json(&self) -> Result<Value> {
        let mut json = json!({
            "routing_key": self.routing_key,
            "specifier": self.specifier,
            "correlation_id": self.correlation_id,
            "message_id": self.id,
            "reply_to": self.reply_to,
            "message_type": self.kind.number(),
            "encoding": ENCODING,
            "timestamp": self.timestamp,
            "sender_info": self.sender.to_json(),
        });
        json["payload"] = self.parse()?;
        match &self.kind {
            Kind::Request { operation, lockout_key } => {
                json["message_operation"] = operation.number().into();
                json["lockout_key"] = lockout_key.map(|key| key.to_string()).into();
            }
            Kind::Reply { code, message } => {
                json["return_code"] = code.value().into();
                json["return_message"] = message.as_str().into();
            }
            Kind::Alert => {}
        }
        Ok(json)
    }

    pub(crate) fn correlated(
        kind: Kind,
        routing_key: String,
        sender: SenderInfo,
        payload: Bytes,
        correlation_id: String,
    ) -> Self {
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        Self {
            kind,
            routing_key,
            specifier: String::new(),
            id: new_id(),
            correlation_id,
            reply_to: String::new(),
            timestamp: humantime::format_rfc3339_micros(now).to_string(),
            sender,
            payload,
        }
    }

    /// Roughly the memory that it holds.
    pub(crate) fn memory_size(&self) -> usize {
        let return_message = match &self.kind {
            Kind::Reply { message, .. } => message.len(),
            _ => 0,
        };
        let texts = [
            &self.routing_key,
            &self.specifier,
            &self.id,
            &self.correlation_id,
            &self.reply_to,
            &self.timestamp,
        ];
        let texts: usize = texts.into_iter().map(String::len).sum();
        size_of::<Self>() + texts + return_message + self.sender.memory_size() + self.payload.len()
    }
}

impl Kind {
    /// `request`, `reply` or `alert`.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Request { .. } => "request",
            Self::Reply { .. } => "reply",
            Self::Alert => "alert",
        }
    }

    pub(super) fn number(&self) -> i64 {
        match self {
            Self::Reply { .. } => 2,
            Self::Request { .. } => 3,
            Self::Alert => 4,
        }
    }
}

impl Operation {
    const DEFINED: [Self; 3] = [Self::Set, Self::Get, Self::Cmd];

    /// `get`, `set`, `cmd` or `unknown`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Set => "set",
            Self::Get => "get",
            Self::Cmd => "cmd",
            Self::Unknown(_) => "unknown",
        }
    }

    pub(super) fn from_number(number: i64) -> Self {
        let defined = Self::DEFINED.into_iter().find(|op| op.number() == number);
        defined.unwrap_or(Self::Unknown(number))
    }

    pub(super) fn number(self) -> i64 {
        match self {
            Self::Set => 0,
            Self::Get => 1,
            Self::Cmd => 9,
            Self::Unknown(number) => number,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Reads `get`, `set` or `cmd`, in either case.
impl FromStr for Operation {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let mut defined = Self::DEFINED.into_iter();
        let found = defined.find(|op| op.as_str().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let hint = text::suggest(name, Self::DEFINED.map(Self::as_str));
            Error::invalid(format_args!(
                "a dripline operation is get, set or cmd, not {name:?}{hint}"
            ))
        })
    }
}

/// A random UUID, with room for a chunk's `/index/count`.
pub(crate) fn new_id() -> String {
    let mut id = String::with_capacity(48);
    let uuid = Uuid::new_v4().hyphenated();
    id.push_str(uuid.encode_lower(&mut Uuid::encode_buffer()));
    id
}
