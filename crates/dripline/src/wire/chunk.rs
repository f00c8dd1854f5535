//! The properties and headers of one AMQP message.

use std::fmt::Write;

use mesh_core::transport::amqp::{self, Field, Table};

use super::{Kind, LockoutKey, Message, Operation, ReturnCode, SenderInfo, json};
use crate::{Error, Result};

/// This is sent as `content_encoding`. No implementation sets or reads `content_type`.
pub(super) const ENCODING: &str = "application/json";

/// All headers must fit one AMQP frame, or the broker closes the connection.
const MAX_RETURN_MESSAGE_BYTES: usize = 16 * 1024;

/// One AMQP message: a piece of a dripline message, or all of a short one.
///
/// ```
/// use dripline::wire::{Chunk, Kind, Message, SenderInfo};
///
/// let alert = Message::new(Kind::Alert, "status", SenderInfo::local("oven"), r#""too hot""#);
/// let last = Chunk::decode(alert.encode("alerts", 4).last().unwrap())?;
/// assert_eq!((last.index, last.count), (2, 3));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Chunk {
    /// The message, with only this chunk's bytes as its payload.
    pub message: Message,
    /// The chunk's position, from 0 and below `count`.
    pub index: u32,
    /// How many chunks the message has.
    pub count: u32,
}

impl Chunk {
    /// Reads an AMQP message. It refuses those that dripline-cpp drops, except that it takes a
    /// bare id and integers of any width. The payload is not looked at.
    pub fn decode(amqp: amqp::Message) -> Result<Self> {
        if amqp.content_encoding.as_deref() != Some(ENCODING) {
            let message = format_args!("content_encoding is not {ENCODING}");
            return Err(Error::malformed(message));
        }
        let (id, index, count) = split_id(amqp.message_id.unwrap_or_default())?;
        let mut headers = Headers(amqp.headers);
        let message = Message {
            kind: headers.kind()?,
            routing_key: amqp.routing_key,
            specifier: headers.text("specifier")?,
            id,
            correlation_id: amqp.correlation_id.unwrap_or_default(),
            reply_to: amqp.reply_to.unwrap_or_default(),
            timestamp: headers.text("timestamp")?,
            sender: SenderInfo::decode(headers.take("sender_info"))?,
            payload: match count {
                1 => json::or_null(amqp.body),
                _ => amqp.body,
            },
        };
        Ok(Self { message, index, count })
    }

    pub(super) fn encode(self, exchange: &str) -> amqp::Message {
        let mut message = self.message;
        let mut amqp = amqp::Message::new(exchange, message.routing_key, message.payload);
        // Writing to a string cannot fail.
        let _ = write!(message.id, "/{}/{}", self.index, self.count);
        amqp.message_id = Some(message.id);
        amqp.content_encoding = Some(ENCODING.into());
        amqp.correlation_id = Some(message.correlation_id);
        amqp.reply_to = Some(message.reply_to);
        amqp.mandatory = matches!(message.kind, Kind::Request { .. });

        amqp.headers.reserve_exact(6);
        let mut put = |name: &str, value| amqp.headers.push((name.to_owned(), value));
        put("message_type", integer(message.kind.number()));
        match message.kind {
            Kind::Request { operation, lockout_key } => {
                put("message_operation", integer(operation.number()));
                put("lockout_key", key_text(lockout_key));
            }
            Kind::Reply { code, mut message } => {
                message.truncate(message.floor_char_boundary(MAX_RETURN_MESSAGE_BYTES));
                put("return_code", integer(code.value()));
                put("return_message", Field::text(message));
            }
            Kind::Alert => {}
        }
        put("sender_info", message.sender.encode());
        put("specifier", Field::text(message.specifier));
        put("timestamp", Field::text(message.timestamp));
        amqp
    }
}

struct Headers(Table);

impl Headers {
    fn kind(&mut self) -> Result<Kind> {
        match self.integer("message_type")? {
            Some(2) => {
                let code = self.integer("return_code")?;
                Ok(Kind::Reply {
                    code: code.map_or(ReturnCode::UNHANDLED_ERROR, ReturnCode),
                    message: self.text("return_message")?,
                })
            }
            Some(3) => {
                let operation = self.integer("message_operation")?;
                Ok(Kind::Request {
                    operation: Operation::from_number(operation.unwrap_or(u32::MAX.into())),
                    lockout_key: self.text("lockout_key")?.parse().ok(),
                })
            }
            Some(4) => Ok(Kind::Alert),
            _ => Err(Error::malformed("message_type is not 2, 3 or 4")),
        }
    }

    fn take(&mut self, name: &str) -> Option<Field> {
        let at = self.0.iter().position(|(key, _)| key == name)?;
        Some(self.0.swap_remove(at).1)
    }

    fn integer(&mut self, name: &str) -> Result<Option<i64>> {
        let wrong = || Error::malformed(format_args!("{name} is not an integer"));
        let value = self.take(name);
        value.map(|v| v.as_i64().ok_or_else(wrong)).transpose()
    }

    /// An absent text is empty.
    fn text(&mut self, name: &str) -> Result<String> {
        match self.take(name) {
            None => Ok(String::new()),
            Some(Field::Text(bytes)) => Ok(String::from_utf8(bytes.into())
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())),
            Some(_) => Err(Error::malformed(format_args!("{name} is not a string"))),
        }
    }
}

/// dripline-cpp up to 2.10.3 reads no integer but the unsigned 32-bit one.
fn integer(value: i64) -> Field {
    u32::try_from(value).map_or(Field::I64(value), Field::U32)
}

fn key_text(key: Option<LockoutKey>) -> Field {
    match key {
        Some(LockoutKey::NONE) => Field::Text("00000000-0000-0000-0000-000000000000".into()),
        Some(key) => Field::text(key.to_string()),
        None => Field::Text("malformed".into()),
    }
}

/// Splits `id/index/count`. A bare id is that of an unsplit message.
fn split_id(mut id: String) -> Result<(String, u32, u32)> {
    let (length, place) = match id.split_once('/') {
        None => (id.len(), Some((0, 1))),
        Some((id, place)) => {
            let numbers = place.split_once('/');
            let parse = |(index, count): (&str, &str)| index.parse().ok().zip(count.parse().ok());
            (id.len(), numbers.and_then(parse))
        }
    };
    match place {
        Some((index, count)) if length > 0 && index < count => {
            id.truncate(length);
            Ok((id, index, count))
        }
        _ => Err(Error::malformed(format_args!(
            "the message id {id:?} is not id/index/count with an index below the count"
        ))),
    }
}
