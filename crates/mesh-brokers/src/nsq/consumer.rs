//! One subscribed connection: RDY, FIN, REQ, TOUCH and CLS.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use mesh_core::{
    Result,
    kit::Batching,
    transport::{
        budget::{Receiver, Sender},
        nsq::{Address, Message, Settle, Subscription},
    },
};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{
    Shared,
    frame::{Commands, Frame, refusal},
    handshake::Role,
    wire::{NsqdConnection, ticker},
};

/// nsqd can send one more message just after it has confirmed CLS.
const LINGER: Duration = Duration::from_millis(25);

/// What the connections of one subscription have in common.
#[derive(Debug)]
pub(super) struct SubscriptionState {
    pub(super) shared: Arc<Shared>,
    pub(super) subscription: Subscription,
    /// The inbox's sender, or `None` once stopped. The inbox ends when each connection has dropped
    /// its clone too.
    inbox: Mutex<Option<Sender<Message>>>,
    state: watch::Sender<State>,
    /// How many messages the inbox has yielded that are not settled yet.
    handed_out: AtomicUsize,
    reader: AtomicWaker,
}

#[derive(Clone, Copy, Debug, Default)]
struct State {
    /// How many connections share the prefetch.
    connections: usize,
    /// Whether the prefetch is used up, in the case that there are more connections than prefetch.
    saturated: bool,
    stopped: bool,
}

impl SubscriptionState {
    pub(super) fn new(
        shared: Arc<Shared>,
        subscription: Subscription,
        inbox: Sender<Message>,
    ) -> Self {
        Self {
            shared,
            subscription,
            inbox: Mutex::new(Some(inbox)),
            state: watch::Sender::default(),
            handed_out: AtomicUsize::new(0),
            reader: AtomicWaker::new(),
        }
    }

    /// Polls for the next of `messages`, once fewer than the prefetch are unsettled.
    ///
    /// Each nsqd must be ready to send at least one message, or its requests would wait while the
    /// others are idle. So more than the prefetch can arrive, and the excess waits here, the
    /// oldest of it in `next`.
    pub(super) fn poll_next(
        &self,
        messages: &mut Receiver<Message>,
        next: &mut Option<Message>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Message>> {
        if next.is_none() {
            *next = ready!(messages.poll_recv(cx));
        }
        if next.is_some() {
            self.reader.register(cx.waker());
            if self.is_used_up() {
                return Poll::Pending;
            }
            self.handed_out.fetch_add(1, Relaxed);
            self.update_saturation();
        }
        Poll::Ready(next.take())
    }

    fn is_used_up(&self) -> bool {
        self.handed_out.load(Relaxed) >= self.subscription.prefetch.max(1).into()
    }

    /// Recomputes `saturated`. While it is set every connection has RDY 0, which leaves the
    /// messages to other consumers.
    fn update_saturation(&self) {
        self.state.send_if_modified(|state| {
            let has_more_connections_than_prefetch =
                state.connections > self.subscription.prefetch.max(1).into();
            let saturated = has_more_connections_than_prefetch && self.is_used_up();
            std::mem::replace(&mut state.saturated, saturated) != saturated
        });
    }

    pub(super) fn stop(&self) {
        self.inbox.lock().take();
        self.state.send_modify(|state| state.stopped = true);
    }

    /// Runs `work` unless, or until, the subscription is stopped.
    pub(super) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut state = self.state.subscribe();
        tokio::select! {
            biased;
            _ = state.wait_for(|state| state.stopped) => None,
            output = work => Some(output),
        }
    }

    /// Connects and subscribes.
    pub(super) async fn connect(self: &Arc<Self>, nsqd: &Address) -> Result<Consumer> {
        let (settings, Subscription { topic, channel, .. }) =
            (&self.shared.settings, self.subscription);
        let steps = async {
            let (mut connection, features) = settings.handshake(nsqd, Role::Consumer).await?;
            connection.out.line(format_args!("SUB {topic} {channel}"));
            connection.response().await?;
            Ok((connection, features))
        };
        let (connection, features) = settings.attempt(nsqd, steps).await?;
        Ok(Consumer {
            parent: self.clone(),
            nsqd: nsqd.clone(),
            connection,
            max_ready: features.max_rdy_count,
            touch_every: Duration::from_millis(features.msg_timeout.max(1000).into()) / 4,
            ready: 0,
            stopping: false,
            inbox: self.inbox.lock().clone(),
            in_flight: Arc::new(InFlight { parent: Arc::downgrade(self), ..InFlight::default() }),
        })
    }
}

pub(super) struct Consumer {
    parent: Arc<SubscriptionState>,
    pub(super) nsqd: Address,
    connection: NsqdConnection,
    max_ready: usize,
    touch_every: Duration,
    ready: usize,
    stopping: bool,
    /// The inbox's sender, or `None` once nsqd has confirmed CLS.
    inbox: Option<Sender<Message>>,
    in_flight: Arc<InFlight>,
}

/// The unfinished messages of a connection. Receipts write their outcome here.
#[derive(Default)]
struct InFlight {
    entries: Mutex<Entries>,
    outcome_queued: Notify,
    parent: Weak<SubscriptionState>,
}

#[derive(Default)]
struct Entries {
    /// For each message id, whether the message was already here at the last round of TOUCH.
    unfinished: HashMap<u128, bool>,
    outcomes: Commands,
}

