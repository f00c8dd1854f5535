//! One value, still encoded.

use std::{any::type_name, borrow::Cow, fmt};

use bytes::Bytes;
use mesh_core::{Error, Limits, Result};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser::Error as _};
use serde_json::Value;

use super::{
    CodecError, CodecResult, Format, MAX_NESTING, Mismatch, Reader, Token, Writer, buffer, cbor,
    de::{SoleBuffer, Source},
    describe, msgpack,
    ser::Special,
    tree,
};
use crate::{
    js::Js,
    wire::{
        Text, Version,
        envelope::{Record, schemaless},
    },
};

/// The name under which a [`Payload`] asks for a value's bytes, followed by its format's number.
pub(super) const NAME: &str = "$moleculer::Payload";

/// Any JavaScript value, checked but not decoded, and cheap to clone.
///
/// Undefined, null, Buffers and Dates stay what they are. As a handler's parameter, its result or
/// a field of either, it passes a value on untouched, even between serializers. Two payloads are
/// equal if they [`describe`](Self::describe) the same value.
///
/// ```
/// let user = moleculer_v4::Payload::new(&serde_json::json!({"name": "Ada", "age": 36}))?;
/// assert_eq!(user.get("age").map(|age| age.parse::<u8>()), Some(Ok(36)));
/// # Ok::<(), moleculer_v4::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Payload(Repr);

#[derive(Clone, Default)]
enum Repr {
    #[default]
    Undefined,
    // These two are in nearly every packet, and cost nothing to clone or drop.
    Null,
    EmptyObject,
    Buffer(Bytes),
    Encoded(Format, Bytes),
}

