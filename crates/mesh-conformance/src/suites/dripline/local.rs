//! A caller on the in-memory broker, for checking vectors without RabbitMQ.

use std::{sync::Arc, time::Instant};

use anyhow::{Context, Result};
use dripline::{
    Limits,
    wire::{Assembler, Chunk},
};
use mesh_core::transport::{
    Inbox,
    amqp::{Amqp, Delivery, Queue},
};
use serde_json::Value;
use tokio::sync::mpsc;

use super::{codec, recording, replay::Caller};
use crate::lab::MAX_WAIT;

const QUEUE: &str = "caller";

pub(super) struct Local {
    amqp: Arc<dyn Amqp>,
    inbox: Inbox<Delivery>,
    returned: mpsc::UnboundedReceiver<()>,
    assembler: Assembler,
}

impl Local {
    pub(super) async fn new(name: &str) -> Result<Self> {
        let amqp = mesh_core::mem::amqp(name, &Limits::default());
        let (sender, returned) = mpsc::unbounded_channel();
        amqp.on_return(Box::new(move |_| sender.send(()).unwrap_or_default()));
        Ok(Self {
            inbox: amqp.consume(Queue::new(QUEUE)).await?,
            amqp,
            returned,
            assembler: codec::assembler(),
        })
    }
}

impl Caller for Local {
    async fn bind(&mut self, exchange: &str, key: &str) -> Result<()> {
        let mut queue = Queue::new(QUEUE);
        queue.bindings = vec![(exchange.into(), key.into())];
        // The binding outlasts this second consumer.
        self.amqp.consume(queue).await?.stop().await;
        Ok(())
    }

    async fn publish(&mut self, lines: &[Value]) -> Result<bool> {
        for line in lines {
            self.amqp.publish(recording::to_amqp(line)?).await?;
        }
        Ok(self.returned.try_recv().is_err())
    }

    async fn receive(&mut self) -> Result<Value> {
        loop {
            let delivery = tokio::time::timeout(MAX_WAIT / 6, self.inbox.next()).await;
            let delivery = delivery.ok().flatten().context("we sent nothing")?;
            let chunk = Chunk::decode(delivery.message)?;
            let whole = self.assembler.insert(chunk, Instant::now());
            if let Some(whole) = whole.map_err(|broken| broken.error)? {
                return recording::to_line(&whole);
            }
        }
    }
}
