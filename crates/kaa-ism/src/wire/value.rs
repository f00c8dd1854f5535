//! The one union of Kaa's records that has more than two arms.

use bytes::Bytes;
use mesh_core::Result;

use super::{Avro, Reader, Writer, schema::Kind};

/// A value in a time series. The arm travels with it: `Int(1)`, `Long(1)` and `Double(1.0)` differ.
///
/// ```
/// use kaa_ism::Value;
///
/// assert_ne!(Value::Int(1), Value::Double(1.0));
/// assert_eq!(Value::Int(1).as_f64(), Some(1.0));
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// Avro `boolean`.
    Boolean(bool),
    /// Avro `int`.
    Int(i32),
    /// Avro `long`.
    Long(i64),
    /// Avro `float`.
    Float(f32),
    /// Avro `double`.
    Double(f64),
    /// Avro `string`.
    String(String),
    /// Avro `bytes`.
    Bytes(Bytes),
    /// Avro `null`.
    #[default]
    Null,
}

/// The arms in wire order. Null comes after them.
pub(super) static ARMS: [(&str, Kind); 7] = [
    ("boolean", Kind::Boolean),
    ("int", Kind::Int),
    ("long", Kind::Long),
    ("float", Kind::Float),
    ("double", Kind::Double),
    ("string", Kind::String),
    ("bytes", Kind::Bytes),
];

impl Value {
    /// Any of the four kinds of number. A `Long` beyond 2^53 is rounded.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number.into()),
            Self::Long(number) => Some(number as f64),
            Self::Float(number) => Some(number.into()),
            Self::Double(number) => Some(number),
            _ => None,
        }
    }
}

impl Avro for Value {
    const KIND: Kind = Kind::Value;

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        match reader.arm(ARMS.len() + 1)? {
            0 => Avro::read(reader).map(Self::Boolean),
            1 => Avro::read(reader).map(Self::Int),
            2 => Avro::read(reader).map(Self::Long),
            3 => Avro::read(reader).map(Self::Float),
            4 => Avro::read(reader).map(Self::Double),
            5 => Avro::read(reader).map(Self::String),
            6 => Avro::read(reader).map(Self::Bytes),
            _ => Ok(Self::Null),
        }
    }

    fn write(&self, writer: &mut Writer<'_>) {
        fn arm(index: usize, value: &impl Avro, writer: &mut Writer<'_>) {
            writer.count(index);
            value.write(writer);
        }
        match self {
            Self::Boolean(value) => arm(0, value, writer),
            Self::Int(value) => arm(1, value, writer),
            Self::Long(value) => arm(2, value, writer),
            Self::Float(value) => arm(3, value, writer),
            Self::Double(value) => arm(4, value, writer),
            Self::String(value) => arm(5, value, writer),
            Self::Bytes(value) => arm(6, value, writer),
            Self::Null => writer.count(ARMS.len()),
        }
    }
}
