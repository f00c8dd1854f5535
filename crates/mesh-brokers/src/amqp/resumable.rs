//! Inboxes that read lapin's own streams directly, one stream for each session.

use std::{
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, StreamExt};
use mesh_core::transport::{
    amqp::Delivery,
    budget::{InboxBudget, Receiver, Sender},
};
use parking_lot::Mutex;

use super::consumer::{ConsumerSpec, Deliveries};

/// The subscriptions of one connection.
pub(super) struct ResumableSubscriptions {
    all: Mutex<Vec<Weak<ResumableSubscription>>>,
    budget: InboxBudget,
}

/// The messages of one subscription, across sessions.
pub(super) struct ResumableSubscription {
    /// What to subscribe to.
    pub(super) spec: ConsumerSpec,
    state: Mutex<State>,
}

struct State {
    /// What earlier streams had received and nobody had read.
    left_over: (Sender<Delivery>, Receiver<Delivery>),
    stream: Option<Deliveries>,
    /// Whether the link is down. Deliveries are not read then, since they could not be answered.
    paused: bool,
    phase: Phase,
    reader: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Open,
    Stopping,
    Ended,
}

impl ResumableSubscriptions {
    pub(super) fn new(budget: InboxBudget) -> Self {
        Self { all: Mutex::default(), budget }
    }

    /// Adds a subscription, which stays for as long as somebody holds it.
    pub(super) fn add(&self, spec: ConsumerSpec, stream: Deliveries) -> Arc<ResumableSubscription> {
        let subscription = Arc::new(ResumableSubscription {
            spec,
            state: Mutex::new(State {
                left_over: self.budget.channel(),
                stream: Some(stream),
                paused: false,
                phase: Phase::Open,
                reader: None,
            }),
        });
        let mut all = self.all.lock();
        all.retain(|subscription| subscription.strong_count() > 0);
        all.push(Arc::downgrade(&subscription));
        subscription
    }

    /// The subscriptions that have not been stopped.
    pub(super) fn active(&self) -> Vec<Arc<ResumableSubscription>> {
        let mut subscriptions = self.list();
        subscriptions.retain(|subscription| subscription.state.lock().phase == Phase::Open);
        subscriptions
    }

    /// Drops every stream, but keeps the deliveries that it had received. New streams are not read
    /// until [`resume`](Self::resume).
    pub(super) fn on_session_end(&self, is_final: bool) {
        let phase = if is_final { Phase::Ended } else { Phase::Open };
        self.list().iter().for_each(|subscription| subscription.retire(phase));
    }

    /// Lets the new streams be read.
    pub(super) fn resume(&self) {
        for subscription in self.list() {
            let mut state = subscription.state.lock();
            state.paused = false;
            state.reader.iter().for_each(Waker::wake_by_ref);
        }
    }

    fn list(&self) -> Vec<Arc<ResumableSubscription>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl ResumableSubscription {
    pub(super) fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Option<Delivery>> {
        let mut state = self.state.lock();
        if let Some(message) = state.left_over.1.try_recv() {
            return Poll::Ready(Some(message));
        }
        let paused = state.paused;
        let stream = state.stream.as_mut().filter(|_| !paused);
        match stream.map(|stream| stream.poll_next_unpin(cx)) {
            Some(Poll::Ready(Some(message))) => return Poll::Ready(Some(message)),
            Some(Poll::Ready(None)) => {
                state.stream.take().into_iter().for_each(Deliveries::report_ended)
            }
            _ => {}
        }
        if state.phase == Phase::Ended {
            return Poll::Ready(None);
        }
        if !state.reader.as_ref().is_some_and(|known| known.will_wake(cx.waker())) {
            state.reader = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    pub(super) fn is_attached(&self) -> bool {
        self.state.lock().stream.is_some()
    }

    /// Gives a detached subscription its next stream.
    pub(super) fn attach(&self, stream: Deliveries) {
        self.put(stream, Phase::Open);
    }

    /// Refuses further streams, and returns the current one so that the caller can cancel it.
    pub(super) fn begin_stop(&self) -> Option<Deliveries> {
        let mut state = self.state.lock();
        if state.phase == Phase::Open {
            state.phase = Phase::Stopping;
        }
        state.stream.take()
    }

    /// Takes back the stream from [`begin_stop`](Self::begin_stop). The subscription ends once that
    /// stream's deliveries have been read.
    pub(super) fn end(&self, stream: Option<Deliveries>) {
        if let Some(stream) = stream {
            self.put(stream, Phase::Ended);
        }
        self.retire(Phase::Ended);
    }

    fn put(&self, stream: Deliveries, unless_past: Phase) {
        let mut state = self.state.lock();
        if state.phase <= unless_past {
            state.stream = Some(stream);
            state.reader.iter().for_each(Waker::wake_by_ref);
        }
    }

    fn retire(&self, phase: Phase) {
        let mut state = self.state.lock();
        if let Some(mut stream) = state.stream.take() {
            while let Some(Some(message)) = tokio::task::unconstrained(stream.next()).now_or_never()
            {
                // The last session's messages are all kept. Earlier ones count against the inbox's
                // limits, which only several lost sessions in a row can reach.
                let bytes = message.message.body.len();
                match phase {
                    Phase::Ended => state.left_over.0.push(message, bytes),
                    _ => state.left_over.0.offer(message, bytes),
                }
            }
        }
        state.paused = true;
        if phase > state.phase {
            state.phase = phase;
        }
        state.reader.iter().for_each(Waker::wake_by_ref);
    }
}
