//! The one error type of every protocol crate.

use std::{error::Error as StdError, fmt, sync::Arc};

use bytes::Bytes;

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a connection, a call or a handler failed.
///
/// An error answers three questions: what went wrong ([`kind`](Self::kind)), whether the other side
/// reported it ([`is_remote`](Self::is_remote)), and whether a retry could run the request twice
/// ([`may_have_run`](Self::may_have_run)). The protocol's own form of a remote error, such as a
/// Moleculer error class, is behind [`detail`](Self::detail). Message wording may change.
///
/// In a handler, `?` converts I/O, JSON, join, boxed and `anyhow` errors, and [`other`](Self::other)
/// converts the rest. The caller is told the error's own message. Its chain of sources is only
/// logged.
///
/// ```
/// use mesh_core::{Error, ErrorKind, Result};
///
/// fn port(settings: &str) -> Result<u16> {
///     let text: String = serde_json::from_str(settings)?;
///     text.parse().map_err(Error::other)
/// }
///
/// let error = port(r#""high""#).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Failed);
/// assert!(std::error::Error::source(&error).unwrap().is::<std::num::ParseIntError>());
/// ```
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
    source: Option<Arc<dyn StdError + Send + Sync>>,
    counted: bool,
}

/// What went wrong, in terms that every protocol can express.
///
/// ```
/// use mesh_core::{Error, ErrorKind};
///
/// fn is_worth_retrying(error: &Error) -> bool {
///     matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Overloaded) && !error.may_have_run()
/// }
/// ```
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
    /// Creates a local error.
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
            source: None,
            counted: false,
        }))
    }

    /// Creates an error that the other side answered with. It starts out as "may have run".
    pub fn remote(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let mut error = Self::new(kind, message).with_may_have_run(true);
        error.0.remote = true;
        error
    }

    /// Wraps any other error as a handler's failure: `.map_err(Error::other)?`. The wrapped error
    /// becomes the [source](StdError::source), unless it is an `Error` itself.
    pub fn other(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        match error.into().downcast::<Self>() {
            Ok(own) => *own,
            Err(other) => Self::failed(&other).with_source(other),
        }
    }

    /// Creates an error of the kind [`Failed`](ErrorKind::Failed): a handler's own failure.
    pub fn failed(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// Creates an error of the kind [`Invalid`](ErrorKind::Invalid), for a bad name, option or
    /// payload.
    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// Creates an error of the kind [`Malformed`](ErrorKind::Malformed), for bytes that do not
    /// decode.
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

    /// Attaches the error that caused this one. It is logged, but not sent to a caller.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        self.0.source = Some(source.into().into());
        self
    }

    /// Internal: marks an error that a [`Monitor`](crate::kit::Monitor) has counted, so that it is
    /// not counted again as a handler's failure.
    #[doc(hidden)]
    #[must_use]
    pub fn mark_counted(mut self) -> Self {
        self.0.counted = true;
        self
    }

    pub(crate) fn take_counted(&mut self) -> bool {
        std::mem::take(&mut self.0.counted)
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

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl From<std::io::Error> for Error {
    /// Unwraps an `Error` that travelled inside an I/O error; anything else is a handler failure.
    fn from(error: std::io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| {
            let mut error = Self::other(error);
            error.0.detail = error.0.source.clone();
            error
        })
    }
}

impl From<Box<dyn StdError + Send + Sync>> for Error {
    fn from(error: Box<dyn StdError + Send + Sync>) -> Self {
        Self::other(error)
    }
}

impl From<Box<dyn StdError>> for Error {
    /// Such an error cannot cross threads, so only the messages of its chain are kept.
    fn from(error: Box<dyn StdError>) -> Self {
        fn copy(error: &dyn StdError) -> Error {
            let own = Error::failed(error);
            match error.source() {
                Some(source) => own.with_source(copy(source)),
                None => own,
            }
        }
        match error.downcast::<Self>() {
            Ok(own) => *own,
            Err(other) => Self::failed(&other).with_source(copy(&*other)),
        }
    }
}

impl From<anyhow::Error> for Error {
    /// An `Error` inside it keeps its kind, code and detail.
    fn from(error: anyhow::Error) -> Self {
        match error.downcast_ref::<Self>() {
            Some(own) if own.0.message == error.to_string() => own.clone(),
            Some(own) => own.clone().context(&error).with_source(error),
            None => Self::other(error),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::other(error)
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        error.try_into_panic().map_or_else(Self::other, |panic| crate::kit::panicked(&*panic))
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
    fn foreign_errors_keep_their_chain_and_own_ones_their_kind() {
        let chain = |error: &Error| -> Vec<_> {
            std::iter::successors(error.source(), |e| (*e).source())
                .map(|e| e.to_string())
                .collect()
        };
        let nested = || anyhow::anyhow!("disk full").context("cannot save");
        let (shared, local): (Box<dyn StdError + Send + Sync>, Box<dyn StdError>) =
            (nested().into(), nested().into());
        for error in [Error::from(nested()), shared.into(), local.into()] {
            assert_eq!(
                (error.kind(), error.to_string()),
                (ErrorKind::Failed, "cannot save".into())
            );
            assert_eq!(chain(&error), ["cannot save", "disk full"]);
        }
        let own = anyhow::Error::new(Error::invalid("no such item")).context("ordering");
        let error = Error::from(own);
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert_eq!(error.to_string(), "ordering: no such item");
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
