//! An in-memory broker that behaves like RabbitMQ, except that nothing expires.

mod hub;

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use async_trait::async_trait;
use hub::{Dispatched, Hub};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::{TapSender, named};
use crate::{
    Limits, Result,
    transport::{
        Connection, Inbox, LinkState, Source,
        amqp::{AckHandle, Amqp, Delivery, Exchange, Message, Queue, check_name},
        budget::{InboxBudget, Receiver},
        check_payload,
    },
};

/// Connects to the in-memory AMQP broker of this name.
pub fn amqp(name: &str, limits: &Limits) -> Arc<dyn Amqp> {
    let hub = named::<Mutex<Hub>>(name);
    let id = hub.lock().next_id();
    Arc::new(Client {
        hub,
        id,
        wire: named(name),
        link: watch::Sender::new(LinkState::Up(0)),
        max_payload: limits.message_bytes,
        budget: InboxBudget::new(limits),
        returned: RwLock::new(Box::new(drop)),
    })
}

struct Client {
    hub: Arc<Mutex<Hub>>,
    id: u64,
    wire: Arc<TapSender>,
    link: watch::Sender<LinkState>,
    max_payload: usize,
    budget: InboxBudget,
    returned: RwLock<Box<dyn Fn(Message) + Send + Sync>>,
}

impl Client {
    fn leave(&self) {
        self.link.send_replace(LinkState::Closed);
        self.hub.lock().disconnect(self.id);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("in-memory AMQP connection")
    }
}

#[async_trait]
impl Connection for Client {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn dropped(&self) -> u64 {
        self.budget.dropped()
    }

    async fn close(&self) {
        self.leave();
    }
}

#[async_trait]
impl Amqp for Client {
    async fn declare_exchange(&self, exchange: Exchange) -> Result<()> {
        self.link.borrow().check()?;
        check_name("exchange name", &exchange.name)?;
        self.hub.lock().declare_exchange(exchange)
    }

    async fn consume(&self, queue: Queue) -> Result<Inbox<Delivery>> {
        self.link.borrow().check()?;
        queue.check()?;
        let name = queue.name.as_str().into();
        let (inbox, handed) = self.budget.channel();
        let id = self.hub.lock().consume(self.id, queue, inbox)?;
        Ok(Inbox::new(Consumer { hub: self.hub.clone(), queue: name, id, handed }))
    }

    async fn consumers(&self, queue: &str) -> Result<Option<u32>> {
        self.link.borrow().check()?;
        check_name("queue name", queue)?;
        self.hub.lock().consumers(self.id, queue)
    }

    async fn publish(&self, message: Message) -> Result<()> {
        // Nothing else here yields, and a publisher in a loop would starve its own consumers.
        tokio::task::coop::consume_budget().await;
        self.link.borrow().check()?;
        message.check()?;
        check_payload(message.body.len(), self.max_payload)?;
        self.wire.record(&message.routing_key, &message.body);
        let routed = self.hub.lock().publish(&message)?;
        if !routed && message.mandatory {
            self.returned.read()(message);
        }
        Ok(())
    }

    fn on_return(&self, returned: Box<dyn Fn(Message) + Send + Sync>) {
        *self.returned.write() = returned;
    }

    async fn flush(&self) -> Result<()> {
        self.link.borrow().check()
    }
}

struct Consumer {
    hub: Arc<Mutex<Hub>>,
    queue: Arc<str>,
    id: u64,
    handed: Receiver<Dispatched>,
}

impl Consumer {
    fn delivery(&self, handed: Dispatched) -> Delivery {
        let receipt = handed.tag.map_or_else(AckHandle::default, |tag| {
            let (hub, queue, id) = (self.hub.clone(), self.queue.clone(), self.id);
            AckHandle::new(move |ack| hub.lock().settle(&queue, id, tag, ack))
        });
        Delivery::new(handed.message, handed.redelivered, receipt)
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.hub.lock().cancel(&self.queue, self.id);
        let unread: Vec<_> = std::iter::from_fn(|| self.handed.try_recv()).collect();
        // Dropping a delivery requeues it at the front, so the oldest must go last.
        unread.into_iter().rev().for_each(|handed| drop(self.delivery(handed)));
    }
}

#[async_trait]
impl Source<Delivery> for Consumer {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        let mut next = self.handed.poll_recv(cx);
        if next.is_pending() {
            // The queue may have held messages back while this inbox was full.
            self.hub.lock().dispatch(&self.queue);
            next = self.handed.poll_recv(cx);
        }
        next.map(|handed| handed.map(|handed| self.delivery(handed)))
    }

    async fn stop(&mut self) {
        self.hub.lock().cancel(&self.queue, self.id);
    }
}
