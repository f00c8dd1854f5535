//! Consuming a queue, on a channel of its own.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use async_trait::async_trait;
use futures_util::{FutureExt, Stream, StreamExt};
use lapin::{
    Channel,
    options::{BasicConsumeOptions, BasicRejectOptions, QueueDeclareOptions},
};
use mesh_core::{
    Result,
    transport::{
        Source,
        amqp::{Delivery, Message, Queue, Receipt},
    },
};
use tokio::{runtime, sync::Notify};
use tokio_util::sync::CancellationToken;

use super::{
    convert::{read_properties, refusal, write_table},
    session::AmqpSession,
};
use crate::{reconnect::Session, resumable::ResumableSubscription};

/// What stands behind an inbox.
pub(super) struct Consumer {
    subscription: Arc<ResumableSubscription<Queue, Deliveries>>,
    runtime: runtime::Handle,
}

/// The deliveries of one queue in one session. The channel closes with the last receipt.
pub(super) struct Deliveries {
    consumer: lapin::Consumer,
    channel: Arc<Channel>,
    /// The filter's count of what waits here; `None` if deliveries are acknowledged.
    unread: Option<Arc<AtomicUsize>>,
    lost: CancellationToken,
    damage: Arc<Notify>,
}

impl Consumer {
    pub(super) fn new(subscription: Arc<ResumableSubscription<Queue, Deliveries>>) -> Self {
        Self { subscription, runtime: runtime::Handle::current() }
    }
}

#[async_trait]
impl Source<Delivery> for Consumer {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        self.subscription.poll_next(cx)
    }

    async fn stop(&mut self) {
        let deliveries = self.subscription.begin_stop();
        if let Some(cancel) = deliveries.as_ref().map(Deliveries::cancel) {
            cancel.await;
        }
        self.subscription.end(deliveries);
    }
}

/// Requeues what was not read, without waiting for the receipts that keep the channel open.
impl Drop for Consumer {
    fn drop(&mut self) {
        let Some(deliveries) = self.subscription.begin_stop() else {
            return;
        };
        let (subscription, mut cancel) = (self.subscription.clone(), Box::pin(deliveries.cancel()));
        // Polled here, so that the cancellation precedes whatever the caller sends next.
        let done = cancel.as_mut().now_or_never().is_some();
        self.runtime.spawn(async move {
            if !done {
                cancel.await;
            }
            subscription.end(Some(deliveries));
        });
    }
}

impl Deliveries {
    /// Declares, binds and consumes.
    pub(super) async fn start(session: &AmqpSession, queue: &Queue) -> Result<Self> {
        let arguments = write_table(queue.arguments.clone())?;
        let channel = session.channel().await?;
        let unread = queue.prefetch.is_none().then(Arc::default);
        match &unread {
            Some(unread) => {
                session.control.0.unread.lock().insert(channel.id(), Arc::clone(unread))
            }
            None => session.control.0.unread.lock().remove(&channel.id()),
        };
        let consumer = consume(&channel, queue, arguments).await.map_err(refusal)?;
        Ok(Self {
            consumer,
            channel: Arc::new(channel),
            unread,
            lost: session.lost().clone(),
            damage: session.damage.clone(),
        })
    }

    /// Ends once the broker has sent its last delivery, or cannot send any more.
    fn cancel(&self) -> impl Future<Output = ()> + use<> {
        let (channel, tag, lost) = (self.channel.clone(), self.consumer.tag(), self.lost.clone());
        async move {
            lost.run_until_cancelled(channel.basic_cancel(tag, Default::default())).await;
        }
    }

    fn receipt(&self, tag: u64) -> Receipt {
        let channel = self.channel.clone();
        // The first poll queues the frame, behind all that was published before. If the channel
        // is gone, the broker has requeued the message already.
        Receipt::new(move |ack| {
            let _ = match ack {
                true => channel.basic_ack(tag, Default::default()).now_or_never(),
                false => {
                    channel.basic_reject(tag, BasicRejectOptions { requeue: true }).now_or_never()
                }
            };
        })
    }
}

impl Stream for Deliveries {
    type Item = Delivery;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        while let Some(Ok(delivery)) = ready!(self.consumer.poll_next_unpin(cx)) {
            let receipt = match &self.unread {
                Some(unread) => {
                    unread.fetch_sub(1, Relaxed);
                    Receipt::default()
                }
                // The broker has taken it back, and serving it here would serve it twice.
                None if self.lost.is_cancelled() => continue,
                None => self.receipt(delivery.delivery_tag),
            };
            let mut message =
                Message::new(delivery.exchange, delivery.routing_key, delivery.data.into());
            read_properties(&mut message, &delivery.properties);
            return Poll::Ready(Some(Delivery::new(message, delivery.redelivered, receipt)));
        }
        self.damage.notify_one();
        Poll::Ready(None)
    }
}

async fn consume(
    channel: &Channel,
    queue: &Queue,
    arguments: lapin::types::FieldTable,
) -> lapin::Result<lapin::Consumer> {
    let name = || queue.name.as_str().into();
    let options = QueueDeclareOptions {
        durable: queue.durable,
        exclusive: queue.exclusive,
        auto_delete: queue.auto_delete,
        ..Default::default()
    };
    channel.queue_declare(name(), options, arguments).await?;
    for (exchange, key) in &queue.bindings {
        let (exchange, key) = (exchange.as_str().into(), key.as_str().into());
        channel.queue_bind(name(), exchange, key, Default::default(), Default::default()).await?;
    }
    if let Some(prefetch) = queue.prefetch {
        channel.basic_qos(prefetch.max(1), Default::default()).await?;
    }
    let options = BasicConsumeOptions { no_ack: queue.prefetch.is_none(), ..Default::default() };
    channel.basic_consume(name(), "".into(), options, Default::default()).await
}
