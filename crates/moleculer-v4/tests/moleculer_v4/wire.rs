//! Values and envelopes at the edges of what the serializers carry.

use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_core::{ErrorKind, Limits};
use moleculer_v4::wire::{
    Body, Buffer, Codec, Date, Kind, Packet, Payload, Request, Serializer, Version,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};

fn codecs() -> impl Iterator<Item = Codec> {
    Serializer::ALL.iter().copied().map(codec)
}

fn codec(serializer: Serializer) -> Codec {
    Codec::new(serializer, &Limits::default())
}

fn request(codec: Codec, params: Payload) -> Bytes {
    let mut request = Request::default();
    (request.id, request.action, request.params) = ("1".into(), "a.b".into(), params);
    let packet = Packet::new(Version::V4, "n", Body::Request(request));
    codec.encode(&packet).unwrap()
}

fn params(codec: Codec, frame: impl Into<Bytes>) -> Payload {
    match codec.decode(Kind::Request, &frame.into()).unwrap().body {
        Body::Request(request) => request.params,
        other => panic!("{other:?}"),
    }
}

fn sent(codec: Codec, value: &impl Serialize) -> Payload {
    params(codec, request(codec, codec.payload(value).unwrap()))
}

/// The params of a request whose bytes for them are `raw`.
fn received(serializer: Serializer, raw: &[u8]) -> Payload {
    let codec = codec(serializer);
    let (marker, frame) = (b"MARK", request(codec, Payload::new("MARK").unwrap()));
    let at = frame.windows(4).position(|four| four == marker).unwrap();
    let end = at + 4 + usize::from(frame[at - 1] == b'"');
    params(codec, [&frame[..at - 1], raw, &frame[end..]].concat())
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Dot,
    Circle(f32),
    Line(i8, i8),
    Box { side: u64 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Drawing {
    shapes: Vec<Shape>,
    by_layer: BTreeMap<u16, Option<char>>,
    #[serde(flatten)]
    file: File,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct File {
    content: Buffer,
    saved: Date,
}

#[test]
fn a_type_has_the_shape_that_serde_json_gives_it_and_comes_back() {
    let side = u64::MAX;
    let drawing = Drawing {
        shapes: vec![Shape::Dot, Shape::Circle(0.1), Shape::Line(-1, 1), Shape::Box { side }],
        by_layer: [(1, Some('é')), (300, None)].into(),
        file: File { content: vec![0, 255].into(), saved: Date::from_millis(1_700_000_000_123) },
    };
    let expected = json!({
        "shapes": ["Dot", {"Circle": 0.1}, {"Line": [-1, 1]}, {"Box": {"side": side}}],
        "by_layer": {"1": "é", "300": null},
        "content": {"type": "Buffer", "data": [0, 255]},
        "saved": "2023-11-14T22:13:20.123Z",
    });
    for codec in codecs() {
        let payload = sent(codec, &drawing);
        assert_eq!(payload.parse::<Value>().unwrap(), expected, "{codec:?}");
        assert_eq!(payload.parse::<Drawing>().unwrap(), drawing, "{codec:?}");
    }
}

#[test]
fn nothing_null_and_an_empty_buffer_stay_apart() {
    for codec in codecs() {
        assert!(sent(codec, &()).is_undefined() && sent(codec, &&()).is_undefined());
        assert!(sent(codec, &Value::Null).is_null() && sent(codec, &None::<u8>).is_null());
        let empty = sent(codec, &Buffer::default());
        assert_eq!(empty.to_buffer(), Some(Bytes::new()), "{codec:?}");
        assert_eq!(empty.parse::<Vec<u8>>().unwrap(), [0_u8; 0]);
        assert_eq!(sent(codec, &[1, 2]).to_buffer(), None);
    }
}

#[test]
fn a_payload_in_a_struct_passes_between_serializers_untouched() {
    #[derive(Serialize, Deserialize)]
    struct Wrapper {
        inner: Payload,
        #[serde(default)]
        absent: Payload,
    }
    let inner = Payload::new(&(Buffer::from(vec![7]), Date::from_millis(-1))).unwrap();
    let absent = Payload::UNDEFINED;
    let mut wrapper = Wrapper { inner, absent };
    for serializer in [Serializer::MsgPack, Serializer::JsonExt, Serializer::Cbor] {
        let payload = sent(codec(serializer), &wrapper);
        assert_eq!(payload.describe(), json!({"inner": [{"$bytes": "07"}, {"$date": -1}]}));
        wrapper = payload.parse().unwrap();
    }
}

#[test]
fn raw_json_is_a_value_and_not_a_string() {
    let raw = RawValue::from_string(r#"{"a":[1]}"#.into()).unwrap();
    for codec in codecs() {
        let back: Box<RawValue> = sent(codec, &raw).parse().unwrap();
        assert_eq!(back.get(), raw.get());
    }
}

#[test]
fn a_mismatch_names_the_field_in_the_words_of_nodes_validator() {
    let file = json!({"content": [], "saved": 0, "by_layer": {}});
    for (shapes, rule, message) in [
        (json!(null), "required", "The 'shapes' field is required."),
        (json!(3), "array", "The 'shapes' field must be an array."),
        (json!([{"Box": {}}]), "required", "The 'shapes[0].Box.side' field is required."),
        (
            json!(["Dot", {"Circle": "x"}]),
            "number",
            "The 'shapes[1].Circle' field must be a number.",
        ),
        (
            json!([{"Line": [1, 0.5]}]),
            "numberInteger",
            "The 'shapes[0].Line[1]' field must be an integer.",
        ),
        (
            json!(["Blob"]),
            "enumValue",
            "The 'shapes[0]' field is invalid: expected one of Dot, Circle, Line, Box.",
        ),
    ] {
        let mut value = file.clone();
        value["shapes"] = shapes;
        for codec in codecs() {
            let mismatch = sent(codec, &value).parse::<Drawing>().unwrap_err();
            assert_eq!((mismatch.rule, &*mismatch.message), (rule, message));
        }
    }
    let mismatch = Payload::new(&["x"]).unwrap().parse::<[u8; 1]>().unwrap_err();
    assert_eq!((&*mismatch.field, mismatch.actual.describe()), ("[0]", json!("x")));
}

#[test]
fn what_node_may_write_is_read() {
    use Serializer::{Cbor, Json, JsonExt, Notepack};
    let cases: [(Serializer, &[u8], Value); 9] = [
        (Json, br#""\ud83d|\ud83d\ude80|\ud83d\u0041""#, json!("\u{FFFD}|🚀|\u{FFFD}A")),
        (Json, b"1e+21", json!(1e21)),
        (JsonExt, br#""[[MP]]{\"k\":\"[[ST]][1]\"}""#, json!({"k": [1]})),
        (Notepack, b"\x82\xA1a\xD4\0\0\x01\x02", json!({"1": 2})),
        (Notepack, b"\xD7\0\0\0\0\0\0\0\0\x01", json!("1970-01-01T00:00:00.001Z")),
        (Cbor, b"\xB9\0\x02\x61a\xF7\x61b\xF9\x3E\0", json!({"b": 1.5})),
        (Cbor, b"\xD9\x01\x02\x9F\x01\x7F\x61a\x61b\xFF\xFF", json!([1, "ab"])),
        (Cbor, b"\xD8\x40\x41\x07", json!({"type": "Buffer", "data": [7]})),
        (Cbor, b"\xFB\x41\xF0\0\0\0\0\0\0", json!(1_u64 << 32)),
    ];
    for (serializer, raw, expected) in cases {
        assert_eq!(received(serializer, raw).parse::<Value>().unwrap(), expected);
    }
}

#[test]
fn numbers_are_written_as_node_needs_them() {
    let json = codec(Serializer::Json).payload(&(8.0, f64::NAN, 0.5)).unwrap();
    assert_eq!(json.to_json().unwrap(), "[8,null,0.5]");
    let cbor = request(codec(Serializer::Cbor), Payload::new(&(1_u64 << 32)).unwrap());
    assert!(cbor.windows(9).any(|nine| nine == b"\xFB\x41\xF0\0\0\0\0\0\0"));
}

#[test]
fn a_time_past_javascripts_exact_integers_stays_a_number() {
    let ping = |time: &str| Bytes::from(format!(r#"{{"time":{time},"ver":"5","sender":"a"}}"#));
    let jsonext = codec(Serializer::JsonExt);
    for time in [11_000_000_000_000_000, i64::MAX, i64::MIN] {
        let sent = ping(&time.to_string());
        let mut packet = jsonext.decode(Kind::Ping, &sent).unwrap();
        assert_eq!(jsonext.encode(&packet).unwrap(), sent);
        for codec in codecs() {
            packet.version = Version::V4;
            let again = codec.decode(Kind::Ping, &codec.encode(&packet).unwrap()).unwrap();
            assert!(matches!(again.body, Body::Ping(ping) if ping.time == time), "{codec:?}");
        }
    }
    let error = jsonext.decode(Kind::Ping, &ping(r#""[[BI]]1""#)).unwrap_err();
    assert!(error.to_string().ends_with("time: expected a number, found a BigInt"), "{error}");
}

#[test]
fn dates_are_read_and_written_as_in_javascript() {
    for (text, millis) in [
        ("2024-02-29T23:59:59.999Z", 1_709_251_199_999),
        ("1969-12-31T23:59:59.999Z", -1),
        ("+275760-09-13T00:00:00.000Z", 8_640_000_000_000_000),
        ("-271821-04-20T00:00:00.000Z", -8_640_000_000_000_000),
    ] {
        assert_eq!(Date::from_millis(millis).to_string(), text);
        assert_eq!(text.parse::<Date>().unwrap().millis(), millis);
    }
    assert_eq!("1970-01-01T01:00:00.5+01:00".parse::<Date>().unwrap().millis(), 500);
    for bad in ["2023-02-29", "2024-01-01T00:00", "2024-00-10", "yesterday", "2024-01-01Z"] {
        assert!(bad.parse::<Date>().is_err(), "{bad}");
    }
}

#[test]
fn a_request_that_nests_too_deeply_is_refused_but_can_be_answered() {
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!([inner]));
    for codec in codecs() {
        assert_eq!(sent(codec, &nested(128)).parse::<Value>().unwrap(), nested(128));
        let frame = request(codec, codec.payload(&nested(129)).unwrap());
        let error = codec.decode(Kind::Request, &frame).unwrap_err();
        assert!(error.to_string().contains("limit of 128 (nesting)"), "{error}");
        assert_eq!(codec.identify(&frame), Some((Version::V4, "n".into(), "1".into())));
    }
}

#[test]
fn no_setting_lets_nesting_overflow_the_stack() {
    let mut limits = Limits::default();
    limits.nesting = usize::MAX;
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(Payload::from_json(nested(1_000_000), &limits).is_err());
    let deepest = Payload::from_json(nested(512), &limits).unwrap();
    assert_eq!(deepest.parse::<Value>().unwrap(), deepest.describe());
    assert_eq!(Payload::new(&deepest).unwrap().to_json().unwrap(), nested(512));
}

#[test]
fn a_bad_envelope_says_what_is_wrong() {
    use ErrorKind::{Malformed, Unsupported};
    for (text, kind, cause) in [
        (r#"{"ver":4,"sender":"n"}"#, Malformed, "ver: expected a string"),
        (r#"{"ver":"3","sender":"n"}"#, Unsupported, "version \"3\""),
        (r#"{"ver":"4","id":"1","action":"a"}"#, Malformed, "no sender"),
        (r#"{"ver":"4","sender":"n","id":"1"}"#, Malformed, "no action"),
        (r#"{"ver":"4","sender":"n","seq":-1}"#, Malformed, "seq: -1 is out of range"),
        ("{\"params\":\n[1,]}", Malformed, "params: line 2, column 4"),
        ("[]", Malformed, "expected an object"),
    ] {
        let error = codec(Serializer::Json).decode(Kind::Request, &text.into()).unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(cause), "{error:?}");
    }
}

#[test]
fn a_topic_names_its_packet_whatever_the_namespace() {
    assert_eq!(Kind::from_topic("MOL-a.b.REQB.x.INFO"), Some(Kind::Request));
    assert_eq!(Kind::from_topic("MOL-dev/RES/node"), Some(Kind::Response));
    assert_eq!(Kind::from_topic("MOL.OTHER"), None);
}

/// Compact JSON takes short cuts in the reader, which spaces rule out.
#[test]
fn compact_json_is_read_as_spaced_json_is() {
    let values = [
        "0",
        "00",
        "01",
        "7",
        "10",
        "-1",
        "1.5",
        "1e3",
        "12345678",
        "123456789",
        "4294967296",
        "1x",
        "null",
        "nullx",
        "true",
        "false",
        "falsey",
        "{}",
        "{}}",
        r#""""#,
        r#""é""#,
        r#""a\nb""#,
        "\"a\tb\"",
        "[1,22,333,4444,0,5]",
        "[1,2,03,4]",
        "[1,2,,3]",
        "[1,2,3,]",
        "[1,2,3.5,6]",
    ];
    let names = ["requestID", "action", "params", "timeout", "level", "tracing", "levels", "leve"];
    let read = |frame: &str| {
        let frame = Bytes::copy_from_slice(frame.as_bytes());
        codec(Serializer::Json).decode(Kind::Request, &frame).ok()
    };
    let mut sound = 0;
    for (name, value) in names.iter().flat_map(|name| values.map(|value| (name, value))) {
        let compact =
            format!(r#"{{"id":"1","action":"a","{name}":{value},"ver":"4","sender":"n"}}"#);
        let spaced = compact.replace(',', " , ").replace(':', " : ");
        assert_eq!(read(&compact), read(&spaced), "{compact}");
        if read(&compact).is_some() {
            serde_json::from_str::<Value>(&compact).unwrap();
            sound += 1;
        }
    }
    assert!(sound > 100, "{sound}");
}
