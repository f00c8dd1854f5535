//! Kaa's Avro payloads, their JSON form, and subjects.
//!
//! An input is a byte each for the parser, the schema and the layout, and then the bytes to parse.

#![no_main]

use std::sync::LazyLock;

use kaa_ism::{
    Bytes, Layout, catalogue,
    wire::{Filter, Schema, Subject},
};
use mesh_fuzz::{assert_json, byte_for, choose, in_bounded_memory, recorded, vectors, write_seeds};

const AVRO: u8 = 0;
const JSON: u8 = 1;
const SUBJECT: u8 = 2;

const LAYOUTS: [Layout; 4] =
    [Layout::CURRENT, Layout::before(2025, 12), Layout::before(2024, 11), Layout::before(2023, 11)];

static SCHEMAS: LazyLock<Vec<&Schema>> = LazyLock::new(|| catalogue::schemas().collect());

libfuzzer_sys::fuzz_target!(init: write_seeds("kaa", seeds()), |input: &[u8]| {
    let &[parser, schema, layout, ref bytes @ ..] = input else { return };
    let (schema, layout) = (choose(&SCHEMAS, schema), choose(&LAYOUTS, layout));
    in_bounded_memory(input, || match parser % 3 {
        AVRO => avro(schema, layout, &Bytes::copy_from_slice(bytes)),
        JSON => json(schema, layout, bytes),
        _ => subject(&String::from_utf8_lossy(bytes)),
    });
});

/// The typed decoder and the JSON one accept the same payloads, and read the same in them.
fn avro(schema: &'static Schema, layout: Layout, payload: &Bytes) {
    let (typed, json) = (schema.convert(payload, layout, layout), schema.to_json(payload, layout));
    assert_eq!(typed.is_ok(), json.is_ok(), "{typed:?} but {json:?}");
    let (Ok(typed), Ok(json)) = (typed, json) else { return };
    assert_json(&json);
    assert_eq!(schema.convert(&typed, layout, layout).unwrap(), typed);
    let from_json = schema.from_json(&json, layout).unwrap();
    let normal_form = |payload| {
        schema.to_json(&schema.convert(payload, layout, layout).unwrap(), layout).unwrap()
    };
    assert_eq!(normal_form(&from_json), normal_form(&typed));
    let current = schema.convert(&typed, layout, Layout::CURRENT).unwrap();
    assert_eq!(schema.convert(&current, Layout::CURRENT, layout).unwrap(), typed);
}

/// What is accepted is JSON, and gives a payload that decodes.
fn json(schema: &'static Schema, layout: Layout, text: &[u8]) {
    if let Ok(payload) = schema.from_json(text, layout) {
        if !text.trim_ascii().is_empty() {
            assert_json(text);
        }
        schema.to_json(&payload, layout).unwrap();
        avro(schema, layout, &payload);
    }
}

/// No subject that is accepted could break out of a NATS command.
fn subject(text: &str) {
    let _ = (catalogue::find(text), text.parse::<Layout>());
    let filter = Filter::events(text);
    if let Ok(subject) = text.parse::<Subject>() {
        assert!(text.starts_with("kaa.v1.") && !text.contains([' ', '\t', '\r', '\n']));
        assert_eq!(subject.as_str(), text);
        let _ = (subject.parts(), filter.map(|filter| filter.matches(&subject)));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for vector in vectors("kaa-ism", "") {
        let subject = vector["subject"].as_str().unwrap_or_default();
        let Ok(schema) = catalogue::find(subject) else { continue };
        let (choice, payload) = (byte_for(&SCHEMAS, &schema), recorded(&vector));
        seeds.push([&[AVRO, choice, 0], &payload[..]].concat());
        seeds.push([&[SUBJECT, 0, 0], subject.as_bytes()].concat());
        if let Ok(json) = schema.to_json(&payload, Layout::CURRENT) {
            seeds.push([&[JSON, choice, 0], &json[..]].concat());
        }
    }
    seeds
}
