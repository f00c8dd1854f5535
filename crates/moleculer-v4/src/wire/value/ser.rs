//! Serializing serde types into a [`Writer`], in the shapes that `serde_json` gives them.

use std::any::type_name;

use serde::{Serialize, ser};

use super::{CodecError, CodecResult, Format, Writer, key::KeyText, writer::Container};

/// The name under which `serde_json::value::RawValue` offers and asks for its text.
pub(super) const RAW_JSON: &str = "$serde_json::private::RawValue";

/// A value outside serde's data model. It reaches the writer as a newtype struct with a
/// reserved name, around a scalar.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Special {
    /// It wraps a unit.
    Undefined,
    /// It wraps Unix milliseconds.
    Date,
    /// It wraps bytes or a string.
    Encoded(Format),
}

const SPECIALS: [(&str, Special); 6] = [
    ("$moleculer::undefined", Special::Undefined),
    ("$moleculer::date", Special::Date),
    ("$moleculer::json", Special::Encoded(Format::Json)),
    ("$moleculer::jsonext", Special::Encoded(Format::JsonExt)),
    ("$moleculer::msgpack", Special::Encoded(Format::MsgPack)),
    ("$moleculer::cbor", Special::Encoded(Format::Cbor)),
];

impl Special {
    /// Returns whether `S` is the one serializer that knows the reserved names.
    pub(super) fn known_to<S>() -> bool {
        type_name::<S>() == type_name::<&mut Writer>()
    }

    pub(super) fn name(self) -> &'static str {
        let found = SPECIALS.iter().find(|(_, special)| *special == self);
        found.map_or("", |(name, _)| name)
    }
}

/// An array or object under way, and the object around it that names an enum's variant.
pub(in crate::wire) struct Compound<'a> {
    writer: &'a mut Writer,
    /// `None` for a `RawValue`, whose one field is the value itself.
    container: Option<Container>,
    variant: Option<Container>,
    key: String,
}

impl Writer {
    #[inline]
    fn compound(&mut self, variant: Option<&str>, object: bool, count: usize) -> Compound<'_> {
        let variant = variant.map(|name| {
            let mut outer = self.begin_object(1);
            self.key(&mut outer, name);
            outer
        });
        let container =
            Some(if object { self.begin_object(count) } else { self.begin_array(count) });
        Compound { writer: self, container, variant, key: String::new() }
    }
}

