//! An in-memory broker that behaves like NATS.

use std::{
    collections::HashMap,
    sync::Arc,
    task::{Context, Poll},
};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{TapSender, named};
use crate::{
    Limits, Result,
    transport::{
        Connection, Inbox, LinkState, Source,
        budget::{InboxBudget, Receiver, Sender},
        check_payload,
        pubsub::{Message, PubSub, Subject, check_pattern, matches},
    },
};

/// NATS's default, so that what passes a test here also fits there.
const MAX_PAYLOAD: usize = 1 << 20;

/// Connects to the in-memory subject broker of this name.
pub fn pubsub(name: &str, limits: &Limits) -> Arc<dyn PubSub> {
    let hub = named::<Mutex<Hub>>(name);
    let id = hub.lock().next_id();
    Arc::new(Client {
        hub,
        id,
        wire: named(name),
        link: watch::Sender::new(LinkState::Up(0)),
        budget: InboxBudget::new(limits),
        limits: limits.clone(),
    })
}

/// Internal: how many subscriptions to exactly `subject` the in-memory broker of this name has.
#[doc(hidden)]
pub fn subscribers(name: &str, subject: &str) -> usize {
    named::<Mutex<Hub>>(name).lock().subscribers.get(subject).map_or(0, Vec::len)
}

#[derive(Debug, Default)]
struct Hub {
    /// The subscribers by subject. Those with a wildcard are all under the empty subject.
    subscribers: HashMap<String, Vec<Subscriber>>,
    last_id: u64,
}

#[derive(Debug)]
struct Subscriber {
    id: u64,
    pattern: String,
    group: Option<String>,
    inbox: Sender<Message>,
    connection: u64,
}

impl Hub {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn matching<'a>(&'a self, subject: &'a str) -> impl Iterator<Item = &'a Subscriber> {
        let under = |key| self.subscribers.get(key).into_iter().flatten();
        under(subject).chain(under("").filter(move |s| matches(&s.pattern, subject)))
    }

    /// Delivers to each ungrouped subscriber and to one of each group. Returns false if there is no
    /// subscriber.
    fn route(&self, message: &Message) -> bool {
        let mut groups: HashMap<&str, Vec<&Subscriber>> = HashMap::new();
        let mut heard = false;
        for subscriber in self.matching(message.subject.as_str()) {
            heard = true;
            match &subscriber.group {
                Some(group) => groups.entry(group).or_default().push(subscriber),
                None => subscriber.deliver(message),
            }
        }
        for members in groups.values() {
            members[fastrand::usize(..members.len())].deliver(message);
        }
        heard
    }
}

impl Subscriber {
    fn deliver(&self, message: &Message) {
        self.inbox.offer(message.clone(), message.payload.len());
    }
}

#[derive(Debug)]
struct Client {
    hub: Arc<Mutex<Hub>>,
    wire: Arc<TapSender>,
    link: watch::Sender<LinkState>,
    id: u64,
    budget: InboxBudget,
    limits: Limits,
}

impl Client {
    fn owns(&self, subscriber: &Subscriber) -> bool {
        subscriber.connection == self.id
    }

    fn leave(&self) {
        self.link.send_replace(LinkState::Closed);
        self.hub.lock().subscribers.retain(|_, list| {
            list.retain(|subscriber| !self.owns(subscriber));
            !list.is_empty()
        });
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave();
    }
}

#[async_trait]
impl Connection for Client {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        MAX_PAYLOAD.min(self.limits.message_bytes)
    }

    fn dropped(&self) -> u64 {
        self.budget.dropped()
    }

    async fn close(&self) {
        self.leave();
    }
}

#[async_trait]
impl PubSub for Client {
    fn has_groups(&self) -> bool {
        true
    }

    async fn publish(&self, to: &Subject, reply: Option<&Subject>, payload: Bytes) -> Result<()> {
        // Nothing else here yields, and a publisher in a loop would starve its own subscribers.
        tokio::task::coop::consume_budget().await;
        self.link.borrow().check()?;
        check_payload(payload.len(), self.max_payload())?;
        self.wire.record(to.as_str(), &payload);
        let hub = self.hub.lock();
        if !hub.route(&Message::new(to.clone(), reply.cloned(), payload))
            && let Some(reply) = reply
            && let Some(own) = hub.matching(reply.as_str()).find(|s| self.owns(s))
        {
            let notice = Message::new(reply.clone(), None, Bytes::new());
            own.deliver(&Message { no_responders: true, ..notice });
        }
        Ok(())
    }

    async fn subscribe(&self, pattern: &str, group: Option<&str>) -> Result<Inbox<Message>> {
        self.link.borrow().check()?;
        let key = if check_pattern(pattern)? { "" } else { pattern }.to_owned();
        group.map(check_pattern).transpose()?;
        let (inbox, messages) = self.budget.channel();
        let mut hub = self.hub.lock();
        let id = hub.next_id();
        hub.subscribers.entry(key.clone()).or_default().push(Subscriber {
            id,
            pattern: pattern.to_owned(),
            group: group.map(str::to_owned),
            inbox,
            connection: self.id,
        });
        Ok(Inbox::new(Subscription { hub: self.hub.clone(), key, id, messages }))
    }

    async fn flush(&self) -> Result<()> {
        self.link.borrow().check()
    }
}

struct Subscription {
    hub: Arc<Mutex<Hub>>,
    key: String,
    id: u64,
    messages: Receiver<Message>,
}

impl Subscription {
    fn unsubscribe(&self) {
        let mut hub = self.hub.lock();
        if let Some(list) = hub.subscribers.get_mut(&self.key) {
            list.retain(|subscriber| subscriber.id != self.id);
            if list.is_empty() {
                hub.subscribers.remove(&self.key);
            }
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.unsubscribe();
    }
}

#[async_trait]
impl Source<Message> for Subscription {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.messages.poll_recv(cx)
    }

    async fn stop(&mut self) {
        self.unsubscribe();
    }
}
