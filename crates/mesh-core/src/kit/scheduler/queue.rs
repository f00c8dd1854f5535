//! Admitting jobs.

use std::{
    fmt,
    sync::{Arc, Weak},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Locked, Permit, Shared, closed, job, state::Full, watchdog};
use crate::{Error, ErrorKind, Result};

/// What a job costs beside the bytes of its message, so that tiny messages are bounded too.
const JOB_BYTES: usize = 640;

/// The jobs of one action, topic or subscription. It is cheap to clone; jobs outlive the last
/// handle.
///
/// A [`Scheduler`](super::Scheduler) makes it.
///
/// ```
/// use std::sync::Arc;
/// use mesh_core::{ErrorKind, Limits, kit::{Monitor, Scheduler}};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let mut limits = Limits::default();
/// limits.running_handlers = 1;
/// let queue = Scheduler::new(&limits, Arc::new(Monitor::new("example"))).request_limiter();
///
/// let permit = queue.try_reserve(100)?;
/// assert_eq!(queue.try_reserve(100).unwrap_err().kind(), ErrorKind::Overloaded);
/// permit.submit(|| async { println!("handled") });
/// queue.idle().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct WorkQueue(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    id: usize,
    ordered: bool,
    /// For a queue whose jobs start at once, the semaphore that limits them, and its size.
    slots: Option<(Arc<Semaphore>, usize)>,
}

/// The queue of background work, while any is running. A strong handle would keep its scheduler
/// alive for ever.
#[derive(Default)]
pub(super) struct Background(parking_lot::Mutex<Weak<Inner>>);

impl Shared {
    pub(super) fn background_queue(self: &Arc<Self>) -> WorkQueue {
        let mut known = self.background.0.lock();
        let queue = known.upgrade().map_or_else(|| WorkQueue::unlimited(self), WorkQueue);
        *known = Arc::downgrade(&queue.0);
        queue
    }
}

impl WorkQueue {
    /// Reserves room for a job whose message has `bytes`, without waiting. This is for brokers that
    /// cannot be told to pause.
    ///
    /// # Errors
    ///
    /// Fails as `Overloaded`, naming the limit, if there is no room, and as `Closed` after
    /// shutdown.
    pub fn try_reserve(&self, bytes: usize) -> Result<Permit> {
        let slot = self.0.slots.as_ref().map(|(slots, limit)| {
            slots.clone().try_acquire_owned().map_err(|_| {
                let why = format_args!("{limit} handlers are already running (running_handlers)");
                Error::new(ErrorKind::Overloaded, why)
            })
        });
        self.admit_now(bytes, slot.transpose()?)
    }

    /// Like [`try_reserve`](Self::try_reserve), for a call that a running handler makes and waits
    /// for. Only its bytes count, and not `running_handlers`.
    pub fn try_reserve_nested(&self, bytes: usize) -> Result<Permit> {
        self.admit_now(bytes, None)
    }

    /// Waits for room and reserves it, which gives backpressure on a broker with a prefetch limit.
    /// Dropping the future reserves nothing.
    ///
    /// # Errors
    ///
    /// Fails as `Closed` after shutdown.
    pub async fn reserve(&self, bytes: usize) -> Result<Permit> {
        let slot = match &self.0.slots {
            Some((slots, _)) => Some(slots.clone().acquire_owned().await.map_err(|_| closed())?),
            None => None,
        };
        let cost = bytes + JOB_BYTES;
        let admit = |locked: &mut Locked| {
            if locked.closed {
                return Some(Err(closed()));
            }
            self.admit(locked, cost).ok().map(Ok)
        };
        self.0.shared.until(admit).await?;
        Ok(Permit::new(self.clone(), cost, slot))
    }

    /// Waits until none of its jobs waits or runs.
    pub async fn idle(&self) {
        self.0.shared.until(|locked| locked.state.is_idle(self.0.id).then_some(())).await;
    }

    /// Returns whether the calling code is one of its jobs, and so must not wait for all to end.
    pub fn is_current(&self) -> bool {
        job::with_current(|queue| Arc::ptr_eq(&queue.0, &self.0)).unwrap_or(false)
    }

    pub(super) fn immediate(shared: &Arc<Shared>, slots: Arc<Semaphore>, limit: usize) -> Self {
        Self::new(shared, None, Some((slots, limit.max(1))))
    }

    fn unlimited(shared: &Arc<Shared>) -> Self {
        Self::new(shared, None, None)
    }

    pub(super) fn ordered(shared: &Arc<Shared>, concurrency: usize) -> Self {
        Self::new(shared, Some(concurrency), None)
    }

    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    pub(super) fn id(&self) -> usize {
        self.0.id
    }

    pub(super) fn is_ordered(&self) -> bool {
        self.0.ordered
    }

    fn new(
        shared: &Arc<Shared>,
        concurrency: Option<usize>,
        slots: Option<(Arc<Semaphore>, usize)>,
    ) -> Self {
        let capacity = shared.limits.queued_messages;
        let id = shared.locked.lock().state.add(concurrency.unwrap_or(usize::MAX), capacity);
        Self(Arc::new(Inner { shared: shared.clone(), id, ordered: concurrency.is_some(), slots }))
    }

    fn admit_now(&self, bytes: usize, slot: Option<OwnedSemaphorePermit>) -> Result<Permit> {
        let (shared, cost) = (&self.0.shared, bytes + JOB_BYTES);
        let mut locked = shared.locked.lock();
        if locked.closed {
            return Err(closed());
        }
        let admitted = self.admit(&mut locked, cost);
        drop(locked);
        let why = match admitted {
            Ok(()) => return Ok(Permit::new(self.clone(), cost, slot)),
            Err(Full::Bytes) => "too many bytes are waiting or being handled (queued_bytes)",
            Err(Full::Messages) => "too many messages are waiting for their turn (queued_messages)",
        };
        Err(Error::new(ErrorKind::Overloaded, why))
    }

    fn admit(&self, locked: &mut Locked, cost: usize) -> Result<(), Full> {
        let Inner { shared, id, ordered, .. } = &*self.0;
        locked.state.admit(*id, cost)?;
        if !ordered {
            locked.state.mark_running(*id);
        }
        locked.admitted_since_check = true;
        if shared.parallel && !locked.on_watchdog_list {
            locked.on_watchdog_list = true;
            watchdog::watch(Arc::downgrade(shared));
        }
        Ok(())
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.shared.locked.lock().state.remove(self.id);
    }
}

impl fmt::Debug for WorkQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkQueue").field("ordered", &self.0.ordered).finish_non_exhaustive()
    }
}

pub(super) fn slots(limit: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(limit.clamp(1, 1 << 28)))
}
