//! The table of calls that await a reply.

use std::{
    borrow::Borrow,
    collections::hash_map::Entry,
    fmt,
    hash::Hash,
    pin::Pin,
    task::{Context, Poll, ready},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::{Error, ErrorKind, Result};

/// The calls that await a reply `V`, by the key `K` that the reply will carry. Each has a tag `T`,
/// such as the node that it went to, by which a group of calls can be failed.
///
/// A call registers *before* it is published, and awaits its [`ReplyFuture`] inside
/// [`Deadline::run`](crate::Deadline::run). Dropping that future removes the entry, so neither a
/// timeout nor a cancelled caller leaves anything behind.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> mesh_core::Result<()> {
/// let calls = mesh_core::kit::Pending::<u64, &str>::new(1000);
/// let reply = calls.register(7, ())?;
/// // The request is sent now. Later, the task that reads replies does this:
/// assert!(calls.complete(&7, Ok("pong")));
/// assert_eq!(reply.await?, "pong");
/// # Ok(())
/// # }
/// ```
pub struct Pending<K, V, T = ()> {
    state: Mutex<State<K, V, T>>,
    limit: usize,
}

struct State<K, V, T> {
    calls: HashMap<K, Call<V, T>>,
    /// Numbers the entries, so that a call can tell its own from a later one with the same key.
    serial: u64,
    closed: bool,
}

struct Call<V, T> {
    serial: u64,
    tag: T,
    waiter: Waiter<V>,
}

enum Waiter<V> {
    One(oneshot::Sender<Result<V>>),
    Many(mpsc::Sender<Result<V>>),
}

impl<K: Hash + Eq + Clone, V, T> Pending<K, V, T> {
    /// Creates an empty table for at most `limit` calls.
    pub fn new(limit: usize) -> Self {
        let state = State { calls: HashMap::default(), serial: 0, closed: false };
        Self { state: Mutex::new(state), limit }
    }

    /// Adds a call that takes one reply. Fails if the table is full or closed, or has that key.
    pub fn register(&self, key: K, tag: T) -> Result<ReplyFuture<'_, K, V, T>> {
        let (sender, reply) = oneshot::channel();
        let entry = self.insert(key, tag, Waiter::One(sender))?;
        Ok(ReplyFuture { entry, reply })
    }

    /// Adds a call that takes any number of replies, of which `unread` may wait to be read.
    pub fn register_many(&self, key: K, tag: T, unread: usize) -> Result<Replies<'_, K, V, T>> {
        let (sender, replies) = mpsc::channel(unread.clamp(1, 1 << 24));
        let _entry = self.insert(key, tag, Waiter::Many(sender))?;
        Ok(Replies { _entry, replies })
    }

    /// Hands a reply to its call. Returns false if no call takes it, as when it is late or
    /// repeated.
    pub fn complete<Q>(&self, key: &Q, reply: Result<V>) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let mut state = self.state.lock();
        let Some((key, call)) = state.calls.remove_entry(key) else {
            return false;
        };
        match call.waiter {
            Waiter::One(sender) => {
                drop(state);
                sender.send(reply).is_ok()
            }
            Waiter::Many(ref sender) => {
                let sender = sender.clone();
                state.calls.insert(key, call);
                drop(state);
                sender.try_send(reply).is_ok()
            }
        }
    }

    /// Reads or changes the tag of a call. `access` runs under the table's lock.
    pub fn with_tag<Q, R>(&self, key: &Q, access: impl FnOnce(&mut T) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.state.lock().calls.get_mut(key).map(|call| access(&mut call.tag))
    }

    /// Visits every call. `visit` runs under the table's lock.
    pub fn for_each(&self, mut visit: impl FnMut(&K, &T)) {
        self.state.lock().calls.iter().for_each(|(key, call)| visit(key, &call.tag));
    }

    /// Fails each call for which `error_for` gives an error. It runs under the table's lock.
    pub fn fail_where(&self, mut error_for: impl FnMut(&K, &T) -> Option<Error>) {
        let mut errors = Vec::new();
        let mut state = self.state.lock();
        let failed: Vec<_> = state
            .calls
            .extract_if(|key, call| error_for(key, &call.tag).map(|e| errors.push(e)).is_some())
            .collect();
        drop(state);
        for ((_, call), error) in failed.into_iter().zip(errors) {
            // The send fails only if the caller has gone, or takes many replies and has a full
            // buffer. That caller finds the channel closed once it has read them.
            match call.waiter {
                Waiter::One(sender) => drop(sender.send(Err(error))),
                Waiter::Many(sender) => drop(sender.try_send(Err(error))),
            }
        }
    }

    /// Fails every call as `Closed`, and refuses new ones.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.fail_where(|_, _| Some(abandoned()));
    }

    /// Returns how many calls are waiting.
    pub fn len(&self) -> usize {
        self.state.lock().calls.len()
    }

    /// Returns whether no call is waiting.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn insert(&self, key: K, tag: T, waiter: Waiter<V>) -> Result<Registered<'_, K, V, T>> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Error::new(ErrorKind::Closed, "this end has shut down"));
        }
        if state.calls.len() >= self.limit {
            return Err(Error::new(
                ErrorKind::Overloaded,
                format_args!("{} calls already await a reply (pending_calls)", self.limit),
            ));
        }
        state.serial += 1;
        let serial = state.serial;
        let Entry::Vacant(place) = state.calls.entry(key.clone()) else {
            return Err(Error::invalid("a call with the same id already awaits a reply"));
        };
        place.insert(Call { serial, tag, waiter });
        Ok(Registered { table: self, key: Some(key), serial })
    }
}

