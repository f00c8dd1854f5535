//! Deserializing serde types from a [`Reader`].
//!
//! A type that takes anything, such as `serde_json::Value`, sees what JSON would have carried: a
//! Buffer is `{"type":"Buffer","data":[..]}` and a Date is its ISO string.

use std::borrow::Cow;

use serde::de::{
    self, DeserializeSeed, Deserializer, IntoDeserializer, Unexpected, Visitor,
    value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer},
};

use super::{
    CodecError, CodecResult, Date, Format, Members, Payload, Reader, Token, Writer, buffer,
    jsonext, key::Key, payload, printed_integer, ser::RAW_JSON,
};
use crate::js::parse_flag;

/// The largest value that a mismatch error includes.
const ACTUAL_BYTES: usize = 1024;

/// Deserializes one value. It is [`Borrowing`] if the input outlives `'de`, and [`Copying`] if the
/// input is temporary, as the text of a JSONExt Map or Set is.
pub(super) struct Source<'r, 'a, L>(&'r mut Reader<'a>, L);

#[derive(Clone, Copy)]
pub(super) struct Borrowing;

#[derive(Clone, Copy)]
pub(super) struct Copying;

/// Borrows or copies what was read for `'a`, for a type that lives for `'de`.
pub(super) trait BorrowMode<'a, 'de>: Copy {
    fn borrow_or_copy<T: ToOwned + ?Sized>(value: Cow<'a, T>) -> Cow<'de, T>;
}

impl<'de> BorrowMode<'de, 'de> for Borrowing {
    fn borrow_or_copy<T: ToOwned + ?Sized>(value: Cow<'de, T>) -> Cow<'de, T> {
        value
    }
}

impl<'a, 'de> BorrowMode<'a, 'de> for Copying {
    fn borrow_or_copy<T: ToOwned + ?Sized>(value: Cow<'a, T>) -> Cow<'de, T> {
        Cow::Owned(value.into_owned())
    }
}

/// What the type asked for, where that changes how a value is offered.
#[derive(Clone, Copy, PartialEq)]
enum Expected {
    Any,
    Number,
    /// An integer of 128 bits.
    Wide,
    String,
    Boolean,
    Array,
    Object,
    Bytes,
    Enum,
}

impl Expected {
    fn rule(self) -> &'static str {
        match self {
            Self::Number | Self::Wide => "number",
            Self::String => "string",
            Self::Boolean => "boolean",
            Self::Array => "array",
            Self::Object => "object",
            Self::Enum => "enumValue",
            Self::Any | Self::Bytes => "invalid",
        }
    }
}

impl<'r, 'a> Source<'r, 'a, Borrowing> {
    pub(super) fn new(reader: &'r mut Reader<'a>) -> Self {
        Self(reader, Borrowing)
    }
}

impl<'a, 'de, L: BorrowMode<'a, 'de>> Source<'_, 'a, L> {
    #[inline(always)]
    fn value<V: Visitor<'de>>(&mut self, expected: Expected, visitor: V) -> CodecResult<V::Value> {
        let start = self.0.at;
        // Strings and objects are the commonest values, and have fast paths.
        let outcome = if expected == Expected::String
            && let Some(text) = self.0.plain_string()
        {
            visit_text(L::borrow_or_copy(text.into()), visitor)
        } else if expected == Expected::Object
            && let Some(members) = self.0.plain_object()
        {
            self.inside(members, |items| visitor.visit_map(items))
        } else {
            self.offer(expected, visitor)
        };
        outcome.map_err(|error| error.at_value(expected.rule(), || actual(self.0, start)))
    }

