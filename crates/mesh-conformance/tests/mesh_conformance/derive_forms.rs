//! Under each form that serde's derive has, a value comes back equal or is refused when encoding.
//!
//! The values leave out what serde cannot carry in any self-describing format: `Some(None)`, and
//! integer keys or 128-bit integers within a tagged, untagged or flattened type.

use std::{collections::BTreeMap, fmt::Debug};

use ensq_rpc::{Body, Encoding};
use mesh_core::{Limits, fuzz};
use moleculer_v4::wire::{Codec, Serializer};
use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::select,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Unit;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Newtype(char);

/// Some of these are atoms with a meaning of their own in Erlang.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Word {
    Plain,
    Nil,
    Undefined,
    True,
    Ok,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum External {
    Unit,
    Ok(u8),
    Newtype(Newtype),
    Tuple(i32, String),
    Struct { inner: Option<Box<External>> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Fields {
    number: u32,
    letter: char,
    unit: Unit,
    word: Word,
    maybe: Option<Word>,
    variant: External,
    outcome: Result<u8, String>,
    pair: (Word, u8),
    pairs: Vec<(String, bool)>,
    variants: Vec<External>,
    by_name: BTreeMap<String, External>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Internal {
    Unit,
    Newtype(Fields),
    Letter { value: char },
    Number { value: u32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
enum Adjacent {
    Unit,
    Newtype(Fields),
    Tuple(char, External),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Struct { outcome: Result<u8, String>, letter: char },
    Variant(External),
    Number(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flattened {
    #[serde(rename = "ID", default, skip_serializing_if = "Option::is_none")]
    id: Option<u8>,
    by_number: BTreeMap<u32, char>,
    #[serde(flatten)]
    fields: Fields,
}

/// Numbers that are often the codes of the letters beside them.
fn number() -> impl Strategy<Value = u8> {
    prop_oneof![Just(b'a'), any::<u8>()]
}

fn letter() -> impl Strategy<Value = char> {
    prop_oneof![Just('a'), any::<char>()]
}

fn word() -> impl Strategy<Value = Word> {
    select(vec![Word::Plain, Word::Nil, Word::Undefined, Word::True, Word::Ok])
}

fn outcome() -> impl Strategy<Value = Result<u8, String>> {
    proptest::result::maybe_ok(number(), fuzz::text())
}

fn external() -> BoxedStrategy<External> {
    let leaf = prop_oneof![
        Just(External::Unit),
        number().prop_map(External::Ok),
        letter().prop_map(|c| External::Newtype(Newtype(c))),
        (any::<i32>(), fuzz::text()).prop_map(|(n, text)| External::Tuple(n, text)),
    ];
    let nested = |inner| {
        option::of(inner)
            .prop_map(|inner: Option<_>| External::Struct { inner: inner.map(Box::new) })
    };
    leaf.prop_recursive(2, 3, 1, nested).boxed()
}

prop_compose! {
    fn fields()(
        number in number(), letter in letter(), word in word(),
        maybe in option::weighted(0.2, word()), variant in external(), outcome in outcome(),
        pair in (word(), number()), pairs in vec((fuzz::text(), any::<bool>()), 0..3),
        variants in vec(external(), 0..3), by_name in btree_map("[a-z]{1,3}", external(), 0..3),
    ) -> Fields {
        let (number, unit) = (number.into(), Unit);
        Fields { number, letter, unit, word, maybe, variant, outcome, pair, pairs, variants, by_name }
    }
}

/// The one refusal that is expected is BERT's, of `Some(Word::Nil)` and its like.
fn comes_back<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    let limits = Limits::default();
    for encoding in [Encoding::Json, Encoding::Bert, Encoding::MessagePack] {
        match Body::encode(encoding, value) {
            Ok(body) => {
                let read = body.decode::<T>(&limits).map_err(|error| error.to_string());
                assert_eq!(read.as_ref(), Ok(value), "{encoding}");
            }
            Err(error) => assert!(error.to_string().contains("would be read as None"), "{error}"),
        }
    }
    use Serializer::*;
    for serializer in [Json, JsonExt, MsgPack, Notepack, Cbor, ProtoBuf, Avro] {
        let payload = Codec::new(serializer, &limits).payload(value).unwrap();
        let read = payload.parse::<T>().map_err(|error| error.to_string());
        assert_eq!(read.as_ref(), Ok(value), "{serializer:?}");
    }
}

/// The name has `cargo xtask fuzz` run these too.
mod properties {
    use super::*;

    proptest! {
        #![proptest_config(fuzz::config())]

        #[test]
        fn plain(value in fields()) {
            comes_back(&value);
            let body = Body::encode(Encoding::Bincode, &value)?;
            prop_assert_eq!(body.decode::<Fields>(&Limits::default())?, value);
        }

        #[test]
        fn internally_tagged(values in vec(prop_oneof![
            Just(Internal::Unit),
            fields().prop_map(Internal::Newtype),
            letter().prop_map(|value| Internal::Letter { value }),
            number().prop_map(|value| Internal::Number { value: value.into() }),
        ], 1..4)) {
            comes_back(&values);
        }

        #[test]
        fn adjacently_tagged(value in prop_oneof![
            Just(Adjacent::Unit),
            fields().prop_map(Adjacent::Newtype),
            (letter(), external()).prop_map(|(c, variant)| Adjacent::Tuple(c, variant)),
        ]) {
            comes_back(&value);
        }

        #[test]
        fn untagged(value in prop_oneof![
            (outcome(), letter()).prop_map(|(outcome, letter)| Untagged::Struct { outcome, letter }),
            external().prop_map(Untagged::Variant),
            number().prop_map(Untagged::Number),
        ]) {
            comes_back(&value);
        }

        #[test]
        fn flattened(
            id in option::of(number()),
            by_number in btree_map(any::<u32>(), letter(), 0..3),
            fields in fields(),
        ) {
            comes_back(&Flattened { id, by_number, fields });
        }
    }
}
