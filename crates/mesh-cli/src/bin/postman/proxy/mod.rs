//! The outgoing side: local HTTP requests become calls.

mod body;
mod failure;
mod path;
mod sniff;

use std::{convert::Infallible, sync::Arc};

use axum::body::Body;
use body::Buffers;
pub(crate) use body::too_large;
use bytes::Bytes;
use http::{
    HeaderName, HeaderValue, Method, Request, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE, LOCATION},
};
use hyper::body::Incoming;
use path::Route;
use postman::{RequestId, Result};
use serde_json::json;
use tracing::debug;

use crate::{Sidecar, respond};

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
        let method = request.method();
        Ok(match path::route(request.uri()) {
            Route::Call { service, endpoint } => {
                *request.uri_mut() = endpoint;
                self.call(&service, request).await.unwrap_or_else(|error| {
                    debug!(service, "no response: {error}");
                    failure::response(&service, &error)
                })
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

    async fn call(&self, service: &str, request: Request<Incoming>) -> Result<Response<Body>> {
        let Sidecar { instance, traffic, .. } = &*self.sidecar;
        let (head, body) = request.into_parts();
        let (body, _held) = self.buffers.read(body).await?;
        debug!(service, method = %head.method, path = head.uri.path(), "outgoing request");
        let discard = head.headers.get(DISCARD_RESPONSE);
        let one_way = discard.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"yes"));
        let request = Request::from_parts(head, body);
        let result = match one_way {
            true => instance.send(service, request).await.map(|()| accepted()),
            false => instance.call(service, request).await.map(relay),
        };
        if result.as_ref().err().is_none_or(postman::Error::may_have_run) {
            traffic.outgoing(service);
        }
        result
    }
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
    if !body.is_empty() && !head.headers.contains_key(CONTENT_ENCODING) {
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
