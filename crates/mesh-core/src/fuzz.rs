//! Proptest strategies and settings that the codecs' property tests share.

use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use serde_json::Value;

/// Internal: lengths and counts that are huge in one encoding or another: fixed-width, varint,
/// zigzag, MessagePack, CBOR, Erlang terms and decimal text.
#[doc(hidden)]
pub const HUGE: &[&[u8]] = &[
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\xff\xff\xff\xff\x07",
    b"\xfe\xff\xff\xff\x0f",
    b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\xdd\x7f\xff\xff\xff",
    b"\xdf\x7f\xff\xff\xff",
    b"\xc6\x7f\xff\xff\xff",
    b"\x9a\x7f\xff\xff\xff",
    b"\x5b\x00\x00\x00\xff\xff\xff\xff\xff",
    b"\x6c\x7f\xff\xff\xff",
    b"4000000000",
    b"1e999",
];

/// A fixed seed and 256 cases, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` say otherwise.
pub fn config() -> Config {
    let config = Config { failure_persistence: None, ..Config::default() };
    match config.rng_seed {
        RngSeed::Random => Config { rng_seed: RngSeed::Fixed(1), ..config },
        _ => config,
    }
}

/// Any JSON value, nested a few levels.
pub fn json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(3, 16, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            btree_map(text(), inner, 0..4).prop_map(Value::from_iter),
        ]
    })
}

/// A short string of any characters, control characters included.
pub fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..12).prop_map(String::from_iter)
}

/// Valid messages damaged in one to four places: cut, flipped, spliced, repeated, or given a
/// huge length.
pub fn mutated(valid: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let edit = (0..7u8, any::<Index>(), any::<u8>(), select(HUGE));
    (valid, vec(edit, 1..=4)).prop_map(|(mut bytes, edits)| {
        for (kind, place, byte, huge) in edits {
            let at = place.index(bytes.len() + 1);
            let upto = |len: usize| (at + len).min(bytes.len());
            let (end, with) = match kind {
                0 => (bytes.len(), Vec::new()),
                1 => (upto(1), vec![byte]),
                2 => (upto(1), bytes[at..upto(1)].iter().map(|b| b ^ (1 << (byte % 8))).collect()),
                3 => (upto(usize::from(byte % 16)), Vec::new()),
                4 => (upto(huge.len()), huge.to_vec()),
                5 => (upto(1), huge.to_vec()),
                _ => (at, bytes[at..upto(usize::from(byte % 8) + 1)].repeat(200)),
            };
            bytes.splice(at..end, with);
        }
        bytes
    })
}
