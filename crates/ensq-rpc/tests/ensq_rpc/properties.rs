//! What is encoded decodes to the same, and no bytes cause a panic.

use ensq_rpc::{
    Body, Bytes, Encoding, Limits, Term, adapter,
    wire::{Request, Response, strategies},
};
use mesh_core::fuzz;
use proptest::{collection::vec, prelude::*};
use serde_json::Value;

const STRUCTURED: [Encoding; 3] = [Encoding::Json, Encoding::Bert, Encoding::MessagePack];

type Record = (String, Vec<Option<i64>>, Result<bool, char>);

fn record() -> impl Strategy<Value = Record> {
    (fuzz::text(), vec(any::<Option<i64>>(), 0..4), any::<Result<bool, char>>())
}

fn envelope() -> impl Strategy<Value = Vec<u8>> {
    (strategies::request(), strategies::body(), any::<bool>()).prop_map(
        |(mut request, body, is_request)| {
            (request.encoding, request.body) = (body.encoding.code(), body.bytes.clone());
            if is_request {
                request.encode().unwrap().into()
            } else {
                Response::new(request.id, body).encode().into()
            }
        },
    )
}

fn encoded_body() -> impl Strategy<Value = Vec<u8>> {
    let compressed = |term: Term| {
        let plain = term.encode().unwrap().slice(1..);
        let zlib = miniz_oxide::deflate::compress_to_vec_zlib(&plain, 1);
        [&[131, 80][..], &(plain.len() as u32).to_be_bytes(), &zlib].concat()
    };
    prop_oneof![
        6 => strategies::body().prop_map(|body| body.bytes.into()),
        6 => strategies::term().prop_map(|term| term.encode().unwrap().into()),
        1 => strategies::term().prop_map(compressed),
        2 => record().prop_map(|r| Body::encode(Encoding::Bincode, &r).unwrap().bytes.into()),
    ]
}

/// Whatever decodes must be written back as something that means the same.
fn check_envelope(bytes: Vec<u8>) -> Result<(), TestCaseError> {
    let bytes = Bytes::from(bytes);
    let request = Request::decode(bytes.clone());
    let response = Response::decode(bytes.clone());
    prop_assert!(
        request.is_ok() || response.is_ok() || adapter::decode("t", None, &bytes).is_err()
    );
    if let Ok(request) = request {
        prop_assert_eq!(request.encode()?, &bytes);
    }
    if let Ok(response) = response {
        prop_assert_eq!(response.encode(), &bytes);
    }
    if let Ok(sighting) = adapter::decode("t", None, &bytes) {
        prop_assert!(sighting.message["id"].is_string());
    }
    Ok(())
}

fn check_body(bytes: Vec<u8>) -> Result<(), TestCaseError> {
    let (bytes, limits) = (Bytes::from(bytes), Limits::default());
    if let Ok(term) = Term::decode(&bytes, &limits) {
        prop_assert_eq!(Term::decode(&term.encode()?, &limits)?, term);
    }
    for encoding in STRUCTURED.into_iter().chain([Encoding::Binary, Encoding::Bincode]) {
        let body = Body::new(encoding, bytes.clone());
        if let Ok(record) = body.decode::<Record>(&limits) {
            prop_assert_eq!(Body::encode(encoding, &record)?.decode::<Record>(&limits)?, record);
        }
        if let Ok(json) = body.transcode(Encoding::Json, &limits)
            && matches!(encoding, Encoding::Bert | Encoding::MessagePack)
        {
            serde_json::from_slice::<serde::de::IgnoredAny>(&json.bytes)?;
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn a_request_round_trips(request in strategies::request()) {
        prop_assert_eq!(Request::decode(request.encode()?)?, request);
    }

    #[test]
    fn a_response_round_trips(response in strategies::response()) {
        prop_assert_eq!(Response::decode(response.encode())?, response);
    }

    #[test]
    fn a_term_round_trips_by_itself_and_through_serde(term in strategies::term()) {
        let (limits, bytes) = (Limits::default(), term.encode()?);
        prop_assert_eq!(&Term::decode(&bytes, &limits)?, &term);
        prop_assert_eq!(Body::encode(Encoding::Bert, &term)?.bytes, bytes);
        for encoding in [Encoding::Bert, Encoding::Bincode] {
            prop_assert_eq!(&Body::encode(encoding, &term)?.decode::<Term>(&limits)?, &term);
        }
    }

    #[test]
    fn json_values_round_trip_and_transcode(value in fuzz::json(), from in 0..3usize, to in 0..3usize) {
        let (limits, body) = (Limits::default(), Body::encode(STRUCTURED[from], &value)?);
        prop_assert_eq!(body.transcode(STRUCTURED[to], &limits)?.decode::<Value>(&limits)?, value);
    }

    #[test]
    fn a_typed_value_round_trips(record in record()) {
        for encoding in STRUCTURED.into_iter().chain([Encoding::Bincode]) {
            let body = Body::encode(encoding, &record)?;
            prop_assert_eq!(&body.decode::<Record>(&Limits::default())?, &record);
        }
    }

    #[test]
    fn bytes_are_their_own_binary_body(bytes in vec(any::<u8>(), 0..64)) {
        let body = Body::encode(Encoding::Binary, &bytes)?;
        prop_assert_eq!(&body.bytes, &bytes);
        prop_assert_eq!(body.decode::<Vec<u8>>(&Limits::default())?, bytes);
    }

    #[test]
    fn arbitrary_bytes_are_safe(bytes in vec(any::<u8>(), 0..64)) {
        for first in [0, 131] {
            check_envelope([&[first], &bytes[..]].concat())?;
            check_body([&[first], &bytes[..]].concat())?;
        }
        check_body(bytes)?;
    }

    #[test]
    fn damaged_envelopes_are_safe(bytes in fuzz::mutated(envelope())) {
        check_envelope(bytes)?;
    }

    #[test]
    fn damaged_bodies_are_safe(bytes in fuzz::mutated(encoded_body())) {
        check_body(bytes)?;
    }
}
