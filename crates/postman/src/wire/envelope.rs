//! The AMQP properties and headers around a message.

use std::time::Duration;

use bytes::Bytes;
use mesh_core::transport::amqp::{Field, Message, field};

/// The only version of the protocol.
pub(crate) const PROTOCOL_VERSION: u32 = 1;

pub(crate) const VERSION: &str = "version";
pub(crate) const RETRY: &str = "retry";
pub(crate) const UNHEALTHY_COUNT: &str = "unhealthy_count";
pub(crate) const ERROR: &str = "error";

// The next three are this crate's own. Other implementations ignore them.
/// How many milliseconds the caller had left when the message was published.
pub(crate) const TIMEOUT_MS: &str = "timeout_ms";
/// The instances that have returned the request as unhealthy, separated by commas.
pub(crate) const UNHEALTHY_INSTANCES: &str = "unhealthy_instances";
/// How many times an instance that was already on that list has requeued the request, which does
/// not raise `unhealthy_count`.
pub(crate) const UNCOUNTED_REQUEUES: &str = "unhealthy_passes";

/// Why a request got no response: a value of the AMQP header `error`, or `queue_not_found`.
///
/// ```
/// assert_eq!(postman::ErrorCode::NoAvailableInstances.as_str(), "no_available_instances");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorCode {
    /// No instance that saw the request speaks its version of the protocol.
    InvalidVersion,
    /// The request did not decode.
    InvalidFormat,
    /// Every instance that saw the request was unhealthy.
    NoAvailableInstances,
    /// The service has no request queue. The caller finds this out; no instance sends it.
    QueueNotFound,
    /// A code that the specification does not list.
    Other(String),
}

impl ErrorCode {
    /// The code as it is written, such as `no_available_instances`.
    pub fn as_str(&self) -> &str {
        match self {
            Self::InvalidVersion => "invalid_version",
            Self::InvalidFormat => "invalid_format",
            Self::NoAvailableInstances => "no_available_instances",
            Self::QueueNotFound => "queue_not_found",
            Self::Other(code) => code,
        }
    }
}

/// A message for `queue` with the properties that the Go sidecar sets.
pub(crate) fn message(queue: String, body: Bytes) -> Message {
    let mut message = Message::new("", queue, body);
    message.content_type = Some("application/octet-stream".to_owned());
    message.delivery_mode = Some(2);
    message
}

/// The code of an error reply.
pub(crate) fn error(message: &Message) -> Option<ErrorCode> {
    let code = match field(&message.headers, ERROR)? {
        Field::Void => return None,
        Field::Text(code) | Field::Bytes(code) => &code[..code.len().min(100)],
        _ => b"unknown",
    };
    Some(match code {
        b"" => return None,
        b"invalid_version" => ErrorCode::InvalidVersion,
        b"invalid_format" => ErrorCode::InvalidFormat,
        b"no_available_instances" => ErrorCode::NoAvailableInstances,
        other => ErrorCode::Other(String::from_utf8_lossy(other).into_owned()),
    })
}

/// A numeric header. The specification names no type, so any integer or decimal text will do.
pub(crate) fn number(message: &Message, name: &str) -> Option<u32> {
    let value = field(&message.headers, name)?;
    let number = value.as_i64().or_else(|| value.as_str()?.trim().parse().ok())?;
    Some(number.clamp(0, i32::MAX.into()) as u32)
}

pub(crate) fn set(message: &mut Message, name: &str, value: Field) {
    message.headers.retain(|(key, _)| key != name);
    message.headers.push((name.to_owned(), value));
}

pub(crate) fn set_number(message: &mut Message, name: &str, number: u32) {
    let number = number.try_into().unwrap_or(i32::MAX);
    set(message, name, Field::I32(number));
}

/// Tells the service how long the caller waits, and the broker to drop the request after that.
pub(crate) fn set_timeout(message: &mut Message, remaining: Duration) {
    // Rounded up, so that the service never gives up before the caller does.
    let millis = (remaining.as_millis() + 1).min(i32::MAX as u128) as u32;
    set_number(message, TIMEOUT_MS, millis);
    message.expiration = Some(millis);
}
