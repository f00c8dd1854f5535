//! Packets that real nodes sent, and the results of Node.js's routing functions.

use anyhow::{Context, Result, bail, ensure};
use bytes::{Bytes, BytesMut};
use mesh_core::Limits;
use moleculer_v4::{
    Shard, event_matches,
    wire::{Body, Codec, Kind, Packet, frame},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    lab::Lab,
    report::Group,
    vectors::{self, Sample, VectorFile},
};

const ROUTING: &str = "routing.json";

/// The fields of all kinds of packet, in protocols 4 and 5.
const FIELDS: &str = "action arrived broadcast caller client config cpu data error event group groups \
    headers host hostname id instanceID ipList level meta metadata needAck offline online params \
    parentID port requestID sender seq services stream success time timeout tracing ver";

/// Checks one file of vectors, without a broker or peer. It may be of anybody's mesh.
pub(in crate::suites) async fn check_vectors(
    _: &Lab,
    file: &VectorFile,
    group: &Group,
) -> Result<()> {
    match file.name.as_str() {
        ROUTING => file.vectors.iter().try_for_each(|all| check_routing(all, group))?,
        _ if !file.is_bundled("moleculer-v4") => {
            file.vectors.iter().for_each(|vector| check_own(vector, &file.rule(vector), group));
        }
        name if name.ends_with(".jsonl") => file.check_each(group, check_packet),
        name => bail!("nothing checks {name}"),
    }
    Ok(())
}

/// The bytes in a file that a decoder reads.
pub(in crate::suites) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    let sample = |vector: &Value| {
        let reader = PacketReader::of(vector)?;
        let decode = move |bytes: &[u8]| reader.read(bytes).is_ok_and(|packet| parses(&packet));
        Ok(Sample { bytes: vectors::bytes(vector, "hex")?, decode: Box::new(decode) })
    };
    let packets = file.vectors.iter().filter(|_| file.name != ROUTING);
    packets.map(sample).collect()
}

#[derive(Clone, Copy)]
struct PacketReader {
    codec: Codec,
    kind: Kind,
    framed: bool,
}

impl PacketReader {
    fn of(vector: &Value) -> Result<Self> {
        let topic = vectors::text(vector, "topic")?;
        let serializer = vectors::text(vector, "serializer")?.parse()?;
        Ok(Self {
            codec: Codec::new(serializer, &Limits::default()),
            kind: Kind::from_topic(topic).context("the topic names no packet")?,
            framed: topic.starts_with("tcp."),
        })
    }

    fn read(self, bytes: &[u8]) -> Result<Packet> {
        if !self.framed {
            return Ok(self.codec.decode(self.kind, &Bytes::copy_from_slice(bytes))?);
        }
        let mut input = BytesMut::from(bytes);
        let (kind, packet) =
            frame::split(&mut input, &Limits::default())?.context("a cut frame")?;
        ensure!(kind == self.kind, "the frame holds a {kind} packet");
        ensure!(input.is_empty(), "bytes follow the frame");
        ensure!(bytes.starts_with(&frame::header(kind, packet.len())?), "we write another header");
        Ok(self.codec.decode(kind, &packet)?)
    }
}

fn parses(packet: &Packet) -> bool {
    let payload = match &packet.body {
        Body::Request(request) => &request.params,
        Body::Response(response) => &response.data,
        Body::Event(event) => &event.data,
        Body::Info(info) => &info.services,
        _ => return true,
    };
    payload.parse::<Value>().is_ok()
}

fn check_packet(vector: &Value) -> Result<()> {
    let reader = PacketReader::of(vector)?;
    let packet = reader.read(&vectors::bytes(vector, "hex")?)?;
    let expected = meaning(reader.kind, &vector["expect"])?;
    let decoded = meaning(reader.kind, &packet.describe())?;
    ensure!(decoded == expected, "decoded {decoded}, expected {expected}");
    let again = rewritten(reader, &packet)?;
    ensure!(again == packet, "written and read again it is {again:?}");
    Ok(())
}

