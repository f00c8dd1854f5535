//! The topics and channels of one in-memory nsqd.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;

use crate::{
    Error, ErrorKind, Result,
    transport::{
        budget::Sender,
        nsq::{Name, Subscription},
    },
};

/// The most messages in one queue. Beyond it a publish is refused, where nsqd would write to disk.
const MAX_DEPTH: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Hub {
    topics: HashMap<Name, Topic>,
    serial: u128,
}

/// Identifies a consumer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Consumer {
    topic: Name,
    channel: Name,
    id: u128,
}

#[derive(Clone, Debug)]
pub(super) struct Queued {
    pub(super) id: u128,
    pub(super) attempts: u16,
    pub(super) body: Bytes,
}

#[derive(Debug, Default)]
struct Topic {
    /// What was published while there was no channel.
    backlog: VecDeque<Queued>,
    channels: HashMap<Name, Channel>,
}

#[derive(Debug, Default)]
struct Channel {
    waiting: VecDeque<Queued>,
    /// The consumers, beginning with the one that gets the next message.
    members: VecDeque<Member>,
}

#[derive(Debug)]
struct Member {
    id: u128,
    prefetch: usize,
    unfinished: HashMap<u128, Queued>,
    /// The inbox's sender, or `None` once stopped.
    inbox: Option<Sender<Queued>>,
}

impl Hub {
    pub(super) fn publish(&mut self, name: &Name, body: Bytes) -> Result<()> {
        self.serial += 1;
        let message = Queued { id: self.serial, attempts: 0, body };
        let topic = self.topics.entry(*name).or_default();
        let depths = topic.channels.values().map(|channel| channel.waiting.len());
        if depths.max().unwrap_or(topic.backlog.len()) >= MAX_DEPTH {
            let message = format_args!("{MAX_DEPTH} messages already wait on the topic {name:?}");
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        for channel in topic.channels.values_mut() {
            channel.push(message.clone());
        }
        if topic.channels.is_empty() {
            topic.backlog.push_back(message);
        }
        Ok(())
    }

    pub(super) fn join(&mut self, to: &Subscription, inbox: Sender<Queued>) -> Consumer {
        self.serial += 1;
        let topic = self.topics.entry(to.topic).or_default();
        let channel = topic.channels.entry(to.channel).or_default();
        channel.waiting.append(&mut topic.backlog);
        channel.members.push_back(Member {
            id: self.serial,
            prefetch: to.prefetch.max(1).into(),
            unfinished: HashMap::new(),
            inbox: Some(inbox),
        });
        channel.dispatch();
        Consumer { topic: to.topic, channel: to.channel, id: self.serial }
    }

    /// Takes a message from its consumer, which then has room for another.
    pub(super) fn settle(&mut self, consumer: &Consumer, id: u128) -> Option<Queued> {
        let channel = self.channel(consumer)?;
        let message = channel.member(consumer)?.unfinished.remove(&id);
        channel.dispatch();
        message
    }

    pub(super) fn requeue(&mut self, consumer: &Consumer, message: Queued) {
        if let Some(channel) = self.channel(consumer) {
            channel.push(message);
        }
    }

    pub(super) fn dispatch(&mut self, consumer: &Consumer) {
        if let Some(channel) = self.channel(consumer) {
            channel.dispatch();
        }
    }

    pub(super) fn stop(&mut self, consumer: &Consumer) {
        if let Some(member) = self.channel(consumer).and_then(|c| c.member(consumer)) {
            member.inbox = None;
        }
    }

    /// Requeues what the consumer holds, and deletes what is ephemeral and now unused.
    pub(super) fn leave(&mut self, consumer: &Consumer) -> Option<()> {
        let topic = self.topics.get_mut(&consumer.topic)?;
        let channel = topic.channels.get_mut(&consumer.channel)?;
        let at = channel.members.iter().position(|m| m.id == consumer.id)?;
        let member = channel.members.remove(at)?;
        channel.waiting.extend(member.unfinished.into_values());
        channel.dispatch();
        if channel.members.is_empty() && consumer.channel.is_ephemeral() {
            topic.channels.remove(&consumer.channel);
        }
        if topic.channels.is_empty() && consumer.topic.is_ephemeral() {
            self.topics.remove(&consumer.topic);
        }
        Some(())
    }

    pub(super) fn topics(&self) -> Vec<String> {
        self.topics.keys().map(Name::to_string).collect()
    }

    fn channel(&mut self, consumer: &Consumer) -> Option<&mut Channel> {
        let topic = self.topics.get_mut(&consumer.topic)?;
        topic.channels.get_mut(&consumer.channel)
    }
}

impl Channel {
    fn member(&mut self, consumer: &Consumer) -> Option<&mut Member> {
        self.members.iter_mut().find(|m| m.id == consumer.id)
    }

    fn push(&mut self, message: Queued) {
        self.waiting.push_back(message);
        self.dispatch();
    }

    /// Hands the waiting messages, round robin, to the consumers that have room.
    fn dispatch(&mut self) {
        let has_room = |m: &Member| {
            m.inbox.as_ref().is_some_and(|inbox| inbox.usage().has_bytes_left())
                && m.unfinished.len() < m.prefetch
        };
        while let Some(turn) = self.members.iter().position(has_room)
            && let Some(mut message) = self.waiting.pop_front()
        {
            message.attempts = message.attempts.saturating_add(1);
            let member = &mut self.members[turn];
            member.unfinished.insert(message.id, message.clone());
            if let Some(inbox) = &member.inbox {
                let bytes = message.body.len();
                inbox.push(message, bytes);
            }
            self.members.rotate_left(turn + 1);
        }
    }
}
