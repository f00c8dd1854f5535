//! The whole messages of one queue.

use std::{sync::Arc, time::Duration};

use mesh_core::{
    kit::Monitor,
    transport::{Inbox, amqp::Delivery},
};
use tokio::time::{Instant, timeout_at};

use crate::{
    Error, ErrorKind,
    wire::{Assembler, Broken, Chunk, Message},
};

/// Deliveries that have arrived go before an expiry, since the missing chunk may be among them.
/// Under a flood they would do so for ever, so an expiry that is this late goes first.
const LATEST_EXPIRY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Reader {
    inbox: Inbox<Delivery>,
    assembler: Assembler,
    monitor: Arc<Monitor>,
}

/// What came off a queue. All but `Whole` have been counted and logged.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(crate) enum Received {
    Whole(Message),
    Broken(Broken),
    Undecodable { routing_key: String, error: Error },
}

impl Reader {
    pub(crate) fn new(inbox: Inbox<Delivery>, assembler: Assembler, monitor: Arc<Monitor>) -> Self {
        Self { inbox, assembler, monitor }
    }

    /// `None` once stopped or closed. Dropping the future loses nothing.
    pub(crate) async fn next(&mut self) -> Option<Received> {
        loop {
            let delivery = match self.assembler.next_expiry().map(Instant::from_std) {
                None => Some(self.inbox.next().await),
                Some(due) if due.elapsed() > LATEST_EXPIRY => None,
                Some(due) => timeout_at(due, self.inbox.next()).await.ok(),
            };
            let now = Instant::now().into_std();
            let received = match delivery {
                Some(delivery) => self.take(delivery?, now),
                None => self.assembler.expire(now).map(|b| self.broken(b)),
            };
            if received.is_some() {
                return received;
            }
        }
    }

    pub(crate) async fn stop(&mut self) {
        self.inbox.stop().await;
    }

    fn take(&mut self, delivery: Delivery, now: std::time::Instant) -> Option<Received> {
        // Before handling, not after: a command that the broker hands out again would run twice.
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
