//! Channels on NATS JetStream: a stream for each channel, and a durable push consumer for each of
//! its groups.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result,
    kit::Task,
    text,
    transport::{
        Inbox,
        pubsub::{self, PubSub, Subject},
    },
};
use serde_json::{Value, json};
use tokio::{sync::watch, time::timeout};

use super::{
    AckHandle, Adapter, DeadLetters, Delivery, REDELIVER_AFTER, Reader, Subscription,
    nats_requests::Requests, no_group,
};
use crate::channels::message::{Message, ORIGINAL_CHANNEL, ORIGINAL_GROUP};

/// How often a subscription checks that its stream and consumer still exist.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// The pause after such a check has failed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

const API_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub(super) struct JetStream {
    connection: Arc<dyn PubSub>,
    requests: Arc<Requests>,
}

/// The settings of a group's consumer, as chosen by the first member of the group.
#[derive(Clone, Debug, PartialEq)]
struct Consumer {
    deliver_subject: String,
    deliver_group: Option<String>,
    ack_wait: Duration,
}

pub(super) async fn connect(broker: Broker, limits: &Limits) -> Result<JetStream> {
    let connection = mesh_brokers::pubsub(broker, limits).await?;
    let jetstream = JetStream {
        requests: Arc::new(Requests::start(connection.clone(), limits).await?),
        connection,
    };
    jetstream.api("INFO", Bytes::new()).await?;
    Ok(jetstream)
}

impl JetStream {
    async fn api(&self, operation: &str, request: impl Into<Bytes>) -> Result<Value> {
        let subject = Subject::new(format!("$JS.API.{operation}"))?;
        let reply = self.requests.send(&subject, &[], request.into());
        let reply = Deadline::after(API_TIMEOUT).run("JetStream", reply).await?;
        let why = "JetStream is not enabled on this NATS server, or is not ready";
        answer(&reply.ok_or_else(|| Error::new(ErrorKind::Unavailable, why))?)
    }

    async fn store(&self, channel: &str, headers: &[(&str, &str)], body: Bytes) -> Result<()> {
        let reply = self.requests.send(&Subject::new(channel)?, headers, body).await?;
        match answer(&reply.ok_or_else(no_group)?)?["seq"].as_u64() {
            Some(_) => Ok(()),
            None => Err(Error::malformed("the answer is not JetStream's")),
        }
    }

    /// The name of the stream that stores a channel. It is created if there is none.
    async fn stream(&self, channel: &str) -> Result<String> {
        let found = self.api("STREAM.NAMES", json!({"subject": channel}).to_string()).await?;
        if let Some(name) = found["streams"][0].as_str() {
            return Ok(name.to_owned());
        }
        let name = without_dots(channel);
        let config = json!({"name": name, "subjects": [channel]});
        self.api(&format!("STREAM.CREATE.{name}"), config.to_string()).await?;
        Ok(name)
    }

