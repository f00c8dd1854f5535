//! Proptest strategies for packets and payloads.

use mesh_core::fuzz;
use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::select,
};
use serde::Serialize;

use super::{
    Body, Buffer, Client, Date, Event, EventAck, Gossip, Heartbeat, Hello, Info, Packet, Payload,
    Ping, Pong, Request, Response, Serializer, Text, Version,
};

/// The integers that are exact in JavaScript.
const SAFE: std::ops::Range<i64> = 1 - (1 << 53)..1 << 53;

/// The times that Node.js's Avro library reads exactly: it doubles them first.
const TIME: std::ops::Range<i64> = 1 - (1 << 52)..1 << 52;

/// Generates any serializer.
pub fn serializer() -> impl Strategy<Value = Serializer> {
    select(Serializer::ALL)
}

/// Generates any date from the year -28,000 to 32,000.
pub fn date() -> impl Strategy<Value = Date> {
    let millis =
        prop_oneof![0..4_000_000_000_000_i64, -950_000_000_000_000..950_000_000_000_000_i64];
    millis.prop_map(Date::from_millis)
}

/// Generates a short Buffer.
pub fn buffer() -> impl Strategy<Value = Buffer> {
    vec(any::<u8>(), 0..40).prop_map(Buffer::from)
}

/// Generates any `params` or `data` that `serializer` carries unchanged, undefined included.
pub fn payload(serializer: Serializer) -> BoxedStrategy<Payload> {
    let defined = value(serializer);
    let whole_buffer = match serializer {
        Serializer::Json => defined.clone(),
        _ => buffer().prop_map(|bytes| Payload::buffer(bytes.0)).boxed(),
    };
    prop_oneof![1 => Just(Payload::UNDEFINED), 1 => whole_buffer, 6 => defined].boxed()
}

/// Generates any packet that `serializer` carries unchanged.
pub fn packet(serializer: Serializer) -> BoxedStrategy<Packet> {
    let mut versions = vec![Version::V4, Version::V5];
    versions.retain(|version| serializer.speaks(*version));
    let of_version = move |version| {
        let parts = (name(), body(serializer, version));
        parts.prop_map(move |(sender, body)| Packet::new(version, sender, body))
    };
    proptest::strategy::Union::new(versions.into_iter().map(of_version)).boxed()
}

fn body(serializer: Serializer, version: Version) -> BoxedStrategy<Body> {
    let named = serializer.speaks(Version::V5);
    let extra = move || option::of(count()).prop_map(move |number| number.filter(|_| named));
    let gossip = || {
        let map = || prop_oneof![Just(Payload::UNDEFINED), object(serializer)];
        (map(), map()).prop_map(|(online, offline)| Gossip { online, offline })
    };
    let common = prop_oneof![
        4 => request(serializer, version).prop_map(Body::Request),
        4 => response(serializer, version).prop_map(Body::Response),
        4 => event(serializer, version).prop_map(Body::Event),
        2 => (info(serializer), extra()).prop_map(|(info, port)| Body::Info(Info { port, ..info })),
        1 => select(vec![Body::Discover, Body::Disconnect]),
        1 => (0.0..100.0, extra()).prop_map(|(cpu, seq)| Body::Heartbeat(Heartbeat { cpu, seq })),
        1 => (TIME, option::of(text())).prop_map(|(time, id)| Body::Ping(Ping { time, id })),
        1 => (TIME, TIME, option::of(text()))
            .prop_map(|(time, arrived, id)| Body::Pong(Pong { time, arrived, id })),
        1 => (text(), count()).prop_map(|(host, port)| Body::GossipHello(Hello { host, port })),
        1 => prop_oneof![gossip().prop_map(Body::GossipRequest), gossip().prop_map(Body::GossipResponse)],
    ];
    let ack = (name(), any::<bool>(), option::of(text()), object(serializer));
    let ack = ack.prop_map(|(id, success, group, error)| EventAck { id, success, group, error });
    if named {
        prop_oneof![20 => common, 1 => ack.prop_map(Body::EventAck)].boxed()
    } else {
        common.boxed()
    }
}

