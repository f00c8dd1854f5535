//! dripline's headers, the reassembly of chunks, and the JSON checker that payloads pass.
//!
//! An input is a series of AMQP messages, separated by the byte 0x1E. Each has its `message_id` on
//! one line, its body on the next, and then a line for each header: `name=text`, `name#integer`,
//! or `name{` and a later `}` for a table.

#![no_main]

use std::time::{Duration, Instant};

use dripline::{
    Limits, adapter,
    wire::{Assembler, Chunk, Message},
};
use mesh_core::{
    kit::is_json,
    transport::amqp::{self, Field, Table},
};
use mesh_fuzz::{assert_json, in_bounded_memory, vectors, write_seeds};
use serde_json::Value;

const SEPARATOR: u8 = 0x1E;
const WAIT: Duration = Duration::from_secs(4);

libfuzzer_sys::fuzz_target!(init: write_seeds("dripline", seeds()), |input: &[u8]| {
    in_bounded_memory(input, || receive(input.split(|&byte| byte == SEPARATOR).map(amqp_message)));
});

/// The assembler stays within its limits, and holds nothing once everything has expired.
fn receive(messages: impl Iterator<Item = amqp::Message>) {
    let mut limits = Limits::default();
    (limits.message_bytes, limits.reassembly_bytes, limits.queued_messages) = (512, 2048, 8);
    let (mut assembler, mut now) = (Assembler::new(WAIT, &limits), Instant::now());
    for message in messages {
        body(&message.body);
        now += WAIT / 4;
        while assembler.expire(now).is_some() {}
        let Ok(chunk) = Chunk::decode(message) else { continue };
        assert!(chunk.index < chunk.count);
        if let Ok(Some(whole)) = assembler.insert(chunk, now) {
            assert!(whole.payload.len() <= limits.message_bytes);
            round_trip(&whole, &limits);
        }
        assert!(assembler.held_bytes() <= limits.reassembly_bytes);
    }
    while assembler.expire(now + WAIT).is_some() {}
    assert_eq!(assembler.held_bytes(), 0);
}

/// A message that was received can be sent on in chunks.
fn round_trip(message: &Message, limits: &Limits) {
    let _ = (message.to_json(), message.time());
    let (mut assembler, now, mut whole) = (Assembler::new(WAIT, limits), Instant::now(), None);
    for amqp in message.clone().encode("requests", message.payload.len().div_ceil(2)) {
        let chunk = Chunk::decode(amqp).unwrap();
        match assembler.insert(chunk, now) {
            Ok(outcome) => whole = outcome,
            Err(broken) => return assert_eq!(broken.error.kind(), dripline::ErrorKind::Overloaded),
        }
    }
    assert_eq!(whole.as_ref(), Some(message));
}

/// The fast checker never passes what serde_json refuses.
fn body(bytes: &[u8]) {
    if is_json(bytes, 16) {
        assert_json(bytes);
        str::from_utf8(bytes).unwrap();
    }
    if let Ok(expected) = serde_json::from_slice::<Value>(bytes) {
        assert_eq!(adapter::decode("key", None, bytes).unwrap().message["payload"], expected);
    }
}

fn amqp_message(text: &[u8]) -> amqp::Message {
    let mut lines = text.split(|&byte| byte == b'\n');
    let (id, body) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    let mut message = amqp::Message::new("requests", "endpoint", body.to_vec().into());
    message.message_id = Some(String::from_utf8_lossy(id).into());
    message.content_encoding = Some("application/json".into());
    message.headers = table(&mut lines, 0);
    message
}

fn table<'a>(lines: &mut impl Iterator<Item = &'a [u8]>, depth: usize) -> Table {
    let mut fields = Table::new();
    while let Some(line) = lines.next() {
        let Some(at) = line.iter().position(|byte| b"=#{".contains(byte)) else { break };
        let (name, value) = (String::from_utf8_lossy(&line[..at]), &line[at + 1..]);
        let field = match line[at] {
            b'=' => Field::Text(value.to_vec().into()),
            b'{' if depth < 8 => Field::Table(table(lines, depth + 1)),
            _ => String::from_utf8_lossy(value).parse().map_or(Field::Void, Field::I64),
        };
        fields.push((name.into(), field));
    }
    fields
}

/// Each seed is three recorded messages in a row, so that some hold all chunks of one message.
fn seeds() -> Vec<Vec<u8>> {
    let text = |vector: &Value| {
        let id = vector["properties"]["message_id"].as_str().unwrap_or_default();
        let body = vector["body"].as_str().unwrap_or_default();
        let body = &body[..body.floor_char_boundary(160)];
        format!("{id}\n{body}\n{}", header_lines(&vector["headers"])).into_bytes()
    };
    let messages: Vec<_> = vectors("dripline", "").iter().map(text).collect();
    messages.windows(3).map(|messages| messages.join(&SEPARATOR)).collect()
}

fn header_lines(table: &Value) -> String {
    let line = |(name, field): (&String, &Value)| match &field["value"] {
        Value::String(text) => format!("{name}={}\n", text.lines().next().unwrap_or_default()),
        table @ Value::Object(_) => format!("{name}{{\n{}}}\n", header_lines(table)),
        number => format!("{name}#{number}\n"),
    };
    table.as_object().into_iter().flatten().map(line).collect()
}