    /// Finds or creates all that a subscription needs on the server.
    async fn consumer(&self, subscription: &Subscription) -> Result<Consumer> {
        if let Some(dead_letters) = &subscription.dead_letters {
            self.stream(&dead_letters.queue).await?;
        }
        let stream = self.stream(&subscription.channel).await?;
        let durable = without_dots(&subscription.group);
        let find = async || self.api(&format!("CONSUMER.INFO.{stream}.{durable}"), "").await;
        let info = match find().await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let ack_wait = subscription.redeliver_after.unwrap_or(REDELIVER_AFTER);
                let request = json!({"stream_name": stream, "config": {
                    "durable_name": durable,
                    "deliver_subject": subscription.consumer.replace(['*', '|', '>'], "_"),
                    "deliver_group": without_dots(&subscription.channel),
                    "deliver_policy": "new",
                    "filter_subject": subscription.channel,
                    "ack_policy": "explicit",
                    "ack_wait": i64::try_from(ack_wait.as_nanos()).unwrap_or(i64::MAX),
                    "max_ack_pending": subscription.max_in_flight,
                }});
                let create = format!("CONSUMER.DURABLE.CREATE.{stream}.{durable}");
                match self.api(&create, request.to_string()).await {
                    // Another member of the group may have been quicker.
                    Err(refusal) => find().await.map_err(|_| refusal)?,
                    Ok(info) => info,
                }
            }
            found => found?,
        };
        let config = &info["config"];
        let not_push = || Error::invalid(format_args!("{durable:?} is not a push consumer"));
        Ok(Consumer {
            deliver_subject: config["deliver_subject"].as_str().ok_or_else(not_push)?.to_owned(),
            deliver_group: config["deliver_group"].as_str().map(str::to_owned),
            ack_wait: config["ack_wait"].as_u64().map_or(REDELIVER_AFTER, Duration::from_nanos),
        })
    }

    async fn listen(&self, consumer: &Consumer) -> Result<Inbox<pubsub::Message>> {
        self.connection
            .subscribe(&consumer.deliver_subject, consumer.deliver_group.as_deref())
            .await
    }

    /// Brings back a stream or a consumer that the server has lost, and reports the consumer.
    async fn maintain(self, subscription: Arc<Subscription>, found: watch::Sender<Consumer>) {
        let (mut link, mut pause, mut last_error) =
            (self.connection.link(), CHECK_INTERVAL, String::new());
        loop {
            if let Ok(Err(_closed)) = timeout(pause, link.changed()).await {
                return;
            }
            match self.consumer(&subscription).await {
                Ok(consumer) => {
                    found.send_replace(consumer);
                    (pause, last_error) = (CHECK_INTERVAL, String::new());
                }
                Err(error) => {
                    if error.kind() != ErrorKind::Disconnected && error.to_string() != last_error {
                        let channel = &subscription.channel;
                        tracing::warn!(channel, %error, "cannot check a channel's consumer");
                    }
                    (pause, last_error) = (RECHECK_INTERVAL, error.to_string());
                }
            }
        }
    }
}

#[async_trait]
impl Adapter for JetStream {
    async fn publish(&self, channel: &str, message: Message) -> Result<()> {
        let values: Vec<_> =
            message.headers.values().map(|value| value.to_text().unwrap_or_default()).collect();
        let pairs = message.headers.keys().zip(&values);
        let headers: Vec<_> = pairs.map(|(name, value)| (name.as_str(), value.as_str())).collect();
        self.store(channel, &headers, message.payload).await
    }

    async fn subscribe(&self, subscription: Arc<Subscription>) -> Result<Box<dyn Reader>> {
        let consumer = self.consumer(&subscription).await?;
        let inbox = self.listen(&consumer).await?;
        let (report, found) = watch::channel(consumer.clone());
        let maintenance = Some(Task::spawn(self.clone().maintain(subscription.clone(), report)));
        let jetstream = self.clone();
        Ok(Box::new(PushReader { jetstream, subscription, consumer, found, inbox, maintenance }))
    }

    fn is_connected(&self) -> bool {
        self.connection.check_health().is_ok()
    }

    async fn close(&self) {
        self.connection.close().await;
    }
}

struct PushReader {
    jetstream: JetStream,
    subscription: Arc<Subscription>,
    /// The consumer that `inbox` listens to.
    consumer: Consumer,
    /// The consumer that the server has. It differs if another member has created it anew.
    found: watch::Receiver<Consumer>,
    inbox: Inbox<pubsub::Message>,
    /// The task that runs `maintain`, or `None` once stopped.
    maintenance: Option<Task>,
}

