//! The size of a publish on the wire, by which the unsent bytes are bounded.
//!
//! What is written to the socket is subtracted from these sizes. So one that is too small would
//! loosen the bound, and one that is too large would stall the publishers in the end.

use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable},
};

/// The fixed parts of the method frame and of the header frame.
const METHOD_AND_HEADER_BYTES: usize = 17 + 22;

/// The fixed part of a body frame. Only the first is counted, since further ones add very little.
const BODY_FRAME_BYTES: usize = 8;

pub(super) fn publish(
    exchange: &str,
    key: &str,
    properties: &BasicProperties,
    body: &[u8],
) -> usize {
    let texts = [
        properties.content_type(),
        properties.content_encoding(),
        properties.correlation_id(),
        properties.reply_to(),
        properties.expiration(),
        properties.message_id(),
    ];
    let texts: usize = texts.into_iter().flatten().map(|text| 1 + text.as_str().len()).sum();
    let mode = usize::from(properties.delivery_mode().is_some());
    let headers = properties.headers().as_ref().map_or(0, table);
    let body = if body.is_empty() { 0 } else { BODY_FRAME_BYTES + body.len() };
    METHOD_AND_HEADER_BYTES + exchange.len() + key.len() + texts + mode + headers + body
}

fn table(table: &FieldTable) -> usize {
    4 + table.into_iter().map(|(name, entry)| 1 + name.as_str().len() + value(entry)).sum::<usize>()
}

/// Covers the types that [`write_table`](super::convert::write_table) makes.
fn value(entry: &AMQPValue) -> usize {
    1 + match entry {
        AMQPValue::Boolean(_) => 1,
        AMQPValue::LongInt(_) | AMQPValue::LongUInt(_) => 4,
        AMQPValue::LongLongInt(_) | AMQPValue::Double(_) | AMQPValue::Timestamp(_) => 8,
        AMQPValue::LongString(text) => 4 + text.as_bytes().len(),
        AMQPValue::ByteArray(bytes) => 4 + bytes.as_slice().len(),
        AMQPValue::FieldArray(items) => 4 + items.into_iter().map(value).sum::<usize>(),
        AMQPValue::FieldTable(nested) => table(nested),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use amq_protocol::{
        frame::{AMQPContentHeader, AMQPFrame, gen_frame},
        protocol::{AMQPClass, basic},
    };
    use mesh_core::transport::amqp::{Field, Message};

    use crate::amqp::convert::take_properties;

    #[test]
    fn it_is_what_lapin_writes() {
        let numbers =
            [Field::I32(1), Field::U32(2), Field::I64(3), Field::F64(4.0), Field::Timestamp(5)];
        let mut message = Message::new("requests", "oven", "{}".into());
        (message.reply_to, message.expiration) = (Some("replies".into()), Some(1500));
        message.delivery_mode = Some(2);
        message.headers = vec![
            ("twice".into(), Field::Void),
            ("twice".into(), Field::text("kept")),
            ("numbers".into(), Field::Array(numbers.into())),
            ("others".into(), Field::Array(vec![Field::Void, Field::Bytes("ab".into())])),
            ("nested".into(), Field::Table(vec![("on".into(), Field::Bool(true))])),
        ];
        let properties = take_properties(&mut message).unwrap();
        let counted = super::publish("requests", "oven", &properties, b"{}");

        let (exchange, routing_key) = ("requests".into(), "oven".into());
        let publish = basic::Publish { exchange, routing_key, mandatory: true, immediate: false };
        let frames = [
            AMQPFrame::Method(1, AMQPClass::Basic(basic::AMQPMethod::Publish(publish))),
            AMQPFrame::Header(1, AMQPContentHeader { class_id: 60, body_size: 2, properties }),
            AMQPFrame::Body(1, b"{}".to_vec()),
        ];
        let length = |frame| gen_frame(frame)(Vec::new().into()).unwrap().write.len();
        assert_eq!(counted, frames.iter().map(length).sum::<usize>());
    }
}
