//! Consuming a queue, on a channel of its own.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::{FutureExt, Stream, StreamExt};
use lapin::{Channel, options::BasicConsumeOptions};
use mesh_core::{
    Result,
    transport::{
        Source,
        amqp::{AckHandle, Delivery, Message, Queue},
    },
};
use parking_lot::Mutex;
use tokio::runtime;

use super::{
    convert::{from_lapin_error, read_properties},
    declare,
    resumable::ResumableSubscription,
    session::AmqpSession,
    socket_state::{ConsumerChannel, SocketState},
    unsettled::{Tag, Unsettled},
};

/// Everything needed to create a consumer again after a reconnection.
pub(super) struct ConsumerSpec {
    pub(super) queue: Queue,
    /// The name under which the queue was last declared; `None` before the first time.
    declared_as: Mutex<Option<String>>,
    unsettled: Arc<Unsettled>,
}

/// The source of a queue's inbox.
pub(super) struct Consumer {
    subscription: Arc<ResumableSubscription>,
    runtime: runtime::Handle,
}

/// The deliveries of one queue in one session. The channel closes when the last `AckHandle` is
/// dropped.
pub(super) struct Deliveries {
    consumer: lapin::Consumer,
    channel: Arc<Channel>,
    state: Arc<ConsumerChannel>,
    unsettled: Arc<Unsettled>,
    socket_state: Arc<SocketState>,
}

impl ConsumerSpec {
    pub(super) fn new(queue: Queue) -> Self {
        Self { queue, declared_as: Mutex::default(), unsettled: Arc::default() }
    }

    /// Binds a queue again. Deleting an exchange also deletes its bindings, without notice.
    pub(super) async fn rebind(&self, session: &AmqpSession) -> Result<()> {
        let (queue, name) = (&self.queue, self.declared_as.lock().clone().unwrap_or_default());
        if queue.bindings.is_empty() {
            return Ok(());
        }
        if name != queue.name && queue.current_name.is_none() {
            // Take the original name back once it is free, so that a second instance cannot start.
            let _ = declare::as_named(session, queue, &queue.name).await;
        }
        declare::bind(&*session.channel().await?, queue, &name).await
    }
}

impl Consumer {
    pub(super) fn new(subscription: Arc<ResumableSubscription>) -> Self {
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

/// Requeues what was not read, without waiting for the ack handles that keep the channel open.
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
    /// Declares, binds and consumes, within `limit`.
    pub(super) async fn start(
        session: &AmqpSession,
        spec: &ConsumerSpec,
        limit: Duration,
    ) -> Result<Self> {
        let started = tokio::time::timeout(limit, Self::consume(session, spec)).await;
        started.unwrap_or_else(|_| Err(declare::no_answer(&spec.queue.name, limit)))
    }

    async fn consume(session: &AmqpSession, spec: &ConsumerSpec) -> Result<Self> {
        let (queue, socket_state) = (&spec.queue, session.socket_state.0.clone());
        let resuming = spec.declared_as.lock().is_some();
        let name = declare::queue(session, queue, resuming).await?;
        let channel = session.channel().await?;
        declare::bind(&channel, queue, &name).await?;
        if let Some(prefetch) = queue.prefetch {
            channel
                .basic_qos(prefetch.max(1), Default::default())
                .await
                .map_err(from_lapin_error)?;
        }
        let no_ack = queue.prefetch.is_none();
        let state =
            Arc::new(ConsumerChannel::new(name.clone(), !no_ack, &session.client_state.budget));
        socket_state.consumers.lock().insert(channel.id(), state.clone());
        let options = BasicConsumeOptions { no_ack, ..Default::default() };
        let consumer =
            channel.basic_consume(name.as_str().into(), "".into(), options, Default::default());
        let consumer = consumer.await.map_err(from_lapin_error)?;
        *spec.declared_as.lock() = Some(name);
        let unsettled = spec.unsettled.clone();
        Ok(Self { consumer, channel, state, unsettled, socket_state })
    }

    /// Cancels the consumer. The future ends once the broker has sent its last delivery, or cannot
    /// answer for now.
    fn cancel(&self) -> impl Future<Output = ()> + use<> {
        let (channel, tag) = (self.channel.clone(), self.consumer.tag());
        let socket_state = self.socket_state.clone();
        async move {
            tokio::select! {
                biased;
                _ = channel.basic_cancel(tag, Default::default()) => {}
                () = socket_state.lost.cancelled() => {}
                _ = socket_state.until_blocked() => {}
            }
        }
    }

    /// Reports that the broker has cancelled this consumer, so that a new one is created.
    pub(super) fn report_ended(self) {
        self.socket_state.restore_needed.notify_one();
    }

    fn tag(&self, number: u64) -> Tag {
        Tag { channel: self.channel.clone(), consumer: self.state.clone(), number }
    }
}

impl Stream for Deliveries {
    type Item = Delivery;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        while let Some(Ok(delivery)) = ready!(self.consumer.poll_next_unpin(cx)) {
            self.state
                .mark_read()
                .into_iter()
                .for_each(|postponed| self.tag(postponed).settle(false));
            let (body, redelivered) = (delivery.data.into(), delivery.redelivered);
            let receipt = if !self.state.manual_ack {
                Some(AckHandle::default())
            } else if self.socket_state.lost.is_cancelled() || self.state.closed.load(Relaxed) {
                // The broker requeued it when it closed the channel, and serving it here would
                // serve it twice.
                None
            } else {
                self.unsettled.track(self.tag(delivery.delivery_tag), &body, redelivered)
            };
            if let Some(receipt) = receipt {
                let mut message = Message::new(delivery.exchange, delivery.routing_key, body);
                read_properties(&mut message, &delivery.properties);
                return Poll::Ready(Some(Delivery::new(message, redelivered, receipt)));
            }
        }
        Poll::Ready(None)
    }
}
