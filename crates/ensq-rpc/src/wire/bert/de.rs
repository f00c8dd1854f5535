//! Deserializing a term into any serde value.

use bytes::Bytes;
use mesh_core::{Error, Limits};
use serde::{
    de::{
        self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor,
        value::{MapDeserializer, SeqDeserializer, StringDeserializer},
    },
    forward_to_deserialize_any,
};

use super::{Failure, TERM, Term, ambiguous, byte_list};
use crate::wire::bounded::{self, MAX_NESTING};

type Result<T> = std::result::Result<T, Failure>;

pub(in crate::wire) fn from_bytes<T: DeserializeOwned>(
    bytes: &Bytes,
    limits: &Limits,
) -> mesh_core::Result<T> {
    let mut first = Some(Term::decode(bytes, limits)?);
    // Decoding consumes the term, so it is read anew for each try. Most need only one.
    let mut term =
        || first.take().map_or_else(|| Term::decode(bytes, limits).map_err(Failure::new), Ok);
    decode(&mut term).or_else(|failure| {
        let again = |term: Term| decode(|| Ok(term.clone()));
        let resolved = failure.hint.and_then(|hint| ambiguous::resolve(&term().ok()?, hint, again));
        resolved.ok_or_else(|| Error::malformed(failure))
    })
}

pub(in crate::wire) fn from_term<T: DeserializeOwned>(term: Term) -> mesh_core::Result<T> {
    decode(|| Ok(term.clone())).map_err(Error::malformed)
}

/// The term's own depth has been checked against the limits, but a type can recurse without reading.
fn decode<T: DeserializeOwned>(mut term: impl FnMut() -> Result<Term>) -> Result<T> {
    bounded::with_stack(MAX_NESTING, |nesting| bounded::deserialize(Input(term()?), nesting))
}

struct Input(Term);

impl IntoDeserializer<'_, Failure> for Input {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Input {
    type Error = Failure;

    forward_to_deserialize_any!(bool i8 i16 i32 i64 i128 u8 u16 u32 u64 f32 f64 unit unit_struct);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            term if term.is_nothing() => visitor.visit_unit(),
            term if term.is_property_list() => Self(term).deserialize_map(visitor),
            Term::Integer(n) => match (u64::try_from(n), i64::try_from(n)) {
                (Ok(n), _) => visitor.visit_u64(n),
                (_, Ok(n)) => visitor.visit_i64(n),
                _ => visitor.visit_i128(n),
            },
            Term::BigInteger { .. } => Err(Failure::new("an integer has over 128 bits")),
            Term::Float(x) => visitor.visit_f64(x),
            Term::Atom(name) => match name.parse() {
                Ok(truth) => visitor.visit_bool(truth),
                Err(_) => visitor.visit_string(name),
            },
            Term::Binary(bytes) => match str::from_utf8(&bytes) {
                Ok(text) => visitor.visit_str(text),
                Err(_) => visitor.visit_bytes(&bytes),
            },
            Term::Tuple(items) | Term::List(items) => sequence(items, visitor),
            // The mark that `ambiguous` puts on a number.
            Term::ImproperList(items, code)
                if let ([], Some(c)) = (&items[..], character(&code)) =>
            {
                visitor.visit_char(c)
            }
            Term::ImproperList(..) => Err(Failure::new("a list is improper")),
            Term::Map(pairs) => map(pairs, visitor),
        }
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if let Term::BigInteger { negative, digits } = &self.0
            && let (false, Ok(digits)) = (negative, digits[..].try_into())
        {
            return visitor.visit_u128(u128::from_le_bytes(digits));
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match character(&self.0) {
            Some(character) => visitor.visit_char(character),
            None => self.deserialize_str(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Term::Atom(name) => visitor.visit_string(name),
            Term::List(ref items) => match items.iter().map(character).collect() {
                Some(text) => visitor.visit_string(text),
                None => self.deserialize_any(visitor),
            },
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.0 {
            Term::Binary(bytes) => visitor.visit_bytes(bytes),
            Term::List(items) if let Some(bytes) = byte_list(items) => {
                visitor.visit_byte_buf(bytes)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_nothing() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        match name {
            TERM => visitor.visit_bytes(&self.0.encode().map_err(de::Error::custom)?),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Term::Tuple(items) | Term::List(items) => sequence(items, visitor),
            Term::Binary(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Term::List(items) = self.0 else {
            return self.deserialize_any(visitor);
        };
        let pair = |item| match item {
            Term::Tuple(pair) => <[Term; 2]>::try_from(pair).ok().map(Into::into),
            _ => None,
        };
        let pairs = match &items[..] {
            [Term::Tuple(only)] if only.is_empty() => Some(Vec::new()),
            _ => items.into_iter().map(pair).collect(),
        };
        map(pairs.ok_or_else(|| Failure::new("a list is not of {Key, Value}"))?, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let mut fields = match self.0 {
            Term::Tuple(items) => items,
            Term::Map(pairs) if pairs.len() == 1 => {
                pairs.into_iter().flat_map(<[_; 2]>::from).collect()
            }
            term => vec![term],
        };
        let variant = match (name, fields.first().and_then(Term::as_str)) {
            ("Result", Some("ok")) => "Ok".to_owned(),
            ("Result", Some("error")) => "Err".to_owned(),
            (_, Some(variant)) => variant.to_owned(),
            _ => {
                return Err(Failure::new(format!(
                    "a {name} is neither an atom nor a tuple that begins with one"
                )));
            }
        };
        fields.remove(0);
        visitor.visit_enum(Variant { variant, fields })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }
}

struct Variant {
    variant: String,
    fields: Vec<Term>,
}

impl Variant {
    /// The fields as one value.
    fn content(mut self) -> Input {
        Input(match self.fields.len() {
            0 => Term::atom("undefined"),
            1 => self.fields.remove(0),
            _ => Term::Tuple(self.fields),
        })
    }
}

impl<'de> de::EnumAccess<'de> for Variant {
    type Error = Failure;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<(S::Value, Self)> {
        let name = StringDeserializer::<Failure>::new(std::mem::take(&mut self.variant));
        Ok((seed.deserialize(name)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant {
    type Error = Failure;

    fn unit_variant(self) -> Result<()> {
        de::Deserialize::deserialize(self.content())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.content())
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        if self.fields.len() == len {
            sequence(self.fields, visitor)
        } else {
            self.content().deserialize_seq(visitor)
        }
    }

    /// A record, `{name, A, B}`, has the fields in order.
    fn struct_variant<V: Visitor<'de>>(self, names: &[&str], visitor: V) -> Result<V::Value> {
        match &self.fields[..] {
            [only]
                if matches!(only, Term::Map(_)) || only.is_property_list() || names.len() != 1 =>
            {
                self.content().deserialize_map(visitor)
            }
            _ => sequence(self.fields, visitor),
        }
    }
}

fn sequence<'de, V: Visitor<'de>>(items: Vec<Term>, visitor: V) -> Result<V::Value> {
    SeqDeserializer::new(items.into_iter().map(Input)).deserialize_any(visitor)
}

fn map<'de, V: Visitor<'de>>(pairs: Vec<(Term, Term)>, visitor: V) -> Result<V::Value> {
    let pairs = pairs.into_iter().map(|(k, v)| (Input(k), Input(v)));
    MapDeserializer::new(pairs).deserialize_any(visitor)
}

fn character(term: &Term) -> Option<char> {
    match term {
        Term::Integer(n) => u32::try_from(*n).ok().and_then(char::from_u32),
        _ => None,
    }
}
