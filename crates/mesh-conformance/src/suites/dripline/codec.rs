//! The recorded messages against the codec.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dripline::{
    Limits, Reading,
    wire::{Assembler, Chunk, Message},
};
use mesh_core::transport::amqp;
use serde_json::Value;

use super::recording::{self, header};
use crate::{
    report::Group,
    vectors::{Sample, VectorFile},
};

/// The probes that the reference drops for their form, and that we take all the same.
const TAKEN: [&str; 3] = ["bare_uuid_message_id", "reply_to_absent", "message_id_reused"];

/// Every real message must decode, and encode to the same AMQP messages again. Only of the
/// `is_bundled` probes is it known why each went unanswered.
pub(super) fn check(file: &VectorFile, group: &Group, is_bundled: bool) {
    let mut assembler = assembler();
    // By message id, since the chunks of different messages may alternate.
    let mut incomplete = HashMap::<String, Vec<(u32, amqp::Message)>>::new();
    let mut seen = HashSet::new();
    for line in &file.vectors {
        let is_probe = line["origin"] == "synthetic";
        if !is_bundled && !is_probe && !seen.insert([&line["properties"], &line["headers"]]) {
            group.skip(&file.rule(line), "it repeats an earlier message");
            continue;
        }
        if is_probe && line["no_reply"] == true && !is_bundled {
            group.skip(&file.rule(line), "the recording does not tell why it went unanswered");
            continue;
        }
        group.check(&file.rule(line), || {
            let mut amqp = recording::to_amqp(line)?;
            let decoded = Chunk::decode(amqp.clone());
            if is_probe {
                let is_bad = line["no_reply"] == true && !TAKEN.contains(&recording::name(line).0);
                ensure!(decoded.is_err() == is_bad, "it decodes as {decoded:?}");
                return Ok(());
            }
            if !is_bundled {
                amqp.headers.iter_mut().for_each(|(_, field)| make_unsigned(field));
            }
            let chunk = decoded?;
            let (id, count) = (chunk.message.id.clone(), chunk.count as usize);
            let chunks = incomplete.entry(id.clone()).or_default();
            chunks.push((chunk.index, amqp));
            let whole = assembler.insert(chunk, Instant::now()).map_err(|b| b.error)?;
            ensure!(whole.is_some() == (chunks.len() == count), "the last chunk must complete it");
            let Some(whole) = whole else { return Ok(()) };
            let mut chunks = incomplete.remove(&id).unwrap_or_default();
            chunks.sort_by_key(|(index, _)| *index);
            check_whole(whole, line, &chunks.into_iter().map(|(_, amqp)| amqp).collect::<Vec<_>>())
        });
    }
}

/// dripline-cpp 2.10.4 and 2.10.5 send signed integers. We send what every release reads.
fn make_unsigned(field: &mut amqp::Field) {
    let unsigned = match *field {
        amqp::Field::I32(n) => n.try_into(),
        amqp::Field::I64(n) => n.try_into(),
        _ => return,
    };
    if let Ok(n) = unsigned {
        *field = amqp::Field::U32(n);
    }
}

/// The bodies in a file, and the message ids, which hold the only counts.
pub(in crate::suites) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for line in &file.vectors {
        let amqp = recording::to_amqp(line)?;
        let id = amqp.message_id.clone().unwrap_or_default();
        if line["origin"] == "synthetic" || !id.ends_with("/0/1") {
            continue;
        }
        samples.push(Sample {
            bytes: amqp.body.to_vec(),
            decode: Box::new(|body| dripline::adapter::decode("key", None, body).is_ok()),
        });
        samples.push(Sample {
            bytes: id.into(),
            decode: Box::new(move |id| {
                let mut amqp = amqp.clone();
                amqp.message_id = Some(String::from_utf8_lossy(id).into());
                let chunk = Chunk::decode(amqp);
                chunk.is_ok_and(|chunk| assembler().insert(chunk, Instant::now()).is_ok())
            }),
        });
    }
    Ok(samples)
}

pub(super) fn assembler() -> Assembler {
    Assembler::new(Duration::MAX, &Limits::default())
}

fn check_whole(message: Message, line: &Value, chunks: &[amqp::Message]) -> Result<()> {
    let fields = message.to_json()?;
    let role = recording::name(line).1;
    ensure!(role.is_empty() || message.kind.as_str() == role, "it is a {:?}", message.kind);
    if !matches!(line["origin"].as_str(), Some("dripline-cpp" | "dripline-python")) {
        return survives_encoding(message, &chunks[0].exchange);
    }
    for name in ["return_code", "return_message", "message_operation", "lockout_key", "specifier"] {
        ensure!(fields[name] == *header(line, name), "{name} is {}", fields[name]);
    }
    message.time().context("its timestamp is not a time")?;
    // A C++ service may publish anything under this key.
    if message.routing_key.starts_with("sensor_value.") && line["origin"] == "dripline-python" {
        message.parse::<Option<Reading>>()?;
    }

    let sorted = |mut chunk: amqp::Message| {
        chunk.headers.sort_by(|a, b| a.0.cmp(&b.0));
        chunk
    };
    let ours = message.encode(&chunks[0].exchange, chunks[0].body.len());
    let ours: Vec<_> = ours.map(sorted).collect();
    let recorded: Vec<_> = chunks.iter().cloned().map(sorted).collect();
    ensure!(ours == recorded, "we encode it as {ours:?}");
    Ok(())
}

/// Other programs may leave out or add headers, so we need not write what they wrote.
fn survives_encoding(message: Message, exchange: &str) -> Result<()> {
    let amqp = message.clone().encode(exchange, usize::MAX).next().context("it has no chunk")?;
    let again = Chunk::decode(amqp)?.message;
    ensure!(again == message, "written and read again it is {again:?}");
    Ok(())
}
