//! Running handlers: within the limits, in order where that is promised, and so that a
//! slow subscription slows only itself.

mod job;
mod queue;
mod state;
#[cfg(test)]
mod tests;
mod watchdog;

use std::{fmt, sync::Arc};

use job::Waiting;
pub use job::{Permit, evict_lifo_slot, spawn_from_handler};
use parking_lot::Mutex;
pub use queue::WorkQueue;
use state::State;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::{Notify, Semaphore},
};

use super::{Monitor, task::Tasks};
use crate::{Deadline, Error, ErrorKind, Limits, Result, Stats};

/// What a dedicated queue may hold whatever the other queues do.
const DEDICATED_BYTES: usize = 256 << 10;

/// Runs the handlers of one client, service or node. It is cheap to clone.
///
/// Each action, topic or subscription has a [`WorkQueue`]. A job takes a [`Permit`] from it, which
/// counts against [`queued_bytes`](Limits::queued_bytes) until the job ends.
///
/// ```
/// use std::{sync::Arc, time::Duration};
///
/// use mesh_core::{Deadline, Limits, kit::{Monitor, Scheduler}};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> mesh_core::Result<()> {
/// let scheduler = Scheduler::new(&Limits::default(), Arc::new(Monitor::new("example")));
/// let one_at_a_time = scheduler.ordered_queue(1);
/// for event in ["first", "second"] {
///     one_at_a_time.try_reserve(event.len())?.submit(move || async move { println!("{event}") });
/// }
/// assert!(scheduler.drain(Deadline::after(Duration::from_secs(30))).await);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Scheduler(Arc<Shared>);

struct Shared {
    locked: Mutex<Locked>,
    /// Wakes those who wait for room, or for jobs to end.
    released: Notify,
    tasks: Mutex<Tasks>,
    /// The slots for running requests, which all [`Scheduler::request_limiter`] queues share.
    requests: Arc<Semaphore>,
    background: queue::Background,
    runtime: Handle,
    /// Whether the runtime has several threads.
    parallel: bool,
    limits: Limits,
    monitor: Arc<Monitor>,
}

struct Locked {
    state: State<Waiting>,
    closed: bool,
    /// Whether somebody waits on [`Shared::released`].
    has_waiters: bool,
    /// Whether the watchdog has this scheduler on its list.
    on_watchdog_list: bool,
    /// Whether a job was admitted since the watchdog last looked.
    admitted_since_check: bool,
}

impl Scheduler {
    /// Creates a scheduler on the current tokio runtime.
    pub fn new(limits: &Limits, monitor: Arc<Monitor>) -> Self {
        let runtime = Handle::current();
        Self(Arc::new(Shared {
            locked: Mutex::new(Locked {
                state: State::new(limits.queued_bytes.max(1)),
                closed: false,
                has_waiters: false,
                on_watchdog_list: false,
                admitted_since_check: false,
            }),
            released: Notify::new(),
            tasks: Mutex::default(),
            requests: queue::slots(limits.running_handlers),
            background: queue::Background::default(),
            parallel: runtime.runtime_flavor() != RuntimeFlavor::CurrentThread,
            runtime,
            limits: limits.clone(),
            monitor,
        }))
    }

    /// Creates a queue whose jobs start at once. All such queues together run at most
    /// [`running_handlers`](Limits::running_handlers) jobs.
    pub fn request_limiter(&self) -> WorkQueue {
        WorkQueue::immediate(&self.0, self.0.requests.clone(), self.0.limits.running_handlers)
    }

    /// Creates a queue that starts up to `limit` jobs at once, however many requests are running.
    /// It has room for 256 KiB, or for any one job, even when `queued_bytes` is used up.
    pub fn dedicated_queue(&self, limit: usize) -> WorkQueue {
        let queue = WorkQueue::immediate(&self.0, queue::slots(limit), limit);
        self.0.locked.lock().state.guarantee(queue.id(), DEDICATED_BYTES);
        queue
    }

    /// Creates a queue whose jobs wait until fewer than `concurrency` of them are running.
    ///
    /// The jobs of all such queues start in order of arrival, and each runs until it first waits. A
    /// queue that is at its limit, or whose jobs block or compute, does not delay the others.
    pub fn ordered_queue(&self, concurrency: usize) -> WorkQueue {
        WorkQueue::ordered(&self.0, concurrency.max(1))
    }

