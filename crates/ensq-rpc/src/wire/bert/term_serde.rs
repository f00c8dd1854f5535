//! A term as a serde value: as its own bytes in BERT and bincode, and as plain data elsewhere.

use std::fmt;

use bytes::Bytes;
use mesh_core::Limits;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, SeqAccess, Visitor},
    ser,
};

use super::{TERM, Term, unlimited};

impl Serialize for Term {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_newtype_struct(TERM, &Content(self))
    }
}

struct Content<'a>(&'a Term);

impl Serialize for Content<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let unsupported = |what| Err(ser::Error::custom(format_args!("only BERT can hold {what}")));
        match self.0 {
            term if !serializer.is_human_readable() => {
                serializer.serialize_bytes(&term.encode().map_err(ser::Error::custom)?)
            }
            term if term.is_nothing() => serializer.serialize_unit(),
            Term::List(items) if self.0.is_property_list() => {
                let pairs = items.iter().filter_map(|item| match item {
                    Term::Tuple(pair) => pair.first().zip(pair.last()),
                    _ => None,
                });
                let pairs: Vec<_> = pairs.collect();
                serializer.collect_map(pairs.into_iter().map(|(key, value)| (Key(key), value)))
            }
            Term::Integer(n) => match (u64::try_from(*n), i64::try_from(*n)) {
                (Ok(n), _) => serializer.serialize_u64(n),
                (_, Ok(n)) => serializer.serialize_i64(n),
                _ => serializer.serialize_i128(*n),
            },
            Term::BigInteger { .. } => unsupported("an integer of over 128 bits"),
            Term::Float(x) if x.is_finite() => serializer.serialize_f64(*x),
            Term::Float(x) => Err(ser::Error::custom(format_args!("{x} is not finite"))),
            Term::Atom(name) => match name.parse() {
                Ok(truth) => serializer.serialize_bool(truth),
                Err(_) => serializer.serialize_str(name),
            },
            Term::Binary(bytes) => match str::from_utf8(bytes) {
                Ok(text) => serializer.serialize_str(text),
                Err(_) => serializer.serialize_bytes(bytes),
            },
            Term::Tuple(items) | Term::List(items) => serializer.collect_seq(items),
            Term::ImproperList(..) => unsupported("an improper list"),
            Term::Map(pairs) => serializer.collect_map(pairs.iter().map(|(k, v)| (Key(k), v))),
        }
    }
}

/// As a key, an atom such as `null` is text like any other.
struct Key<'a>(&'a Term);

impl Serialize for Key<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_str() {
            Some(text) => serializer.serialize_str(text),
            None => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Term {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(TERM, Encoded(None))
    }
}

/// Takes a term's own bytes, within these limits unless the BERT codec has just written them.
struct Encoded(Option<Limits>);

impl<'de> Visitor<'de> for Encoded {
    type Value = Term;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a term")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Term, E> {
        let limits = self.0.unwrap_or_else(unlimited);
        Term::decode(&Bytes::copy_from_slice(bytes), &limits).map_err(E::custom)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<Term, D::Error> {
        if content.is_human_readable() {
            content.deserialize_any(Plain)
        } else {
            content.deserialize_bytes(Self(Some(Limits::default())))
        }
    }
}

struct Plain;

macro_rules! leaves {
    ($($method:ident($($value:ident: $type:ty)?) => $term:expr,)*) => {$(
        fn $method<E: de::Error>(self, $($value: $type)?) -> Result<Term, E> {
            Ok($term)
        }
    )*};
}

impl<'de> Visitor<'de> for Plain {
    type Value = Term;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, text, bytes, list or map")
    }

    leaves! {
        visit_unit() => Term::atom("null"),
        visit_none() => Term::atom("null"),
        visit_bool(truth: bool) => Term::atom(truth.to_string()),
        visit_i64(n: i64) => Term::Integer(n.into()),
        visit_u64(n: u64) => Term::Integer(n.into()),
        visit_i128(n: i128) => Term::Integer(n),
        visit_f64(x: f64) => Term::Float(x),
        visit_str(text: &str) => Term::Binary(text.to_owned().into()),
        visit_bytes(bytes: &[u8]) => Term::Binary(bytes.to_vec().into()),
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Term, A::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Term::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Term, A::Error> {
        let pairs = std::iter::from_fn(|| pairs.next_entry().transpose());
        pairs.collect::<Result<_, _>>().map(Term::Map)
    }
}
