//! Publishing with the broker's confirmation, and declaring a queue that nobody consumes yet.

use std::sync::Arc;

use lapin::{Channel, options::BasicPublishOptions};
use mesh_core::{
    Error, ErrorKind, Result,
    transport::amqp::{Message, Queue},
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    convert::{from_lapin_error, take_properties},
    declare,
    session::AmqpSession,
    validate,
};
use crate::reconnect::Session;

/// How many messages may await their confirmation at once.
const CHANNELS: usize = 64;

/// A session's channels in confirm mode. The broker refuses a message by closing its channel, so
/// each channel carries one message at a time: the refusal then belongs to that message alone.
pub(super) struct Confirms {
    idle: Mutex<Vec<Arc<Channel>>>,
    room: Semaphore,
}

impl Default for Confirms {
    fn default() -> Self {
        Self { idle: Mutex::default(), room: Semaphore::new(CHANNELS) }
    }
}

pub(super) async fn publish(session: &AmqpSession, mut message: Message) -> Result<()> {
    validate::message(&message)?;
    let mut properties = take_properties(&mut message)?;
    // amqplib always sends a table, and `@moleculer/channels` crashes on a retry without one.
    if properties.headers().is_none() {
        properties = properties.with_headers(Default::default());
    }
    let Message { exchange, routing_key, mandatory, body, .. } = message;
    let (_room, channel) = session.run_while_available(idle_channel(session)).await?;
    let (exchange, routing_key) = (exchange.into(), routing_key.into());
    let options = BasicPublishOptions { mandatory, immediate: false };
    let confirmed = async {
        let sent = channel.basic_publish(exchange, routing_key, options, &body, properties).await;
        sent.map_err(from_lapin_error)?.await.map_err(from_lapin_error)
    };
    let confirmation = session.run_while_available(confirmed).await.map_err(|error| {
        let is_unknown = matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Unavailable);
        error.with_may_have_run(is_unknown)
    })?;
    session.confirms.idle.lock().push(channel);
    if confirmation.is_ack() {
        return Ok(());
    }
    // One queue has refused the message, but others may have stored it.
    let why = "the broker did not store the message; is a queue full or unavailable?";
    Err(Error::new(ErrorKind::Unavailable, why).with_may_have_run(true))
}

async fn idle_channel(
    session: &AmqpSession,
) -> Result<(Option<SemaphorePermit<'_>>, Arc<Channel>)> {
    let room = session.confirms.room.acquire().await.ok();
    if let Some(channel) = session.confirms.idle.lock().pop() {
        return Ok((room, channel));
    }
    let channel = session.channel().await?;
    channel.confirm_select(Default::default()).await.map_err(from_lapin_error)?;
    Ok((room, channel))
}

pub(super) async fn declare_queue(session: &AmqpSession, queue: Queue) -> Result<()> {
    declare::as_named(session, &queue, &queue.name).await?;
    declare::bind(&*session.channel().await?, &queue, &queue.name).await
}
