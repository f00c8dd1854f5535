//! Starting the jobs that were admitted.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    task::coop,
};

use super::{Shared, WorkQueue, state::Runner};
use crate::{
    Error, ErrorKind, Result,
    kit::{catch_panic, task::yield_to_run_queue},
};

/// A job that runs this long before it first waits has started slowly.
const SLOW_START: Duration = Duration::from_millis(1);

/// How many jobs a runner starts before other tasks get their turn.
const BATCH: usize = 32;

/// How many jobs may begin inside each other on one stack. Deeper ones get a task first.
const MAX_INLINE_DEPTH: u8 = 4;

tokio::task_local! {
    /// The queue of the job that is being polled.
    static CURRENT: WorkQueue;
}

thread_local! {
    static INLINE_DEPTH: Cell<u8> = const { Cell::new(0) };
}

/// Room for one job in a [`WorkQueue`]. Dropping it gives the room back.
///
/// [`WorkQueue`] has an example.
#[derive(Debug)]
#[must_use = "a permit does nothing until a job is submitted"]
pub struct Permit {
    queue: WorkQueue,
    bytes: usize,
    running: bool,
    _slot: Option<OwnedSemaphorePermit>,
}

/// A waiting job. Its future is made only when it starts, since the future takes much more memory
/// than `make`.
pub(super) struct Waiting {
    make: Box<dyn FnOnce() -> BoxFuture<'static, ()> + Send>,
    permit: Permit,
}

impl Permit {
    /// Runs the future that `make` gives, which should include sending the reply.
    ///
    /// On a single-threaded runtime, a job that need not wait its turn is first polled inside this
    /// call, and gets a task only if it is pending. So do not hold a lock while calling this.
    #[inline]
    pub fn submit<F>(self, make: impl FnOnce() -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if self.queue.is_ordered() {
            return self.enqueue(Box::new(|| make().boxed()));
        }
        // Boxed, so that the runtime moves a pointer around instead of a large future.
        let mut work = make().boxed();
        if self.queue.shared().parallel || self.poll_inline(&mut work).is_pending() {
            self.spawn(work);
        }
    }

    /// Runs `work` for a caller in this process. It begins at once, even in an ordered queue, and
    /// keeps running if the returned future is dropped.
    pub fn run_now<T: Send + 'static>(
        self,
        mut work: BoxFuture<'static, Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let outcome = match self.poll_inline(&mut work) {
            Poll::Ready(outcome) => Ok(outcome),
            Poll::Pending => {
                let (sender, receiver) = oneshot::channel();
                self.spawn(work.map(|outcome| drop(sender.send(outcome))).boxed());
                Err(receiver)
            }
        };
        async move {
            // A loop of calls that end at once would otherwise never yield.
            coop::consume_budget().await;
            let outcome = match outcome {
                Ok(outcome) => outcome,
                Err(receiver) => receiver.await.ok(),
            };
            outcome.unwrap_or_else(|| {
                let why = "this end shut down before the handler finished";
                Err(Error::new(ErrorKind::Closed, why).with_may_have_run(true))
            })
        }
    }

    pub(super) fn new(queue: WorkQueue, bytes: usize, slot: Option<OwnedSemaphorePermit>) -> Self {
        Self { running: !queue.is_ordered(), queue, bytes, _slot: slot }
    }

    fn enqueue(self, make: Box<dyn FnOnce() -> BoxFuture<'static, ()> + Send>) {
        let queue = self.queue.clone();
        let (shared, job) = (queue.shared(), Waiting { make, permit: self });
        let mut locked = shared.locked.lock();
        if locked.closed {
            drop(locked);
            return shared.monitor.dropped(1, "a message", "the service stopped before its turn");
        }
        let runner = locked.state.enqueue(queue.id(), job);
        drop(locked);
        queue.spawn_runner(runner);
    }

    /// Polls `work` once on this stack. Returns `Ready(None)` after a panic, which ends only this
    /// job.
    fn poll_inline<T>(&self, work: &mut BoxFuture<'static, T>) -> Poll<Option<T>> {
        let depth = INLINE_DEPTH.get();
        if depth >= MAX_INLINE_DEPTH {
            return Poll::Pending;
        }
        INLINE_DEPTH.set(depth + 1);
        let poll = || work.poll_unpin(&mut Context::from_waker(Waker::noop()));
        let polled =
            catch_unwind(AssertUnwindSafe(|| CURRENT.sync_scope(self.queue.clone(), poll)));
        INLINE_DEPTH.set(depth);
        polled.map_or(Poll::Ready(None), |poll| poll.map(Some))
    }

    /// Gives `work` a task of its own.
    fn spawn(self, work: BoxFuture<'static, ()>) {
        let queue = self.queue.clone();
        let shared = queue.shared();
        let task = shared.runtime.spawn(CURRENT.scope(queue.clone(), async move {
            work.await;
            drop(self);
        }));
        if !shared.tasks.lock().add(task.abort_handle()) {
            task.abort();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let shared = self.queue.shared();
        // The slot is freed first, so that whoever sees the count fall can take it.
        self._slot = None;
        let mut locked = shared.locked.lock();
        let runner = locked.state.release(self.queue.id(), self.bytes, self.running);
        let has_waiters = std::mem::take(&mut locked.has_waiters);
        drop(locked);
        if has_waiters {
            shared.released.notify_waiters();
        }
        self.queue.spawn_runner(runner);
    }
}