/// A [`Repr`] in which the constants are encoded like any other value.
#[derive(Clone, Copy)]
enum View<'a> {
    Undefined,
    Buffer(&'a Bytes),
    Encoded(Format, &'a Bytes),
}

impl Payload {
    /// JavaScript's `undefined`, such as a missing member or the result of a handler that returns
    /// nothing.
    pub const UNDEFINED: Self = Self(Repr::Undefined);
    /// `null`.
    pub const NULL: Self = Self(Repr::Null);
    /// `{}`.
    pub(crate) const EMPTY_OBJECT: Self = Self(Repr::EmptyObject);

    /// Serializes a value so that any codec can send it. `()` becomes undefined and `None` null.
    ///
    /// [`Codec::payload`](crate::wire::Codec::payload) spares the conversion when the codec is
    /// known.
    pub fn new<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Self::serialized(Format::Cbor, value)
    }

    /// Creates a Buffer.
    pub fn buffer(bytes: impl Into<Bytes>) -> Self {
        Self(Repr::Buffer(bytes.into()))
    }

    /// Checks JSON text without building its tree. The error gives the line and column.
    pub fn from_json(json: impl Into<Bytes>, limits: &Limits) -> Result<Self> {
        let payload = Self::checked_json(&json.into(), limits.nesting);
        payload.map_err(|error| Error::invalid(error).context("the payload is not valid JSON"))
    }

    /// Decodes the value into `T`, which may borrow from it.
    ///
    /// A struct or a map reads undefined and null as `{}`, `()` accepts anything, and a whole
    /// number fits an integer however it was written.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Mismatch> {
        self.parse_with(false)
    }

    #[inline]
    fn parse_with<'a, T: Deserialize<'a>>(&'a self, lenient: bool) -> Result<T, Mismatch> {
        // One level of recursion into a large type takes over 10 KiB of stack without optimisation.
        // So a value that turns out to be deep is read again, on a stack of its own.
        const SHALLOW_NESTING: usize = 32;
        const DEEP_STACK_BYTES: usize = 64 << 20;

        let read = |mut reader: Reader<'a>| {
            reader.lenient = lenient;
            T::deserialize(Source::new(&mut reader))
        };
        let parsed = match self.view() {
            View::Buffer(bytes) => T::deserialize(SoleBuffer(bytes)),
            View::Undefined => self.reader().and_then(read),
            View::Encoded(format, bytes) => {
                match Reader::new(format, bytes, SHALLOW_NESTING).and_then(read) {
                    Err(error) if error.to_string().ends_with("(nesting)") => {
                        stacker::grow(DEEP_STACK_BYTES, || self.reader().and_then(read))
                    }
                    parsed => parsed,
                }
            }
        };
        Ok(parsed?)
    }

    /// Like [`parse`](Self::parse), but a string such as `"5"` or `"true"` also fills a number or
    /// a boolean, and a single value fills a list.
    pub(crate) fn parse_leniently<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Mismatch> {
        self.parse_with(true)
    }

    /// Decodes the whole value, keeping the order of members.
    pub(crate) fn to_tree(&self) -> Result<Js> {
        if let Repr::Buffer(bytes) = &self.0 {
            return Ok(Js::Buffer(bytes.to_vec()));
        }
        self.reader().and_then(|mut reader| tree::read(&mut reader)).map_err(Error::invalid)
    }

    /// Returns a copy that does not keep alive the frame of which this value may be a slice.
    pub(crate) fn detached(&self) -> Self {
        Self(match &self.0 {
            Repr::Buffer(bytes) => Repr::Buffer(Bytes::copy_from_slice(bytes)),
            Repr::Encoded(format, bytes) => Repr::Encoded(*format, Bytes::copy_from_slice(bytes)),
            constant => constant.clone(),
        })
    }

    /// Returns the value as `JSON.stringify` writes it, but `null` for undefined. JSON is not
    /// copied.
    pub fn to_json(&self) -> Result<Bytes> {
        self.json().map_err(Error::invalid)
    }

    /// Returns the bytes of a Buffer, or of the object that stands for one in JSON.
    pub fn to_buffer(&self) -> Option<Bytes> {
        let from_object = || buffer::read_object(&mut self.reader().ok()?).map(Bytes::from);
        self.native_buffer().or_else(from_object)
    }

    /// Returns the value, if it is a string.
    pub(crate) fn to_text(&self) -> Option<Text> {
        match (self.view(), self.first()?) {
            (View::Encoded(_, bytes), Token::String(text)) => Some(Text::within(bytes, text)),
            _ => None,
        }
    }

    /// Returns the members of an object in their order, without those that are undefined. Any other
    /// value has none.
    pub fn entries(&self) -> Vec<(Text, Self)> {
        let mut entries = Vec::new();
        self.each_member(|bytes, name, value| entries.push((Text::within(bytes, name), value)));
        entries
    }

    /// One member of an object.
    pub fn get(&self, name: &str) -> Option<Self> {
        let mut found = None;
        self.each_member(|_, key, value| {
            if key == name {
                found = Some(value);
            }
        });
        found
    }

    /// Returns the value as JSON that keeps the types apart: `{"$undefined": true}`,
    /// `{"$bytes": hex}`, `{"$date": ms}`, and from JSONExt `$bigint`, `$map`, `$set` and
    /// `$regexp`.
    pub fn describe(&self) -> Value {
        if let Repr::Buffer(bytes) = &self.0 {
            return describe::buffer(bytes);
        }
        let described = (self.reader()).and_then(|mut reader| describe::value(&mut reader));
        described.unwrap_or_else(|error| error.to_string().into())
    }

    /// Returns whether the value is undefined.
    #[inline]
    pub fn is_undefined(&self) -> bool {
        matches!(self.0, Repr::Undefined)
    }

    /// Returns whether the value is null.
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self.0, Repr::Null)
    }

    /// Returns whether the value is undefined or null.
    #[inline]
    pub(crate) fn is_nullish(&self) -> bool {
        self.is_undefined() || self.is_null()
    }

    /// Returns whether the value is `{}`, undefined or null.
    #[inline]
    pub(crate) fn is_nullish_or_empty(&self) -> bool {
        let no_members = |mut reader: Reader<'_>| match reader.token() {
            Ok(Token::Object(mut members)) => matches!(reader.more(&mut members), Ok(false)),
            _ => false,
        };
        matches!(self.0, Repr::EmptyObject)
            || self.is_nullish()
            || self.reader().is_ok_and(no_members)
    }

    /// Returns whether JavaScript would take the value for true.
    pub(crate) fn is_truthy(&self) -> bool {
        matches!(self.0, Repr::Buffer(_)) || self.first().is_some_and(|token| token.is_truthy())
    }

    /// Returns how many bytes the value takes as it is held.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self.view() {
            View::Undefined => 0,
            View::Buffer(bytes) | View::Encoded(_, bytes) => bytes.len(),
        }
    }
}

