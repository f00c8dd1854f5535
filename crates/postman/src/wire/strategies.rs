//! Proptest strategies for the wire types.

use bytes::Bytes;
use mesh_core::fuzz::text;
use proptest::{collection::vec, prelude::*};

use super::{Request, Response};

/// Any request, whether or not it is valid HTTP.
pub fn request() -> impl Strategy<Value = Request> {
    let method = prop_oneof!["GET|HEAD|POST|PUT|", text()];
    let endpoint = prop_oneof!["[/a-z0-9%?&=@# ]{0,24}".prop_map(Bytes::from), bytes()];
    (text(), method, endpoint, headers(), text(), bytes(), text()).prop_map(
        |(id, method, endpoint, headers, response_queue, body, service)| Request {
            id,
            method,
            endpoint,
            headers,
            response_queue,
            body,
            service,
        },
    )
}

/// Any response, whether or not it is valid HTTP.
pub fn response() -> impl Strategy<Value = Response> {
    let status = prop_oneof![3 => 0..=1000, 1 => any::<i32>()];
    (text(), status, headers(), bytes()).prop_map(|(request_id, status_code, headers, body)| {
        Response { request_id, status_code, headers, body }
    })
}

fn headers() -> impl Strategy<Value = Vec<Bytes>> {
    let valid = "(Set-Cookie|Connection|Content-Length|[A-Za-z-]{1,8}): ?[ -~]{0,16}";
    vec(prop_oneof![7 => valid.prop_map(Bytes::from), 1 => bytes()], 0..5)
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..40).prop_map(Bytes::from)
}
