//! postman's messages, and their conversion to HTTP and back.
//!
//! An input is read both as a request and as a response.

#![no_main]

use bytes::Bytes;
use mesh_fuzz::{in_bounded_memory, recorded, vectors, write_seeds};
use postman::{
    adapter,
    http::Method,
    wire::{Request, Response},
};

libfuzzer_sys::fuzz_target!(init: write_seeds("postman", seeds()), |input: &[u8]| {
    in_bounded_memory(input, || {
        request(input);
        response(input, &Method::GET);
        response(input, &Method::HEAD);
    });
});

/// A request cannot choose the backend's host, and is passed on unchanged.
fn request(bytes: &[u8]) {
    let request = Request::from_bytes(Bytes::copy_from_slice(bytes));
    assert_eq!(adapter::decode("postman.req.a", None, bytes).is_ok(), request.is_ok());
    let Ok(request) = request else { return };
    assert_eq!(Request::from_bytes(request.to_bytes()).unwrap(), request);
    let Ok(http) = request.to_http() else { return };
    assert!(http.uri().authority().is_none());
    let passed = Request::from_http(&http).unwrap();
    assert!(passed.endpoint.starts_with(b"/"));
    assert_colons(&passed.headers);
    let again = passed.to_http().unwrap();
    assert_eq!(again.method(), http.method());
    assert_eq!((again.uri(), again.headers()), (http.uri(), http.headers()));
    assert_eq!(again.body(), http.body());
}

/// A response is passed on unchanged, with a status that the Go sidecar survives.
fn response(bytes: &[u8], method: &Method) {
    let _ = adapter::decode("postman.resp.a", None, bytes);
    let Ok(response) = Response::from_bytes(Bytes::copy_from_slice(bytes)) else { return };
    assert_eq!(Response::from_bytes(response.to_bytes()).unwrap(), response);
    let Ok(http) = response.to_http(method, drop) else { return };
    let passed = Response::from_http(&http, method).unwrap();
    assert!((200..=999).contains(&passed.status_code));
    assert_colons(&passed.headers);
    let again = passed.to_http(method, |flaw| panic!("{flaw}")).unwrap();
    assert_eq!(again.status(), http.status());
    assert_eq!((again.headers(), again.body()), (http.headers(), http.body()));
}

/// A header without a colon ends the Go sidecar.
fn assert_colons(headers: &[Bytes]) {
    assert!(headers.iter().all(|header| header.contains(&b':')), "{headers:?}");
}

fn seeds() -> Vec<Vec<u8>> {
    let vectors = ["requests", "responses"].map(|prefix| vectors("postman", prefix));
    vectors.iter().flatten().map(recorded).collect()
}
