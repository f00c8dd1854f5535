//! Binds a command's arguments to a handler's type, as Python binds them to a function's.

use std::collections::BTreeMap;

use serde::{
    Deserializer,
    de::{DeserializeOwned, Error as _, Visitor, value::MapDeserializer, value::SeqDeserializer},
};
use serde_json::{Error, value::RawValue};

use crate::{Result, ReturnCode, error::error_reply, wire::json};

/// The arguments of a command. The payload is known to be JSON.
pub(super) fn bind<A: DeserializeOwned>(payload: &[u8]) -> Result<A> {
    let payload = str::from_utf8(payload).map_err(bad_arguments)?;
    A::deserialize(Args(payload.trim())).map_err(bad_arguments)
}

/// The value of a set.
pub(super) fn first_value<V: DeserializeOwned>(payload: &[u8]) -> Result<V> {
    let first = json::values(payload).and_then(|values| values.first().copied());
    let lacking = "a set needs a payload with at least one value: {\"values\": [...]}";
    let first = first.ok_or_else(|| error_reply(ReturnCode::INVALID_PAYLOAD, lacking))?;
    V::deserialize(first).map_err(bad_arguments)
}

fn bad_arguments(why: impl std::fmt::Display) -> crate::Error {
    let message = format_args!("the arguments do not fit: {why}");
    error_reply(ReturnCode::INVALID_VALUE, message)
}

/// A deserializer of a command's arguments. What it yields depends on what the handler's type asks
/// for.
struct Args<'de>(&'de str);

type Named<'de> = BTreeMap<String, &'de RawValue>;

impl<'de> Args<'de> {
    fn whole(&self) -> serde_json::Deserializer<serde_json::de::StrRead<'de>> {
        serde_json::Deserializer::from_str(self.0)
    }

    fn split(&self) -> Result<(Vec<&'de RawValue>, Named<'de>), Error> {
        let mut named: Named = serde_json::from_str::<Option<_>>(self.0)?.unwrap_or_default();
        let values = named.remove("values").map(|v| serde_json::from_str(v.get()));
        Ok((values.transpose()?.unwrap_or_default(), named))
    }

    fn positional(&self) -> Result<Vec<&'de RawValue>, Error> {
        let (values, named) = self.split()?;
        match named.keys().next() {
            Some(name) => Err(Error::custom(format_args!("{name:?} is not expected"))),
            None => Ok(values),
        }
    }

    fn only(&self) -> Result<&'de RawValue, Error> {
        match self.positional()?[..] {
            [value] => Ok(value),
            ref values => Err(Error::invalid_length(values.len(), &"one value")),
        }
    }
}

macro_rules! from_only_value {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.only()?.$method(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Args<'de> {
    type Error = Error;

    from_only_value! {
        deserialize_bool deserialize_char deserialize_str deserialize_string
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_f32 deserialize_f64 deserialize_bytes deserialize_byte_buf
    }

    serde::forward_to_deserialize_any! { identifier ignored_any }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.whole().deserialize_any(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let object = if self.0 == "null" { Args("{}") } else { self };
        object.whole().deserialize_map(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if fields.contains(&"values") || !self.0.contains("\"values\"") {
            return self.deserialize_map(visitor);
        }
        let (values, named) = self.split()?;
        if values.len() > fields.len() {
            return Err(Error::invalid_length(values.len(), &visitor));
        }
        let positional = fields.iter().map(|&name| name.to_owned()).zip(values);
        MapDeserializer::new(positional.chain(named)).deserialize_any(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        SeqDeserializer::new(self.positional()?.into_iter()).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.positional()?.len() {
            0 => visitor.visit_unit(),
            count => Err(Error::invalid_length(count, &"no arguments")),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.positional().is_ok_and(|values| values.is_empty()) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        // serde_json's `RawValue` announces itself by a name that no Rust type can have.
        if name.starts_with('$') {
            self.whole().deserialize_newtype_struct(name, visitor)
        } else {
            visitor.visit_newtype_struct(self)
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.only() {
            Ok(value) => value.deserialize_enum(name, variants, visitor),
            Err(_) => self.whole().deserialize_enum(name, variants, visitor),
        }
    }
}
