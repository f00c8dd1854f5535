//! The whole messages of one queue.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::StreamExt;
use mesh_core::{
    kit::Monitor,
    transport::{Inbox, Source, amqp::Delivery},
};
use tokio::time::{Instant, Sleep, sleep};

use crate::{
    Error, ErrorKind,
    wire::{Assembler, Broken, Chunk, Message},
};

/// Deliveries that have arrived are read before an incomplete message expires, since its missing
/// chunk may be among them. A flood would postpone the expiry for ever, so this bounds the delay.
const MAX_EXPIRY_DELAY: Duration = Duration::from_secs(10);

pub(crate) struct Reader {
    inbox: Inbox<Delivery>,
    assembler: Assembler,
    monitor: Arc<Monitor>,
    /// Fires when an incomplete message expires.
    expiry: Pin<Box<Sleep>>,
}

/// What came off a queue. All but `Whole` have been counted and logged.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(crate) enum Received {
    Whole(Message),
    Broken(Broken),
    Undecodable { routing_key: String, error: Error },
}

#[async_trait]
impl Source<Received> for Reader {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Received>> {
        loop {
            let due = self.assembler.next_expiry().map(Instant::from_std);
            let overdue = due.is_some_and(|due| due.elapsed() > MAX_EXPIRY_DELAY);
            let polled = if overdue { Poll::Pending } else { self.inbox.poll_next_unpin(cx) };
            let received = match (polled, due) {
                (Poll::Ready(None), _) => return Poll::Ready(None),
                (Poll::Ready(Some(delivery)), _) => {
                    self.on_delivery(delivery, Instant::now().into_std())
                }
                (Poll::Pending, None) => return Poll::Pending,
                (Poll::Pending, Some(due)) => {
                    self.expiry.as_mut().reset(due);
                    ready!(self.expiry.as_mut().poll(cx));
                    self.assembler.expire(Instant::now().into_std()).map(|b| self.broken(b))
                }
            };
            if received.is_some() {
                return Poll::Ready(received);
            }
        }
    }

    async fn stop(&mut self) {
        self.inbox.stop().await;
    }
}

impl Reader {
    pub(crate) fn inbox(
        inbox: Inbox<Delivery>,
        assembler: Assembler,
        monitor: Arc<Monitor>,
    ) -> Inbox<Received> {
        Inbox::new(Self { inbox, assembler, monitor, expiry: Box::pin(sleep(Duration::ZERO)) })
    }

    fn on_delivery(&mut self, delivery: Delivery, now: std::time::Instant) -> Option<Received> {
        // Acknowledge before handling: a command that the broker delivered again would run twice.
        delivery.receipt.ack();
        let routing_key = delivery.message.routing_key.clone();
        let chunk = match Chunk::decode(delivery.message) {
            Ok(chunk) => chunk,
            Err(error) => {
                self.monitor.bad_message(&routing_key, &error);
                return Some(Received::Undecodable { routing_key, error });
            }
        };
        let unsplit = chunk.count == 1;
        match self.assembler.insert(chunk, now) {
            Ok(None) if unsplit => {
                let why = "a message with the same id came before";
                self.monitor.refused(routing_key, why);
                None
            }
            Ok(whole) => whole.map(Received::Whole),
            Err(broken) => Some(self.broken(broken)),
        }
    }

    fn broken(&self, broken: Broken) -> Received {
        let (key, error) = (&broken.message.routing_key, &broken.error);
        match error.kind() {
            ErrorKind::Malformed => self.monitor.bad_message(key, error),
            _ => self.monitor.refused(key, error),
        }
        Received::Broken(broken)
    }
}