    /// Runs `work` in the background. [`drain`](Self::drain) waits for it as for a handler.
    ///
    /// # Errors
    ///
    /// Fails as `Overloaded` if there is no room within `queued_bytes`, and as `Closed` after
    /// shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        job::spawn_in_background(&self.0, work)
    }

    /// Returns whether the calling code is a job of this scheduler, and so must not wait for all to
    /// end.
    pub fn is_current(&self) -> bool {
        job::with_current(|queue| Arc::ptr_eq(queue.shared(), &self.0)).unwrap_or(false)
    }

    /// Returns the monitor that counts what is dropped and cancelled here.
    pub fn monitor(&self) -> &Arc<Monitor> {
        &self.0.monitor
    }

    /// Returns the monitor's counters, together with this scheduler's and the given figures.
    pub fn stats(&self, pending_calls: usize, dropped: u64) -> Stats {
        let locked = self.0.locked.lock();
        let (admitted, running) = (locked.state.admitted, locked.state.running);
        let mut stats = self.0.monitor.stats(pending_calls, running, dropped);
        stats.waiting_messages = admitted - running;
        stats
    }

    /// Waits until no job is waiting or running. Returns false if `deadline` passes first.
    pub async fn idle(&self, deadline: Deadline) -> bool {
        let idle = self.0.until(|locked| (locked.state.admitted == 0).then_some(()));
        tokio::time::timeout_at(deadline.instant(), idle).await.is_ok()
    }

    /// Waits for the jobs as [`idle`](Self::idle) does, and then [cancels](Self::cancel) the rest.
    /// Dropping the future leaves them running.
    pub async fn drain(&self, deadline: Deadline) -> bool {
        let finished = self.idle(deadline).await;
        self.cancel();
        finished
    }

    /// Admits no more jobs, drops the waiting ones and cancels the running ones. All are counted.
    pub fn cancel(&self) {
        let waiting = {
            let mut locked = self.0.locked.lock();
            locked.closed = true;
            locked.state.clear()
        };
        if !waiting.is_empty() {
            let why = "the service stopped before their turn";
            self.0.monitor.dropped(waiting.len() as u64, "waiting messages", why);
        }
        drop(waiting);
        self.0.tasks.lock().close();
        self.cancel_running();
        self.0.released.notify_waiters();
    }

    /// Cancels and counts the running jobs. The waiting ones then start.
    pub fn cancel_running(&self) {
        let tasks = self.0.tasks.lock().take();
        let cancelled = tasks.abort();
        if cancelled > 0 {
            let why = "they outlasted shutdown_grace, or the last handle was dropped";
            self.0.monitor.cancelled(cancelled as u64, "running handlers", why);
        }
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.0.runtime
    }

    /// Makes `work` count as this scheduler's for [`is_current`](Self::is_current).
    pub(super) fn enter<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        job::as_job_of(self.0.background_queue(), work)
    }
}

impl Shared {
    /// Calls `check` now and whenever a job has ended, until it returns a value.
    async fn until<T>(&self, mut check: impl FnMut(&mut Locked) -> Option<T>) -> T {
        loop {
            let released = self.released.notified();
            {
                let mut locked = self.locked.lock();
                if let Some(found) = check(&mut locked) {
                    return found;
                }
                locked.has_waiters = true;
            }
            released.await;
        }
    }

    /// Runs the watchdog's periodic check. Returns false once there is nothing to watch.
    fn check_progress(self: &Arc<Self>) -> bool {
        let mut locked = self.locked.lock();
        let (admitted_since_check, busy) =
            (std::mem::take(&mut locked.admitted_since_check), locked.state.admitted > 0);
        locked.on_watchdog_list = admitted_since_check || busy;
        let runner = locked.state.check_progress();
        drop(locked);
        match runner {
            Some(runner) => job::spawn_runner(self, runner, None),
            // A job was admitted, so some worker still polls the sockets and none needs waking.
            None if admitted_since_check => {}
            None if busy => drop(self.runtime.spawn(async {})),
            None => {}
        }
        admitted_since_check || busy
    }
}

impl fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler").finish_non_exhaustive()
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the service is shutting down")
}