/// Other implementations add fields, and leave out ones that then take their defaults. So a packet
/// is compared in the protocol's fields that `expect` has, if there is an `expect`.
fn check_own(vector: &Value, rule: &str, group: &Group) {
    let is_complete = ["topic", "serializer"].iter().all(|key| vector[key].is_string());
    if let (true, Err(why)) = (is_complete, PacketReader::of(vector)) {
        return group.skip(rule, &why.to_string());
    }
    let mut expect = vector["expect"].as_object().cloned().unwrap_or_default();
    let is_known = |name: &str| FIELDS.split_whitespace().any(|known| known == name);
    for name in expect.keys().filter(|name| !is_known(name)) {
        group.skip(&format!("{rule}: the field {name}"), "it is no part of the protocol");
    }
    expect.retain(|name, _| is_known(name));
    group.check(rule, || {
        let reader = PacketReader::of(vector)?;
        let packet = reader.read(&vectors::bytes(vector, "hex")?)?;
        let decoded = meaning(reader.kind, &packet.describe())?;
        let expected = meaning(reader.kind, &expect.into())?;
        for (name, value) in expected.as_object().into_iter().flatten() {
            ensure!(decoded[name] == *value, "{name} is {}, expected {value}", decoded[name]);
        }
        // An absent `meta` comes back as an empty one, so the bytes are compared, not the packets.
        let again = rewritten(reader, &packet)?;
        let [ours, first] = [&again, &packet].map(|packet| reader.codec.encode(packet));
        ensure!(ours? == first?, "written and read again it is {again:?}");
        Ok(())
    });
}

/// Parses the packet's payload, and then writes the packet and reads it again.
fn rewritten(reader: PacketReader, packet: &Packet) -> Result<Packet> {
    ensure!(parses(packet), "its payload does not parse");
    Ok(reader.codec.decode(reader.kind, &reader.codec.encode(packet)?)?)
}

/// A packet's fields without the differences that a receiver does not see.
fn meaning(kind: Kind, packet: &Value) -> Result<Value> {
    let mut fields = Map::new();
    for (name, value) in packet.as_object().context("a packet is not an object")? {
        let value = match (name.as_str(), value) {
            (_, undefined) if *undefined == json!({"$undefined": true}) => continue,
            ("params" | "data", any) => any.clone(),
            (_, Value::Null) => continue,
            ("groups", none) if *none == json!([]) => continue,
            // Node.js copies falsy params into this flag.
            ("stream", falsy) if kind == Kind::Request && *falsy != true => {
                ensure!([json!(false), json!(0), json!("")].contains(falsy), "stream is {falsy}");
                continue;
            }
            // Node.js encodes it twice in a response stream.
            ("meta", Value::String(twice)) => serde_json::from_str(twice)?,
            (_, other) => other.clone(),
        };
        fields.insert(name.clone(), by_value(value));
    }
    Ok(fields.into())
}

/// Makes `2.0` equal to `2`.
fn by_value(value: Value) -> Value {
    match value {
        Value::Number(number) => match number.as_f64() {
            Some(float) if number.is_f64() && float == (float as i64) as f64 => json!(float as i64),
            _ => number.into(),
        },
        Value::Array(all) => all.into_iter().map(by_value).collect(),
        Value::Object(all) => all.into_iter().map(|(k, v)| (k, by_value(v))).collect(),
        other => other,
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Routing {
    event_names: Vec<String>,
    pattern_matches: std::collections::BTreeMap<String, Vec<String>>,
    shard: Vec<Ring>,
}

#[derive(Deserialize)]
struct Ring {
    nodes: Vec<String>,
    options: RingOptions,
    picks: std::collections::BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RingOptions {
    vnodes: Option<u32>,
    ring_size: Option<u32>,
}

fn check_routing(all: &Value, group: &Group) -> Result<()> {
    let routing = Routing::deserialize(all)?;
    for (pattern, expected) in &routing.pattern_matches {
        group.check(&format!("{ROUTING} pattern {pattern}"), || {
            let mut matched = routing.event_names.clone();
            matched.retain(|name| event_matches(pattern, name));
            ensure!(matched == *expected, "it matches {matched:?}");
            Ok(())
        });
    }
    for mut ring in routing.shard {
        ring.nodes.sort();
        let shard = ring.options.vnodes.into_iter().fold(Shard::new("key"), Shard::vnodes);
        let shard = ring.options.ring_size.into_iter().fold(shard, Shard::ring_size);
        for (key, expected) in &ring.picks {
            group.check(&format!("{ROUTING} shard {key:?} among {:?}", ring.nodes), || {
                let picked = &ring.nodes[shard.index(key, ring.nodes.len())];
                ensure!(picked == expected, "it picks {picked}");
                Ok(())
            });
        }
    }
    Ok(())
}
