//! Messages as JSON, for people.

use bytes::Bytes;
use mesh_core::mesh::Sighting;
use serde_json::{Value, json};

use crate::{
    Error, Result,
    wire::{
        Request, Response,
        names::{QueueNameScheme, is_request_queue},
    },
};

/// Headers whose values are credentials.
const SECRET: [&str; 5] =
    ["authorization", "cookie", "proxy-authorization", "set-cookie", "x-api-key"];

pub(super) fn message(queue: &str, bytes: Bytes) -> Result<Sighting> {
    if is_request_queue(queue) {
        let request = Request::from_bytes(bytes)?;
        let fields = json!({
            "id": request.id,
            "method": request.method,
            "endpoint": String::from_utf8_lossy(&request.endpoint),
            "response_queue": request.response_queue,
            "service": request.service,
        });
        let fields = with_content(fields, &request.headers, &request.body);
        return Ok(Sighting::new("request", queue, fields));
    }
    let prefixes = QueueNameScheme::ALL.map(QueueNameScheme::response_prefix);
    if prefixes.iter().any(|prefix| queue.starts_with(prefix)) {
        let response = Response::from_bytes(bytes)?;
        let fields = json!({
            "request_id": response.request_id,
            "status_code": response.status_code,
        });
        let fields = with_content(fields, &response.headers, &response.body);
        return Ok(Sighting::new("response", queue, fields));
    }
    Err(Error::invalid(format_args!(
        "the topic must be a queue name such as postman.req.orders or postman.resp.1, not {queue:?}"
    )))
}

fn with_content(mut fields: Value, headers: &[Bytes], body: &[u8]) -> Value {
    fields["headers"] = headers.iter().map(|entry| header(entry)).collect();
    match str::from_utf8(body) {
        Ok(text) => fields["body"] = text.into(),
        Err(_) => fields["body_hex"] = hex::encode(body).into(),
    }
    fields
}

fn header(entry: &[u8]) -> String {
    let entry = String::from_utf8_lossy(entry);
    match entry.split_once(':') {
        Some((name, _)) if SECRET.contains(&name.trim().to_ascii_lowercase().as_str()) => {
            format!("{name}: <hidden>")
        }
        _ => entry.into_owned(),
    }
}