    fn offer<V: Visitor<'de>>(&mut self, expected: Expected, visitor: V) -> CodecResult<V::Value> {
        let json_buffer = matches!(expected, Expected::Bytes | Expected::Array);
        let token = match json_buffer.then(|| buffer::read_object(self.0)).flatten() {
            Some(bytes) => Token::Buffer(bytes.into()),
            None if self.0.lenient && expected == Expected::Array && is_single(self.0) => {
                return self.inside(Members::Counted(1), |items| visitor.visit_seq(items));
            }
            None if self.0.lenient => unquote(self.0.token()?, expected),
            None => self.0.token()?,
        };
        match token {
            Token::Undefined | Token::Null
                if expected == Expected::Object && self.0.is_at_top() =>
            {
                visitor.visit_map(MapDeserializer::new(std::iter::empty::<((), ())>()))
            }
            Token::Undefined | Token::Null => visitor.visit_unit(),
            Token::Bool(flag) => visitor.visit_bool(flag),
            Token::Integer(number) => visit_integer(number, expected, visitor),
            Token::Float(number) => match printed_integer(number) {
                Some(integer) => visit_integer(integer, expected, visitor),
                None => visitor.visit_f64(number),
            },
            Token::String(text) if expected == Expected::Enum => {
                visitor.visit_enum(text.as_ref().into_deserializer())
            }
            Token::String(text) => visit_text(L::borrow_or_copy(text), visitor),
            Token::Buffer(bytes) => visit_buffer(L::borrow_or_copy(bytes), expected, visitor),
            Token::Date(millis) => visitor.visit_string(Date::from_millis(millis).to_string()),
            Token::BigInt(digits) => match digits.parse() {
                Ok(number) if expected != Expected::String => {
                    visit_integer(number, expected, visitor)
                }
                _ => visitor.visit_string(digits),
            },
            Token::RegExp(text) => visitor.visit_string(jsonext::reg_exp_literal(&text)),
            Token::Map(text) | Token::Set(text) => {
                Source(&mut self.0.inner(&text), Copying).offer(expected, visitor)
            }
            // Serde would fill a struct from an array, which no Node.js service expects.
            Token::Array(_) if expected == Expected::Object => {
                Err(de::Error::invalid_type(Unexpected::Seq, &visitor))
            }
            Token::Array(members) => self.inside(members, |items| visitor.visit_seq(items)),
            Token::Object(members) if expected == Expected::Enum => self.inside(members, |items| {
                let variant = visitor.visit_enum(MapAccessDeserializer::new(&mut *items))?;
                // This skips further members that are undefined.
                match de::MapAccess::next_key::<de::IgnoredAny>(items)? {
                    Some(_) => Err(CodecError::new("it has too many items")),
                    None => Ok(variant),
                }
            }),
            Token::Object(members) => self.inside(members, |items| visitor.visit_map(items)),
        }
    }

    fn inside<T>(
        &mut self,
        members: Members,
        visit: impl FnOnce(&mut Items<'_, 'a, 'de, L>) -> CodecResult<T>,
    ) -> CodecResult<T> {
        let mode = self.1;
        self.0.nested(|reader| {
            let mut items =
                Items { source: Source(reader, mode), members, index: 0, key: Cow::Borrowed("") };
            let value = visit(&mut items)?;
            if items.source.0.more(&mut items.members)? {
                return Err(CodecError::new("it has too many items"));
            }
            Ok(value)
        })
    }
}

/// Returns whether the next value is one that a lenient reader takes as a list of one.
#[cold]
fn is_single(reader: &Reader<'_>) -> bool {
    use Token::{Array, Buffer, Null, Set, Undefined};
    !matches!(reader.clone().token(), Err(_) | Ok(Undefined | Null | Array(_) | Set(_) | Buffer(_)))
}

/// Returns the number or boolean that a string from a URL stands for, if the type wants one.
#[cold]
fn unquote(token: Token<'_>, expected: Expected) -> Token<'_> {
    let meant = match (&token, expected) {
        (Token::String(text), Expected::Boolean) => parse_flag(text).map(Token::Bool),
        (Token::String(text), Expected::Number | Expected::Wide) => {
            let float = || text.parse().ok().filter(|n: &f64| n.is_finite()).map(Token::Float);
            text.parse().ok().map(Token::Integer).or_else(float)
        }
        _ => None,
    };
    meant.unwrap_or(token)
}

/// Returns the value at `start`, if it is small.
#[cold]
fn actual(reader: &Reader<'_>, start: usize) -> Option<Payload> {
    let mut reader = reader.clone();
    reader.at = start;
    let raw = reader.raw().ok().filter(|raw| raw.len() <= ACTUAL_BYTES)?;
    Some(Payload::encoded(reader.format, raw, || raw.to_vec().into()))
}

#[inline]
fn visit_text<'de, V: Visitor<'de>>(text: Cow<'de, str>, visitor: V) -> CodecResult<V::Value> {
    match text {
        Cow::Borrowed(text) => visitor.visit_borrowed_str(text),
        Cow::Owned(text) => visitor.visit_string(text),
    }
}

fn visit_integer<'de, V: Visitor<'de>>(
    number: i128,
    expected: Expected,
    visitor: V,
) -> CodecResult<V::Value> {
    match (u64::try_from(number), i64::try_from(number)) {
        (Ok(unsigned), _) => visitor.visit_u64(unsigned),
        (_, Ok(signed)) => visitor.visit_i64(signed),
        _ if expected == Expected::Wide => visitor.visit_i128(number),
        _ => visitor.visit_f64(number as f64),
    }
}

fn visit_buffer<'de, V>(
    bytes: Cow<'de, [u8]>,
    expected: Expected,
    visitor: V,
) -> CodecResult<V::Value>
where
    V: Visitor<'de>,
{
    match (expected, bytes) {
        (Expected::Array, bytes) => {
            SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
        }
        (Expected::Any | Expected::Object, bytes) => {
            let mut json = Vec::new();
            buffer::write_json(&mut json, &bytes);
            Source(&mut Reader::new(Format::Json, &json, 2)?, Copying).offer(expected, visitor)
        }
        (_, Cow::Borrowed(bytes)) => visitor.visit_borrowed_bytes(bytes),
        (_, Cow::Owned(bytes)) => visitor.visit_byte_buf(bytes),
    }
}

