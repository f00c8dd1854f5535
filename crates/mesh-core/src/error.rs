//! The one error type of every protocol crate.

use std::{error::Error as StdError, fmt, sync::Arc};

use bytes::Bytes;

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a connection, a call or a handler failed.
///
/// Three questions are answered separately: what went wrong ([`kind`](Self::kind)), who says so
/// ([`is_remote`](Self::is_remote)), and whether a retry could run the request twice
/// ([`may_have_run`](Self::may_have_run)). The protocol's own form of a remote error, such as a
/// Moleculer error class, is behind [`detail`](Self::detail). Message wording may change.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: String,
    remote: bool,
    may_have_run: bool,
    code: Option<i64>,
    payload: Option<Bytes>,
    detail: Option<Arc<dyn StdError + Send + Sync>>,
}

/// What went wrong, in terms that every protocol can express.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, URL, option or payload is not acceptable.
    Invalid,
    /// The protocol, the broker or this build cannot do that.
    Unsupported,
    /// A message is over a size limit.
    TooLarge,
    /// No broker accepted the first connection.
    Unreachable,
    /// The broker refused the credentials.
    Login,
    /// TLS could not be set up.
    Tls,
    /// The connection to the broker is down and being redialled.
    Disconnected,
    /// No such target is known.
    NotFound,
    /// The target is known, but no instance of it can serve now.
    Unavailable,
    /// The caller is not allowed to do that.
    Denied,
    /// A queue or table is full.
    Overloaded,
    /// The deadline passed.
    Timeout,
    /// Bytes from the network do not decode.
    Malformed,
    /// The handler failed.
    Failed,
    /// This end has shut down.
    Closed,
}

impl Error {
    /// An error that arose here.
    ///
    /// `Timeout`, `Malformed` and `Failed` start out as "may have run" and the other kinds as
    /// "did not run"; [`with_may_have_run`](Self::with_may_have_run) overrides that.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        use ErrorKind::{Failed, Malformed, Timeout};
        Self(Box::new(Inner {
            kind,
            message: message.to_string(),
            remote: false,
            may_have_run: matches!(kind, Timeout | Malformed | Failed),
            code: None,
            payload: None,
            detail: None,
        }))
    }

    /// An error that the other side answered with. It starts out as "may have run".
    pub fn remote(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let mut error = Self::new(kind, message).with_may_have_run(true);
        error.0.remote = true;
        error
    }

    /// A handler's own failure: `.map_err(Error::failed)?`.
    pub fn failed(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// A refusal of a name, option or payload.
    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// A refusal of bytes from the network.
    pub fn malformed(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    /// States whether the request may have reached a handler.
    #[must_use]
    pub fn with_may_have_run(mut self, may_have_run: bool) -> Self {
        self.0.may_have_run = may_have_run;
        self
    }

    /// Attaches the protocol's number for this error.
    #[must_use]
    pub fn with_code(mut self, code: i64) -> Self {
        self.0.code = Some(code);
        self
    }

    /// Attaches the body that came with an error reply, or should go with one.
    #[must_use]
    pub fn with_payload(mut self, payload: impl Into<Bytes>) -> Self {
        self.0.payload = Some(payload.into());
        self
    }

    /// Attaches the protocol's own form of this error, for [`detail`](Self::detail).
    #[must_use]
    pub fn with_detail(mut self, detail: impl StdError + Send + Sync + 'static) -> Self {
        self.0.detail = Some(Arc::new(detail));
        self
    }

    /// Puts `context: ` before the message.
    #[must_use]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the other side answered with this error.
    pub fn is_remote(&self) -> bool {
        self.0.remote
    }

    /// False only when the request certainly reached no handler, so that sending it again is safe.
    pub fn may_have_run(&self) -> bool {
        self.0.may_have_run
    }

    /// The protocol's number for this error: an HTTP status, a return code, a Moleculer code.
    pub fn code(&self) -> Option<i64> {
        self.0.code
    }

    /// The body that came with an error reply.
    pub fn payload(&self) -> Option<&Bytes> {
        self.0.payload.as_ref()
    }

    /// The protocol's own form of this error, if it is a `T`.
    pub fn detail<T: StdError + 'static>(&self) -> Option<&T> {
        self.0.detail.as_deref()?.downcast_ref()
    }
}

impl ErrorKind {
    /// A stable lower-case name, as used in JSON output and metric labels.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::Unsupported => "unsupported",
            Self::TooLarge => "too_large",
            Self::Unreachable => "unreachable",
            Self::Login => "login",
            Self::Tls => "tls",
            Self::Disconnected => "disconnected",
            Self::NotFound => "not_found",
            Self::Unavailable => "unavailable",
            Self::Denied => "denied",
            Self::Overloaded => "overloaded",
            Self::Timeout => "timeout",
            Self::Malformed => "malformed",
            Self::Failed => "failed",
            Self::Closed => "closed",
        }
    }

    /// The HTTP status that a service answers with when its handler fails this way.
    pub fn http_status(self) -> u16 {
        match self {
            Self::Invalid => 400,
            Self::Denied => 403,
            Self::NotFound => 404,
            Self::TooLarge => 413,
            Self::Overloaded => 429,
            Self::Failed => 500,
            Self::Unsupported => 501,
            Self::Unreachable | Self::Login | Self::Tls | Self::Disconnected | Self::Malformed => {
                502
            }
            Self::Unavailable | Self::Closed => 503,
            Self::Timeout => 504,
        }
    }

    /// The kind of an error reply that carries this HTTP status.
    pub fn from_http_status(status: i64) -> Self {
        match status {
            401 | 403 | 423 => Self::Denied,
            404 | 410 => Self::NotFound,
            405 | 501 => Self::Unsupported,
            408 | 504 => Self::Timeout,
            413 => Self::TooLarge,
            429 => Self::Overloaded,
            400..=499 => Self::Invalid,
            502 | 503 => Self::Unavailable,
            _ => Self::Failed,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.0.message)
            .field("code", &self.0.code)
            .field("remote", &self.0.remote)
            .field("may_have_run", &self.0.may_have_run)
            .finish_non_exhaustive()
    }
}

// The message already names the cause, so there is no `source` for a reporter to print again.
impl StdError for Error {}

impl From<std::io::Error> for Error {
    /// Unwraps an `Error` that travelled inside an I/O error; anything else is a handler failure.
    fn from(error: std::io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| Self::failed(&error).with_detail(error))
    }
}

impl From<std::convert::Infallible> for Error {
    fn from(never: std::convert::Infallible) -> Self {
        match never {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_survives_a_trip_through_io() {
        let io = std::io::Error::other(Error::remote(ErrorKind::Denied, "no").with_code(307));
        let back = Error::from(io);
        assert_eq!((back.kind(), back.code()), (ErrorKind::Denied, Some(307)));
        assert!(back.is_remote());
    }

    #[test]
    fn kinds_that_a_handler_chooses_survive_http() {
        use ErrorKind::*;
        let kinds = [Invalid, Denied, NotFound, TooLarge, Overloaded, Failed, Unsupported, Timeout];
        for kind in kinds {
            assert_eq!(ErrorKind::from_http_status(kind.http_status().into()), kind);
        }
    }
}
