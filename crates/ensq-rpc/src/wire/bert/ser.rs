//! Serializing any serde value straight to bytes.

use mesh_core::Error;
use serde::{Serialize, ser};

use super::{Failure, TERM, Term, tag, write::Writer};

type Result<T = ()> = std::result::Result<T, Failure>;

pub(in crate::wire) fn to_vec<T: Serialize + ?Sized>(value: &T) -> mesh_core::Result<Vec<u8>> {
    let mut serializer = Serializer { writer: Writer::new(), whole_term: false, some_at: None };
    value.serialize(&mut serializer).map_err(Error::invalid)?;
    Ok(serializer.writer.out)
}

struct Serializer {
    writer: Writer,
    /// Whether the next bytes are a [`Term`] that has encoded itself.
    whole_term: bool,
    /// Where the content of the innermost `Some` begins, while that is being written.
    some_at: Option<usize>,
}

/// A list or map, whose count is filled in at its end.
struct Counted<'a> {
    serializer: &'a mut Serializer,
    start: usize,
    count: usize,
}

impl Serializer {
    /// Writes `{name, ...`, with room for this many fields.
    fn variant(&mut self, name: &str, fields: usize) -> Result<&mut Self> {
        self.writer.tuple(1 + fields)?;
        self.writer.atom(name)?;
        Ok(self)
    }

    fn counted(&mut self, tag: u8) -> Result<Counted<'_>> {
        Ok(Counted { start: self.writer.open(tag), serializer: self, count: 0 })
    }
}

macro_rules! widened {
    ($($method:ident($narrow:ty) => $wider:ident,)*) => {$(
        fn $method(self, value: $narrow) -> Result {
            self.$wider(value.into())
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Serializer {
    type Ok = ();
    type Error = Failure;
    type SerializeSeq = Counted<'a>;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Counted<'a>;
    type SerializeStruct = Counted<'a>;
    type SerializeStructVariant = Counted<'a>;

    widened! {
        serialize_i8(i8) => serialize_i128,
        serialize_i16(i16) => serialize_i128,
        serialize_i32(i32) => serialize_i128,
        serialize_i64(i64) => serialize_i128,
        serialize_u8(u8) => serialize_u128,
        serialize_u16(u16) => serialize_u128,
        serialize_u32(u32) => serialize_u128,
        serialize_u64(u64) => serialize_u128,
        serialize_char(char) => serialize_u128,
        serialize_f32(f32) => serialize_f64,
    }

    fn is_human_readable(&self) -> bool {
        !self.whole_term
    }

    fn serialize_bool(self, value: bool) -> Result {
        self.writer.atom(if value { "true" } else { "false" })
    }

    fn serialize_i128(self, value: i128) -> Result {
        self.writer.integer(value < 0, value.unsigned_abs())
    }

    fn serialize_u128(self, value: u128) -> Result {
        self.writer.integer(false, value)
    }

    fn serialize_f64(self, value: f64) -> Result {
        self.writer.float(value)
    }

    fn serialize_str(self, value: &str) -> Result {
        self.writer.binary(value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        match (std::mem::take(&mut self.whole_term), value) {
            (true, [tag::MAGIC, term @ ..]) => self.writer.out.extend_from_slice(term),
            _ => self.writer.binary(value)?,
        }
        Ok(())
    }

    fn serialize_none(self) -> Result {
        self.writer.atom("undefined")
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.some_at = Some(self.writer.out.len());
        value.serialize(&mut *self)?;
        self.some_at = None;
        Ok(())
    }

    fn serialize_unit(self) -> Result {
        self.writer.atom("null")
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result {
        if self.some_at == Some(self.writer.out.len()) && Term::atom(variant).is_nothing() {
            let why = format!("Some({name}::{variant}) would be read as None; rename the variant");
            return Err(Failure::new(why));
        }
        self.writer.atom(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Result {
        self.whole_term = name == TERM;
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(self, name: &str, _: u32, variant: &str, value: &T) -> Result
    where
        T: Serialize + ?Sized,
    {
        let variant = match (name, variant) {
            ("Result", "Ok") => "ok",
            ("Result", "Err") => "error",
            _ => variant,
        };
        value.serialize(self.variant(variant, 1)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Counted<'a>> {
        self.counted(tag::LIST)
    }

    fn serialize_tuple(self, len: usize) -> Result<Self> {
        self.writer.tuple(len)?;
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<Self> {
        self.serialize_tuple(len)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, variant: &str, len: usize) -> Result<Self> {
        self.variant(variant, len)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Counted<'a>> {
        self.counted(tag::MAP)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Counted<'a>> {
        self.counted(tag::MAP)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Counted<'a>> {
        self.variant(variant, 1)?.counted(tag::MAP)
    }
}

macro_rules! tuples {
    ($($kind:ident::$method:ident),*) => {$(
        impl ser::$kind for &mut Serializer {
            type Ok = ();
            type Error = Failure;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
                value.serialize(&mut **self)
            }

            fn end(self) -> Result {
                Ok(())
            }
        }
    )*};
}

tuples!(
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($kind:ident),*) => {$(
        impl ser::$kind for Counted<'_> {
            type Ok = ();
            type Error = Failure;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result {
                self.serializer.writer.atom(key)?;
                ser::SerializeSeq::serialize_element(self, value)
            }

            fn end(self) -> Result {
                ser::SerializeMap::end(self)
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeSeq for Counted<'_> {
    type Ok = ();
    type Error = Failure;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.count += 1;
        value.serialize(&mut *self.serializer)
    }

    fn end(self) -> Result {
        self.serializer.writer.close_list(self.start, self.count)
    }
}

impl ser::SerializeMap for Counted<'_> {
    type Ok = ();
    type Error = Failure;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        key.serialize(&mut *self.serializer)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        ser::SerializeSeq::serialize_element(self, value)
    }

    fn end(self) -> Result {
        self.serializer.writer.close(self.start, self.count)
    }
}