fn visit_raw_json<'de, V: Visitor<'de>>(
    write: impl FnOnce(&mut Writer) -> CodecResult<()>,
    visitor: V,
) -> CodecResult<V::Value> {
    let mut writer = Writer::new(Format::Json, Vec::new());
    write(&mut writer)?;
    let json = String::from_utf8(writer.into_bytes()).map_err(CodecError::new)?;
    visitor.visit_map(MapDeserializer::new([(RAW_JSON, json)].into_iter()))
}

/// Defines the `deserialize_*` methods that only pass a [`Expected`] to the deserializer's `value`.
macro_rules! wants {
    () => {
        wants! {
            Any: deserialize_any();
            Boolean: deserialize_bool();
            Number: deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64()
                deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64()
                deserialize_f32() deserialize_f64();
            Wide: deserialize_i128() deserialize_u128();
            String: deserialize_char() deserialize_str() deserialize_string() deserialize_identifier();
            Bytes: deserialize_bytes() deserialize_byte_buf();
            Array: deserialize_seq() deserialize_tuple(usize)
                deserialize_tuple_struct(&'static str, usize);
            Object: deserialize_map() deserialize_struct(&'static str, &'static [&'static str]);
            Enum: deserialize_enum(&'static str, &'static [&'static str]);
        }

        fn deserialize_unit_struct<V>(self, _: &'static str, visitor: V) -> CodecResult<V::Value>
        where
            V: Visitor<'de>,
        {
            self.deserialize_unit(visitor)
        }

        fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> CodecResult<V::Value> {
            self.deserialize_unit(visitor)
        }
    };
    ($($expected:ident: $($method:ident($($ty:ty),*))*;)*) => {$($(
        #[inline]
        fn $method<V: Visitor<'de>>(mut self, $(_: $ty,)* visitor: V) -> CodecResult<V::Value> {
            self.value(Expected::$expected, visitor)
        }
    )*)*};
}

impl<'a, 'de, L: BorrowMode<'a, 'de>> Deserializer<'de> for Source<'_, 'a, L> {
    type Error = CodecError;

    wants!();

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> CodecResult<V::Value> {
        if self.0.eat_nullish() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    /// Takes any value: Node.js sends `{}` for no params, and a caller may not want the result.
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> CodecResult<V::Value> {
        self.0.skip()?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V>(self, name: &'static str, visitor: V) -> CodecResult<V::Value>
    where
        V: Visitor<'de>,
    {
        let format = self.0.format;
        match name {
            payload::NAME => visitor.visit_byte_buf([self.0.raw()?, &[format as u8]].concat()),
            buffer::NAME => self.deserialize_byte_buf(visitor),
            RAW_JSON => visit_raw_json(|writer| writer.encoded(format, self.0.raw()?), visitor),
            _ => visitor.visit_newtype_struct(self),
        }
    }
}

/// The elements of an array or the members of an object.
struct Items<'r, 'a, 'de, L> {
    source: Source<'r, 'a, L>,
    members: Members,
    index: usize,
    key: Cow<'de, str>,
}

impl<'a, 'de, L: BorrowMode<'a, 'de>> de::SeqAccess<'de> for Items<'_, 'a, 'de, L> {
    type Error = CodecError;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> CodecResult<Option<T::Value>> {
        if !self.source.0.more(&mut self.members)? {
            return Ok(None);
        }
        let element = seed.deserialize(Source(self.source.0, self.source.1));
        let element = element.map_err(|error| error.in_element(self.index))?;
        self.index += 1;
        Ok(Some(element))
    }
}

impl<'a, 'de, L: BorrowMode<'a, 'de>> de::MapAccess<'de> for Items<'_, 'a, 'de, L> {
    type Error = CodecError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> CodecResult<Option<K::Value>> {
        while let Some(key) = self.source.0.key(&mut self.members)? {
            // A member that is undefined is one that the other serializers leave out.
            if !self.source.0.eat_undefined() {
                self.key = L::borrow_or_copy(key);
                return seed.deserialize(Key(&self.key)).map(Some);
            }
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> CodecResult<V::Value> {
        let value = seed.deserialize(Source(self.source.0, self.source.1));
        value.map_err(|error| error.in_member(&self.key))
    }
}

/// Deserializes a payload that is one Buffer, held as its bytes.
pub(super) struct SoleBuffer<'de>(pub &'de [u8]);

impl<'de> SoleBuffer<'de> {
    fn value<V: Visitor<'de>>(&mut self, expected: Expected, visitor: V) -> CodecResult<V::Value> {
        let outcome = visit_buffer(self.0.into(), expected, visitor);
        outcome.map_err(|error| error.at_value(expected.rule(), || None))
    }
}

impl<'de> Deserializer<'de> for SoleBuffer<'de> {
    type Error = CodecError;

    wants!();

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> CodecResult<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> CodecResult<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V>(self, name: &'static str, visitor: V) -> CodecResult<V::Value>
    where
        V: Visitor<'de>,
    {
        match name {
            payload::NAME | buffer::NAME => visitor.visit_borrowed_bytes(self.0),
            RAW_JSON => {
                visit_raw_json(|writer| Payload::buffer(self.0.to_vec()).write(writer), visitor)
            }
            _ => visitor.visit_newtype_struct(self),
        }
    }
}
