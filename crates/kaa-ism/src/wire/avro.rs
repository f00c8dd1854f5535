//! The Rust types that a field can have.

use std::collections::BTreeMap;

use bytes::Bytes;
use mesh_core::{Result, Secret};

use super::{Reader, Writer, schema::Kind};

/// A type that a record's field can have. [`records!`](crate::records) lists them, and implements
/// this for each record that it declares.
///
/// That macro has an example.
pub trait Avro: Default + PartialEq + Send + Sync + 'static {
    #[doc(hidden)]
    const KIND: Kind;

    #[doc(hidden)]
    fn read(reader: &mut Reader<'_>) -> Result<Self>;

    #[doc(hidden)]
    fn write(&self, writer: &mut Writer<'_>);

    /// Reads a field whose union, if it is one, has null as its last arm.
    #[doc(hidden)]
    fn read_null_last(reader: &mut Reader<'_>) -> Result<Self> {
        Self::read(reader)
    }

    #[doc(hidden)]
    fn write_null_last(&self, writer: &mut Writer<'_>) {
        self.write(writer);
    }
}

/// What a record's setter accepts for a field of type `T`: a `T`, a value for an `Option`, and
/// text or bytes in their usual forms.
///
/// ```
/// let request = kaa_ism::catalogue::cdtp::ConfigRequest::default().config_id("v7");
/// assert_eq!(request.config_id, Some("v7".to_owned()));
/// ```
pub trait IntoField<T> {
    /// The field's value.
    fn into_field(self) -> T;
}

macro_rules! scalars {
    ($($type:ty, $kind:ident, |$reader:ident| $read:expr, |$value:ident, $writer:ident| $write:expr;)*) => {$(
        impl Avro for $type {
            const KIND: Kind = Kind::$kind;

            fn read($reader: &mut Reader<'_>) -> Result<Self> {
                $read
            }

            fn write(&self, $writer: &mut Writer<'_>) {
                let $value = self;
                $write
            }
        }
    )*};
}

scalars! {
    bool, Boolean, |r| r.boolean(), |v, w| w.raw(&[u8::from(*v)]);
    i32, Int, |r| r.int(), |v, w| w.long(i64::from(*v));
    i64, Long, |r| r.long(), |v, w| w.long(*v);
    f32, Float, |r| r.fixed().map(f32::from_le_bytes), |v, w| w.raw(&v.to_le_bytes());
    f64, Double, |r| r.fixed().map(f64::from_le_bytes), |v, w| w.raw(&v.to_le_bytes());
    String, String, |r| r.str().map(String::from), |v, w| w.slice(v.as_bytes());
    Secret, Secret, |r| r.str().map(Secret::from), |v, w| w.slice(v.expose().as_bytes());
    Bytes, Bytes, |r| r.bytes(), |v, w| w.slice(v);
}

impl<T: Avro> Avro for Option<T> {
    const KIND: Kind = Kind::nullable(&T::KIND);

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.present(false)?.then(|| T::read(reader)).transpose()
    }

    fn write(&self, writer: &mut Writer<'_>) {
        writer.present(self.is_some(), false);
        self.iter().for_each(|value| value.write(writer));
    }

    fn read_null_last(reader: &mut Reader<'_>) -> Result<Self> {
        reader.present(true)?.then(|| T::read(reader)).transpose()
    }

    fn write_null_last(&self, writer: &mut Writer<'_>) {
        writer.present(self.is_some(), true);
        self.iter().for_each(|value| value.write(writer));
    }
}

impl<T: Avro> Avro for Vec<T> {
    const KIND: Kind = Kind::Array(&T::KIND);

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let mut items = Self::new();
        reader.items(&mut |reader| T::read(reader).map(|item| items.push(item)))?;
        Ok(items)
    }

    fn write(&self, writer: &mut Writer<'_>) {
        writer.block(self.len(), |writer| self.iter().for_each(|item| item.write(writer)));
    }
}

impl<T: Avro> Avro for BTreeMap<String, T> {
    const KIND: Kind = Kind::Map(&T::KIND);

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let mut entries = Self::new();
        reader.items(&mut |reader| {
            entries.insert(String::read(reader)?, T::read(reader)?);
            Ok(())
        })?;
        Ok(entries)
    }

    fn write(&self, writer: &mut Writer<'_>) {
        writer.block(self.len(), |writer| {
            for (key, value) in self {
                key.write(writer);
                value.write(writer);
            }
        });
    }
}

impl<T: Avro> IntoField<T> for T {
    fn into_field(self) -> T {
        self
    }
}

impl<T: Avro> IntoField<Option<T>> for T {
    fn into_field(self) -> Option<T> {
        Some(self)
    }
}

macro_rules! conversions {
    ($($from:ty => $to:ty, $convert:expr;)*) => {$(
        impl IntoField<$to> for $from {
            fn into_field(self) -> $to {
                $convert(self)
            }
        }

        impl IntoField<Option<$to>> for $from {
            fn into_field(self) -> Option<$to> {
                Some($convert(self))
            }
        }
    )*};
}

conversions! {
    &str => String, String::from;
    &String => String, String::from;
    &str => Secret, Secret::from;
    String => Secret, Secret::from;
    &str => Bytes, |text: &str| Bytes::copy_from_slice(text.as_bytes());
    String => Bytes, Bytes::from;
    &[u8] => Bytes, Bytes::copy_from_slice;
    Vec<u8> => Bytes, Bytes::from;
}
