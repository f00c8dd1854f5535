//! The answer to a local request that got no response.

use axum::body::Body;
use http::{Response, StatusCode, header::RETRY_AFTER};
use postman::{Error, ErrorKind, PostmanError};
use serde_json::{Value, json};

use crate::respond;

/// Where the Go program has an answer it is kept, odd statuses included: clients depend on them.
pub(super) fn response(service: &str, error: &Error) -> Response<Body> {
    let detail = error.detail::<PostmanError>();
    let status = match error.kind() {
        ErrorKind::NotFound => return queue_not_found(service),
        ErrorKind::Timeout => {
            let body = json!({ "error": "timeout" });
            return respond::json(StatusCode::INTERNAL_SERVER_ERROR, &body);
        }
        ErrorKind::Unavailable | ErrorKind::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        _ if error.is_remote() => StatusCode::BAD_GATEWAY,
        ErrorKind::TooLarge if !error.may_have_run() => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorKind::TooLarge | ErrorKind::Malformed => StatusCode::BAD_GATEWAY,
        ErrorKind::Unsupported => StatusCode::NOT_IMPLEMENTED,
        ErrorKind::Invalid => StatusCode::BAD_REQUEST,
        _ => {
            let (text, trace) = (error.to_string(), error.kind().as_str());
            return coded(StatusCode::BAD_REQUEST, "unexpected", &text, json!({ "trace": trace }));
        }
    };
    let code = detail.map_or(error.kind().as_str(), |detail| detail.code.as_str());
    let mut response = coded(status, code, &error.to_string(), Value::Null);
    if let Some(time) = detail.and_then(|detail| detail.retry_after) {
        let seconds = time.as_secs_f64().ceil() as u64;
        response.headers_mut().insert(RETRY_AFTER, seconds.into());
    }
    response
}

pub(super) fn queue_not_found(service: &str) -> Response<Body> {
    coded(
        StatusCode::BAD_REQUEST,
        "queue_not_found",
        "The service name is invalid or there is no service instances available at the moment",
        json!({ "queue_name": format!("postman.req.{service}") }),
    )
}

fn coded(status: StatusCode, code: &str, text: &str, metadata: Value) -> Response<Body> {
    respond::json(status, &json!({ "code": code, "error": text, "metadata": metadata }))
}
