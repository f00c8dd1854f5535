//! An in-memory broker that behaves like one nsqd and its nsqlookupd.

mod hub;

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use hub::{Consumer, Hub, Queued};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{TapSender, named};
use crate::{
    Limits, Result,
    transport::{
        Connection, Inbox, LinkState, Source,
        budget::{self, InboxBudget},
        nsq::{
            Address, AllowList, Mailbox, Message, Name, Node, Nsq, Settle, Subscription, check_body,
        },
    },
};

/// nsqd's defaults, so that what passes a test here also fits there.
const MAX_PAYLOAD: usize = 1 << 20;
const PORT: u16 = 4150;

/// Connects to the in-memory nsqd of this name. Its address is that name, or `localhost` for the
/// empty one, and port 4150; by such an address the other in-memory nsqds are reached too.
pub fn nsq(name: &str, limits: &Limits) -> Arc<dyn Nsq> {
    let address = Address::new(if name.is_empty() { "localhost" } else { name }, PORT);
    Arc::new(Client {
        hub: named(&address.host),
        wire: named(name),
        link: watch::Sender::new(LinkState::Up(0)),
        attached: watch::Sender::new(Some(address.clone())),
        address,
        memberships: Mutex::default(),
        dropped: Arc::default(),
        budget: InboxBudget::new(limits),
        limits: limits.clone(),
    })
}

#[derive(Debug)]
struct Client {
    hub: Arc<Mutex<Hub>>,
    wire: Arc<TapSender>,
    link: watch::Sender<LinkState>,
    attached: watch::Sender<Option<Address>>,
    address: Address,
    memberships: Mutex<Vec<Weak<Membership>>>,
    dropped: Arc<AtomicU64>,
    budget: InboxBudget,
    limits: Limits,
}

impl Client {
    fn leave(&self) {
        self.link.send_replace(LinkState::Closed);
        self.attached.send_replace(None);
        let memberships = std::mem::take(&mut *self.memberships.lock());
        for membership in memberships.iter().filter_map(Weak::upgrade) {
            membership.leave();
        }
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
        self.limits.message_bytes.min(MAX_PAYLOAD)
    }

    fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    async fn close(&self) {
        self.leave();
    }
}

#[async_trait]
impl Nsq for Client {
    async fn subscribe(&self, subscription: Subscription) -> Result<Inbox<Message>> {
        self.link.borrow().check()?;
        let (inbox, messages) = self.budget.channel();
        let membership = Arc::new(Membership {
            hub: self.hub.clone(),
            consumer: self.hub.lock().join(&subscription, inbox),
            subscription,
        });
        let mut memberships = self.memberships.lock();
        memberships.retain(|membership| membership.strong_count() > 0);
        memberships.push(Arc::downgrade(&membership));
        Ok(Inbox::new(Receiver {
            membership,
            messages,
            largest: self.limits.message_bytes,
            dropped: self.dropped.clone(),
        }))
    }

    async fn subscribe_one(&self, subscription: Subscription) -> Result<Mailbox> {
        let inbox = self.subscribe(subscription).await?;
        Ok(Mailbox::new(inbox, self.attached.subscribe()))
    }

    async fn publish(&self, nsqd: &Address, topic: &Name, body: Bytes) -> Result<()> {
        // Nothing else here yields, and a publisher in a loop would starve its own consumers.
        tokio::task::coop::consume_budget().await;
        self.link.borrow().check()?;
        check_body(&body, self.max_payload())?;
        self.wire.record(topic.as_str(), &body);
        if *nsqd == self.address {
            return self.hub.lock().publish(topic, body);
        }
        named::<Mutex<Hub>>(&nsqd.host).lock().publish(topic, body)
    }

    async fn admit(&self, host: &str, port: u16, allowed: &AllowList) -> Result<Address> {
        if (host, port) == (&*self.address.host, PORT) {
            Ok(self.address.clone())
        } else if allowed.allows(host, port) {
            Ok(Address::new(host, port))
        } else {
            Err(AllowList::refusal(host, port))
        }
    }

    async fn nodes(&self) -> Result<Vec<Node>> {
        let (address, topics) = (self.address.clone(), self.hub.lock().topics());
        Ok(vec![Node::new(address, "in memory".into(), topics)])
    }
}

/// One consumer's place in a channel, kept until its inbox and all its receipts are gone.
#[derive(Debug)]
struct Membership {
    hub: Arc<Mutex<Hub>>,
    consumer: Consumer,
    subscription: Subscription,
}

impl Membership {
    fn leave(&self) {
        self.hub.lock().leave(&self.consumer);
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Settle for Membership {
    fn settle(&self, id: u128, requeue_after: Option<Duration>) {
        let mut hub = self.hub.lock();
        let (Some(message), Some(delay)) = (hub.settle(&self.consumer, id), requeue_after) else {
            return;
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if !delay.is_zero() => {
                let (hub, consumer) = (Arc::downgrade(&self.hub), self.consumer);
                runtime.spawn(async move {
                    tokio::time::sleep(delay).await;
                    if let Some(hub) = hub.upgrade() {
                        hub.lock().requeue(&consumer, message);
                    }
                });
            }
            _ => hub.requeue(&self.consumer, message),
        }
    }
}

struct Receiver {
    membership: Arc<Membership>,
    messages: budget::Receiver<Queued>,
    largest: usize,
    dropped: Arc<AtomicU64>,
}

#[async_trait]
impl Source<Message> for Receiver {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        // The channel may have held messages back while this inbox was full.
        self.membership.hub.lock().dispatch(&self.membership.consumer);
        while let Some(queued) = std::task::ready!(self.messages.poll_recv(cx)) {
            let Queued { id, attempts, body } = queued;
            let message = Message::new(body, attempts, id, self.membership.clone());
            if message.body.len() <= self.largest
                && !self.membership.subscription.gives_up(attempts)
            {
                return Poll::Ready(Some(message));
            }
            self.dropped.fetch_add(1, Relaxed);
            message.receipt.finish();
        }
        Poll::Ready(None)
    }

    async fn stop(&mut self) {
        self.membership.hub.lock().stop(&self.membership.consumer);
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.membership.hub.lock().stop(&self.membership.consumer);
        while let Some(unread) = self.messages.try_recv() {
            self.membership.settle(unread.id, Some(Duration::ZERO));
        }
    }
}
