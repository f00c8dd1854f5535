//! Error replies, and how they correspond to [`ErrorKind`]s.

use std::fmt;

use bytes::Bytes;
use serde_json::Value;

use crate::{Error, ErrorKind, ReturnCode, wire::json};

/// A reply with an error code.
///
/// A handler returns one to choose its return code, and a caller finds it in [`Error::detail`].
///
/// ```
/// use dripline::{DriplineError, Error, ReturnCode};
///
/// const QUENCH: ReturnCode = ReturnCode::new(1001);
///
/// let error = Error::from(DriplineError::new(QUENCH, "the magnet has quenched"));
/// assert_eq!(error.detail::<DriplineError>().unwrap().code, QUENCH);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriplineError {
    /// The return code.
    pub code: ReturnCode,
    /// The return message, for people.
    pub message: String,
}

impl DriplineError {
    /// An error reply with a `null` payload.
    pub fn new(code: ReturnCode, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string() }
    }

    /// An error reply with a payload, which a caller finds in [`Error::payload`].
    pub fn with_payload(self, payload: Value) -> Error {
        Error::from(self).with_payload(payload.to_string())
    }

    /// Converts this to the error of the caller that received it.
    pub(crate) fn into_remote(self, kind: ErrorKind, payload: Bytes) -> Error {
        let error = Error::remote(kind, &self).with_code(self.code.value());
        if payload == json::NULL {
            error.with_detail(self)
        } else {
            error.with_detail(self).with_payload(payload)
        }
    }

    /// The reply for a handler's error, which may come from another protocol.
    pub(crate) fn from_error(error: &Error) -> Self {
        let own = error.detail::<Self>().cloned();
        own.unwrap_or_else(|| Self::new(code_for(error.kind()), error))
    }
}

impl fmt::Display for DriplineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.message.as_str() {
            "" => write!(f, "return code {}", self.code),
            message => f.write_str(message),
        }
    }
}

impl std::error::Error for DriplineError {}

impl From<DriplineError> for Error {
    fn from(reply: DriplineError) -> Self {
        Self::new(kind_for(reply.code), &reply).with_code(reply.code.value()).with_detail(reply)
    }
}

/// Shorthand for an error that is answered with `code`.
pub(crate) fn error_reply(code: ReturnCode, message: impl fmt::Display) -> Error {
    DriplineError::new(code, message).into()
}

pub(crate) fn kind_for(code: ReturnCode) -> ErrorKind {
    match code.value() {
        301..=304 | 308 | 401 => ErrorKind::Invalid,
        307 => ErrorKind::Denied,
        102 | 306 | 310 => ErrorKind::NotFound,
        202 | 305 | 404 => ErrorKind::Timeout,
        100 | 101 | 201 | 403 => ErrorKind::Unavailable,
        _ => ErrorKind::Failed,
    }
}

fn code_for(kind: ErrorKind) -> ReturnCode {
    use ErrorKind::*;
    match kind {
        Invalid => ReturnCode::INVALID_VALUE,
        TooLarge => ReturnCode::INVALID_PAYLOAD,
        Denied => ReturnCode::ACCESS_DENIED,
        NotFound => ReturnCode::INVALID_SPECIFIER,
        Unsupported => ReturnCode::INVALID_COMMAND,
        Timeout => ReturnCode::SERVICE_TIMEOUT,
        Malformed => ReturnCode::SUB_SERVICE_ERROR,
        Unavailable | Overloaded | Closed | Disconnected | Unreachable | Login | Tls => {
            ReturnCode::RESOURCE_CONNECTION
        }
        _ => ReturnCode::UNHANDLED_ERROR,
    }
}
