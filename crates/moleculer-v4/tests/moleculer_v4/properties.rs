//! What holds for every packet, and for any bytes at all.

use bytes::{Bytes, BytesMut};
use mesh_core::{Limits, fuzz};
use moleculer_v4::wire::{
    Body, Buffer, Codec, Date, Kind, Packet, Payload, Response, Serializer, Version, frame,
    strategies,
};
use proptest::{collection::vec, prelude::*, sample::select, test_runner::TestRunner};
use serde_json::Value;

const KINDS: &[Kind] = &[
    Kind::Request,
    Kind::Response,
    Kind::Event,
    Kind::Info,
    Kind::Heartbeat,
    Kind::Ping,
    Kind::Pong,
    Kind::GossipHello,
    Kind::GossipRequest,
];

fn codec(serializer: Serializer) -> Codec {
    Codec::new(serializer, &Limits::default())
}

fn check<S: Strategy>(inputs: S, property: impl Fn(S::Value)) {
    let outcome = TestRunner::new(fuzz::config()).run(&inputs, |input| {
        property(input);
        Ok(())
    });
    outcome.unwrap();
}

/// Does to `bytes` all that a node or a forwarder might. What decodes must be usable throughout.
fn exercise(codec: Codec, kind: Kind, bytes: &Bytes) {
    codec.identify(bytes);
    let Ok(packet) = codec.decode(kind, bytes) else {
        return;
    };
    let payload = match &packet.body {
        Body::Request(request) => &request.params,
        Body::Response(response) => &response.data,
        Body::Event(event) => &event.data,
        Body::Info(info) => &info.services,
        _ => &Payload::UNDEFINED,
    };
    payload.parse::<Value>().unwrap();
    let _ = (payload.to_buffer(), payload.entries(), payload.parse::<Vec<Date>>());
    if let Ok(json) = payload.to_json() {
        serde_json::from_slice::<serde::de::IgnoredAny>(&json).unwrap();
    }
    let again = codec.encode(&packet).unwrap();
    assert_eq!(codec.decode(kind, &again).unwrap().sender, packet.sender);
}

macro_rules! for_each_serializer {
    ($($module:ident: $serializer:ident,)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn a_packet_decodes_to_what_was_encoded() {
                round_trip(Serializer::$serializer);
            }

            #[test]
            fn arbitrary_bytes_never_panic() {
                let inputs = (select(KINDS), vec(any::<u8>(), 0..200));
                let codec = codec(Serializer::$serializer);
                check(inputs, |(kind, bytes)| exercise(codec, kind, &bytes.into()));
            }

            #[test]
            fn damaged_packets_never_panic() {
                damaged(Serializer::$serializer);
            }

            #[test]
            fn a_buffer_cut_to_fit_does_fit() {
                buffer_fits(Serializer::$serializer);
            }
        }
    )*};
}

for_each_serializer! {
    json: Json,
    jsonext: JsonExt,
    msgpack: MsgPack,
    notepack: Notepack,
    cbor: Cbor,
    protobuf: ProtoBuf,
    avro: Avro,
}

fn round_trip(serializer: Serializer) {
    let codec = codec(serializer);
    check(strategies::packet(serializer), |packet| {
        let bytes = codec.encode(&packet).unwrap();
        let decoded = codec.decode(packet.kind(), &bytes).unwrap();
        assert_eq!(decoded, packet);
        assert_eq!(codec.encode(&decoded).unwrap(), bytes);
    });
}

fn damaged(serializer: Serializer) {
    let codec = codec(serializer);
    let valid = strategies::packet(serializer);
    let valid = valid.prop_map(move |packet| codec.encode(&packet).unwrap().to_vec());
    check(fuzz::mutated(valid), |bytes| {
        let bytes = Bytes::from(bytes);
        KINDS.iter().for_each(|kind| exercise(codec, *kind, &bytes));
    });
}

fn buffer_fits(serializer: Serializer) {
    let codec = codec(serializer);
    let size = |data| {
        let mut response = Response::default();
        response.data = data;
        let packet = Packet::new(Version::V4, "a", Body::Response(response));
        codec.encode(&packet).unwrap().len()
    };
    check((vec(any::<u8>(), 1..600), 40..1500_usize), |(data, room)| {
        let fitting = codec.buffer_fit(&data, room);
        let chunk = Payload::buffer(data[..fitting].to_vec());
        assert!(fitting > 0);
        assert!(size(chunk) < size(Payload::NULL) + room);
    });
}

/// Gives every number the one type that it has in JavaScript.
fn as_javascript(value: Value) -> Value {
    match value {
        Value::Number(number) => number.as_f64().into(),
        Value::Array(all) => all.into_iter().map(as_javascript).collect(),
        Value::Object(all) => all.into_iter().map(|(k, v)| (k, as_javascript(v))).collect(),
        other => other,
    }
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn any_json_survives_any_serializer(value in fuzz::json(), with in strategies::serializer()) {
        let payload = codec(with).payload(&value).unwrap();
        let as_text: Value = serde_json::from_slice(&payload.to_json().unwrap()).unwrap();
        prop_assert_eq!(as_javascript(as_text), as_javascript(value.clone()));
        prop_assert_eq!(as_javascript(payload.parse().unwrap()), as_javascript(value));
    }

    #[test]
    fn json_is_judged_as_serde_json_judges_it(
        text in fuzz::mutated(fuzz::json().prop_map(|value| format!("{value:#}").into_bytes())),
    ) {
        let ours = Payload::from_json(text.clone(), &Limits::default());
        match (serde_json::from_slice::<Value>(&text), ours) {
            (Ok(theirs), ours) => {
                let ours = ours.unwrap().parse().unwrap();
                prop_assert_eq!(as_javascript(ours), as_javascript(theirs));
            }
            // JavaScript allows half a surrogate pair and 1e999, which serde_json only skips.
            (Err(_), Ok(_)) => {
                prop_assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok());
            }
            (Err(_), Err(error)) => prop_assert!(error.to_string().contains(", column ")),
        }
    }

    #[test]
    fn buffers_and_dates_survive_any_serializer(
        pair in (strategies::buffer(), strategies::date()),
        with in strategies::serializer(),
    ) {
        let payload = codec(with).payload(&pair).unwrap();
        prop_assert_eq!(payload.parse::<(Buffer, Date)>().unwrap(), pair);
    }

    #[test]
    fn frames_come_out_whole_however_they_are_cut(
        packets in vec(vec(any::<u8>(), 0..40), 1..5),
        step in 1..30_usize,
    ) {
        let framed = |packet: &Vec<u8>| {
            [&frame::header(Kind::Event, packet.len()).unwrap()[..], packet].concat()
        };
        let stream: Vec<u8> = packets.iter().flat_map(framed).collect();
        let (mut input, mut received) = (BytesMut::new(), Vec::new());
        for piece in stream.chunks(step) {
            input.extend_from_slice(piece);
            while let Some((_, packet)) = frame::split(&mut input, &Limits::default()).unwrap() {
                received.push(packet.to_vec());
            }
        }
        prop_assert_eq!(received, packets);
    }

    #[test]
    fn a_damaged_frame_yields_no_more_than_it_holds(
        bytes in fuzz::mutated(Just([&frame::header(Kind::Ping, 3).unwrap()[..], b"abc"].concat())),
    ) {
        let mut input = BytesMut::from(&bytes[..]);
        if let Ok(Some((_, packet))) = frame::split(&mut input, &Limits::default()) {
            prop_assert_eq!(frame::HEADER_BYTES + packet.len() + input.len(), bytes.len());
        }
    }
}
