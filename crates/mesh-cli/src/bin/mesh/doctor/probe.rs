//! Listening and sending through a bare connection, with nothing that outlives it.

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    transport::{
        amqp::{Message, Queue},
        pubsub::Subject,
    },
};

use crate::connection::Connection;

const ECHO_TIMEOUT: Duration = Duration::from_secs(5);

/// Each message with its subject; on AMQP, with its exchange or else its queue.
pub(super) type Messages = BoxStream<'static, (String, Bytes)>;

/// A name that no member has.
pub(super) fn unique_name() -> String {
    format!("mesh-doctor-{:012x}", RandomState::new().hash_one(0) >> 16)
}

/// Subscribes to `name`. On AMQP it is a queue that goes with the connection, with these bindings.
pub(super) async fn listen(
    connection: &Connection,
    name: &str,
    bindings: &[(&str, &str)],
) -> Result<Messages> {
    match connection {
        Connection::PubSub(broker) => {
            let inbox = broker.subscribe(name, None).await?;
            Ok(inbox.map(|message| (message.subject.to_string(), message.payload)).boxed())
        }
        Connection::Amqp(broker) => {
            let mut queue = Queue::new(name);
            (queue.exclusive, queue.auto_delete) = (true, true);
            queue.bindings =
                bindings.iter().map(|&(exchange, key)| (exchange.into(), key.into())).collect();
            let messages = broker.consume(queue).await?.map(|delivery| {
                let Message { exchange, routing_key, body, .. } = delivery.message;
                (if exchange.is_empty() { routing_key } else { exchange }, body)
            });
            Ok(messages.boxed())
        }
        Connection::Nsq(_) => Err(no_probe()),
    }
}

/// Publishes to the subject `key`; on AMQP, through `exchange`.
pub(super) async fn send(
    connection: &Connection,
    exchange: &str,
    key: &str,
    bytes: Bytes,
) -> Result<()> {
    match connection {
        Connection::PubSub(broker) => {
            broker.publish(&Subject::new(key)?, None, bytes).await?;
            broker.flush().await
        }
        Connection::Amqp(broker) => {
            broker.publish(Message::new(exchange, key, bytes)).await?;
            broker.flush().await
        }
        Connection::Nsq(_) => Err(no_probe()),
    }
}

/// Checks the right to receive and to send, by a message to `name`, which nobody else reads.
pub(super) async fn echo(
    connection: &Connection,
    exchange: &str,
    name: &str,
    bytes: Bytes,
) -> Result<()> {
    let binding = [(exchange, name)];
    let bindings = if exchange.is_empty() { &[][..] } else { &binding };
    let mut messages = listen(connection, name, bindings).await?;
    send(connection, exchange, name, bytes).await?;
    match tokio::time::timeout_at(Deadline::after(ECHO_TIMEOUT).instant(), messages.next()).await {
        Ok(Some(_)) => Ok(()),
        _ => {
            let why =
                format_args!("a message to {name} did not come back, so the broker refuses it");
            Err(Error::new(ErrorKind::Denied, why))
        }
    }
}

fn no_probe() -> Error {
    Error::new(ErrorKind::Unsupported, "listening on NSQ would create a topic")
}