macro_rules! integers {
    ($($method:ident($ty:ty))*) => {$(
        fn $method(self, number: $ty) -> CodecResult<()> {
            self.integer(number.into())
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Writer {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    integers! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
    }

    fn serialize_i64(self, number: i64) -> CodecResult<()> {
        if self.special.take() != Some(Special::Date) {
            return self.integer(number.into());
        }
        self.date(number);
        Ok(())
    }

    fn serialize_u128(self, number: u128) -> CodecResult<()> {
        let signed = i128::try_from(number);
        self.integer(signed.map_err(|_| CodecError::new(format_args!("{number} is too large")))?)
    }

    fn serialize_bool(self, flag: bool) -> CodecResult<()> {
        self.boolean(flag);
        Ok(())
    }

    /// Widens by way of decimal text, so that 0.1 stays 0.1.
    fn serialize_f32(self, number: f32) -> CodecResult<()> {
        self.float(number.to_string().parse().unwrap_or(number.into()))
    }

    fn serialize_f64(self, number: f64) -> CodecResult<()> {
        self.float(number)
    }

    fn serialize_char(self, character: char) -> CodecResult<()> {
        self.serialize_str(character.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, text: &str) -> CodecResult<()> {
        match self.special.take() {
            Some(Special::Encoded(format)) => self.encoded(format, text.as_bytes())?,
            _ => self.string(text.as_bytes()),
        }
        Ok(())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> CodecResult<()> {
        match self.special.take() {
            Some(Special::Encoded(format)) => self.encoded(format, bytes)?,
            _ if self.out.is_empty() => self.sole_buffer = Some(bytes.to_vec()),
            _ => self.buffer(bytes),
        }
        Ok(())
    }

    fn serialize_none(self) -> CodecResult<()> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> CodecResult<()> {
        value.serialize(self)
    }

    fn serialize_unit(self) -> CodecResult<()> {
        match self.special.take() {
            Some(Special::Undefined) => self.undefined(),
            _ => self.null(),
        }
        Ok(())
    }

    fn serialize_unit_struct(self, _: &'static str) -> CodecResult<()> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
    ) -> CodecResult<()> {
        self.serialize_str(name)
    }

    fn serialize_newtype_struct<T>(self, name: &'static str, value: &T) -> CodecResult<()>
    where
        T: Serialize + ?Sized,
    {
        let reserved = SPECIALS.iter().find(|(reserved, _)| *reserved == name);
        self.special = reserved.map(|(_, special)| *special);
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> CodecResult<()> {
        let mut object = self.begin_object(1);
        self.key(&mut object, variant);
        value.serialize(&mut *self)?;
        self.end(object);
        Ok(())
    }

    fn serialize_seq(self, len: Option<usize>) -> CodecResult<Compound<'a>> {
        self.serialize_tuple(len.unwrap_or(0))
    }

    fn serialize_tuple(self, len: usize) -> CodecResult<Compound<'a>> {
        Ok(self.compound(None, false, len))
    }

    fn serialize_tuple_struct(self, _: &'static str, len: usize) -> CodecResult<Compound<'a>> {
        self.serialize_tuple(len)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> CodecResult<Compound<'a>> {
        Ok(self.compound(Some(variant), false, len))
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> CodecResult<Compound<'a>> {
        Ok(self.compound(None, true, len.unwrap_or(0)))
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, len: usize) -> CodecResult<Compound<'a>> {
        if name != RAW_JSON {
            return self.serialize_map(Some(len));
        }
        Ok(Compound { writer: self, container: None, variant: None, key: String::new() })
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> CodecResult<Compound<'a>> {
        Ok(self.compound(Some(variant), true, len))
    }
}

impl Compound<'_> {
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> CodecResult<()> {
        if let Some(array) = &mut self.container {
            self.writer.element(array);
        }
        value.serialize(&mut *self.writer)
    }

    fn member<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> CodecResult<()> {
        let Some(object) = &mut self.container else {
            self.writer.special = Some(Special::Encoded(Format::Json));
            return value.serialize(&mut *self.writer);
        };
        (self.writer).member(object, name, |writer| value.serialize(writer))
    }

    #[inline]
    fn finish(self) -> CodecResult<()> {
        self.container.into_iter().for_each(|inner| self.writer.end(inner));
        self.variant.into_iter().for_each(|outer| self.writer.end(outer));
        Ok(())
    }
}

macro_rules! compounds {
    ($($name:ident::$method:ident($($key:ident)?) = $write:ident,)*) => {$(
        impl ser::$name for Compound<'_> {
            type Ok = ();
            type Error = CodecError;

            fn $method<T>(&mut self, $($key: &'static str,)? value: &T) -> CodecResult<()>
            where
                T: Serialize + ?Sized,
            {
                self.$write($($key,)? value)
            }

            #[inline]
            fn end(self) -> CodecResult<()> {
                self.finish()
            }
        }
    )*};
}

compounds! {
    SerializeSeq::serialize_element() = element,
    SerializeTuple::serialize_element() = element,
    SerializeTupleStruct::serialize_field() = element,
    SerializeTupleVariant::serialize_field() = element,
    SerializeStruct::serialize_field(name) = member,
    SerializeStructVariant::serialize_field(name) = member,
}

impl ser::SerializeMap for Compound<'_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> CodecResult<()> {
        self.key.clear();
        key.serialize(KeyText(&mut self.key))
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> CodecResult<()> {
        let name = std::mem::take(&mut self.key);
        let outcome = self.member(&name, value);
        self.key = name;
        outcome
    }

    fn end(self) -> CodecResult<()> {
        self.finish()
    }
}
