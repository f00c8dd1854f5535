//! The protocol's errors, and the HTTP form of a failure.

use std::{fmt, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE};

use crate::{Error, ErrorCode, ErrorKind};

/// Why no instance of a service answered a request. Read it with [`Error::detail`].
///
/// An HTTP status is never one of these: a 404 or a 500 is a response like any other.
///
/// ```
/// use postman::{Error, ErrorCode, PostmanError};
///
/// fn is_down(error: &Error) -> bool {
///     let detail = error.detail::<PostmanError>();
///     detail.is_some_and(|detail| detail.code == ErrorCode::NoAvailableInstances)
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PostmanError {
    /// The cause.
    pub code: ErrorCode,
    /// The id of the service that was called.
    pub service: String,
    /// After `no_available_instances`, how long further calls to the service fail unsent.
    pub retry_after: Option<Duration>,
}

impl PostmanError {
    pub(crate) fn new(code: ErrorCode, service: &str) -> Self {
        let service = service.to_owned();
        Self { code, service, retry_after: None }
    }

    pub(crate) fn outage(service: &str, duration: Duration) -> Self {
        Self { retry_after: Some(duration), ..Self::new(ErrorCode::NoAvailableInstances, service) }
    }
}

impl fmt::Display for PostmanError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { code, service, .. } = self;
        let what = match code {
            ErrorCode::QueueNotFound => "has no request queue: no instance of it is running",
            ErrorCode::NoAvailableInstances => "has no healthy instance",
            ErrorCode::InvalidVersion => "has no instance that speaks this protocol version",
            ErrorCode::InvalidFormat => "could not decode the request",
            ErrorCode::Other(_) => "answered with an error",
        };
        let code = mesh_core::text::printable(code.as_str());
        write!(f, "the service {service:?} {what} ({code})")
    }
}

impl std::error::Error for PostmanError {}

impl From<PostmanError> for Error {
    fn from(error: PostmanError) -> Self {
        // The request may have been redelivered after another instance ran it and died. So only a
        // request that was never queued, or that does not decode, certainly did not run.
        match error.code {
            ErrorCode::QueueNotFound => Self::new(ErrorKind::NotFound, &error),
            ErrorCode::InvalidFormat => {
                Self::remote(ErrorKind::Invalid, &error).with_may_have_run(false)
            }
            ErrorCode::NoAvailableInstances => Self::remote(ErrorKind::Unavailable, &error),
            ErrorCode::InvalidVersion => Self::remote(ErrorKind::Unsupported, &error),
            ErrorCode::Other(_) => Self::remote(ErrorKind::Failed, &error),
        }
        .with_detail(error)
    }
}

/// The error with which a service hands a request back to the queue, for another instance.
///
/// Return it only if nothing of the request has been carried out. When no instance takes the
/// request, the caller gets `no_available_instances` and stops calling the service for its
/// [`retry_after`](crate::InstanceBuilder::retry_after).
pub fn unhealthy(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Unavailable, cause).with_detail(Unhealthy)
}

/// Distinguishes [`unhealthy`] from an `Unavailable` error that a handler only passes on.
#[derive(Debug)]
pub(crate) struct Unhealthy;

impl fmt::Display for Unhealthy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this instance is unhealthy")
    }
}

impl std::error::Error for Unhealthy {}

/// The response for a failure: the status of its kind, and a body in the sidecar's error shape.
pub(crate) fn to_response(error: &Error) -> Response<Bytes> {
    let code =
        error.detail::<PostmanError>().map_or(error.kind().as_str(), |detail| detail.code.as_str());
    let body = serde_json::json!({ "code": code, "error": error.to_string(), "metadata": null });
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = StatusCode::from_u16(error.kind().http_status())
        .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let json = HeaderValue::from_static("application/json; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, json);
    response
}
