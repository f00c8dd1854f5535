//! Moleculer's error classes, and how they map to [`Error`].

use std::fmt;

use mesh_core::{Error, ErrorKind};
use serde_json::{Map, Value, json};

const NOT_FOUND: &str = "ServiceNotFoundError";
const NOT_AVAILABLE: &str = "ServiceNotAvailableError";
const TIMEOUT: &str = "RequestTimeoutError";
const SKIPPED: &str = "RequestSkippedError";
const REJECTED: &str = "RequestRejectedError";
const QUEUE_FULL: &str = "QueueIsFullError";
const MAX_LEVEL: &str = "MaxCallLevelError";

/// Node.js rebuilds these errors from their `data`. If that is missing, its call never ends.
const REBUILT_FROM_DATA: [&str; 7] =
    [NOT_FOUND, NOT_AVAILABLE, TIMEOUT, SKIPPED, REJECTED, QUEUE_FULL, MAX_LEVEL];

/// An error as Moleculer nodes exchange it.
///
/// A handler returns one with `?` or `.into()`, and a caller finds it with [`Error::detail`].
///
/// ```
/// use moleculer_v4::{Error, ErrorKind, MoleculerError};
///
/// let error: Error = MoleculerError::client("no such user")
///     .with_code(404)
///     .with_type("USER_NOT_FOUND")
///     .into();
/// assert_eq!(error.kind(), ErrorKind::NotFound);
/// let detail = error.detail::<MoleculerError>().unwrap();
/// assert_eq!(detail.error_type(), Some("USER_NOT_FOUND"));
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct MoleculerError(Box<Fields>);

#[derive(Clone, Debug, Default, PartialEq)]
struct Fields {
    name: String,
    message: String,
    /// Usually a number. A Node.js system error has a string, and a plain exception has null.
    code: Value,
    error_type: Option<String>,
    retryable: bool,
    data: Value,
    node_id: Option<String>,
    stack: Option<String>,
}

impl MoleculerError {
    /// A `MoleculerError`: code 500, not retryable.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(Box::new(Fields {
            name: "MoleculerError".into(),
            message: message.to_string(),
            code: 500.into(),
            ..Fields::default()
        }))
    }

    /// A `MoleculerClientError`: code 400, not retryable.
    pub fn client(message: impl fmt::Display) -> Self {
        let error = Self::new(message).with_name("MoleculerClientError");
        error.with_code(400)
    }

    /// A `MoleculerServerError`: code 500, retryable.
    pub fn server(message: impl fmt::Display) -> Self {
        Self::retryable(message).with_name("MoleculerServerError")
    }

    /// A `MoleculerRetryableError`: code 500, retryable.
    pub fn retryable(message: impl fmt::Display) -> Self {
        let error = Self::new(message).with_name("MoleculerRetryableError");
        error.with_retryable(true)
    }

    /// A `ValidationError`: code 422, type `VALIDATION_ERROR`, not retryable.
    pub fn validation(message: impl fmt::Display) -> Self {
        let error = Self::new(message).with_name("ValidationError");
        error.with_code(422).with_type("VALIDATION_ERROR")
    }

    /// Sets the name of the class.
    #[must_use]
    pub fn with_name(mut self, name: impl Into<String>) -> Self {
        self.0.name = name.into();
        self
    }

    /// Sets `code`, which by custom is an HTTP status.
    #[must_use]
    pub fn with_code(mut self, code: i64) -> Self {
        self.0.code = code.into();
        self
    }

    /// Sets `type`.
    #[must_use]
    pub fn with_type(mut self, error_type: impl Into<String>) -> Self {
        self.0.error_type = Some(error_type.into());
        self
    }

    /// Sets `data`.
    #[must_use]
    pub fn with_data(mut self, data: impl Into<Value>) -> Self {
        self.0.data = data.into();
        self
    }

    /// Sets whether a caller's retry policy tries again.
    #[must_use]
    pub fn with_retryable(mut self, retryable: bool) -> Self {
        self.0.retryable = retryable;
        self
    }

    /// The name of the class.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The message.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The `code`, if it is a whole number.
    pub fn code(&self) -> Option<i64> {
        let whole = |code: &f64| code.fract() == 0.0;
        self.0.code.as_f64().filter(whole).map(|code| code as i64)
    }

    /// The `code`, if it is text, such as the `ENOENT` of a system error in Node.js.
    pub fn code_text(&self) -> Option<&str> {
        self.0.code.as_str()
    }

    /// The `type`, such as `VALIDATION_ERROR`.
    pub fn error_type(&self) -> Option<&str> {
        self.0.error_type.as_deref()
    }

    /// The `data`, or null if there is none.
    pub fn data(&self) -> &Value {
        &self.0.data
    }

    /// Whether a caller's retry policy tries again.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// The node on which the error first arose.
    pub fn node_id(&self) -> Option<&str> {
        self.0.node_id.as_deref()
    }

    /// The stack trace, if the other node sent one.
    pub fn stack(&self) -> Option<&str> {
        self.0.stack.as_deref()
    }
}