fn request(serializer: Serializer, version: Version) -> BoxedStrategy<Request> {
    let values = (payload(serializer), object(serializer), headers(serializer, version));
    let label = || option::of(text());
    let chain = (count(), any::<Option<bool>>(), label(), label(), label());
    let timeout = prop_oneof![Just(0.0), 0.0..1e7];
    let stream = (any::<bool>(), option::of(count()));
    (name(), name(), values, timeout, chain, stream)
        .prop_map(|(id, action, (params, meta, headers), timeout, chain, (stream, seq))| {
            let (level, tracing, parent_id, request_id, caller) = chain;
            Request {
                id,
                action,
                params,
                meta,
                headers,
                timeout,
                level,
                tracing,
                parent_id,
                request_id,
                stream,
                seq,
                caller,
            }
        })
        .boxed()
}

fn response(serializer: Serializer, version: Version) -> BoxedStrategy<Response> {
    let call = request(serializer, version);
    (call, option::of(object(serializer)))
        .prop_map(|(call, error)| Response {
            id: call.id,
            success: error.is_none(),
            data: call.params,
            error: error.unwrap_or_default(),
            meta: call.meta,
            headers: call.headers,
            stream: call.seq.map(|_| call.stream),
            seq: call.seq,
        })
        .boxed()
}

fn event(serializer: Serializer, version: Version) -> BoxedStrategy<Event> {
    let call = request(serializer, version);
    (call, vec(text(), 0..3), any::<[Option<bool>; 2]>())
        .prop_map(|(call, groups, [stream, need_ack])| Event {
            id: call.id,
            event: call.action,
            data: call.params,
            groups,
            broadcast: call.stream,
            meta: call.meta,
            headers: call.headers,
            level: call.level,
            tracing: call.tracing,
            parent_id: call.parent_id,
            request_id: call.request_id,
            stream,
            seq: call.seq,
            caller: call.caller,
            need_ack,
        })
        .boxed()
}

fn info(serializer: Serializer) -> BoxedStrategy<Info> {
    let client = [text(), text(), text()];
    let client =
        client.prop_map(|[kind, version, lang_version]| Client { kind, version, lang_version });
    let services = vec(object(serializer), 0..3).prop_map(encode);
    let values = (services, object(serializer), object(serializer));
    (values, vec(text(), 0..3), [text(), text()], client, count())
        .prop_map(
            |((services, config, metadata), ip_list, [hostname, instance_id], client, seq)| Info {
                services,
                config,
                ip_list,
                hostname,
                client,
                seq,
                instance_id,
                metadata,
                port: None,
            },
        )
        .boxed()
}

fn headers(serializer: Serializer, version: Version) -> BoxedStrategy<Payload> {
    match version {
        Version::V4 => Just(Payload::UNDEFINED).boxed(),
        Version::V5 => object(serializer),
    }
}

fn object(serializer: Serializer) -> BoxedStrategy<Payload> {
    let members = btree_map(text(), value(serializer), 0..3);
    members.prop_map(encode).boxed()
}

fn value(serializer: Serializer) -> BoxedStrategy<Payload> {
    let plain = prop_oneof![
        Just(Payload::NULL),
        any::<bool>().prop_map(encode),
        (-40..300).prop_map(encode),
        (SAFE, 0..53).prop_map(|(number, shift)| encode(number >> shift)),
        (-1e9..1e9).prop_map(encode),
        text().prop_map(encode),
    ];
    let leaf = match serializer {
        Serializer::Json | Serializer::ProtoBuf | Serializer::Avro => plain.boxed(),
        _ => prop_oneof![6 => plain, 1 => buffer().prop_map(encode), 1 => date().prop_map(encode)]
            .boxed(),
    };
    let nested = leaf.prop_recursive(3, 24, 6, |inner| {
        prop_oneof![
            4 => vec(inner.clone(), 0..4).prop_map(encode),
            1 => vec(inner.clone(), 14..26).prop_map(encode),
            4 => btree_map(text(), inner, 0..4).prop_map(encode),
        ]
    });
    nested.boxed()
}

/// Generates any text, and now and then one that looks like a JSONExt marker.
fn text() -> BoxedStrategy<Text> {
    let start = prop_oneof![8 => Just(""), 1 => select(&["[[", "[[BI]]", "[[ES]]"][..])];
    let parts = (start, fuzz::text());
    parts.prop_map(|(start, rest)| format!("{start}{rest}").into()).boxed()
}

fn name() -> impl Strategy<Value = Text> {
    text().prop_map(|text| format!("{text}x").into())
}

/// Generates what the schemas' `int32` holds.
fn count() -> impl Strategy<Value = u32> {
    prop_oneof![0..4_u32, 0..1_u32 << 31]
}

fn encode(value: impl Serialize) -> Payload {
    Payload::new(&value).expect("the strategies make only values that serialize")
}