impl WorkQueue {
    fn spawn_runner(&self, runner: Option<Runner>) {
        if let Some(runner) = runner {
            let own = matches!(runner, Runner::Own { .. }).then(|| self.clone());
            spawn_runner(self.shared(), runner, own);
        }
    }
}

/// Spawns the task of a runner. `own` keeps the queue of a [`Runner::Own`] alive.
pub(super) fn spawn_runner(shared: &Arc<Shared>, runner: Runner, own: Option<WorkQueue>) {
    shared.runtime.spawn(run(shared.clone(), runner, own));
}

/// Starts waiting jobs here, so that they start in order, and moves each to a task of its own only
/// once it has to wait.
async fn run(shared: Arc<Shared>, runner: Runner, own: Option<WorkQueue>) {
    for started in 1.. {
        let Some(Waiting { make, mut permit }) = shared.locked.lock().state.next(runner) else {
            return;
        };
        permit.running = true;
        let (queue, began) = (permit.queue.clone(), Instant::now());
        if let Ok(mut work) = catch_unwind(AssertUnwindSafe(make))
            && permit.poll_inline(&mut work).is_pending()
        {
            permit.spawn(work);
        } else {
            drop(permit);
        }
        let slow = began.elapsed() > SLOW_START;
        let another = shared.locked.lock().state.started(runner, queue.id(), slow);
        queue.spawn_runner(another);
        if slow || started % BATCH == 0 && !shared.parallel || !coop::has_budget_remaining() {
            yield_to_run_queue().await;
        } else if shared.parallel {
            // A task that this job woke must not wait behind the next job, which may block. Going
            // on in a new task pushes it out of the LIFO slot, as `evict_lifo_slot` does.
            return spawn_runner(&shared, runner, own);
        }
    }
}

/// Internal: lets another thread run the task that a handler has just woken, such as the one that
/// writes to the broker. Call it after sending something that wants no reply.
///
/// Tokio keeps the task that was woken last in the thread's LIFO slot, from which no other thread
/// can steal it. If the handler then blocked, the connection would stall. Spawning an empty task
/// pushes the woken one out of that slot.
pub fn evict_lifo_slot() {
    with_current(|queue| {
        let shared = queue.shared();
        if shared.parallel {
            shared.runtime.spawn(async {});
        }
    });
}

/// Internal: calls [`Scheduler::spawn`](super::Scheduler::spawn) on the current handler's
/// scheduler.
///
/// # Errors
///
/// Fails as `Invalid` outside a handler, and otherwise as `Scheduler::spawn` does.
pub fn spawn_from_handler(work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    let outside = || Error::invalid("background work can be spawned only by a running handler");
    spawn_in_background(&with_current(|queue| queue.shared().clone()).ok_or_else(outside)?, work)
}

pub(super) fn spawn_in_background(
    shared: &Arc<Shared>,
    work: impl Future<Output = ()> + Send + 'static,
) -> Result<()> {
    let queue = shared.background_queue();
    let (permit, monitor) = (queue.try_reserve_nested(size_of_val(&work))?, shared.monitor.clone());
    permit.spawn(Box::pin(async move {
        if let Err(error) = catch_panic(work.map(Ok)).await {
            monitor.failed("background work", &error);
        }
    }));
    Ok(())
}

pub(super) fn with_current<T>(check: impl FnOnce(&WorkQueue) -> T) -> Option<T> {
    CURRENT.try_with(check).ok()
}

pub(super) fn as_job_of<F: Future>(queue: WorkQueue, work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(queue, work)
}
