//! The exchanges, queues and consumers of an in-memory AMQP broker.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
};

use crate::{
    Error, ErrorKind, Result,
    transport::{
        amqp::{Exchange, ExchangeKind, Message, Queue, matches},
        budget::Sender,
    },
};

/// A queue that nobody reads refuses further messages at this length.
const MAX_QUEUE_LENGTH: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Hub {
    exchanges: HashMap<String, Exchange>,
    queues: HashMap<Arc<str>, QueueState>,
    /// The counter from which connections, consumers and deliveries get their ids.
    serial: u64,
}

/// A message on its way to a consumer. `tag` is set if it must be settled.
#[derive(Debug)]
pub(super) struct Dispatched {
    pub(super) message: Message,
    pub(super) redelivered: bool,
    pub(super) tag: Option<u64>,
}

#[derive(Debug)]
struct QueueState {
    declared: Queue,
    declared_by: u64,
    ready: VecDeque<(Message, bool)>,
    /// The consumers, beginning with the one that gets the next message.
    consumers: VecDeque<Consumer>,
    unsettled: BTreeMap<u64, Unsettled>,
    next_tag: u64,
}

#[derive(Debug)]
struct Consumer {
    id: u64,
    connection: u64,
    /// How many more unacknowledged messages it may get, or `None` if it does not acknowledge.
    credit: Option<u16>,
    inbox: Sender<Dispatched>,
}

#[derive(Debug)]
struct Unsettled {
    message: Message,
    consumer: u64,
    connection: u64,
}

impl Hub {
    pub(super) fn next_id(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn declare_exchange(&mut self, exchange: Exchange) -> Result<()> {
        let existing = self.exchanges.entry(exchange.name.clone()).or_insert(exchange.clone());
        if *existing != exchange {
            return Err(differs("exchange", &exchange.name));
        }
        Ok(())
    }

    /// Declares, binds and consumes. Returns the consumer's id.
    pub(super) fn consume(
        &mut self,
        connection: u64,
        queue: Queue,
        inbox: Sender<Dispatched>,
    ) -> Result<u64> {
        queue.bindings.iter().try_for_each(|(name, _)| self.exchange(name).map(drop))?;
        let id = self.next_id();
        let live = self.queues.entry(queue.name.as_str().into()).or_insert_with(|| QueueState {
            declared: Queue { bindings: Vec::new(), ..queue.clone() },
            declared_by: connection,
            ready: VecDeque::new(),
            consumers: VecDeque::new(),
            unsettled: BTreeMap::new(),
            next_tag: 0,
        });
        live.check_access(connection)?;
        let flags = |q: &Queue| (q.durable, q.exclusive, q.auto_delete);
        if flags(&live.declared) != flags(&queue) || live.declared.arguments != queue.arguments {
            return Err(differs("queue", &queue.name));
        }
        for binding in queue.bindings {
            if !live.declared.bindings.contains(&binding) {
                live.declared.bindings.push(binding);
            }
        }
        let credit = queue.prefetch.map(|n| n.max(1));
        live.consumers.push_back(Consumer { id, connection, credit, inbox });
        live.dispatch();
        Ok(id)
    }

    pub(super) fn consumers(&self, connection: u64, queue: &str) -> Result<Option<u32>> {
        let Some(live) = self.queues.get(queue) else {
            return Ok(None);
        };
        live.check_access(connection)?;
        Ok(Some(live.consumers.len() as u32))
    }

    /// Routes a message. Returns false if no queue took it.
    pub(super) fn publish(&mut self, message: &Message) -> Result<bool> {
        if message.exchange.is_empty() {
            let queue = self.queues.get_mut(message.routing_key.as_str());
            return queue.map_or(Ok(false), |queue| queue.push(message).map(|()| true));
        }
        let fanout = self.exchange(&message.exchange)?.kind == ExchangeKind::Fanout;
        let mut routed = false;
        for queue in self.queues.values_mut() {
            if queue.declared.bindings.iter().any(|(exchange, key)| {
                *exchange == message.exchange && (fanout || matches(key, &message.routing_key))
            }) {
                queue.push(message)?;
                routed = true;
            }
        }
        Ok(routed)
    }

    pub(super) fn settle(&mut self, queue: &str, consumer: u64, tag: u64, ack: bool) {
        let Some(live) = self.queues.get_mut(queue) else {
            return;
        };
        // The tag may be that of an earlier queue of the same name.
        if live.unsettled.get(&tag).is_none_or(|held| held.consumer != consumer) {
            return;
        }
        if let Some(held) = live.unsettled.remove(&tag).filter(|_| !ack) {
            live.ready.push_front((held.message, true));
        }
        let consumer = live.consumers.iter_mut().find(|c| c.id == consumer);
        if let Some(credit) = consumer.and_then(|c| c.credit.as_mut()) {
            *credit += 1;
        }
        live.dispatch();
    }

    pub(super) fn dispatch(&mut self, queue: &str) {
        if let Some(live) = self.queues.get_mut(queue) {
            live.dispatch();
        }
    }

    pub(super) fn cancel(&mut self, queue: &str, consumer: u64) {
        let Some(live) = self.queues.get_mut(queue) else {
            return;
        };
        live.consumers.retain(|c| c.id != consumer);
        if live.declared.auto_delete && live.consumers.is_empty() {
            self.queues.remove(queue);
        }
    }

    pub(super) fn disconnect(&mut self, connection: u64) {
        self.queues.retain(|_, live| {
            live.consumers.retain(|c| c.connection != connection);
            let held: Vec<_> =
                live.unsettled.extract_if(.., |_, held| held.connection == connection).collect();
            for (_, held) in held.into_iter().rev() {
                live.ready.push_front((held.message, true));
            }
            live.dispatch();
            let unused = live.declared.auto_delete && live.consumers.is_empty();
            !(unused || live.declared.exclusive && live.declared_by == connection)
        });
    }

    fn exchange(&self, name: &str) -> Result<&Exchange> {
        let missing = || Error::new(ErrorKind::NotFound, format_args!("no exchange {name:?}"));
        self.exchanges.get(name).ok_or_else(missing)
    }
}

impl QueueState {
    fn check_access(&self, connection: u64) -> Result<()> {
        if self.declared.exclusive && self.declared_by != connection {
            let name = &self.declared.name;
            let message = format_args!("another connection holds the exclusive queue {name:?}");
            return Err(Error::new(ErrorKind::Denied, message));
        }
        Ok(())
    }