impl Payload {
    #[inline(always)]
    fn view(&self) -> View<'_> {
        static NULL: Bytes = Bytes::from_static(b"null");
        static EMPTY_OBJECT: Bytes = Bytes::from_static(b"{}");
        match &self.0 {
            Repr::Undefined => View::Undefined,
            Repr::Null => View::Encoded(Format::Json, &NULL),
            Repr::EmptyObject => View::Encoded(Format::Json, &EMPTY_OBJECT),
            Repr::Buffer(bytes) => View::Buffer(bytes),
            Repr::Encoded(format, bytes) => View::Encoded(*format, bytes),
        }
    }

    /// Wraps the checked value `raw`. `keep` supplies its bytes, unless it is a constant.
    #[inline]
    pub(super) fn encoded(format: Format, raw: &[u8], keep: impl FnOnce() -> Bytes) -> Self {
        Self::constant(format, raw).unwrap_or_else(|| Self(Repr::Encoded(format, keep())))
    }

    fn owned(format: Format, bytes: Vec<u8>) -> Self {
        Self::constant(format, &bytes).unwrap_or_else(|| Self(Repr::Encoded(format, bytes.into())))
    }

    /// Recognizes undefined, null and `{}`, which need not keep a frame alive.
    #[inline]
    fn constant(format: Format, raw: &[u8]) -> Option<Self> {
        match (format, raw) {
            (Format::Cbor, [cbor::UNDEFINED]) | (Format::MsgPack, msgpack::OLD_UNDEFINED) => {
                Some(Self::UNDEFINED)
            }
            (Format::Json | Format::JsonExt, b"null")
            | (Format::MsgPack, [msgpack::NULL])
            | (Format::Cbor, [cbor::NULL]) => Some(Self::NULL),
            (Format::Json, b"{}") => Some(Self::EMPTY_OBJECT),
            _ => None,
        }
    }

    pub(in crate::wire) fn checked_json(json: &Bytes, nesting: usize) -> CodecResult<Self> {
        let mut reader = Reader::new(Format::Json, json, nesting)?;
        let payload = reader.payload(json)?;
        reader.end()?;
        Ok(payload)
    }

    pub(in crate::wire) fn serialized<T>(format: Format, value: &T) -> Result<Self>
    where
        T: Serialize + ?Sized,
    {
        // Serde gives `()` and JSON's null the same shape, so only the type tells them apart.
        if type_name::<T>().trim_start_matches('&') == type_name::<()>() {
            return Ok(Self::UNDEFINED);
        }
        let mut writer = Writer::new(format, Vec::with_capacity(256));
        let written = value.serialize(&mut writer);
        written.map_err(|error| Error::invalid(error).context("cannot serialize the value"))?;
        Ok(match writer.sole_buffer.take() {
            Some(bytes) => Self::buffer(bytes),
            None if writer.wrote_undefined(0) => Self::UNDEFINED,
            None => Self::owned(format, writer.into_bytes()),
        })
    }

    pub(in crate::wire) fn of_record(record: &dyn Record) -> CodecResult<Self> {
        let mut writer = Writer::new(Format::Cbor, Vec::new());
        schemaless::write(&mut writer, Version::default(), &[record])?;
        Ok(Self::owned(Format::Cbor, writer.into_bytes()))
    }

    pub(in crate::wire) fn read_record(&self, record: &mut dyn Record) -> CodecResult<()> {
        match self.view() {
            View::Encoded(format, bytes) => {
                schemaless::read(bytes, format, MAX_NESTING, &mut [record])
            }
            _ => Err(CodecError::new("expected an object")),
        }
    }

    #[inline]
    pub(in crate::wire) fn write(&self, writer: &mut Writer) -> CodecResult<()> {
        match self.view() {
            View::Undefined => writer.undefined(),
            View::Buffer(bytes) => writer.buffer(bytes),
            View::Encoded(format, bytes) => writer.encoded(format, bytes)?,
        }
        Ok(())
    }

    pub(in crate::wire) fn json(&self) -> CodecResult<Bytes> {
        if let View::Encoded(Format::Json, json) = self.view() {
            return Ok(json.clone());
        }
        let mut writer = Writer::new(Format::Json, Vec::with_capacity(self.len()));
        self.write(&mut writer)?;
        Ok(writer.into_bytes().into())
    }

    /// Returns the bytes of a real Buffer, as against an object that looks like one.
    pub(in crate::wire) fn native_buffer(&self) -> Option<Bytes> {
        match self.view() {
            View::Undefined | View::Encoded(Format::Json, _) => None,
            View::Buffer(bytes) => Some(bytes.clone()),
            View::Encoded(_, encoded) => match self.first()? {
                Token::Buffer(Cow::Borrowed(bytes)) => Some(encoded.slice_ref(bytes)),
                Token::Buffer(Cow::Owned(bytes)) => Some(bytes.into()),
                _ => None,
            },
        }
    }

    pub(super) fn is_number(&self) -> bool {
        matches!(self.first(), Some(Token::Integer(_) | Token::Float(_)))
    }

    fn reader(&self) -> CodecResult<Reader<'_>> {
        match self.view() {
            View::Undefined => Reader::new(Format::Cbor, &[cbor::UNDEFINED], MAX_NESTING),
            View::Encoded(format, bytes) => Reader::new(format, bytes, MAX_NESTING),
            View::Buffer(_) => Err(CodecError::new("a Buffer is not encoded")),
        }
    }

    fn first(&self) -> Option<Token<'_>> {
        self.reader().ok()?.token().ok()
    }

    fn each_member<'a>(&'a self, mut visit: impl FnMut(&'a Bytes, Cow<'a, str>, Self)) {
        let (View::Encoded(_, bytes), Ok(mut reader)) = (self.view(), self.reader()) else {
            return;
        };
        let Ok(Token::Object(mut members)) = reader.token() else {
            return;
        };
        while let Ok(Some(name)) = reader.key(&mut members)
            && let Ok(value) = reader.payload(bytes)
        {
            if !value.is_undefined() {
                visit(bytes, name, value);
            }
        }
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.describe() == other.describe()
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Payload({})", self.describe())
    }
}

struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Serialize for Payload {
    /// Serializes the value. A serializer other than this crate's is given what JSON would carry.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !Special::known_to::<S>() {
            let tree = self.parse::<Value>().map_err(S::Error::custom)?;
            return tree.serialize(serializer);
        }
        match self.view() {
            View::Undefined => serializer.serialize_newtype_struct(Special::Undefined.name(), &()),
            View::Buffer(bytes) => serializer.serialize_bytes(bytes),
            View::Encoded(format, bytes) => {
                serializer.serialize_newtype_struct(Special::Encoded(format).name(), &Raw(bytes))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(NAME, PayloadVisitor)
    }
}

struct PayloadVisitor;

impl<'de> de::Visitor<'de> for PayloadVisitor {
    type Value = Payload;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_borrowed_bytes<E: de::Error>(self, buffer: &'de [u8]) -> Result<Payload, E> {
        Ok(Payload::buffer(buffer.to_vec()))
    }

    fn visit_byte_buf<E: de::Error>(self, mut tagged: Vec<u8>) -> Result<Payload, E> {
        let format = tagged.pop().and_then(|n| Format::ALL.get(usize::from(n)));
        let format = format.ok_or_else(|| E::custom("bytes are not an encoded value"))?;
        Ok(Payload::owned(*format, tagged))
    }

    /// Handles a foreign deserializer, such as the one that serde uses for a flattened struct.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, other: D) -> Result<Payload, D::Error> {
        Payload::new(&Value::deserialize(other)?).map_err(de::Error::custom)
    }
}
