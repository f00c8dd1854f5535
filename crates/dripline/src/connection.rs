//! One connection to a mesh: sending whole messages, and opening queues of them.

use std::{sync::Arc, time::Duration};

use mesh_core::{
    kit::{Backoff, Monitor},
    transport::{
        Inbox,
        amqp::{Amqp, Exchange, ExchangeKind, Queue},
    },
};

use crate::{
    Broker, Error, ErrorKind, Limits, Result, Settings,
    reader::{Reader, Received},
    wire::{Assembler, Kind, Message, json},
};

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) amqp: Arc<dyn Amqp>,
    pub(crate) settings: Settings,
    pub(crate) limits: Limits,
    pub(crate) monitor: Arc<Monitor>,
}

impl Connection {
    pub(crate) async fn connect(
        broker: Broker,
        settings: Settings,
        limits: Limits,
    ) -> Result<Self> {
        settings.check()?;
        let amqp = dial(&broker, settings.max_connection_attempts, &limits).await?;
        // Every member declares both, so these flags must be exactly those of dripline-cpp.
        for name in [&settings.requests_exchange, &settings.alerts_exchange] {
            let exchange = Exchange::new(name, ExchangeKind::Topic, false);
            amqp.declare_exchange(exchange).await?;
        }
        Ok(Self { amqp, settings, limits, monitor: Arc::new(Monitor::new("dripline")) })
    }

    pub(crate) async fn send(&self, message: Message) -> Result<()> {
        self.limits.check_message(message.payload.len())?;
        let exchange = match message.kind {
            Kind::Alert => &self.settings.alerts_exchange,
            _ => &self.settings.requests_exchange,
        };
        let size = self.settings.max_payload_size.min(self.amqp.max_payload());
        let mut chunks = message.encode(exchange, size);
        while let Some(chunk) = chunks.next() {
            match self.amqp.publish(chunk).await {
                // A request does not run unless its last chunk was sent.
                Err(error) if chunks.len() > 0 => return Err(error.with_may_have_run(false)),
                sent => sent?,
            }
        }
        Ok(())
    }

    /// Consumes a queue that is deleted with this connection. With `with_prefetch`, the broker
    /// holds messages back while the reader is busy.
    pub(crate) async fn open(
        &self,
        mut queue: Queue,
        bindings: Vec<(String, String)>,
        with_prefetch: bool,
        message_wait: Duration,
    ) -> Result<Inbox<Received>> {
        (queue.exclusive, queue.auto_delete) = (true, true);
        queue.bindings = bindings;
        queue.prefetch = with_prefetch.then_some(self.limits.prefetch);
        let inbox = self.amqp.consume(queue).await?;
        let assembler = Assembler::new(message_wait, &self.limits);
        Ok(Reader::inbox(inbox, assembler, self.monitor.clone()))
    }

    /// Returns a whole message with a JSON payload. For anything else it counts the error, and
    /// returns it with the routing key.
    pub(crate) fn check(&self, received: Received) -> Result<Message, (String, Error)> {
        match received {
            Received::Whole(message) => match json::check(&message.payload, self.limits.nesting) {
                Ok(()) => Ok(message),
                Err(error) => {
                    self.monitor.bad_message(&message.routing_key, &error);
                    Err((message.routing_key, error))
                }
            },
            Received::Broken(broken) => Err((broken.message.routing_key, broken.error)),
            Received::Undecodable { routing_key, error } => Err((routing_key, error)),
        }
    }

    pub(crate) fn request_binding(&self, key: impl Into<String>) -> (String, String) {
        (self.settings.requests_exchange.clone(), key.into())
    }

    pub(crate) fn alert_binding(&self, key: impl Into<String>) -> (String, String) {
        (self.settings.alerts_exchange.clone(), key.into())
    }
}

async fn dial(broker: &Broker, attempts: u32, limits: &Limits) -> Result<Arc<dyn Amqp>> {
    let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));
    for _ in 1..attempts {
        match mesh_brokers::amqp(broker.clone(), limits).await {
            Err(error) if error.kind() == ErrorKind::Unreachable => {
                tracing::warn!("{error}; trying again");
                backoff.sleep().await;
            }
            outcome => return outcome,
        }
    }
    mesh_brokers::amqp(broker.clone(), limits).await
}

/// A queue whose name means nothing to others, so that it may take another after a reconnection.
pub(crate) fn private_queue(name: &str) -> Queue {
    let mut queue = Queue::new(name);
    queue.allow_renaming();
    queue
}