    fn push(&mut self, message: &Message) -> Result<()> {
        if self.ready.len() >= MAX_QUEUE_LENGTH {
            let name = &self.declared.name;
            return Err(Error::new(ErrorKind::Overloaded, format_args!("queue {name:?} is full")));
        }
        self.ready.push_back((Message { mandatory: false, ..message.clone() }, false));
        self.dispatch();
        Ok(())
    }

    /// Hands the ready messages, round robin, to the consumers that have credit.
    fn dispatch(&mut self) {
        let is_ready =
            |c: &Consumer| c.credit.is_none_or(|n| n > 0 && c.inbox.usage().has_bytes_left());
        while let Some(turn) = self.consumers.iter().position(is_ready)
            && let Some((message, redelivered)) = self.ready.pop_front()
        {
            let consumer = &mut self.consumers[turn];
            let mut tag = None;
            if let Some(credit) = &mut consumer.credit {
                *credit -= 1;
                self.next_tag += 1;
                tag = Some(self.next_tag);
                let (consumer, connection) = (consumer.id, consumer.connection);
                let held = Unsettled { message: message.clone(), consumer, connection };
                self.unsettled.insert(self.next_tag, held);
            }
            let (bytes, handed) = (message.body.len(), Dispatched { message, redelivered, tag });
            match tag {
                Some(_) => consumer.inbox.push(handed, bytes),
                None => consumer.inbox.offer(handed, bytes),
            }
            self.consumers.rotate_left(turn + 1);
        }
    }
}

fn differs(what: &str, name: &str) -> Error {
    Error::invalid(format_args!("the {what} {name:?} exists with other settings"))
}
