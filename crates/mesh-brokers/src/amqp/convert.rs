//! Conversions between lapin's types and those of the transport trait.

use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable, ShortString},
};
use mesh_core::{
    Error, ErrorKind, Result, text,
    transport::amqp::{Field, Message, Table, check_name},
};

use super::{frame_filter::FRAME_MAX, sanitize::NESTING};
use crate::reconnect::disconnected;

/// The room for a table in a frame, beside the short strings that may accompany it.
const TABLE_BYTES: usize = FRAME_MAX - 2048;

/// Moves the properties out of a message that has passed [`Message::check`].
pub(super) fn take_properties(message: &mut Message) -> Result<BasicProperties> {
    type Setter = fn(BasicProperties, ShortString) -> BasicProperties;
    let texts: [(Option<String>, Setter); 6] = [
        (message.content_type.take(), BasicProperties::with_content_type),
        (message.content_encoding.take(), BasicProperties::with_content_encoding),
        (message.correlation_id.take(), BasicProperties::with_correlation_id),
        (message.reply_to.take(), BasicProperties::with_reply_to),
        (message.expiration.map(|ms| ms.to_string()), BasicProperties::with_expiration),
        (message.message_id.take(), BasicProperties::with_message_id),
    ];
    let mut properties = BasicProperties::default();
    for (text, set) in texts {
        if let Some(text) = text {
            properties = set(properties, text.into());
        }
    }
    if let Some(mode) = message.delivery_mode {
        properties = properties.with_delivery_mode(mode);
    }
    if !message.headers.is_empty() {
        properties = properties.with_headers(write_table(std::mem::take(&mut message.headers))?);
    }
    Ok(properties)
}

pub(super) fn read_properties(message: &mut Message, properties: &BasicProperties) {
    let text = |text: &Option<ShortString>| text.as_ref().map(|text| text.as_str().to_owned());
    message.content_type = text(properties.content_type());
    message.content_encoding = text(properties.content_encoding());
    message.delivery_mode = *properties.delivery_mode();
    message.correlation_id = text(properties.correlation_id());
    message.reply_to = text(properties.reply_to());
    message.expiration = properties.expiration().as_ref().and_then(|ms| ms.as_str().parse().ok());
    message.message_id = text(properties.message_id());
    message.headers = properties.headers().as_ref().map(read_table).unwrap_or_default();
}

/// Refuses a table for which the broker would close the connection.
pub(super) fn write_table(table: Table) -> Result<FieldTable> {
    let mut bytes = 0;
    let table = nested_table(table, 0, &mut bytes)?;
    if bytes > TABLE_BYTES {
        let message = format_args!("headers of {bytes} bytes are over the limit of {TABLE_BYTES}");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    Ok(table)
}

/// The error for a failure of lapin once connected.
pub(super) fn from_lapin_error(error: lapin::Error) -> Error {
    match error.kind() {
        lapin::ErrorKind::ProtocolError(refusal) => {
            from_close_code(refusal.get_id(), refusal.get_message().as_str())
        }
        lapin::ErrorKind::ChannelsLimitReached => Error::new(ErrorKind::Overloaded, error),
        lapin::ErrorKind::SerialisationError(_) => Error::invalid(error),
        _ => disconnected(),
    }
}

/// The error for the code and text with which the broker closes a channel or connection.
pub(super) fn from_close_code(code: u16, words: &str) -> Error {
    let kind = match code {
        403 | 405 => ErrorKind::Denied,
        404 => ErrorKind::NotFound,
        311 => ErrorKind::TooLarge,
        406 if words.starts_with("PRECONDITION_FAILED - message size") => ErrorKind::TooLarge,
        406 => ErrorKind::Invalid,
        _ => ErrorKind::Disconnected,
    };
    Error::new(kind, text::printable(words))
}

fn nested_table(table: Table, depth: usize, bytes: &mut usize) -> Result<FieldTable> {
    let mut written = FieldTable::default();
    for (name, value) in table {
        check_name("header name", &name)?;
        *bytes += 1 + name.len();
        written.insert(name.into(), write_field(value, depth, bytes)?);
    }
    Ok(written)
}

fn write_field(field: Field, depth: usize, bytes: &mut usize) -> Result<AMQPValue> {
    // One byte for the type tag, and eight for the widest number or length.
    *bytes += 9;
    if let Field::Text(content) | Field::Bytes(content) = &field {
        *bytes += content.len();
    }
    Ok(match field {
        Field::Void => AMQPValue::Void,
        Field::Bool(value) => AMQPValue::Boolean(value),
        Field::I32(value) => AMQPValue::LongInt(value),
        Field::U32(value) => AMQPValue::LongUInt(value),
        Field::I64(value) => AMQPValue::LongLongInt(value),
        Field::F64(value) if value.is_finite() => AMQPValue::Double(value),
        Field::Timestamp(value) => AMQPValue::Timestamp(value),
        Field::Text(text) => AMQPValue::LongString(text.into()),
        Field::Bytes(content) => AMQPValue::ByteArray(Vec::from(content).into()),
        Field::Array(items) if depth < NESTING => {
            let items = items.into_iter().map(|item| write_field(item, depth + 1, bytes));
            AMQPValue::FieldArray(items.collect::<Result<Vec<_>>>()?.into())
        }
        Field::Table(table) if depth < NESTING => {
            AMQPValue::FieldTable(nested_table(table, depth + 1, bytes)?)
        }
        _ => {
            return Err(Error::invalid(format_args!(
                "a header holds a number that is not finite, or nests over {NESTING} deep"
            )));
        }
    })
}

fn read_table(table: &FieldTable) -> Table {
    let entries = table.into_iter();
    entries.map(|(name, value)| (name.as_str().to_owned(), read_field(value))).collect()
}

fn read_field(value: &AMQPValue) -> Field {
    match value {
        AMQPValue::Void => Field::Void,
        AMQPValue::Boolean(value) => Field::Bool(*value),
        AMQPValue::ShortShortInt(value) => Field::I32((*value).into()),
        AMQPValue::ShortShortUInt(value) => Field::I32((*value).into()),
        AMQPValue::ShortInt(value) => Field::I32((*value).into()),
        AMQPValue::ShortUInt(value) => Field::I32((*value).into()),
        AMQPValue::LongInt(value) => Field::I32(*value),
        AMQPValue::LongUInt(value) => Field::U32(*value),
        AMQPValue::LongLongInt(value) => Field::I64(*value),
        AMQPValue::Float(value) => Field::F64((*value).into()),
        AMQPValue::Double(value) => Field::F64(*value),
        AMQPValue::DecimalValue(decimal) => {
            Field::F64(f64::from(decimal.value) / 10_f64.powi(decimal.scale.into()))
        }
        AMQPValue::Timestamp(value) => Field::Timestamp(*value),
        AMQPValue::ShortString(text) => Field::text(text.as_str()),
        AMQPValue::LongString(text) => Field::Text(text.as_bytes().to_vec().into()),
        AMQPValue::ByteArray(content) => Field::Bytes(content.as_slice().to_vec().into()),
        AMQPValue::FieldArray(items) => Field::Array(items.into_iter().map(read_field).collect()),
        AMQPValue::FieldTable(table) => Field::Table(read_table(table)),
    }
}
