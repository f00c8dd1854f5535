//! Gathering many messages into one write on a multi-threaded runtime.
//!
//! Tokio runs the task that was woken last before all others. So a connection's writer, woken by one
//! reply, would write that reply alone while dozens of handlers are ready to add theirs.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    task::yield_now,
    time::{Sleep, sleep},
};

/// The longest that a write waits for the tasks that are ready, if they are slow or one blocks.
const MAX_DELAY: Duration = Duration::from_millis(2);

/// The cap on `backoff`. After a yield that added nothing, the next `backoff / 2` writes do not
/// yield.
const MAX_BACKOFF: u8 = 64;

/// A write of this many bytes is large enough, and is never held back.
const FULL_BATCH_BYTES: usize = 32 << 10;

/// Decides whether a writer lets the other ready tasks run before it writes. Internal: for broker
/// clients only.
///
/// The writer goes on as soon as its thread has nothing else to run; it never waits for input. It
/// also stops yielding when that adds nothing to the write, as with one call at a time.
#[derive(Debug)]
pub struct Batching {
    /// It is false on a single-threaded runtime, which runs tasks in order and so batches by
    /// itself.
    enabled: bool,
    /// How many bytes were queued when the writer yielded. It is `None` once the writer has
    /// resumed.
    yielded_at: Option<usize>,
    /// It doubles with each consecutive yield that added nothing to the write.
    backoff: u8,
    skips_left: u8,
    /// Wakes the writer if a handler blocks its thread, since only that thread resumes a task that
    /// has yielded. It is not set again until it has fired, so one timer serves many writes.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Batching {
    /// Creates the state for a writer on the current runtime.
    pub fn new() -> Self {
        let enabled = Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread;
        Self { enabled, yielded_at: None, backoff: 0, skips_left: 0, timer: None }
    }

    /// Returns `Ready` when the `queued` bytes should be written. It is never pending twice in a
    /// row.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>, queued: usize) -> Poll<()> {
        if let Some(before) = self.yielded_at.take() {
            self.backoff =
                if queued > before { 0 } else { (self.backoff * 2 + 1).min(MAX_BACKOFF) };
            self.skips_left = self.backoff / 2;
        } else if self.skips_left > 0 {
            self.skips_left -= 1;
        } else if self.enabled && queued < FULL_BATCH_BYTES {
            self.yielded_at = Some(queued);
            self.set_timer(cx);
            return pin!(yield_now()).poll(cx);
        }
        Poll::Ready(())
    }

    /// Returns when the bytes that `queued` counts should be written.
    pub async fn ready(&mut self, queued: impl Fn() -> usize) {
        poll_fn(|cx| self.poll_ready(cx, queued())).await;
    }

    fn set_timer(&mut self, cx: &mut Context<'_>) {
        if self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_pending()) {
            return;
        }
        if self.timer.insert(Box::pin(sleep(MAX_DELAY))).as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

impl Default for Batching {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    /// Makes `writes` writes, during each yield of which `gain` bytes are added. Counts the yields.
    fn yields(batching: &mut Batching, writes: usize, gain: usize) -> usize {
        let cx = &mut Context::from_waker(Waker::noop());
        let yielded = |_: &usize| {
            let yielded = batching.poll_ready(cx, 100).is_pending();
            assert!(!yielded || batching.poll_ready(cx, 100 + gain).is_ready());
            yielded
        };
        (0..writes).filter(yielded).count()
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_writer_yields_only_while_that_fills_its_writes() {
        let mut batching = Batching::new();
        assert_eq!(yields(&mut batching, 100, 50), 100);
        assert!(yields(&mut batching, 1000, 0) < 40);
        assert!(yields(&mut batching, 100, 50) > 65);
        let cx = &mut Context::from_waker(Waker::noop());
        assert!(batching.poll_ready(cx, FULL_BATCH_BYTES).is_ready());
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_write_does_not_wait_for_a_task_that_blocks_the_writers_thread() {
        let (written, received) = std::sync::mpsc::channel();
        let writer = tokio::spawn(async move {
            // Spawned last, it is the next to run on this thread, and no other can take it.
            let blocker =
                tokio::spawn(async move { received.recv_timeout(Duration::from_secs(60)) });
            Batching::new().ready(|| 1).await;
            written.send(()).unwrap();
            blocker.await.unwrap()
        });
        // This stands for the watchdog, which keeps some other thread watching the timers.
        while !writer.is_finished() {
            tokio::spawn(async {}).await.unwrap();
        }
        assert_eq!(writer.await.unwrap(), Ok(()));
    }

    #[tokio::test]
    async fn on_one_thread_a_writer_never_yields() {
        assert_eq!(yields(&mut Batching::new(), 100, 50), 0);
    }
}
