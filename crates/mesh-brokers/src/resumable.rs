//! Inboxes that read a client library's own streams directly, one stream for each session.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;

use crate::reconnect::Dropped;

/// The subscriptions of one connection.
pub(crate) struct ResumableSubscriptions<W, S: Stream> {
    all: Mutex<Vec<Weak<ResumableSubscription<W, S>>>>,
    capacity: usize,
    dropped: Dropped,
}

/// The messages of one subscription, across sessions.
pub(crate) struct ResumableSubscription<W, S: Stream> {
    /// What to subscribe to.
    pub(crate) spec: W,
    state: Mutex<State<S>>,
    capacity: usize,
    dropped: Dropped,
}

struct State<S: Stream> {
    /// What earlier streams had received and nobody had read.
    left_over: VecDeque<S::Item>,
    stream: Option<S>,
    /// Whether the link is down, so that what a new stream brings could not be answered yet.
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

impl<W, S: Stream + Unpin> ResumableSubscriptions<W, S> {
    /// Each subscription keeps up to `capacity` unread messages from sessions that are over.
    pub(crate) fn new(capacity: usize, dropped: Dropped) -> Self {
        Self { all: Mutex::default(), capacity, dropped }
    }

    /// Adds a subscription, which stays for as long as somebody holds it.
    pub(crate) fn add(&self, spec: W, stream: S) -> Arc<ResumableSubscription<W, S>> {
        let subscription = Arc::new(ResumableSubscription {
            spec,
            state: Mutex::new(State {
                left_over: VecDeque::new(),
                stream: Some(stream),
                paused: false,
                phase: Phase::Open,
                reader: None,
            }),
            capacity: self.capacity,
            dropped: self.dropped.clone(),
        });
        let mut all = self.all.lock();
        all.retain(|subscription| subscription.strong_count() > 0);
        all.push(Arc::downgrade(&subscription));
        subscription
    }

    /// The subscriptions that want a stream and have none.
    pub(crate) fn detached(&self) -> Vec<Arc<ResumableSubscription<W, S>>> {
        let mut subscriptions = self.list();
        subscriptions.retain(|subscription| {
            let state = subscription.state.lock();
            state.phase == Phase::Open && state.stream.is_none()
        });
        subscriptions
    }

    /// Lets go of every stream, keeping what it had received. The next ones are not read until
    /// [`resume`](Self::resume).
    pub(crate) fn release(&self, for_good: bool) {
        let phase = if for_good { Phase::Ended } else { Phase::Open };
        self.list().iter().for_each(|subscription| subscription.retire(phase));
    }

    /// Lets the new streams be read.
    pub(crate) fn resume(&self) {
        for subscription in self.list() {
            let mut state = subscription.state.lock();
            state.paused = false;
            state.reader.iter().for_each(Waker::wake_by_ref);
        }
    }

    fn list(&self) -> Vec<Arc<ResumableSubscription<W, S>>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl<W, S: Stream + Unpin> ResumableSubscription<W, S> {
    pub(crate) fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let mut state = self.state.lock();
        if let Some(message) = state.left_over.pop_front() {
            return Poll::Ready(Some(message));
        }
        let paused = state.paused;
        let stream = state.stream.as_mut().filter(|_| !paused);
        match stream.map(|stream| stream.poll_next_unpin(cx)) {
            Some(Poll::Ready(Some(message))) => return Poll::Ready(Some(message)),
            Some(Poll::Ready(None)) => state.stream = None,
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

    /// Gives a detached subscription its next stream.
    pub(crate) fn attach(&self, stream: S) {
        self.put(stream, Phase::Open);
    }

    /// Wants no further stream, and lends out the present one so that it can be cancelled.
    pub(crate) fn begin_stop(&self) -> Option<S> {
        let mut state = self.state.lock();
        if state.phase == Phase::Open {
            state.phase = Phase::Stopping;
        }
        state.stream.take()
    }

    /// Takes back the stream that [`begin_stop`](Self::begin_stop) lent, and ends after what it
    /// has received.
    pub(crate) fn end(&self, stream: Option<S>) {
        if let Some(stream) = stream {
            self.put(stream, Phase::Ended);
        }
        self.retire(Phase::Ended);
    }

    fn put(&self, stream: S, unless_past: Phase) {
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
                match state.left_over.len() < self.capacity {
                    true => state.left_over.push_back(message),
                    false => self.dropped.count(),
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
