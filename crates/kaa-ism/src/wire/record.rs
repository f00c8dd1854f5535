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
///
/// ```
/// use kaa_ism::{Layout, catalogue::cdtp::ConfigRequest, wire::Record};
///
/// let request = ConfigRequest::default().endpoint_id("lamp-7");
/// assert_eq!(ConfigRequest::decode(&request.encode(Layout::CURRENT), Layout::CURRENT)?, request);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
///
/// ```
/// use kaa_ism::{Message, Replica, Result};
///
/// async fn notify(replica: &Replica, message: &impl Message) -> Result<()> {
///     replica.send("kpc", message).await
/// }
/// ```
pub trait Message: Record {}

/// A message that is answered.
///
/// ```
/// use kaa_ism::{Replica, Request, Result};
///
/// async fn ask<R: Request>(replica: &Replica, request: &R) -> Result<R::Response> {
///     replica.call("epr", request).await
/// }
/// ```
pub trait Request: Message {
    /// The type of its response.
    type Response: Message;
}

/// A record that is broadcast.
///
/// ```
/// use kaa_ism::{Event, Replica, Result};
///
/// async fn announce(replica: &Replica, event: &impl Event) -> Result<()> {
///     replica.emit(event).await
/// }
/// ```
pub trait Event: Record {}

/// An event that every receiver acknowledges if the sender asks.
///
/// ```
/// use kaa_ism::{Acknowledged, Replica, Result};
///
/// async fn count_receivers(replica: &Replica, event: &impl Acknowledged) -> Result<usize> {
///     Ok(replica.emit(event).acknowledgements().await?.len())
/// }
/// ```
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
