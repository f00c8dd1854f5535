//! No `nesting` setting lets a deep value overflow the stack of a tokio worker.

use std::collections::BTreeMap;

use bytes::Bytes;
use ensq_rpc::{Body, Encoding, Term};
use mesh_core::Limits;
use moleculer_v4::wire::{self as moleculer, Codec, Payload, Serializer};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const SETTINGS: [usize; 3] = [256, 100_000, usize::MAX];
const VERY_DEEP: usize = 50_000;

/// A recursive type with as many fields as a real one, since each adds to its stack frames.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Tree {
    child: Option<Box<Tree>>,
    name: String,
    tags: Vec<String>,
    weights: BTreeMap<String, f64>,
    size: Option<u64>,
}

/// A recursive type of which 256 levels do not fit a worker's stack without optimisation.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Large {
    child: Option<Box<Large>>,
    samples: [[u64; 32]; 4],
}

/// serde reads all of this into a buffer, and then recurses over that.
#[derive(Debug, Deserialize)]
#[serde(untagged)]
enum Buffered {
    Node { child: Box<Buffered> },
    Leaf {},
}

impl Buffered {
    fn depth(&self) -> usize {
        match self {
            Self::Node { child } => 1 + child.depth(),
            Self::Leaf {} => 1,
        }
    }
}

/// Runs `check` for each setting on a worker, whose stack is 2 MiB.
fn on_a_worker(check: fn(&Limits)) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
    for nesting in SETTINGS {
        let mut limits = Limits::default();
        limits.nesting = nesting;
        runtime.block_on(runtime.spawn(async move { check(&limits) })).unwrap();
    }
}

/// `levels` maps, each but the last with the next as its `child`.
fn nested(open: &[u8], innermost: &[u8], close: &[u8], levels: usize) -> Vec<u8> {
    [&open.repeat(levels - 1), innermost, &close.repeat(levels - 1)].concat()
}

fn json(levels: usize) -> Vec<u8> {
    nested(br#"{"child":"#, b"{}", b"}", levels)
}

fn msgpack(levels: usize) -> Vec<u8> {
    nested(b"\x81\xa5child", b"\x80", b"", levels)
}

fn bert(levels: usize) -> Vec<u8> {
    [vec![131], nested(b"\x74\0\0\0\x01\x77\x05child", b"\x74\0\0\0\0", b"", levels)].concat()
}

#[test]
fn ensq_rpc_reads_256_levels_and_refuses_more() {
    on_a_worker(|limits| {
        for (encoding, write) in
            [(Encoding::Bert, bert as fn(_) -> _), (Encoding::MessagePack, msgpack)]
        {
            let deepest = Body::new(encoding, write(256));
            deepest.decode::<Tree>(limits).unwrap();
            deepest.decode::<Large>(limits).unwrap();
            deepest.decode::<Term>(limits).unwrap();
            deepest.decode::<Value>(limits).unwrap();
            assert_eq!(deepest.decode::<Buffered>(limits).unwrap().depth(), 256);
            let as_json = deepest.transcode(Encoding::Json, limits).unwrap();
            assert_eq!(as_json.bytes, json(256));
            as_json.transcode(encoding, limits).unwrap();
        }
        // The other four fields of a tree, all empty.
        let bincode = |levels| nested(&[1], &[0; 26], &[0; 25], levels);
        Body::new(Encoding::Bincode, bincode(255)).decode::<Tree>(limits).unwrap();

        for levels in [257, VERY_DEEP] {
            for (encoding, bytes) in [
                (Encoding::Bincode, bincode(levels)),
                (Encoding::Bert, bert(levels)),
                (Encoding::MessagePack, msgpack(levels)),
                (Encoding::Json, json(levels)),
            ] {
                let body = Body::new(encoding, bytes);
                let error = body.decode::<Tree>(limits).unwrap_err();
                assert!(error.to_string().contains("(nesting)"), "{error}");
                let other =
                    if encoding == Encoding::Bert { Encoding::Json } else { Encoding::Bert };
                assert!(body.transcode(other, limits).is_err(), "{encoding}");
            }
        }
    });
}

#[test]
fn moleculer_reads_512_levels_and_refuses_more() {
    on_a_worker(|limits| {
        assert!(Payload::from_json(json(VERY_DEEP), limits).is_err());
        for serializer in
            [Serializer::Json, Serializer::JsonExt, Serializer::MsgPack, Serializer::Cbor]
        {
            let codec = Codec::new(serializer, limits);
            let depth = limits.nesting.min(512);
            let mut response = moleculer::Response::default();
            response.id = "1".into();
            response.data = Payload::from_json(json(depth), limits).unwrap();
            let packet = moleculer::Packet::new(
                moleculer::Version::V4,
                "a",
                moleculer::Body::Response(response),
            );
            let frame = codec.encode(&packet).unwrap();
            let moleculer::Body::Response(read) = codec.decode(packet.kind(), &frame).unwrap().body
            else {
                panic!("it is no response");
            };
            read.data.parse::<Tree>().unwrap();
            read.data.parse::<Large>().unwrap();
            assert_eq!(read.data.parse::<Buffered>().unwrap().depth(), depth);

            let (start, level): (&[u8], &[u8]) = match serializer {
                Serializer::MsgPack => (b"\x81\xa4data", b"\x91"),
                Serializer::Cbor => (b"\xa1\x64data", b"\x81"),
                _ => (br#"{"data":"#, b"["),
            };
            let frame = Bytes::from([start, &level.repeat(VERY_DEEP)].concat());
            let error = codec.decode(packet.kind(), &frame).unwrap_err();
            assert!(error.to_string().contains("(nesting)"), "{error}");
        }
    });
}

/// Kaa's records have a fixed depth, which no setting changes.
#[test]
fn kaa_refuses_deep_json() {
    use kaa_ism::wire::{Layout, Record};
    on_a_worker(|_| {
        let schema = kaa_ism::catalogue::esp::ClientData::SCHEMA;
        for field in ["correlationId", "unknown"] {
            let deep = nested(b"[", b"[]", b"]", VERY_DEEP);
            let text = [format!("{{\"{field}\":").as_bytes(), &deep, b"}"].concat();
            assert!(schema.from_json(&text, Layout::default()).is_err());
        }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn dripline_refuses_deep_arguments_and_goes_on() {
    use dripline::{Client, Endpoint, Operation, Sensor, Service};
    let mut limits = Limits::default();
    limits.nesting = usize::MAX;
    let endpoint = Endpoint::new("deep")
        .cmd("tree", |_, _: Tree| async { Ok(()) })
        .cmd("value", |_, _: Value| async { Ok(()) });
    let service = Service::builder("mem://nesting", endpoint).limits(limits.clone());
    let _service = service.endpoint(Sensor::key_value_store("store", 1)).start().await.unwrap();
    let client = Client::builder("mem://nesting").limits(limits).start().await.unwrap();
    let list = [&b"["[..], &json(VERY_DEEP), b"]"].concat();
    for (operation, target, payload) in [
        (Operation::Cmd, "deep.tree", json(VERY_DEEP)),
        (Operation::Cmd, "deep.value", json(VERY_DEEP)),
        (Operation::Set, "store", list),
    ] {
        let error = client.call(operation, target).json(payload).await.unwrap_err();
        assert_eq!(error.code(), Some(304), "{error}");
    }
    client.call(Operation::Cmd, "deep.tree").json(json(100)).await.unwrap();
}
