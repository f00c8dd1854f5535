//! Holds the ProtoBuf and Avro codecs to the files in `proto/moleculer`.

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, ensure};
use mesh_core::{Limits, fuzz};
use moleculer_v4::wire::{Codec, Serializer, strategies};
use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use serde_json::{Value, json};

use crate::{
    lab::{self, Lab},
    report::{Direction, Report},
};

const PACKETS: usize = 300;
/// Every kind of packet but EVENTACK.
const MESSAGES: usize = 12;

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("moleculer", "-", "protobufjs, avsc");
    for serializer in [Serializer::ProtoBuf, Serializer::Avro] {
        let rule = format!("the {serializer} schema reads our packets and writes the same bytes");
        group.case(Direction::Other, &rule, check(lab, serializer)).await;
    }
}

async fn check(lab: &Lab, serializer: Serializer) -> Result<()> {
    let mut peer = lab.spawn(&mut lab::node("moleculer/schemas.js")?)?;
    let codec = Codec::new(serializer, &Limits::default());
    let (packets, mut runner) = (strategies::packet(serializer), TestRunner::new(fuzz::config()));
    let mut seen = HashSet::new();
    for _ in 0..PACKETS {
        let packet = packets.new_tree(&mut runner).map_err(|why| anyhow!("{why}"))?.current();
        let (message, hex) = (format!("{:?}", packet.kind()), hex::encode(codec.encode(&packet)?));
        let question = json!({"serializer": serializer.as_str(), "message": message, "hex": hex});
        let answer = peer.ask(&question).await?;
        ensure!(answer["hex"] == hex, "{packet:?} was rewritten as {answer}");
        let (theirs, ours) = (unpack(&answer["fields"])?, packet.describe());
        ensure!(theirs == ours, "the schema read {theirs}, not {ours}");
        seen.insert(message);
    }
    ensure!(seen.len() == MESSAGES, "only {seen:?} were tried");
    Ok(())
}

/// Parses the embedded JSON and applies the data types, to get what `Packet::describe` gives.
fn unpack(fields: &Value) -> Result<Value> {
    let mut fields = fields.as_object().context("not a message")?.clone();
    fields.retain(|_, value| !value.is_null());
    if fields.contains_key("services") {
        fields.entry("ipList").or_insert(json!([]));
    }
    for name in ["meta", "error", "services", "config", "metadata", "online", "offline"] {
        if let Some(Value::String(text)) = fields.remove(name) {
            fields.insert(name.into(), serde_json::from_str(&text)?);
        }
    }
    for name in ["params", "data"] {
        let kind = fields.remove(&format!("{name}Type"));
        let value = match kind.and_then(|kind| kind.as_u64()) {
            Some(1) => Value::Null,
            Some(2) => serde_json::from_slice(&crate::vectors::bytes(&fields[name], "$bytes")?)?,
            _ => continue,
        };
        fields.insert(name.into(), value);
    }
    Ok(fields.into())
}