/// The errors that a node itself raises when it refuses or gives up a call.
#[derive(Clone, Copy, Debug)]
pub(crate) enum BuiltinError {
    NotFound,
    NotAvailable,
    Timeout,
    Skipped,
    Rejected,
    QueueFull,
}

impl BuiltinError {
    /// The error for `action`, on `node` if one was chosen.
    pub(crate) fn error(self, action: &str, node: Option<&str>) -> MoleculerError {
        let (name, code, error_type, what) = match self {
            Self::NotFound => (NOT_FOUND, 404, "SERVICE_NOT_FOUND", "is not found"),
            Self::NotAvailable => (NOT_AVAILABLE, 404, "SERVICE_NOT_AVAILABLE", "is not available"),
            Self::Timeout => (TIMEOUT, 504, "REQUEST_TIMEOUT", "timed out"),
            Self::Skipped => (SKIPPED, 514, "REQUEST_SKIPPED", "had no time left to run"),
            Self::Rejected => (REJECTED, 503, "REQUEST_REJECTED", "lost its instance"),
            Self::QueueFull => (QUEUE_FULL, 429, "QUEUE_FULL", "has a full queue"),
        };
        let (place, data) = match node {
            Some(node) => (format!(" on node {node:?}"), json!({"action": action, "nodeID": node})),
            None => (String::new(), json!({"action": action})),
        };
        MoleculerError::new(format_args!("action {action:?} {what}{place}"))
            .with_name(name)
            .with_code(code)
            .with_type(error_type)
            .with_retryable(!matches!(self, Self::Skipped))
            .with_data(data)
    }
}

impl MoleculerError {
    pub(crate) fn max_call_level(node: &str, level: u32) -> Self {
        Self::new(format_args!(
            "calls are nested {level} deep on node {node:?}, which is the limit"
        ))
        .with_name(MAX_LEVEL)
        .with_type("MAX_CALL_LEVEL")
        .with_data(json!({"nodeID": node, "level": level}))
    }

    /// Appends an explanation to the message.
    pub(crate) fn append_message(mut self, more: impl fmt::Display) -> Self {
        self.0.message = format!("{}{more}", self.0.message);
        self
    }

    /// Converts `error`, which arose on `node`, to the form in which it is sent.
    pub(crate) fn from_error(error: &Error, node: &str) -> Self {
        let mut sent = error.detail::<Self>().cloned().unwrap_or_else(|| Self::from_kind(error));
        sent.0.message = error.to_string();
        sent.0.node_id.get_or_insert_with(|| node.to_owned());
        sent
    }

    fn from_kind(error: &Error) -> Self {
        let kind = error.kind();
        let status = kind.http_status();
        let sent = match status {
            400 => Self::validation(error),
            429 | 502..=504 if kind != ErrorKind::Malformed => Self::retryable(error),
            401..=499 => Self::client(error),
            _ => Self::new(error),
        };
        let sent = match status {
            400 | 500 => sent,
            _ => sent.with_code(status.into()).with_type(kind.as_str().to_uppercase()),
        };
        let data = error.payload().filter(|bytes| !bytes.is_empty());
        sent.with_data(data.map_or(Value::Null, |bytes| {
            serde_json::from_slice(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into())
        }))
    }

    pub(crate) fn from_payload(sent: &crate::Payload) -> Self {
        Self::from_json(sent.parse().unwrap_or_default())
    }

