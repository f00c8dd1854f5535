//! Channels on AMQP: a fanout exchange for each channel, and a queue for each of its groups.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use mesh_core::{
    Broker, ErrorKind, Limits, Result,
    transport::{
        Inbox,
        amqp::{self, Amqp, Exchange, ExchangeKind, Field, Queue},
    },
};
use parking_lot::Mutex;

use super::{AckHandle, Adapter, DeadLetters, Delivery, Reader, Subscription, no_group};
use crate::{
    Payload,
    channels::message::{Message, ORIGINAL_CHANNEL, ORIGINAL_GROUP, REDELIVERED_COUNT},
};

/// The `delivery-mode` of a message that outlives a restart of the broker.
const PERSISTENT: u8 = 2;

/// The messages that await their confirmation, by id, and whether the broker has returned each.
type Unconfirmed = Arc<Mutex<HashMap<String, bool>>>;

#[derive(Clone, Debug)]
pub(super) struct Queues {
    broker: Arc<dyn Amqp>,
    unconfirmed: Unconfirmed,
}

pub(super) async fn connect(broker: Broker, limits: &Limits) -> Result<Queues> {
    let broker = mesh_brokers::amqp(broker, limits).await?;
    let unconfirmed = Unconfirmed::default();
    let waiting = unconfirmed.clone();
    broker.on_return(Box::new(move |message| {
        if let Some(returned) = waiting.lock().get_mut(&message.message_id.unwrap_or_default()) {
            *returned = true;
        }
    }));
    Ok(Queues { broker, unconfirmed })
}

impl Queues {
    /// Publishes and waits for the confirmation. The broker also confirms a message that reached no
    /// queue, but returns it first.
    async fn store(&self, mut message: amqp::Message) -> Result<()> {
        let id = uuid::Uuid::new_v4().to_string();
        message.message_id = Some(id.clone());
        message.delivery_mode = Some(PERSISTENT);
        message.mandatory = true;
        self.unconfirmed.lock().insert(id.clone(), false);
        let entry = Entry { unconfirmed: &self.unconfirmed, id };
        match self.broker.publish_confirmed(message).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(no_group()),
            Ok(()) if self.unconfirmed.lock().get(&entry.id) == Some(&true) => Err(no_group()),
            outcome => outcome,
        }
    }

    /// Declares an exchange, and describes a queue that is bound to it.
    async fn fanout(&self, exchange: &str, queue: String) -> Result<Queue> {
        self.broker.declare_exchange(Exchange::new(exchange, ExchangeKind::Fanout, true)).await?;
        let mut queue = Queue::new(queue);
        queue.durable = true;
        queue.bindings = vec![(exchange.to_owned(), String::new())];
        Ok(queue)
    }

    async fn declare_dead_letters(&self, to: &DeadLetters) -> Result<()> {
        self.broker.declare_queue(self.fanout(&to.exchange, to.queue.clone()).await?).await
    }
}

/// Removes a message from [`Unconfirmed`] when dropped.
struct Entry<'a> {
    unconfirmed: &'a Unconfirmed,
    id: String,
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.unconfirmed.lock().remove(&self.id);
    }
}

#[async_trait]
impl Adapter for Queues {
    async fn publish(&self, channel: &str, message: Message) -> Result<()> {
        let mut outgoing = amqp::Message::new(channel, "", message.payload);
        for (name, value) in message.headers {
            let value = value.to_text().unwrap_or_default();
            outgoing.headers.push((name.to_string(), Field::text(value.as_str())));
        }
        self.store(outgoing).await
    }

    async fn subscribe(&self, subscription: Arc<Subscription>) -> Result<Box<dyn Reader>> {
        if let Some(dead_letters) = &subscription.dead_letters {
            self.declare_dead_letters(dead_letters).await?;
        }
        let mut queue = self.fanout(&subscription.channel, queue_name(&subscription)).await?;
        queue.prefetch = Some(subscription.max_in_flight);
        let inbox = self.broker.consume(queue).await?;
        Ok(Box::new(QueueReader { queues: self.clone(), subscription, inbox }))
    }

