//! The traits of records, and the field-by-field codec that their implementations call.

use std::slice;

use bytes::Bytes;
use mesh_core::Result;

use super::{
    Avro, Layout, Reader, Schema, Writer,
    schema::{Field, Role},
    stamp::Stamping,
};

/// An Avro record. Declare one with [`records!`](crate::records).
pub trait Record: Avro {
    /// Its fields and its subject.
    const SCHEMA: &'static Schema;

    /// The payload of this record as it stands. A [`Replica`](crate::Replica) also fills in the
    /// common fields.
    fn encode(&self, layout: Layout) -> Bytes {
        let mut writer = Writer::new(layout, None);
        self.write(&mut writer);
        writer.finish()
    }

    /// Decodes a payload. Bytes after the record are ignored, since Kaa appends fields. `bytes`
    /// fields share the payload's memory.
    fn decode(payload: &Bytes, layout: Layout) -> Result<Self> {
        Self::read(&mut Reader::sharing(payload, layout))
    }
}

/// A record that is sent to one instance or one replica.
pub trait Message: Record {}

/// A message that is answered.
pub trait Request: Message {
    /// The type of its response.
    type Response: Message;
}

/// A record that is broadcast.
pub trait Event: Record {}

/// An event that every receiver acknowledges if the sender asks.
pub trait Acknowledged: Event {
    /// The type of its acknowledgement.
    type Acknowledgement: Message;
}

/// Backs [`Schema::convert`].
pub fn convert<R: Record>(payload: &Bytes, from: Layout, to: Layout) -> Result<Bytes> {
    Ok(R::decode(payload, from)?.encode(to))
}

/// Reads the fields of a record in order.
#[derive(Debug)]
pub struct FieldReader<'a, 'r> {
    reader: &'a mut Reader<'r>,
    schema: &'static Schema,
    fields: slice::Iter<'static, Field>,
}

impl<'a, 'r> FieldReader<'a, 'r> {
    /// Starts at the first field.
    pub fn new(schema: &'static Schema, reader: &'a mut Reader<'r>) -> Self {
        Self { reader, schema, fields: schema.fields.iter() }
    }

    /// Reads the next field.
    pub fn field<T: Avro>(&mut self) -> Result<T> {
        let field = self.fields.next().expect("one call for each declared field");
        let read = if field.null_last { T::read_null_last } else { T::read };
        if self.reader.has(field) {
            return read(self.reader).map_err(|error| field.add_context(self.schema, error));
        }
        if field.default.is_none() {
            return Ok(T::default());
        }
        read(&mut Reader::new(&field.default_bytes(), Layout::CURRENT))
    }
}

/// Writes the fields of a record in order.
#[derive(Debug)]
pub struct FieldWriter<'a, 'w> {
    writer: &'a mut Writer<'w>,
    fields: slice::Iter<'static, Field>,
    stamping: Stamping<'w>,
}

impl<'a, 'w> FieldWriter<'a, 'w> {
    /// Starts at the first field.
    pub fn new(schema: &'static Schema, writer: &'a mut Writer<'w>) -> Self {
        let stamping = Stamping::take(writer);
        Self { writer, fields: schema.fields.iter(), stamping }
    }

    /// Writes the next field.
    pub fn field<T: Avro>(&mut self, value: &T) {
        let field = self.fields.next().expect("one call for each declared field");
        if !field.is_in(self.writer.layout) {
            return;
        }
        if field.role != Role::Plain
            && self.stamping.fill(field, *value == T::default(), self.writer)
        {
            return;
        }
        if field.null_last { value.write_null_last(self.writer) } else { value.write(self.writer) }
    }
}