    /// Reads whatever a node sent as an error.
    pub(crate) fn from_json(sent: Value) -> Self {
        let mut fields = match sent {
            Value::Object(fields) => fields,
            Value::String(message) => return Self::new(message),
            _ => return Self::new("the other node reported a failure without an error"),
        };
        let mut take = |name| fields.remove(name).unwrap_or_default();
        let text = |value| match value {
            Value::String(text) => Some(text),
            _ => None,
        };
        Self(Box::new(Fields {
            name: text(take("name")).unwrap_or_else(|| "Error".into()),
            message: text(take("message")).unwrap_or_default(),
            code: take("code"),
            error_type: text(take("type")),
            retryable: take("retryable") == true,
            data: take("data"),
            node_id: text(take("nodeID")),
            stack: text(take("stack")),
        }))
    }

    pub(crate) fn into_json(self) -> Value {
        let error = *self.0;
        let stack = error.stack.unwrap_or_else(|| format!("{}: {}", error.name, error.message));
        let data = match error.data {
            Value::Null if REBUILT_FROM_DATA.contains(&error.name.as_str()) => json!({}),
            data => data,
        };
        let fields = [
            ("name", error.name.into()),
            ("message", error.message.into()),
            ("nodeID", error.node_id.into()),
            ("code", error.code),
            ("type", error.error_type.into()),
            ("retryable", error.retryable.into()),
            ("stack", stack.into()),
            ("data", data),
        ];
        let present = fields.into_iter().filter(|(_, value)| !value.is_null());
        Map::from_iter(present.map(|(name, value)| (name.to_owned(), value))).into()
    }

    /// Whether this is `node`'s own refusal to start `action`, and not a handler's failure.
    pub(crate) fn is_refusal(&self, action: &str, node: &str) -> bool {
        [NOT_FOUND, NOT_AVAILABLE, QUEUE_FULL].contains(&self.name())
            && self.node_id() == Some(node)
            && self.0.data["nodeID"] == node
            && self.0.data["action"] == action
    }

    /// Converts this to the error of the call that it answered.
    pub(crate) fn into_remote(self) -> Error {
        let error = Error::remote(self.kind(), &self);
        self.attach_to(error)
    }

    fn kind(&self) -> ErrorKind {
        match self.name() {
            NOT_AVAILABLE => ErrorKind::Unavailable,
            SKIPPED => ErrorKind::Timeout,
            _ if self.code_text() == Some("MAX_PAYLOAD_EXCEEDED") => ErrorKind::TooLarge,
            _ => ErrorKind::from_http_status(self.code().unwrap_or(500)),
        }
    }

    fn attach_to(self, mut error: Error) -> Error {
        if let Some(code) = self.code() {
            error = error.with_code(code);
        }
        if !self.0.data.is_null() {
            error = error.with_payload(self.0.data.to_string());
        }
        error.with_detail(self)
    }
}

impl From<MoleculerError> for Error {
    fn from(detail: MoleculerError) -> Self {
        let error = Self::new(detail.kind(), &detail);
        detail.attach_to(error)
    }
}

impl fmt::Display for MoleculerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.message() {
            "" => f.write_str(self.name()),
            message => f.write_str(message),
        }
    }
}

impl std::error::Error for MoleculerError {}

#[cfg(test)]
mod tests {
    use super::*;

    fn across(error: &Error) -> Error {
        MoleculerError::from_json(MoleculerError::from_error(error, "a").into_json()).into_remote()
    }

    #[test]
    fn the_kind_message_and_payload_of_a_foreign_error_survive() {
        use ErrorKind::*;
        for kind in [Invalid, Denied, NotFound, Timeout, Unavailable, Failed] {
            let back = across(&Error::new(kind, "why").with_code(7).with_payload("[1]"));
            assert_eq!((back.kind(), back.to_string()), (kind, "why".into()));
            assert_eq!(back.payload().unwrap(), "[1]");
        }
    }

    #[test]
    fn a_class_that_node_rebuilds_always_has_data() {
        let sent = MoleculerError::new("late").with_name(TIMEOUT).into_json();
        assert_eq!(sent["data"], json!({}));
    }

    #[test]
    fn a_foreign_error_is_passed_on_unchanged() {
        let sent = json!({"name": "Error", "message": "gone", "code": "ENOENT", "nodeID": "b",
            "retryable": false, "stack": "at x"});
        let error = MoleculerError::from_json(sent.clone()).into_remote();
        assert_eq!(MoleculerError::from_error(&error, "a").into_json(), sent);
    }
}
