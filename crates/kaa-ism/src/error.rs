//! The status of a response, as an error.

use std::fmt;

use mesh_core::{Error, ErrorKind};

/// A `statusCode` outside 200 to 299, with its `reasonPhrase`.
///
/// A handler returns one to choose its status. A caller finds one behind [`Error::detail`].
///
/// ```
/// use kaa_ism::{Error, ErrorKind, KaaError};
///
/// let error = Error::from(KaaError::new(412, "the eTag is stale"));
/// assert_eq!((error.kind(), error.code()), (ErrorKind::Invalid, Some(412)));
/// assert_eq!(error.detail::<KaaError>().unwrap().status_code, 412);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KaaError {
    /// An HTTP status.
    pub status_code: i32,
    /// The status in words.
    pub reason_phrase: Option<String>,
}

impl KaaError {
    /// A status with its reason.
    pub fn new(status_code: i32, reason_phrase: impl Into<String>) -> Self {
        Self { status_code, reason_phrase: Some(reason_phrase.into()) }
    }

    /// The status that answers a handler's error. It is never one of success.
    pub(crate) fn from_error(error: &Error) -> Self {
        match error.detail::<Self>() {
            Some(own) if !is_success(own.status_code) => own.clone(),
            _ => Self::new(error.kind().http_status().into(), error.to_string()),
        }
    }

    /// Turns a response's status into the caller's error, unless it is one of success.
    pub(crate) fn check((status_code, reason): (i32, Option<&str>)) -> Result<(), Error> {
        if is_success(status_code) {
            return Ok(());
        }
        let status = Self { status_code, reason_phrase: reason.map(Into::into) };
        Err(status.into_error(Error::remote))
    }

    fn into_error(self, make: fn(ErrorKind, String) -> Error) -> Error {
        let code = self.status_code.into();
        make(ErrorKind::from_http_status(code), self.to_string()).with_code(code).with_detail(self)
    }
}

impl fmt::Display for KaaError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason_phrase.as_deref() {
            None | Some("") => write!(f, "status {}", self.status_code),
            Some(reason) => f.write_str(reason),
        }
    }
}

impl std::error::Error for KaaError {}

impl From<KaaError> for Error {
    fn from(status: KaaError) -> Self {
        status.into_error(Error::new)
    }
}

fn is_success(status_code: i32) -> bool {
    (200..300).contains(&status_code)
}
