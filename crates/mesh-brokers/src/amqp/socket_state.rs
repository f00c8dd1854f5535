//! What a session shares with the [filter](super::frame_filter) on its socket.

use std::{
    collections::{HashMap, VecDeque},
    io,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use futures_util::task::AtomicWaker;
use mesh_core::{
    Error, ErrorKind, Result,
    transport::budget::{InboxBudget, InboxUsage},
};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::socket::{Socket, from_io_error};

/// How many bytes may wait for the socket before `publish` has to wait.
const OUTGOING_BYTES: usize = 1 << 20;

/// Roughly what lapin holds for a delivery, besides its properties and body.
const DELIVERY_OVERHEAD: usize = 512;

pub(super) struct SocketState {
    pub(super) lost: CancellationToken,
    /// The first I/O error, which lapin does not always pass on.
    pub(super) failure: Mutex<Option<Error>>,
    /// The server's product and version.
    pub(super) server: Mutex<(String, Option<String>)>,
    /// The reason from `connection.blocked`, until `connection.unblocked`.
    pub(super) blocked: watch::Sender<Option<String>>,
    /// Notified when the broker has cancelled a consumer or closed the publishing channel.
    pub(super) restore_needed: Notify,
    /// The channels that are not known to be closed. A dropped channel is in the process of
    /// closing.
    pub(super) channels: Mutex<HashMap<u16, Weak<lapin::Channel>>>,
    pub(super) consumers: Mutex<HashMap<u16, Arc<ConsumerChannel>>>,
    pub(super) publishing_channel: AtomicU16,
    /// Why the broker closed each channel. lapin reports that only to a request that is in flight
    /// at that moment.
    pub(super) close_reasons: Mutex<HashMap<u16, Error>>,
    /// Whether the broker has confirmed our close, after which the socket's end is no error.
    pub(super) closed_cleanly: AtomicBool,
    socket: Mutex<Option<Socket>>,
    wakers: [AtomicWaker; 2],
    unsent: AtomicUsize,
    room: Notify,
}

/// The channel of one consumer, and the deliveries that lapin holds for it.
pub(super) struct ConsumerChannel {
    pub(super) queue: String,
    pub(super) manual_ack: bool,
    /// Set when the broker has closed the channel, and so taken back its deliveries.
    pub(super) closed: AtomicBool,
    /// Set if the broker closed the channel because of its `consumer_timeout`.
    pub(super) timed_out: AtomicBool,
    unread: Mutex<Unread>,
    budget: InboxBudget,
}

struct Unread {
    usage: InboxUsage,
    sizes: VecDeque<usize>,
    /// The tags of deliveries that found no room, and that are to be requeued once there is.
    tags_to_requeue: Vec<u64>,
}

impl SocketState {
    pub(super) fn new(socket: Socket) -> Self {
        Self {
            lost: CancellationToken::new(),
            failure: Mutex::default(),
            server: Mutex::default(),
            blocked: watch::Sender::new(None),
            restore_needed: Notify::new(),
            channels: Mutex::default(),
            consumers: Mutex::default(),
            publishing_channel: AtomicU16::new(0),
            close_reasons: Mutex::default(),
            closed_cleanly: AtomicBool::new(false),
            socket: Mutex::new(Some(socket)),
            wakers: Default::default(),
            unsent: AtomicUsize::new(0),
            room: Notify::new(),
        }
    }

    /// Closes the socket under lapin.
    pub(super) fn close_socket(&self) {
        self.lost.cancel();
        self.socket.lock().take();
        self.wakers.iter().for_each(AtomicWaker::wake);
    }

    pub(super) fn check_unblocked(&self) -> Result<()> {
        self.blocked.borrow().as_deref().map_or(Ok(()), |reason| Err(blocked(reason)))
    }

    /// Resolves, with the error to give, once the broker blocks this connection.
    pub(super) async fn until_blocked(&self) -> Error {
        let mut state = self.blocked.subscribe();
        let reason = state.wait_for(Option::is_some).await.ok().and_then(|why| why.clone());
        blocked(&reason.unwrap_or_default())
    }

    /// Waits until the outgoing buffer has room.
    pub(super) async fn wait_for_capacity(&self) {
        while self.unsent.load(Relaxed) >= OUTGOING_BYTES {
            let room = self.room.notified();
            if self.unsent.load(Relaxed) >= OUTGOING_BYTES {
                room.await;
            }
        }
    }

    /// Notes that at least `bytes` are about to be handed to lapin.
    pub(super) fn add_unsent(&self, bytes: usize) {
        self.unsent.fetch_add(bytes, Relaxed);
    }

    /// Notes that `bytes` have left, or have been discarded with their channel.
    pub(super) fn release_unsent(&self, bytes: usize) {
        let before = self.unsent.update(Relaxed, Relaxed, |n| n.saturating_sub(bytes));
        if before >= OUTGOING_BYTES {
            self.room.notify_waiters();
        }
    }

    /// Runs `io` on the socket. `direction` is 0 for reading and 1 for writing.
    pub(super) fn poll<T>(
        &self,
        direction: usize,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut Socket>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.wakers[direction].register(cx.waker());
        if self.closed_cleanly.load(Relaxed) {
            // lapin is about to notice by itself, and would log the socket's end as an error.
            return Poll::Pending;
        }
        let outcome = match &mut *self.socket.lock() {
            Some(socket) => ready!(io(Pin::new(socket), cx)),
            None => Err(io::ErrorKind::ConnectionAborted.into()),
        };
        if let Err(error) = &outcome {
            self.failure.lock().get_or_insert_with(|| from_io_error(error));
            self.lost.cancel();
        }
        Poll::Ready(outcome)
    }
}

fn blocked(reason: &str) -> Error {
    Error::new(ErrorKind::Unavailable, format_args!("the broker blocks publishers: {reason}"))
}

impl ConsumerChannel {
    pub(super) fn new(queue: String, manual_ack: bool, budget: &InboxBudget) -> Self {
        let unread =
            Unread { usage: budget.usage(), sizes: VecDeque::new(), tags_to_requeue: Vec::new() };
        Self {
            queue,
            manual_ack,
            closed: AtomicBool::new(false),
            timed_out: AtomicBool::new(false),
            unread: Mutex::new(unread),
            budget: budget.clone(),
        }
    }

    /// Whether there is room for the delivery `tag`. If not, a delivery that needs an
    /// acknowledgement is postponed, and any other is counted as dropped.
    pub(super) fn admit(&self, tag: u64) -> bool {
        let mut unread = self.unread.lock();
        if self.manual_ack {
            // Postponed deliveries are requeued only once all others have been read. So no more are
            // admitted meanwhile.
            let has_room = unread.tags_to_requeue.is_empty() && unread.usage.has_bytes_left();
            unread.tags_to_requeue.extend((!has_room).then_some(tag));
            return has_room;
        }
        let has_room = unread.usage.has_room();
        if !has_room {
            self.budget.count_dropped();
        }
        has_room
    }

    /// Notes the size of a delivery that was admitted.
    pub(super) fn mark_arrived(&self, bytes: usize) {
        let (bytes, mut unread) = (bytes + DELIVERY_OVERHEAD, self.unread.lock());
        unread.usage.add(bytes);
        unread.sizes.push_back(bytes);
    }

    /// Notes that the oldest delivery has been read. After the last, returns the postponed tags.
    pub(super) fn mark_read(&self) -> Vec<u64> {
        let mut unread = self.unread.lock();
        if let Some(bytes) = unread.sizes.pop_front() {
            unread.usage.remove(bytes);
        }
        if unread.sizes.is_empty() {
            std::mem::take(&mut unread.tags_to_requeue)
        } else {
            Vec::new()
        }
    }
}

#[cfg(test)]
mod tests {
    use mesh_core::Limits;

    use super::*;

    #[test]
    fn no_delivery_overtakes_a_postponed_one() {
        let mut limits = Limits::default();
        limits.queued_bytes = 4000;
        let channel = ConsumerChannel::new("queue".into(), true, &InboxBudget::new(&limits));
        let arrives = |tag| channel.admit(tag).then(|| channel.mark_arrived(1000)).is_some();
        assert_eq!([1, 2, 3].map(arrives), [true, true, false]);
        assert!(channel.mark_read().is_empty());
        assert!(!arrives(4));
        assert_eq!(channel.mark_read(), [3, 4]);
    }
}
