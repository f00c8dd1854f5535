//! Tasks that can be cancelled, and handlers that panic or block.

use std::{any::Any, future::poll_fn, panic::AssertUnwindSafe, task::Poll};

use futures_util::FutureExt;
use tokio::task::{AbortHandle, JoinHandle};

use crate::{Error, Result};

/// A background task that is cancelled when this is dropped.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let (sender, receiver) = tokio::sync::oneshot::channel::<()>();
/// let task = mesh_core::kit::Task::spawn(async move {
///     let _held = sender;
///     std::future::pending().await
/// });
/// drop(task);
/// assert!(receiver.await.is_err());
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping a task cancels it"]
pub struct Task(JoinHandle<()>);

impl Task {
    /// Starts `work`.
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    /// Waits for the task to end on its own. Dropping the future cancels the task.
    pub async fn join(mut self) {
        // A panic has been reported by the hook, and the task is over either way.
        let _ = (&mut self.0).await;
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The abort handles of a set of tasks. Finished ones are removed whenever the list has doubled, so
/// that a task need not take a lock when it ends.
#[derive(Debug, Default)]
pub(super) struct Tasks {
    handles: Vec<AbortHandle>,
    sweep_at: usize,
    closed: bool,
}

impl Tasks {
    /// Adds a task. Returns false once closed, and the caller should then abort the task.
    pub(super) fn add(&mut self, task: AbortHandle) -> bool {
        if self.handles.len() >= self.sweep_at {
            self.handles.retain(|task| !task.is_finished());
            self.sweep_at = self.handles.len() * 2 + 16;
        }
        self.handles.push(task);
        !self.closed
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    pub(super) fn running(&self) -> usize {
        self.handles.iter().filter(|task| !task.is_finished()).count()
    }

    /// Moves the tasks out, so that they can be aborted without a lock.
    pub(super) fn take(&mut self) -> Self {
        Self { handles: std::mem::take(&mut self.handles), ..Self::default() }
    }

    /// Aborts the tasks, and returns how many were still running.
    pub(super) fn abort(self) -> usize {
        let running = self.running();
        self.handles.iter().for_each(AbortHandle::abort);
        running
    }
}

/// Lets the other ready tasks run first.
///
/// `tokio::task::yield_now` keeps the task where no other thread can take it, so a handler that then
/// blocked this thread would hold it up. This puts it in the run queue instead.
pub(super) async fn yield_to_run_queue() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Runs a handler, and turns its panic into an error. Call the handler *inside* the future
/// (`async { handler(request).await }`), or a panic before its first `await` escapes.
pub fn catch_panic<T>(handler: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
    let caught = AssertUnwindSafe(handler).catch_unwind();
    caught.map(|outcome| outcome.unwrap_or_else(|panic| Err(panicked(&*panic))))
}

/// Runs `work`, which may block, on one of tokio's threads for blocking work.
///
/// Dropping the future keeps `work` from starting. Once started, it runs to its end.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> mesh_core::Result<()> {
/// let size = mesh_core::kit::run_blocking(|| Ok(std::fs::metadata(".")?.len())).await?;
/// # Ok(())
/// # }
/// ```
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let span = tracing::Span::current();
    let mut task = Blocking(tokio::task::spawn_blocking(move || span.in_scope(work)));
    (&mut task.0).await.map_err(Error::from)?
}

struct Blocking<T>(JoinHandle<T>);

impl<T> Drop for Blocking<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Turns a panic into an error. Its text is only the error's source, since it may hold what a
/// remote caller should not see.
pub(crate) fn panicked(panic: &(dyn Any + Send)) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let error = Error::failed("the handler panicked");
    match text.or(panic.downcast_ref::<&str>().copied()) {
        Some(text) => error.with_source(text),
        None => error,
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[tokio::test]
    async fn a_panic_becomes_an_error() {
        let inline = catch_panic::<()>(async { panic!("secret") }).await;
        for error in [inline, run_blocking(|| panic!("secret")).await].map(Result::unwrap_err) {
            assert_eq!(error.to_string(), "the handler panicked");
            assert_eq!(error.source().unwrap().to_string(), "secret");
        }
    }
}
