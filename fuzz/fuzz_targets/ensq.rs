//! ensq-rpc's envelopes, BERT terms, and bodies in every encoding.
//!
//! An input is a byte that chooses envelopes or an encoding, and then the bytes to parse.

#![no_main]

use std::collections::BTreeMap;

use ensq_rpc::{
    Body, Bytes, Encoding, Limits, Term, adapter,
    wire::{Request, Response},
};
use mesh_fuzz::{assert_json, byte_for, choose, in_bounded_memory, recorded, vectors, write_seeds};
use serde::{Deserialize, Serialize};

/// `None` stands for envelopes.
const PARSERS: [Option<Encoding>; 5] = [
    None,
    Some(Encoding::Bert),
    Some(Encoding::Json),
    Some(Encoding::MessagePack),
    Some(Encoding::Bincode),
];

/// A recursive type with each of serde's shapes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Text(String),
    Tuple(i64, char, bool),
    List(Vec<Shape>),
    Map(BTreeMap<String, Shape>),
    Struct { id: u8, next: Option<Box<Shape>>, outcome: Result<u32, Untagged> },
}

/// serde reads this without telling the format which type it wants.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(i32),
    Text(String),
    Struct { name: String, tags: Vec<u8> },
}

libfuzzer_sys::fuzz_target!(init: write_seeds("ensq", seeds()), |input: &[u8]| {
    let &[parser, ref bytes @ ..] = input else { return };
    let bytes = Bytes::copy_from_slice(bytes);
    match choose(&PARSERS, parser) {
        // Describing an envelope unpacks a compressed term, up to the default `message_bytes`.
        None => envelope(&bytes),
        Some(encoding) => in_bounded_memory(input, || body(&Body::new(encoding, bytes))),
    }
});

/// An envelope that decodes is written back byte for byte.
fn envelope(bytes: &Bytes) {
    in_bounded_memory(bytes, || {
        if let Ok(request) = Request::decode(bytes.clone()) {
            assert_eq!(request.encode().unwrap(), bytes);
        }
        if let Ok(response) = Response::decode(bytes.clone()) {
            assert_eq!(response.encode(), bytes);
        }
    });
    if let Ok(seen) = adapter::decode("topic", None, bytes) {
        assert!(seen.message["id"].is_string());
    }
}

/// A value that decodes survives being written again, and what it is converted to is well formed.
fn body(body: &Body) {
    let (mut limits, roomy) = (Limits::default(), Limits::default());
    limits.message_bytes = 1 << 16;
    if let Ok(term) = Term::decode(&body.bytes, &limits) {
        assert_eq!(Term::decode(&term.encode().unwrap(), &roomy).unwrap(), term);
        assert!(!term.to_string().is_empty());
    }
    if let Ok(shape) = body.decode::<Shape>(&limits) {
        let again = Body::encode(body.encoding, &shape).unwrap();
        assert_eq!(again.decode::<Shape>(&roomy).unwrap(), shape);
    }
    if matches!(body.encoding, Encoding::Bert | Encoding::MessagePack)
        && let Ok(json) = body.transcode(Encoding::Json, &limits)
    {
        assert_json(&json.bytes);
    }
    if matches!(body.encoding, Encoding::Json | Encoding::MessagePack)
        && let Ok(bert) = body.transcode(Encoding::Bert, &limits)
    {
        Term::decode(&bert.bytes, &roomy).unwrap();
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |parser, bytes: &[u8]| [&[byte_for(&PARSERS, &parser)], bytes].concat();
    let mut seeds = Vec::new();
    for prefix in ["requests", "responses", "decoder-verdicts"] {
        for vector in vectors("ensq-rpc", prefix) {
            seeds.push(seed(None, &recorded(&vector)));
            if let Some(body) = vector["expect"]["body_hex"].as_str() {
                let body = hex::decode(body).unwrap();
                seeds.extend([Encoding::Bert, Encoding::Json].map(|e| seed(Some(e), &body)));
            }
        }
    }
    let outcome = Err(Untagged::Struct { name: "é".into(), tags: vec![1, 2] });
    let shape = Shape::List(vec![
        Shape::Text("a".into()),
        Shape::Map([("key".into(), Shape::Tuple(i64::MIN, 'x', true))].into()),
        Shape::Struct { id: 1, next: Some(Box::new(Shape::Unit)), outcome: Ok(7) },
        Shape::Struct { id: 2, next: None, outcome },
    ]);
    for encoding in PARSERS.into_iter().flatten() {
        seeds.push(seed(Some(encoding), &Body::encode(encoding, &shape).unwrap().bytes));
    }
    // `term_to_binary(lists:duplicate(40, $a), [compressed])`
    let compressed = hex::decode("83500000002b789ccb66d048241200004f4f0fbc").unwrap();
    seeds.push(seed(Some(Encoding::Bert), &compressed));
    seeds
}