impl Settle for InFlight {
    fn settle(&self, id: u128, requeue_after: Option<Duration>) {
        let mut entries = self.entries.lock();
        if entries.unfinished.remove(&id).is_some() {
            let first = entries.outcomes.0.is_empty();
            entries.outcomes.settle(id, requeue_after);
            drop(entries);
            if first {
                self.outcome_queued.notify_one();
            }
        }
        if let Some(parent) = self.parent.upgrade() {
            // Once the inbox is dropped, messages that were never handed out are settled too.
            parent.handed_out.update(Relaxed, Relaxed, |n| n.saturating_sub(1));
            parent.update_saturation();
            parent.reader.wake();
        }
    }
}

impl Consumer {
    /// Delivers until the connection is lost, or has been closed in order.
    pub(super) async fn run(mut self) {
        let parent = self.parent.clone();
        let connected = parent.shared.connected();
        parent.state.send_modify(|state| state.connections += 1);
        let outcome = self.serve(&parent).await;
        parent.state.send_modify(|state| state.connections -= 1);
        // Requeue them, or they would wait for their timeout before another consumer got them.
        let unfinished = std::mem::take(&mut self.in_flight.entries.lock().unfinished);
        self.collect_outcomes();
        for id in unfinished.into_keys() {
            self.connection.out.settle(id, Some(Duration::ZERO));
        }
        self.inbox = None;
        match outcome {
            Ok(()) => self.connection.finish().await,
            Err(error) => connected.lost(&self.nsqd, &error),
        }
    }

    async fn serve(&mut self, parent: &SubscriptionState) -> Result<()> {
        let mut state = parent.state.subscribe();
        let in_flight = self.in_flight.clone();
        let (mut touches, mut batching) = (ticker(self.touch_every), Batching::new());
        loop {
            self.adjust(*state.borrow_and_update());
            // Closing stops the subscription too, but waits for no ack handle.
            if self.stopping && parent.shared.is_closed() {
                self.inbox = None;
                return self.linger().await;
            }
            let mut changed = std::pin::pin!(state.changed());
            loop {
                if self.inbox.is_none() && in_flight.entries.lock().unfinished.is_empty() {
                    return self.linger().await;
                }
                tokio::select! {
                    frame = self.connection.next() => self.receive(frame?)?,
                    () = in_flight.outcome_queued.notified() => {
                        batching.ready(|| in_flight.entries.lock().outcomes.0.len()).await;
                        self.collect_outcomes();
                    }
                    _ = touches.tick() => self.touch(),
                    _ = &mut changed => break,
                }
            }
        }
    }

    /// Takes this connection's share of the prefetch. RDY is a standing cap, so it is sent only
    /// when the share changes.
    fn adjust(&mut self, state: State) {
        let share = usize::from(self.parent.subscription.prefetch) / state.connections.max(1);
        let share = if state.saturated { 0 } else { share.min(self.max_ready).max(1) };
        if state.stopped {
            if !std::mem::replace(&mut self.stopping, true) {
                self.connection.out.line(format_args!("CLS"));
            }
        } else if std::mem::replace(&mut self.ready, share) != share {
            self.connection.out.line(format_args!("RDY {share}"));
        }
    }

    /// Requeues the messages that still arrive, if the channel outlives this connection.
    async fn linger(&mut self) -> Result<()> {
        let mut over = std::pin::pin!(tokio::time::sleep(LINGER));
        while !self.parent.subscription.channel.is_ephemeral() {
            tokio::select! {
                frame = self.connection.next() => self.receive(frame?)?,
                () = &mut over => break,
            }
        }
        Ok(())
    }

    fn receive(&mut self, frame: Frame) -> Result<()> {
        match frame {
            Frame::Message { id, attempts, body } => self.deliver(id, attempts, body),
            Frame::Oversize { id, bytes } => {
                let topic = self.parent.subscription.topic;
                tracing::warn!(%topic, "dropping a message of {bytes} bytes (message_bytes)");
                self.discard(id);
            }
            Frame::Response(text) if text == "CLOSE_WAIT" && self.stopping => self.inbox = None,
            Frame::Response(_) => {}
            Frame::Error(error) => return Err(refusal(&error)),
        }
        Ok(())
    }

    fn deliver(&mut self, id: u128, attempts: u16, body: Bytes) {
        // The message timed out while being handled here. That handler's outcome also settles this
        // delivery.
        if self.in_flight.entries.lock().unfinished.contains_key(&id) {
            return;
        }
        if self.parent.subscription.gives_up(attempts) {
            return self.discard(id);
        }
        let Some(inbox) = &self.inbox else {
            return self.connection.out.settle(id, Some(Duration::ZERO));
        };
        // Without room a message goes back to nsqd, which counts that as an attempt. So on its last
        // attempt it is kept, up to a number that also allows for those from lost connections.
        let Subscription { max_attempts, prefetch, .. } = self.parent.subscription;
        let must_keep =
            attempts == max_attempts && inbox.usage().messages() < 2 * usize::from(prefetch.max(1));
        if !inbox.usage().has_bytes_left() && !must_keep {
            return self.connection.out.settle(id, Some(Duration::from_secs(1)));
        }
        self.in_flight.entries.lock().unfinished.insert(id, false);
        // A message for a dropped inbox is requeued by its ack handle.
        let bytes = body.len();
        inbox.push(Message::new(body, attempts, id, self.in_flight.clone()), bytes);
    }

    fn discard(&mut self, id: u128) {
        self.parent.shared.dropped.fetch_add(1, Relaxed);
        self.connection.out.settle(id, None);
    }

    fn collect_outcomes(&mut self) {
        let outcomes = &mut self.in_flight.entries.lock().outcomes.0;
        self.connection.out.0.extend_from_slice(outcomes);
        outcomes.clear();
    }

    fn touch(&mut self) {
        for (id, seen) in &mut self.in_flight.entries.lock().unfinished {
            if std::mem::replace(seen, true) {
                self.connection.out.touch(*id);
            }
        }
    }
}