/// Removes an entry on drop, unless `key` was cleared because the entry is known to be gone.
struct Registered<'a, K: Hash + Eq, V, T> {
    table: &'a Pending<K, V, T>,
    key: Option<K>,
    serial: u64,
}

impl<K: Hash + Eq, V, T> Drop for Registered<'_, K, V, T> {
    fn drop(&mut self) {
        let Some(key) = &self.key else { return };
        let mut state = self.table.state.lock();
        if state.calls.get(key).is_some_and(|call| call.serial == self.serial) {
            let call = state.calls.remove(key);
            drop(state);
            drop(call);
        }
    }
}

/// A future for the one reply of a call.
///
/// [`Pending`] has an example.
pub struct ReplyFuture<'a, K: Hash + Eq, V, T = ()> {
    entry: Registered<'a, K, V, T>,
    reply: oneshot::Receiver<Result<V>>,
}

impl<K: Hash + Eq + Unpin, V, T> Future for ReplyFuture<'_, K, V, T> {
    type Output = Result<V>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V>> {
        let reply = ready!(Pin::new(&mut self.reply).poll(cx));
        self.entry.key = None;
        Poll::Ready(reply.unwrap_or_else(|_| Err(abandoned())))
    }
}

/// The replies of a call that takes many.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let calls = mesh_core::kit::Pending::<u64, &str>::new(1000);
/// let mut replies = calls.register_many(7, (), 16)?;
/// calls.complete(&7, Ok("oven"));
/// calls.complete(&7, Ok("pump"));
/// assert_eq!([replies.next().await?, replies.next().await?], ["oven", "pump"]);
/// # Ok(())
/// # }
/// ```
pub struct Replies<'a, K: Hash + Eq, V, T = ()> {
    _entry: Registered<'a, K, V, T>,
    replies: mpsc::Receiver<Result<V>>,
}

impl<K: Hash + Eq, V, T> Replies<'_, K, V, T> {
    /// Waits for the next reply. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<V> {
        self.replies.recv().await.unwrap_or_else(|| Err(abandoned()))
    }
}

fn abandoned() -> Error {
    Error::new(ErrorKind::Closed, "this end shut down before the reply came")
        .with_may_have_run(true)
}

impl<K, V, T> fmt::Debug for Pending<K, V, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").field("limit", &self.limit).finish_non_exhaustive()
    }
}

impl<K: Hash + Eq, V, T> fmt::Debug for ReplyFuture<'_, K, V, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReplyFuture")
    }
}

impl<K: Hash + Eq, V, T> fmt::Debug for Replies<'_, K, V, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Replies")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_call_gets_its_own_reply_once() {
        let table = Pending::<u8, u8>::new(2);
        let (a, b) = (table.register(1, ()).unwrap(), table.register(2, ()).unwrap());
        assert_eq!(table.register(3, ()).unwrap_err().kind(), ErrorKind::Overloaded);
        assert!(table.complete(&2, Ok(20)) && table.complete(&1, Ok(10)));
        assert!(!table.complete(&1, Ok(11)));
        assert_eq!((a.await.unwrap(), b.await.unwrap()), (10, 20));
    }

    #[test]
    fn dropping_a_reply_future_removes_its_own_entry_only() {
        let table = Pending::<u8, u8>::new(9);
        let first = table.register(1, ()).unwrap();
        assert!(table.register(1, ()).is_err());
        table.complete(&1, Ok(0));
        let second = table.register(1, ()).unwrap();
        drop(first);
        assert_eq!(table.len(), 1);
        drop(second);
        assert!(table.is_empty());
    }

    #[tokio::test]
    async fn calls_fail_by_tag_and_on_close() {
        let table = Pending::<u8, u8, &str>::new(9);
        let (a, b) = (table.register(1, "a").unwrap(), table.register(2, "b").unwrap());
        table.fail_where(|_, node| (*node == "a").then(|| Error::failed("gone")));
        assert_eq!(a.await.unwrap_err().to_string(), "gone");
        table.close();
        assert!(b.await.unwrap_err().may_have_run());
        assert!(!table.register(3, "c").unwrap_err().may_have_run());
    }

    #[tokio::test]
    async fn a_collector_takes_replies_up_to_its_bound() {
        let table = Pending::<u8, u8>::new(9);
        let mut replies = table.register_many(1, (), 2).unwrap();
        assert_eq!([7, 8, 9].map(|n| table.complete(&1, Ok(n))), [true, true, false]);
        assert_eq!((replies.next().await.unwrap(), replies.next().await.unwrap()), (7, 8));
        drop(replies);
        assert!(table.is_empty());
    }
}
