//! What holds for every message, and for any bytes.

use bytes::Bytes;
use mesh_core::fuzz;
use postman::{
    adapter,
    http::Method,
    wire::{Request, Response, strategies},
};
use proptest::{collection::vec, prelude::*};

/// Whatever decodes and is passed on must be harmless to the Go sidecar, and pass on unchanged.
fn check(bytes: Vec<u8>) {
    let has_colons = |entries: &[Bytes]| entries.iter().all(|entry| entry.contains(&b':'));
    let request = Request::from_bytes(bytes.clone().into());
    assert_eq!(adapter::decode("postman.req.a", None, &bytes).is_ok(), request.is_ok());
    if let Ok(http) = request.and_then(|request| request.to_http()) {
        assert!(http.uri().authority().is_none());
        let passed = Request::from_http(&http).unwrap();
        assert!(passed.endpoint.starts_with(b"/") && has_colons(&passed.headers));
        let again = passed.to_http().unwrap();
        assert_eq!((again.uri(), again.headers()), (http.uri(), http.headers()));
    }
    let response = Response::from_bytes(bytes.into());
    if let Ok(http) = response.and_then(|response| response.to_http(&Method::GET, drop)) {
        let passed = Response::from_http(&http, &Method::GET).unwrap();
        assert!((200..=999).contains(&passed.status_code) && has_colons(&passed.headers));
        let again = passed.to_http(&Method::GET, |flaw| panic!("{flaw}")).unwrap();
        assert_eq!((again.headers(), again.body()), (http.headers(), http.body()));
    }
}

fn encoded() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        strategies::request().prop_map(|request| request.to_bytes().into()),
        strategies::response().prop_map(|response| response.to_bytes().into()),
    ]
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn requests_round_trip(request in strategies::request()) {
        prop_assert_eq!(Request::from_bytes(request.to_bytes()).unwrap(), request);
    }

    #[test]
    fn responses_round_trip(response in strategies::response()) {
        prop_assert_eq!(Response::from_bytes(response.to_bytes()).unwrap(), response);
    }

    #[test]
    fn any_endpoint_becomes_a_path_with_the_same_meaning(endpoint in vec(any::<u8>(), 0..40)) {
        let request = Request { endpoint: endpoint.clone().into(), ..Request::default() };
        let uri = request.to_http().unwrap().uri().to_string();
        let plain = |bytes| Vec::from_iter(percent_encoding::percent_decode(bytes));
        let rest = endpoint.strip_prefix(b"/").unwrap_or(&endpoint);
        prop_assert_eq!(plain(uri.strip_prefix('/').unwrap().as_bytes()), plain(rest));
    }

    #[test]
    fn valid_messages_are_passed_on_safely(bytes in encoded()) {
        check(bytes);
    }

    #[test]
    fn arbitrary_bytes_are_refused_or_passed_on_safely(bytes in vec(any::<u8>(), 0..200)) {
        check(bytes);
    }

    #[test]
    fn mutated_messages_are_refused_or_passed_on_safely(bytes in fuzz::mutated(encoded())) {
        check(bytes);
    }
}
