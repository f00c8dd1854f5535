//! The stand-in's topics, channels and messages in flight.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, SystemTime},
};

use bytes::{BufMut, Bytes};
use serde_json::{Value, json};
use tokio::{
    sync::{mpsc::UnboundedSender, watch},
    time::Instant,
};

/// The channels of each topic.
pub(super) type Catalogue = BTreeMap<String, Vec<String>>;

#[derive(Default)]
pub(super) struct Store {
    topics: HashMap<String, Topic>,
    serial: u64,
    /// Beyond this many, what is ephemeral is dropped.
    memory_queue: usize,
    pub(super) catalogue: watch::Sender<Catalogue>,
}

#[derive(Default)]
struct Topic {
    backlog: VecDeque<Message>,
    channels: HashMap<String, Channel>,
}

#[derive(Default)]
pub(super) struct Channel {
    queue: VecDeque<Message>,
    /// By id, with the client that has it and when it times out.
    in_flight: HashMap<u64, (Message, u64, Instant)>,
    deferred: Vec<(Message, Instant)>,
    clients: VecDeque<Client>,
    requeued: u64,
    timed_out: u64,
}

pub(super) struct Client {
    id: u64,
    ready: usize,
    in_flight: usize,
    msg_timeout: Duration,
    /// Takes a message frame's data, and whether the client's RDY count is now used up.
    outbox: UnboundedSender<(Vec<u8>, bool)>,
}

#[derive(Clone)]
struct Message {
    id: u64,
    timestamp: u64,
    attempts: u16,
    body: Bytes,
}

/// A client's place in a channel.
pub(super) struct Subscription {
    topic: String,
    channel: String,
    pub(super) client: u64,
}

impl Store {
    pub(super) fn new(memory_queue: usize) -> Self {
        Self { memory_queue, ..Self::default() }
    }

    pub(super) fn publish(&mut self, name: &str, body: Bytes) {
        self.serial += 1;
        let timestamp = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let message =
            Message { id: self.serial, timestamp: timestamp.as_nanos() as u64, attempts: 0, body };
        let is_new = !self.topics.contains_key(name);
        let topic = self.topics.entry(name.to_owned()).or_default();
        let takes = |name: &str, queue: &VecDeque<_>| {
            !is_ephemeral(name) || queue.len() < self.memory_queue
        };
        for (name, channel) in &mut topic.channels {
            if takes(name, &channel.queue) {
                channel.queue.push_back(message.clone());
                channel.dispatch();
            }
        }
        if topic.channels.is_empty() && takes(name, &topic.backlog) {
            topic.backlog.push_back(message);
        }
        if is_new {
            self.announce();
        }
    }

    pub(super) fn subscribe(
        &mut self,
        (topic, channel): (&str, &str),
        msg_timeout: Duration,
        outbox: UnboundedSender<(Vec<u8>, bool)>,
    ) -> Subscription {
        self.serial += 1;
        let subscription = Subscription {
            topic: topic.to_owned(),
            channel: channel.to_owned(),
            client: self.serial,
        };
        let topic = self.topics.entry(subscription.topic.clone()).or_default();
        let channel = topic.channels.entry(subscription.channel.clone()).or_default();
        channel.queue.append(&mut topic.backlog);
        channel.clients.push_back(Client {
            id: subscription.client,
            ready: 0,
            in_flight: 0,
            msg_timeout,
            outbox,
        });
        self.announce();
        subscription
    }

    /// What the client has in flight stays so until it times out.
    pub(super) fn unsubscribe(&mut self, subscription: &Subscription) -> Option<()> {
        let topic = self.topics.get_mut(&subscription.topic)?;
        let clients = &mut topic.channels.get_mut(&subscription.channel)?.clients;
        clients.retain(|client| client.id != subscription.client);
        if clients.is_empty() && is_ephemeral(&subscription.channel) {
            topic.channels.remove(&subscription.channel);
            if topic.channels.is_empty() && is_ephemeral(&subscription.topic) {
                self.topics.remove(&subscription.topic);
            }
            self.announce();
        }
        Some(())
    }

    pub(super) fn channel(&mut self, subscription: &Subscription) -> &mut Channel {
        let topic = self.topics.get_mut(&subscription.topic);
        (topic.and_then(|topic| topic.channels.get_mut(&subscription.channel)))
            .expect("a channel outlives its clients")
    }

