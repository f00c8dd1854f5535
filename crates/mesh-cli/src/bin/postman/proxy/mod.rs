//! The outgoing side: local HTTP requests become calls.

mod body;
mod failure;
mod path;
mod sniff;

use std::{convert::Infallible, sync::Arc, time::Instant};

use axum::body::Body;
use body::Buffers;
pub(crate) use body::too_large;
use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE, HOST, LOCATION, X_CONTENT_TYPE_OPTIONS},
};
use hyper::body::Incoming;
use mesh_core::text::printable;
use path::Route;
use postman::{Error, ErrorKind, RequestId, Result};
use serde_json::json;
use tracing::{debug, warn};
use url::Url;

use crate::{
    Sidecar,
    config::Redirects,
    location::{self, FORWARDED_HOST, FORWARDED_PREFIX, Scope},
    respond, streaming,
    traffic::{Direction, Outcome},
};

const DISCARD_RESPONSE: HeaderName = HeaderName::from_static("discard-response");
const POSTMAN_ID: HeaderName = HeaderName::from_static("postman-id");

pub(crate) struct Proxy {
    sidecar: Arc<Sidecar>,
    buffers: Buffers,
}

impl Proxy {
    pub(crate) fn new(sidecar: Arc<Sidecar>) -> Self {
        let buffers = Buffers::new(sidecar.config.message.max_body_bytes.0.get() as usize);
        Self { sidecar, buffers }
    }

    pub(crate) async fn answer(
        self: Arc<Self>,
        mut request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        if self.is_for_another_server(&request) {
            let why = "this sidecar is no HTTP proxy: unset HTTP_PROXY and request /SERVICE/PATH";
            return Ok(failure::response("", &Error::new(ErrorKind::Unsupported, why)));
        }
        let method = request.method();
        Ok(match path::route(request.uri()) {
            Route::Call { service, endpoint } => {
                *request.uri_mut() = endpoint;
                self.pass_on(&service, request).await
            }
            Route::BadService(service) => failure::queue_not_found(&service),
            Route::NoService => respond::json(
                StatusCode::BAD_REQUEST,
                &json!({ "error": "invalid_parameters", "message": "service name is required" }),
            ),
            Route::Reserved if method == Method::POST => respond::empty(StatusCode::OK),
            Route::Reserved => respond::empty(StatusCode::METHOD_NOT_ALLOWED),
            Route::Moved(location) => redirect(&location, method),
        })
    }

    /// A client that takes this for its `HTTP_PROXY` names another server in the request line, and
    /// the first segment of that server's path is not meant as a service.
    fn is_for_another_server(&self, request: &Request<Incoming>) -> bool {
        let (uri, port) = (request.uri(), self.sidecar.config.http.listen_port.0);
        request.method() == Method::CONNECT
            || uri.authority().is_some() && uri.port_u16().unwrap_or(80) != port
    }

    /// Calls `service`, and counts and logs the outcome.
    async fn pass_on(&self, service: &str, request: Request<Incoming>) -> Response<Body> {
        let (method, uri, start) =
            (request.method().clone(), request.uri().clone(), Instant::now());
        debug!(service, %method, path = uri.path(), "outgoing request");
        let (response, outcome) = match self.call(service, request).await {
            Ok(response) => {
                // The service's own sidecar has logged the cause, if the status comes from it.
                if response.status() == StatusCode::BAD_GATEWAY {
                    warn!(service, %method, path = uri.path(), "the service answered 502");
                }
                let outcome = Outcome::of(response.status());
                (response, outcome)
            }
            Err(error) if error.may_have_run() => {
                let why = error.to_string();
                warn!(service, %method, path = uri.path(), "no response: {}", printable(&why));
                (failure::response(service, &error), Outcome::Failed)
            }
            Err(error) => {
                debug!(service, "not delivered: {error}");
                (failure::response(service, &error), Outcome::Undelivered)
            }
        };
        self.sidecar.traffic.record(Direction::Outgoing, service, outcome, start.elapsed());
        response
    }

    async fn call(&self, service: &str, request: Request<Incoming>) -> Result<Response<Body>> {
        let Sidecar { instance, config, .. } = &*self.sidecar;
        streaming::refuse_websocket(request.headers())?;
        let (mut head, body) = request.into_parts();
        let (body, _held) = self.buffers.read(body).await?;
        let discard = head.headers.get(DISCARD_RESPONSE);
        let one_way = discard.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"yes"));
        let (endpoint, forwarded) = (head.uri.clone(), forwarded(&head.headers, service));
        head.headers.extend(forwarded.clone());
        let request = Request::from_parts(head, body);
        if one_way {
            return instance.send(service, request).await.map(|()| accepted());
        }
        let mut response = instance.call(service, request).await?;
        let headers = response.headers_mut();
        // A service that is not behind one of our sidecars leaves the service's name out of its
        // paths.
        if headers.remove(location::FINAL).is_none()
            && config.http.redirects != Redirects::Relay
            && location::has_urls(headers)
            && let Ok(url) = Url::parse(&format!("http://service.invalid{endpoint}"))
        {
            Scope { service, url: &url, base_path: "", request_headers: &forwarded }
                .rewrite(headers);
        }
        Ok(relay(response))
    }
}

/// The host and path prefix that the client used. A proxy in front may have named its own.
fn forwarded(request: &HeaderMap, service: &str) -> HeaderMap {
    let host = request.get(FORWARDED_HOST).or(request.get(HOST)).cloned();
    let outer = request.get(FORWARDED_PREFIX).and_then(|prefix| prefix.to_str().ok());
    let prefix = format!("{}/{service}", outer.unwrap_or_default().trim_end_matches('/'));
    let both = [(FORWARDED_HOST, host), (FORWARDED_PREFIX, prefix.try_into().ok())];
    both.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// The Go program's answer to a one-way request, with its empty id.
fn accepted() -> Response<Body> {
    let mut response = respond::empty(StatusCode::CREATED);
    response.headers_mut().insert(POSTMAN_ID, HeaderValue::from_static(""));
    response
}

fn relay(response: Response<Bytes>) -> Response<Body> {
    let (mut head, body) = response.into_parts();
    if let Some(id) = head.extensions.get::<RequestId>()
        && let Ok(value) = HeaderValue::try_from(id.to_string())
    {
        debug!(%id, status = head.status.as_u16(), "incoming response");
        head.headers.insert(POSTMAN_ID, value);
    }
    let forbids_guess = head
        .headers
        .get(X_CONTENT_TYPE_OPTIONS)
        .is_some_and(|options| options.as_bytes().to_ascii_lowercase().starts_with(b"nosniff"));
    if !body.is_empty() && !forbids_guess && !head.headers.contains_key(CONTENT_ENCODING) {
        let guess = || HeaderValue::from_static(sniff::content_type(&body));
        head.headers.entry(CONTENT_TYPE).or_insert_with(guess);
    }
    Response::from_parts(head, body.into())
}

fn redirect(location: &str, method: &Method) -> Response<Body> {
    let mut response = respond::empty(StatusCode::MOVED_PERMANENTLY);
    if let Ok(location) = HeaderValue::try_from(location) {
        response.headers_mut().insert(LOCATION, location);
    }
    if method == Method::GET || method == Method::HEAD {
        let html = HeaderValue::from_static("text/html; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, html);
        let location = respond::escape(location);
        *response.body_mut() = format!("<a href=\"{location}\">Moved Permanently</a>.\n\n").into();
    }
    response
}
