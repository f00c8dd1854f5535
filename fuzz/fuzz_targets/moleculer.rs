//! Moleculer's packets and values in every serializer, and the frames of its TCP transporter.
//!
//! An input is a byte each for the serializer and the kind of packet, and then the bytes to parse.

#![no_main]

use bytes::{Bytes, BytesMut};
use mesh_fuzz::{assert_json, byte_for, choose, in_bounded_memory, recorded, vectors, write_seeds};
use moleculer_v4::{
    Buffer, Date, Limits, Payload, Serializer,
    wire::{Body, Codec, Kind, frame},
};
use serde_json::Value;

/// `None` stands for a stream of TCP frames.
const KINDS: [Option<Kind>; 14] = [
    None,
    Some(Kind::Request),
    Some(Kind::Response),
    Some(Kind::Event),
    Some(Kind::EventAck),
    Some(Kind::Info),
    Some(Kind::Discover),
    Some(Kind::Disconnect),
    Some(Kind::Heartbeat),
    Some(Kind::Ping),
    Some(Kind::Pong),
    Some(Kind::GossipHello),
    Some(Kind::GossipRequest),
    Some(Kind::GossipResponse),
];

libfuzzer_sys::fuzz_target!(init: write_seeds("moleculer", seeds()), |input: &[u8]| {
    let &[serializer, kind, ref bytes @ ..] = input else { return };
    // The rest of the byte chooses a second serializer, as a bridge has one.
    let other = serializer / Serializer::ALL.len() as u8;
    let codecs = [serializer, other].map(|n| Codec::new(choose(Serializer::ALL, n), &limits()));
    in_bounded_memory(input, || match choose(&KINDS, kind) {
        Some(kind) => packet(codecs, kind, &Bytes::copy_from_slice(bytes)),
        None => frames(bytes),
    });
});

/// Well within the 128 levels that serde_json reads, even once a value is rewritten.
fn limits() -> Limits {
    let mut limits = Limits::default();
    limits.nesting = 64;
    limits
}

/// A packet that decodes can be used throughout, and passed on in either serializer.
fn packet([codec, other]: [Codec; 2], kind: Kind, bytes: &Bytes) {
    codec.identify(bytes);
    let Ok(packet) = codec.decode(kind, bytes) else { return };
    match &packet.body {
        Body::Request(request) => value(&request.params),
        Body::Response(response) => value(&response.data),
        Body::Event(event) => value(&event.data),
        Body::Info(info) => value(&info.services),
        _ => {}
    }
    assert!(packet.describe().is_object());
    let encoded = codec.encode(&packet).unwrap();
    let again = codec.decode(kind, &encoded).unwrap();
    assert_eq!(again.sender, packet.sender);
    assert_eq!(codec.encode(&again).unwrap(), encoded);
    if let Ok(converted) = other.encode(&packet) {
        let reader = Codec::new(other.serializer(), &Limits::default());
        assert_eq!(reader.decode(kind, &converted).unwrap().sender, packet.sender);
    }
}

fn value(payload: &Payload) {
    payload.parse::<Value>().unwrap();
    let _ = (payload.to_buffer(), payload.parse::<Buffer>(), payload.parse::<Vec<Date>>());
    for (_, member) in payload.entries() {
        member.parse::<Value>().unwrap();
        let _ = member.parse::<Date>();
    }
    if let Ok(json) = payload.to_json() {
        assert_json(&json);
        Payload::from_json(json, &Limits::default()).unwrap();
    }
}

/// The frames that are taken off a stream are, with their headers, exactly the bytes that it lost.
fn frames(stream: &[u8]) {
    let (mut input, mut taken) = (BytesMut::from(stream), Vec::new());
    while let Ok(Some((kind, packet))) = frame::split(&mut input, &limits()) {
        taken.extend(frame::header(kind, packet.len()).unwrap());
        taken.extend(packet);
    }
    assert_eq!([&taken, &input[..]].concat(), stream);
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |vector: &Value| {
        let serializer: Serializer = vector["serializer"].as_str().unwrap().parse().unwrap();
        let topic = vector["topic"].as_str().unwrap();
        let kind = Kind::from_topic(topic).filter(|_| !topic.starts_with("tcp."));
        let choices = [byte_for(Serializer::ALL, &serializer), byte_for(&KINDS, &kind)];
        [&choices[..], &recorded(vector)].concat()
    };
    vectors("moleculer-v4", "").iter().map(seed).collect()
}