    /// Puts back the messages whose timeout or delay is over.
    pub(super) fn scan(&mut self) {
        let now = Instant::now();
        for channel in self.topics.values_mut().flat_map(|t| t.channels.values_mut()) {
            let late = channel.in_flight.extract_if(|_, (_, _, until)| *until <= now);
            for (_, (message, client, _)) in late.collect::<Vec<_>>() {
                channel.timed_out += 1;
                channel.release(client);
                channel.queue.push_back(message);
            }
            let due = channel.deferred.extract_if(.., |(_, until)| *until <= now);
            channel.queue.extend(due.map(|(message, _)| message));
            channel.dispatch();
        }
    }

    /// The part of nsqd's `/stats` that the cases read.
    pub(super) fn stats(&self) -> Value {
        let client = |client: &Client| json!({"ready_count": client.ready});
        let channel = |(name, channel): (&String, &Channel)| {
            json!({
                "channel_name": name,
                "depth": channel.queue.len(),
                "in_flight_count": channel.in_flight.len(),
                "requeue_count": channel.requeued,
                "timeout_count": channel.timed_out,
                "clients": channel.clients.iter().map(client).collect::<Value>(),
            })
        };
        let topic = |(name, topic): (&String, &Topic)| {
            let channels: Value = topic.channels.iter().map(channel).collect();
            json!({"topic_name": name, "channels": channels})
        };
        json!({"topics": self.topics.iter().map(topic).collect::<Value>()})
    }

    fn announce(&self) {
        let entry = |(name, topic): (&String, &Topic)| {
            (name.clone(), topic.channels.keys().cloned().collect())
        };
        self.catalogue.send_replace(self.topics.iter().map(entry).collect());
    }
}

impl Channel {
    pub(super) fn set_ready(&mut self, client: u64, count: usize) {
        if let Some(client) = self.client(client) {
            client.ready = count;
        }
        self.dispatch();
    }

    /// Finishes a message, or requeues it with a delay. An error is nsqd's reason.
    pub(super) fn settle(
        &mut self,
        client: u64,
        id: u64,
        delay: Option<Duration>,
    ) -> Result<(), &str> {
        self.touch(client, id)?;
        if let (Some((message, ..)), Some(delay)) = (self.in_flight.remove(&id), delay) {
            self.requeued += 1;
            if delay.is_zero() {
                self.queue.push_back(message)
            } else {
                self.deferred.push((message, Instant::now() + delay))
            }
        }
        self.release(client);
        self.dispatch();
        Ok(())
    }

    pub(super) fn touch(&mut self, client: u64, id: u64) -> Result<(), &'static str> {
        let timeout = self.client(client).map(|client| client.msg_timeout);
        let (_, owner, until) = self.in_flight.get_mut(&id).ok_or("ID not in flight")?;
        if *owner != client {
            return Err("client does not own message");
        }
        *until = Instant::now() + timeout.unwrap_or_default();
        Ok(())
    }

    fn client(&mut self, id: u64) -> Option<&mut Client> {
        self.clients.iter_mut().find(|client| client.id == id)
    }

    fn release(&mut self, client: u64) {
        if let Some(client) = self.client(client) {
            client.in_flight -= 1;
        }
    }

    fn dispatch(&mut self) {
        while let Some(at) = self.clients.iter().position(|c| c.in_flight < c.ready)
            && let Some(mut message) = self.queue.pop_front()
        {
            let client = &mut self.clients[at];
            client.in_flight += 1;
            message.attempts = message.attempts.wrapping_add(1);
            let mut data = Vec::with_capacity(26 + message.body.len());
            data.put_u64(message.timestamp);
            data.put_u16(message.attempts);
            data.put_slice(format!("{:016x}", message.id).as_bytes());
            data.put_slice(&message.body);
            // For a client that is just leaving, the message times out.
            let _ = client.outbox.send((data, client.in_flight >= client.ready));
            let until = Instant::now() + client.msg_timeout;
            self.in_flight.insert(message.id, (message, client.id, until));
            self.clients.rotate_left(at + 1);
        }
    }
}

fn is_ephemeral(name: &str) -> bool {
    name.ends_with("#ephemeral")
}
