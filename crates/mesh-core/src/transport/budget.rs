//! The bounds on the unread messages of one connection. Internal: for broker clients only.
//!
//! An inbox takes a message while it holds fewer than `queued_messages`, and while
//! `own bytes < queued_bytes - bytes of all inboxes`. So one inbox takes about half at most, and an
//! empty one always has room. The scheduler has a separate budget, for the messages that were read.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use tokio::sync::mpsc;

use crate::Limits;

/// What the inboxes of one connection share. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct InboxBudget(Arc<Totals>);

#[derive(Debug)]
struct Totals {
    max_messages: usize,
    max_bytes: usize,
    bytes: AtomicUsize,
    dropped: AtomicU64,
}

/// The count of messages and bytes in one inbox. Dropping it returns them to the budget.
#[derive(Debug)]
pub struct InboxUsage {
    budget: InboxBudget,
    messages: AtomicUsize,
    bytes: AtomicUsize,
}

/// The sending end of an inbox.
#[derive(Debug)]
pub struct Sender<T>(mpsc::UnboundedSender<(T, usize)>, Arc<InboxUsage>);

/// The reading end of an inbox.
#[derive(Debug)]
pub struct Receiver<T>(mpsc::UnboundedReceiver<(T, usize)>, Arc<InboxUsage>);

impl InboxBudget {
    /// Creates an unused budget.
    pub fn new(limits: &Limits) -> Self {
        Self(Arc::new(Totals {
            max_messages: limits.queued_messages,
            max_bytes: limits.queued_bytes,
            bytes: AtomicUsize::new(0),
            dropped: AtomicU64::new(0),
        }))
    }

    /// Creates the usage of an inbox that stores its messages itself.
    pub fn usage(&self) -> InboxUsage {
        InboxUsage {
            budget: self.clone(),
            messages: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
        }
    }

    /// Creates an inbox, which ends when every sender is dropped. It allocates only as it fills.
    pub fn channel<T>(&self) -> (Sender<T>, Receiver<T>) {
        let ((sender, receiver), usage) = (mpsc::unbounded_channel(), Arc::new(self.usage()));
        (Sender(sender, usage.clone()), Receiver(receiver, usage))
    }

    /// Counts a message that was lost to a full inbox, and logs when the total is a power of two.
    pub fn count_dropped(&self) {
        let total = self.0.dropped.fetch_add(1, Relaxed) + 1;
        if total.is_power_of_two() {
            tracing::warn!(
                total,
                "dropping messages: an inbox is full (queued_messages, queued_bytes)"
            );
        }
    }

    /// Returns how many messages were lost to a full inbox.
    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Relaxed)
    }
}

impl InboxUsage {
    /// Returns whether the inbox takes another message.
    #[inline]
    pub fn has_room(&self) -> bool {
        let (totals, messages) = (&self.budget.0, self.messages.load(Relaxed));
        messages == 0 || (messages < totals.max_messages && self.has_bytes_left())
    }

    /// Like [`has_room`](Self::has_room), for an inbox whose length a prefetch bounds.
    #[inline]
    pub fn has_bytes_left(&self) -> bool {
        let (totals, own) = (&self.budget.0, self.bytes.load(Relaxed));
        own == 0 || own < totals.max_bytes.saturating_sub(totals.bytes.load(Relaxed))
    }

    /// Returns how many messages the inbox holds.
    pub fn messages(&self) -> usize {
        self.messages.load(Relaxed)
    }

    /// Notes that a message of `bytes` has arrived.
    #[inline]
    pub fn add(&self, bytes: usize) {
        self.messages.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
        self.budget.0.bytes.fetch_add(bytes, Relaxed);
    }

    /// Notes that a message of `bytes` has been read.
    #[inline]
    pub fn remove(&self, bytes: usize) {
        self.messages.fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(bytes, Relaxed);
        self.budget.0.bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for InboxUsage {
    fn drop(&mut self) {
        self.budget.0.bytes.fetch_sub(*self.bytes.get_mut(), Relaxed);
    }
}

impl<T> Sender<T> {
    /// Queues a message that holds `bytes` on the heap, or counts it as dropped.
    pub fn offer(&self, message: T, bytes: usize) {
        if self.1.has_room() {
            self.push(message, bytes);
        } else {
            self.1.budget.count_dropped();
        }
    }

    /// Queues a message without checking the bound, which is then up to the caller.
    pub fn push(&self, message: T, bytes: usize) {
        let bytes = bytes + size_of::<T>();
        self.1.add(bytes);
        if self.0.send((message, bytes)).is_err() {
            self.1.remove(bytes);
        }
    }

    /// Returns the inbox's usage.
    pub fn usage(&self) -> &InboxUsage {
        &self.1
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> Receiver<T> {
    /// Returns the next message, or `None` once the inbox is empty and every sender has gone.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let next = ready!(self.0.poll_recv(cx));
        Poll::Ready(next.map(|next| self.release(next)))
    }

    /// Returns a message that has already arrived.
    pub fn try_recv(&mut self) -> Option<T> {
        self.0.try_recv().ok().map(|next| self.release(next))
    }

    fn release(&self, (message, bytes): (T, usize)) -> T {
        self.1.remove(bytes);
        message
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_inbox_leaves_room_for_others_and_gives_its_bytes_back() {
        let budget = InboxBudget::new(&Limits { queued_bytes: 1000, ..Limits::default() });
        let fill = || {
            let (sender, receiver) = budget.channel::<()>();
            let before = budget.dropped();
            (0..20).for_each(|_| sender.offer((), 100));
            (20 - (budget.dropped() - before), receiver)
        };
        let (first, second, third) = (fill(), fill(), fill());
        assert_eq!([first.0, second.0, third.0], [5, 3, 1]);
        drop((first, second, third));
        assert_eq!(fill().0, 5);
    }
}
