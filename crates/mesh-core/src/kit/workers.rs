//! A set of tasks that is bounded in number only.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::{OwnedSemaphorePermit, Semaphore},
};

use super::task::Tasks;
use crate::{Error, ErrorKind, Result};

/// A bounded set of running tasks. It is cheap to clone.
///
/// Handlers are better run by a [`Scheduler`](super::Scheduler), which bounds their bytes too.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> mesh_core::Result<()> {
/// let workers = mesh_core::kit::Workers::new(1);
/// let slot = workers.reserve().await?;
/// assert!(workers.try_reserve().is_err());
/// slot.spawn(async { println!("handled") });
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Workers(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    free: Arc<Semaphore>,
    limit: u32,
    tasks: Mutex<Tasks>,
    drained: OnceLock<()>,
}

/// The right to run one handler. It counts as running until dropped.
///
/// [`Workers`] has an example.
#[derive(Debug)]
pub struct Slot<'a> {
    permit: OwnedSemaphorePermit,
    workers: &'a Workers,
}

impl Workers {
    /// Creates a set with room for `limit` handlers, and at least one.
    pub fn new(limit: usize) -> Self {
        let limit = limit.clamp(1, 1 << 28);
        Self(Arc::new(Shared {
            free: Arc::new(Semaphore::new(limit)),
            limit: limit as u32,
            tasks: Mutex::default(),
            drained: OnceLock::new(),
        }))
    }

    /// Waits for room, which pushes back on whoever feeds the caller. Fails once drained.
    pub async fn reserve(&self) -> Result<Slot<'_>> {
        let permit = self.0.free.clone().acquire_owned().await.map_err(|_| closed())?;
        Ok(Slot { permit, workers: self })
    }

    /// Takes room if there is any, for protocols that can answer "overloaded".
    pub fn try_reserve(&self) -> Result<Slot<'_>> {
        match self.0.free.clone().try_acquire_owned() {
            Ok(permit) => Ok(Slot { permit, workers: self }),
            Err(_) if self.0.drained.get().is_some() => Err(closed()),
            Err(_) => Err(Error::new(
                ErrorKind::Overloaded,
                format_args!("{} handlers are already running (running_handlers)", self.0.limit),
            )),
        }
    }

    /// Returns how many handlers are running.
    pub fn running(&self) -> usize {
        match self.0.drained.get() {
            Some(()) => self.0.tasks.lock().running(),
            None => self.0.limit as usize - self.0.free.available_permits(),
        }
    }

    /// Admits no more handlers, waits up to `grace` for the running ones, and cancels the rest.
    /// Returns true if all finished. Stop reading messages first. Dropping the future leaves the
    /// handlers running.
    pub async fn drain(&self, grace: Duration) -> bool {
        let _ = self.0.drained.set(());
        let everything = self.0.free.acquire_many(self.0.limit);
        // Held until the semaphore is closed, so that no waiting `reserve` slips through.
        let held = tokio::time::timeout(grace, everything).await;
        let finished = held.is_ok();
        if !finished {
            tracing::warn!(
                running = self.running(),
                "cancelling handlers that outlasted shutdown_grace"
            );
            self.cancel();
        }
        self.0.free.close();
        finished
    }

    /// Admits no more handlers and cancels the running ones, without waiting.
    pub fn cancel(&self) {
        let _ = self.0.drained.set(());
        self.0.free.close();
        let tasks = self.0.tasks.lock().take();
        tasks.abort();
    }
}

impl Slot<'_> {
    /// Runs `work`, which should include sending the reply, as a task of its own.
    pub fn spawn(self, work: impl Future<Output = ()> + Send + 'static) {
        // Boxed, so that the runtime moves a pointer around instead of a large future.
        self.detach(Box::pin(work));
    }

    /// Like [`spawn`](Self::spawn), but on a single-threaded runtime `work` is first polled inside
    /// this call, and gets a task only if it is pending. So do not hold a lock while calling this.
    #[inline]
    pub fn start(self, work: impl Future<Output = ()> + Send + 'static) {
        self.begin(Box::pin(work));
    }

    fn begin(self, mut work: BoxFuture<'static, ()>) {
        if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
            // A panic ends the work alone, as it would in a task.
            let first_step = AssertUnwindSafe(&mut work).catch_unwind();
            if first_step.now_or_never().is_some() {
                return drop(work);
            }
        }
        self.detach(work);
    }

    fn detach(self, work: BoxFuture<'static, ()>) {
        let Self { permit, workers } = self;
        let task = tokio::spawn(async move {
            work.await;
            drop(permit);
        });
        workers.0.tasks.lock().add(task.abort_handle());
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the service is shutting down")
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn draining_waits_for_running_handlers() {
        let workers = Workers::new(1);
        let (done, mut finished) = oneshot::channel();
        workers.try_reserve().unwrap().spawn(async {
            tokio::time::sleep(Duration::from_secs(2)).await;
            done.send(()).unwrap();
        });
        assert_eq!(workers.try_reserve().unwrap_err().kind(), ErrorKind::Overloaded);
        assert_eq!(workers.running(), 1);
        assert!(workers.drain(Duration::from_secs(3)).await);
        assert_eq!(finished.try_recv(), Ok(()));
        assert_eq!(workers.reserve().await.unwrap_err().kind(), ErrorKind::Closed);
        assert_eq!(workers.running(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_handler_that_outlasts_the_grace_is_cancelled() {
        let workers = Workers::new(4);
        let (held, cancelled) = oneshot::channel::<()>();
        workers.reserve().await.unwrap().spawn(async move {
            let _held = held;
            std::future::pending().await
        });
        assert!(!workers.drain(Duration::from_secs(1)).await);
        assert!(cancelled.await.is_err());
    }

    #[tokio::test]
    async fn started_work_holds_its_slot_only_while_it_waits() {
        let workers = Workers::new(1);
        workers.try_reserve().unwrap().start(async { panic!() });
        let ((go, told), (done, finished)) = (oneshot::channel(), oneshot::channel());
        workers.try_reserve().unwrap().start(async {
            done.send(told.await.unwrap()).unwrap();
        });
        assert_eq!(workers.running(), 1);
        go.send(7).unwrap();
        assert_eq!(finished.await, Ok(7));
        assert!(workers.drain(Duration::from_secs(60)).await);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn with_many_threads_started_work_does_not_hold_up_its_starter() {
        let (workers, (go, told)) = (Workers::new(1), std::sync::mpsc::channel());
        let blocking = async move { told.recv_timeout(Duration::from_secs(60)).unwrap() };
        workers.try_reserve().unwrap().start(blocking);
        go.send(()).unwrap();
        assert!(workers.drain(Duration::from_secs(60)).await);
    }
}