    fn is_connected(&self) -> bool {
        self.broker.check_health().is_ok()
    }

    async fn close(&self) {
        self.broker.close().await;
    }
}

struct QueueReader {
    queues: Queues,
    subscription: Arc<Subscription>,
    inbox: Inbox<amqp::Delivery>,
}

#[async_trait]
impl Reader for QueueReader {
    async fn next(&mut self, _room: usize) -> Option<Vec<Delivery>> {
        let amqp::Delivery { message, receipt: acker, .. } = self.inbox.next().await?;
        let count = amqp::field(&message.headers, REDELIVERED_COUNT).and_then(Field::as_i64);
        let earlier_tries = count.and_then(|count| u32::try_from(count).ok()).unwrap_or(0);
        let headers = message.headers.iter();
        let headers =
            headers.filter_map(|(name, value)| Some((name.as_str().into(), scalar(value)?)));
        let read = Message { payload: message.body.clone(), headers: headers.collect() };
        let (queues, subscription) = (self.queues.clone(), self.subscription.clone());
        let acker = QueueReceipt { queues, subscription, message, earlier_tries, acker };
        Some(vec![Delivery { message: Ok(read), earlier_tries, acker: Box::new(acker) }])
    }

    async fn stop(&mut self) {
        self.inbox.stop().await;
    }
}

struct QueueReceipt {
    queues: Queues,
    subscription: Arc<Subscription>,
    message: amqp::Message,
    earlier_tries: u32,
    acker: amqp::AckHandle,
}

impl QueueReceipt {
    /// A copy of the message for another address, with one header replaced for each of `headers`.
    fn copy(&self, exchange: &str, key: &str, headers: Vec<(&str, Field)>) -> amqp::Message {
        let mut copy = self.message.clone();
        (copy.exchange, copy.routing_key, copy.expiration) = (exchange.into(), key.into(), None);
        copy.headers.retain(|(name, _)| name != REDELIVERED_COUNT);
        for (name, value) in headers {
            copy.headers.retain(|(old, _)| old != name);
            copy.headers.push((name.to_owned(), value));
        }
        copy
    }
}

#[async_trait]
impl AckHandle for QueueReceipt {
    fn ends_with_connection(&self) -> bool {
        true
    }

    async fn ack(&mut self) -> Result<()> {
        std::mem::take(&mut self.acker).ack();
        Ok(())
    }

    /// The broker counts no tries, so a copy with a higher count goes to the end of the queue.
    async fn retry(&mut self) -> Result<()> {
        let count = Field::I32(self.earlier_tries.saturating_add(1).try_into().unwrap_or(i32::MAX));
        let copy = self.copy("", &queue_name(&self.subscription), vec![(REDELIVERED_COUNT, count)]);
        self.queues.store(copy).await?;
        self.ack().await
    }

    async fn dead_letter(&mut self, to: &DeadLetters) -> Result<()> {
        let origin = vec![
            (ORIGINAL_CHANNEL, Field::text(&self.subscription.channel)),
            (ORIGINAL_GROUP, Field::text(&self.subscription.group)),
        ];
        let stored = self.queues.store(self.copy(&to.exchange, &to.queue, origin)).await;
        if stored.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.queues.declare_dead_letters(to).await?;
        }
        stored
    }
}

fn queue_name(subscription: &Subscription) -> String {
    format!("{}.{}", subscription.group, subscription.channel)
}

/// A header's value, if it is a string, a number or a boolean.
fn scalar(field: &Field) -> Option<Payload> {
    match field {
        Field::Bool(flag) => Payload::new(flag).ok(),
        Field::F64(number) => Payload::new(number).ok(),
        Field::Text(_) => Payload::new(field.as_str()?).ok(),
        _ => Payload::new(&field.as_i64()?).ok(),
    }
}
