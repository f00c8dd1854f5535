//! The Go program's HTTP answers, against our program's on the in-memory broker. There it is its
//! own service, so a recorded response message is played by its backend.

use anyhow::Result;
use postman::wire;
use serde_json::{Value, json};

use super::{
    fixture::{Implementation, SidecarFixture},
    http::{self, Backend, compose},
    vectors::{captured_http, is_fault, sorted},
};
use crate::vectors::bytes;

/// The service that the recorded requests call.
const SERVICE: &str = "user-data";

pub(super) async fn check(fixture: &SidecarFixture, vector: &Value) -> Result<()> {
    let (mut expected, backend) = (captured_http(vector)?, Backend::start().await?);
    let request = bytes(vector, "http_request_hex")?;
    let mut ignored = vec!["Postman-Id", "Date"];
    let mut builder = fixture.builder(Implementation::Ours).named(SERVICE).backend(backend.port);
    if vector.get("response_message_hex").is_some() {
        let message = wire::Response::from_bytes(bytes(vector, "response_message_hex")?.into())?;
        let entries = sorted(&message.headers);
        let headers: Vec<_> = entries.iter().map(String::as_str).collect();
        let start = format!("HTTP/1.1 {} X", message.status_code);
        backend.answer_with(compose(&start, &headers, &message.body));
        if entries.iter().any(|entry| entry.starts_with("Date:")) {
            ignored.pop();
        }
        if is_fault(vector) {
            expected.headers.retain(|entry| {
                entry.starts_with("Content-Length") || entry.starts_with("Postman-Id")
            });
            expected.headers.extend(entries);
            expected.headers.sort();
        }
    } else if expected.status() == 500 {
        // The backend never finishes its response.
        backend.answer_with("HTTP/1.1 200");
        builder = builder.message("receive_timeout = 1");
    }
    let sidecar = builder.start().await?;

    let mut port = sidecar.port;
    if request.starts_with(b"GET /stats/") {
        http::get(port, &format!("/{SERVICE}/")).await?;
        expected.body = with_counts(expected.json(), &json!({ SERVICE: 1 })).into();
        ignored.push("Content-Length");
        port = sidecar.dashboard;
    }
    let ours = http::exchange(port, &request).await?;
    assert_eq!((&ours.start, ours.text()), (&expected.start, expected.text()));
    assert_eq!(ours.without(&ignored), expected.without(&ignored));
    let id_length = |message: &http::Http| message.header("Postman-Id").map(str::len);
    assert_eq!(id_length(&ours), id_length(&expected));
    Ok(())
}

/// The recorded statistics, with the counts of this run in place of the recording's.
fn with_counts(mut stats: Value, counts: &Value) -> String {
    let directions = stats.as_object_mut().into_iter().flat_map(|all| all.values_mut());
    for period in directions.filter_map(Value::as_object_mut).flat_map(|all| all.values_mut()) {
        period.clone_from(counts);
    }
    stats.to_string()
}
