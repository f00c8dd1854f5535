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
use tokio::sync::{mpsc, watch};

use super::{Wire, named};
use crate::{
    Limits, Result,
    transport::{
        Connection, Inbox, Link, Source,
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
        link: watch::Sender::new(Link::Up(0)),
        attached: watch::Sender::new(Some(address.clone())),
        address,
        seats: Mutex::default(),
        dropped: Arc::default(),
        limits: limits.clone(),
    })
}

#[derive(Debug)]
struct Client {
    hub: Arc<Mutex<Hub>>,
    wire: Arc<Wire>,
    link: watch::Sender<Link>,
    attached: watch::Sender<Option<Address>>,
    address: Address,
    seats: Mutex<Vec<Weak<Seat>>>,
    dropped: Arc<AtomicU64>,
    limits: Limits,
}

impl Client {
    fn leave(&self) {
        self.link.send_replace(Link::Closed);
        self.attached.send_replace(None);
        let seats = std::mem::take(&mut *self.seats.lock());
        for seat in seats.iter().filter_map(Weak::upgrade) {
            seat.leave();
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
    fn link(&self) -> watch::Receiver<Link> {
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
        // The hub hands out no more than the prefetch, which is the bound of this queue.
        let (inbox, messages) = mpsc::unbounded_channel();
        let seat = Arc::new(Seat {
            hub: self.hub.clone(),
            consumer: self.hub.lock().join(&subscription, inbox),
            subscription,
        });
        let mut seats = self.seats.lock();
        seats.retain(|seat| seat.strong_count() > 0);
        seats.push(Arc::downgrade(&seat));
        Ok(Inbox::new(Feed {
            seat,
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
        match *nsqd == self.address {
            true => self.hub.lock().publish(topic, body),
            false => named::<Mutex<Hub>>(&nsqd.host).lock().publish(topic, body),
        }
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
struct Seat {
    hub: Arc<Mutex<Hub>>,
    consumer: Consumer,
    subscription: Subscription,
}

impl Seat {
    fn leave(&self) {
        self.hub.lock().leave(&self.consumer);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Settle for Seat {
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

struct Feed {
    seat: Arc<Seat>,
    messages: mpsc::UnboundedReceiver<Queued>,
    largest: usize,
    dropped: Arc<AtomicU64>,
}

#[async_trait]
impl Source<Message> for Feed {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        while let Some(queued) = std::task::ready!(self.messages.poll_recv(cx)) {
            let Queued { id, attempts, body } = queued;
            let message = Message::new(body, attempts, id, self.seat.clone());
            if message.body.len() <= self.largest && !self.seat.subscription.gives_up(attempts) {
                return Poll::Ready(Some(message));
            }
            self.dropped.fetch_add(1, Relaxed);
            message.receipt.finish();
        }
        Poll::Ready(None)
    }

    async fn stop(&mut self) {
        self.seat.hub.lock().stop(&self.seat.consumer);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.seat.hub.lock().stop(&self.seat.consumer);
        while let Ok(unread) = self.messages.try_recv() {
            self.seat.settle(unread.id, Some(Duration::ZERO));
        }
    }
}