#[async_trait]
impl Reader for PushReader {
    async fn next(&mut self, _room: usize) -> Option<Vec<Delivery>> {
        loop {
            let received = tokio::select! {
                received = self.inbox.next() => received?,
                Ok(()) = self.found.changed(), if self.maintenance.is_some() => {
                    let found = self.found.borrow_and_update().clone();
                    if found != self.consumer && let Ok(inbox) = self.jetstream.listen(&found).await {
                        (self.inbox, self.consumer) = (inbox, found);
                    }
                    continue;
                }
            };
            // The server's heartbeats have no reply address, and its flow control wants an empty reply.
            let Some(reply) = received.reply.clone() else { continue };
            let Some(deliveries) = delivery_count(reply.as_str()) else {
                let _link_is_down =
                    self.jetstream.connection.publish(&reply, None, Bytes::new()).await;
                continue;
            };
            let mut message = Message { payload: received.payload.clone(), ..Message::default() };
            let read =
                received.header_pairs().try_for_each(|(name, value)| message.set(name, value));
            let acker = PushReceipt {
                jetstream: self.jetstream.clone(),
                subscription: self.subscription.clone(),
                ack_wait: self.consumer.ack_wait,
                reply,
                received,
            };
            return Some(vec![Delivery {
                message: read.map(|()| message),
                earlier_tries: deliveries.saturating_sub(1),
                acker: Box::new(acker),
            }]);
        }
    }

    async fn stop(&mut self) {
        self.maintenance = None;
        self.inbox.stop().await;
    }
}

struct PushReceipt {
    jetstream: JetStream,
    subscription: Arc<Subscription>,
    ack_wait: Duration,
    reply: Subject,
    received: pubsub::Message,
}

impl PushReceipt {
    async fn send_ack(&self, word: &'static str) -> Result<()> {
        self.jetstream.connection.publish(&self.reply, None, word.into()).await
    }
}

#[async_trait]
impl AckHandle for PushReceipt {
    fn keep_alive_interval(&self) -> Option<Duration> {
        Some(self.ack_wait / 3)
    }

    async fn keep_alive(&self) {
        let _link_is_down = self.send_ack("+WPI").await;
    }

    async fn ack(&mut self) -> Result<()> {
        self.send_ack("+ACK").await
    }

    async fn retry(&mut self) -> Result<()> {
        self.send_ack("-NAK").await
    }

    async fn dead_letter(&mut self, to: &DeadLetters) -> Result<()> {
        let mut headers = Vec::from_iter(self.received.header_pairs());
        // The server's own headers, such as an expected stream, would make it refuse the copy.
        headers.retain(|(name, _)| {
            !name.starts_with("Nats-") && ![ORIGINAL_CHANNEL, ORIGINAL_GROUP].contains(name)
        });
        headers.push((ORIGINAL_CHANNEL, &self.subscription.channel));
        headers.push((ORIGINAL_GROUP, &self.subscription.group));
        self.jetstream.store(&to.queue, &headers, self.received.payload.clone()).await
    }
}

/// Reads an answer of JetStream, whose errors carry an HTTP status.
fn answer(reply: &[u8]) -> Result<Value> {
    let answer: Value = serde_json::from_slice(reply)
        .map_err(|_| Error::malformed("the answer is not JetStream's"))?;
    let Some(code) = answer["error"]["code"].as_i64() else { return Ok(answer) };
    let why = text::printable(answer["error"]["description"].as_str().unwrap_or_default());
    let error =
        Error::new(ErrorKind::from_http_status(code), format_args!("JetStream says: {why}"));
    Err(error.with_may_have_run(false))
}

fn without_dots(name: &str) -> String {
    name.replace('.', "_")
}

/// The count in `$JS.ACK.[<domain>.<account>.]<stream>.<consumer>.<count>.…`.
fn delivery_count(reply: &str) -> Option<u32> {
    let tokens: Vec<_> = reply.strip_prefix("$JS.ACK.")?.split('.').collect();
    let count: u64 = tokens.get(if tokens.len() > 7 { 4 } else { 2 })?.parse().ok()?;
    Some(count.try_into().unwrap_or(u32::MAX))
}

#[cfg(test)]
mod tests {
    use super::delivery_count;

    #[test]
    fn the_delivery_count_is_read_from_both_forms_of_address() {
        assert_eq!(delivery_count("$JS.ACK.orders.mail.3.10.12.1700000000.0"), Some(3));
        assert_eq!(delivery_count("$JS.ACK._.hash.orders.mail.2.10.12.1700000000.0.x"), Some(2));
        assert_eq!(delivery_count("$JS.FC.orders.mail.abcd"), None);
    }
}
