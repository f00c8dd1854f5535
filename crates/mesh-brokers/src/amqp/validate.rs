//! Refuses the messages that RabbitMQ would answer by closing the channel or the connection.
//!
//! A service publishes to whatever address a request names, so a caller chooses the routing key.

use base64::{Engine, prelude::BASE64_STANDARD};
use mesh_core::{
    Error, Result,
    transport::amqp::{Field, Message},
};

const DIRECT_REPLY: &str = "amq.rabbitmq.reply-to";

/// RabbitMQ would leave out a line break, and so mean another exchange.
pub(super) fn exchange_name(name: &str) -> Result<()> {
    if name.contains(['\r', '\n']) {
        return Err(Error::invalid(format_args!("{name:?} cannot be the name of an exchange")));
    }
    Ok(())
}

pub(super) fn message(message: &Message) -> Result<()> {
    exchange_name(&message.exchange)?;
    let bad_copies = |(name, value): &(String, Field)| {
        matches!(name.as_str(), "CC" | "BCC") && !matches!(value, Field::Array(_))
    };
    let why = if message.exchange.is_empty() && is_malformed_direct_reply_to(&message.routing_key) {
        "its routing key is not a direct reply-to address that RabbitMQ gave out"
    } else if message.reply_to.as_deref() == Some(DIRECT_REPLY) {
        "this client does not consume direct replies"
    } else if message.headers.iter().any(bad_copies) {
        "its CC or BCC header is not an array"
    } else {
        return Ok(());
    };
    Err(Error::invalid(format_args!("cannot publish a message: {why}")))
}

/// Whether `name` looks like a direct reply-to address but holds no Erlang process id. RabbitMQ 3
/// crashes the connection that uses such a name.
pub(super) fn is_malformed_direct_reply_to(name: &str) -> bool {
    let Some(address) = name.strip_prefix(DIRECT_REPLY).and_then(|rest| rest.strip_prefix('.'))
    else {
        return false;
    };
    let encoded = address.split('.').next().unwrap_or_default();
    !BASE64_STANDARD.decode(encoded).is_ok_and(|term| is_process_id(&term))
}

/// In Erlang's external format: a tag, the node's name as an atom, then numbers of a fixed width.
fn is_process_id(term: &[u8]) -> bool {
    let (numbers, atom) = match term {
        [131, 88, atom @ ..] => (12, atom),
        [131, 103, atom @ ..] => (9, atom),
        _ => return false,
    };
    let ([100 | 118, 0, length, rest @ ..] | [115 | 119, length, rest @ ..]) = atom else {
        return false;
    };
    let node = rest.split_at_checked(usize::from(*length));
    node.is_some_and(|(node, rest)| {
        node.is_ascii() && node.contains(&b'@') && rest.len() == numbers
    })
}
