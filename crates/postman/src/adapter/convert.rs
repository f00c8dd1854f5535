//! Conversions between the messages of [`mesh_core::mesh`] and HTTP.

use std::fmt;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE},
};
use mesh_core::mesh::{Event, Headers, Request, Response};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};
use serde::{Deserialize, de::IgnoredAny};

use crate::{Context, Error, ErrorKind, Result, error::to_response, wire::endpoint};

const CORRELATION_ID: HeaderName = HeaderName::from_static("x-correlation-id");

/// The header that carries an error's message when the error's payload fills the body.
const ERROR_MESSAGE: HeaderName = HeaderName::from_static("postman-error");

/// The Go sidecar cuts a header value at a colon.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b':');

/// The service that `request` is for, and the request as HTTP.
pub(super) fn request_to_http(request: &Request) -> Result<(&str, http::Request<Bytes>)> {
    let target = &request.target;
    let (service, rest) = target.split_at(target.find(['/', '?']).unwrap_or(target.len()));
    let mut http = http::Request::new(request.payload.clone());
    if !rest.is_empty() {
        *http.uri_mut() = endpoint::to_uri(Bytes::copy_from_slice(rest.as_bytes()))?;
    }
    *http.method_mut() = match &request.method {
        Some(method) => Method::from_bytes(method.to_ascii_uppercase().as_bytes())
            .map_err(|_| Error::invalid(format_args!("{method:?} is not an HTTP method")))?,
        None if request.payload.is_empty() => Method::GET,
        None => Method::POST,
    };
    let headers = http.headers_mut();
    for (name, value) in &request.headers {
        append(headers, name, value)?;
    }
    if let Some(id) = &request.correlation_id {
        headers.remove(CORRELATION_ID);
        append(headers, CORRELATION_ID.as_str(), id)?;
    }
    label_json(headers, &request.payload);
    Ok((service, http))
}

pub(super) fn request_from_http(service: &str, http: http::Request<Bytes>) -> Request {
    let (mut head, body) = http.into_parts();
    let endpoint = head.uri.path_and_query().map_or("/", |rest| rest.as_str());
    let mut request = Request::new([service, endpoint].concat(), body);
    request.method = Some(head.method.as_str().to_owned());
    request.correlation_id = head.headers.remove(CORRELATION_ID).as_ref().map(text);
    request.headers = list(&head.headers);
    let context = head.extensions.get::<Context>();
    request.deadline =
        context.filter(|context| context.has_caller_deadline).map(|context| context.deadline);
    request
}

/// An event that was emitted to a bare service id keeps that name.
pub(super) fn event_from_http(service: &str, http: http::Request<Bytes>) -> Event {
    let bare = http.uri() == "/";
    let request = request_from_http(service, http);
    let name = if bare { service } else { &request.target };
    let mut event = Event::new(name, request.payload);
    event.headers = request.headers;
    event.correlation_id = request.correlation_id;
    event
}

pub(super) fn response_to_http(answer: Result<Response>) -> Result<http::Response<Bytes>> {
    let response = match answer {
        Ok(response) => response,
        Err(error) => return error_to_http(error),
    };
    let mut headers = HeaderMap::new();
    for (name, value) in &response.headers {
        // The handler has run, so a header that HTTP cannot carry is dropped rather than the
        // answer.
        if let Err(error) = append(&mut headers, name, value) {
            tracing::warn!("left a header out of a response: {error}");
        }
    }
    label_json(&mut headers, &response.payload);
    let mut http = http::Response::new(response.payload);
    *http.headers_mut() = headers;
    Ok(http)
}

pub(super) fn response_from_http(service: &str, http: http::Response<Bytes>) -> Result<Response> {
    let (head, body) = http.into_parts();
    let (status, code) = (head.status, head.status.as_u16().into());
    if code < 400 {
        let mut response = Response::new(body);
        response.headers = list(&head.headers);
        return Ok(response);
    }
    let message = match (head.headers.get(ERROR_MESSAGE), serde_json::from_slice(&body)) {
        (Some(message), _) => percent_decode(message.as_bytes()).decode_utf8_lossy().into_owned(),
        (None, Ok(ErrorBody { error, .. })) => error,
        (None, Err(_)) => format!("{service:?} answered {}", Status(status)),
    };
    let error = Error::remote(ErrorKind::from_http_status(code), message)
        .with_code(code)
        .with_detail(Status(status));
    Err(if body.is_empty() { error } else { error.with_payload(body) })
}

/// The shape of the errors that sidecars and this crate answer with.
#[derive(Deserialize)]
struct ErrorBody {
    #[serde(rename = "code")]
    _code: IgnoredAny,
    error: String,
}

/// Marks an error's code as an HTTP status, to be kept if the error is served again.
#[derive(Debug)]
struct Status(StatusCode);

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.canonical_reason() {
            Some(reason) => write!(f, "{} {reason}", self.0.as_str()),
            None => f.write_str(self.0.as_str()),
        }
    }
}

impl std::error::Error for Status {}

/// Turns an error into an HTTP response, or returns it if the service can answer it as it is.
fn error_to_http(error: Error) -> Result<http::Response<Bytes>> {
    let status = error.detail::<Status>().map(|status| status.0);
    if status.is_none() && error.payload().is_none() {
        return Err(error);
    }
    let mut http = to_response(&error);
    *http.status_mut() = status.unwrap_or(http.status());
    if let Some(payload) = error.payload() {
        let message = error.to_string();
        let message = &message[..message.floor_char_boundary(1000)];
        let message = utf8_percent_encode(message, ESCAPED).to_string();
        let headers = http.headers_mut();
        headers.clear();
        append(headers, ERROR_MESSAGE.as_str(), &message)?;
        label_json(headers, payload);
        *http.body_mut() = payload.clone();
    }
    Ok(http)
}

fn append(headers: &mut HeaderMap, name: &str, value: &str) -> Result<()> {
    let refuse = |why| Error::invalid(format_args!("the header {name:?} {why}"));
    let key = HeaderName::try_from(name).map_err(|_| refuse("has an invalid name"))?;
    let value = HeaderValue::try_from(value).map_err(|_| refuse("has a control character"))?;
    if headers.len() >= crate::wire::MAX_HEADERS {
        return Err(refuse("is one too many"));
    }
    headers.append(key, value);
    Ok(())
}

/// Adds a JSON `Content-Type`. HTTP backends need it, and other protocols do not send one.
fn label_json(headers: &mut HeaderMap, body: &[u8]) {
    if matches!(body.trim_ascii_start().first(), Some(b'{' | b'['))
        && !headers.contains_key(CONTENT_TYPE)
        && serde_json::from_slice::<IgnoredAny>(body).is_ok()
    {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
}

fn list(headers: &HeaderMap) -> Headers {
    headers
        .iter()
        .filter(|(name, _)| *name != CONTENT_LENGTH)
        .map(|(name, value)| (name.as_str().to_owned(), text(value)))
        .collect()
}

fn text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}
