//! Gathering many messages into one write on a multi-threaded runtime.
//!
//! Tokio runs the task that was woken last before all others. So a connection's writer, woken by one
//! reply, would write that reply alone while dozens of handlers are ready to add theirs.

use std::{
    future::poll_fn,
    task::{Context, Poll},
};

use tokio::runtime::{Handle, RuntimeFlavor};

/// While yielding gains nothing, half this many writes go out at once between two tries.
const MAX_BACKOFF: u8 = 64;

/// A write of this many bytes is large enough, and is never held back.
const FULL_BATCH_BYTES: usize = 32 << 10;

/// Decides whether a writer lets the other ready tasks run before it writes. Internal: for broker
/// clients only.
///
/// It never waits for a timer or for input. It also stops yielding when that adds nothing to the
/// write, as with one call at a time, because each yield wakes an idle worker thread.
#[derive(Debug)]
pub struct Batching {
    /// False on a runtime of one thread, which runs tasks in order and so batches by itself.
    enabled: bool,
    /// While the writer is yielding: how much was queued when it began to.
    yielded_at: Option<usize>,
    /// It doubles with each yield in a row that gained nothing.
    backoff: u8,
    skips_left: u8,
}

impl Batching {
    /// Creates the state for a writer on the current runtime.
    pub fn new() -> Self {
        let enabled = Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread;
        Self { enabled, yielded_at: None, backoff: 0, skips_left: 0 }
    }

    /// Is ready when the `queued` bytes should be written. It is pending at most once in a row.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>, queued: usize) -> Poll<()> {
        if let Some(before) = self.yielded_at.take() {
            self.backoff =
                if queued > before { 0 } else { (self.backoff * 2 + 1).min(MAX_BACKOFF) };
            self.skips_left = self.backoff / 2;
        } else if self.skips_left > 0 {
            self.skips_left -= 1;
        } else if self.enabled && queued < FULL_BATCH_BYTES {
            self.yielded_at = Some(queued);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Returns when the bytes that `queued` counts should be written.
    pub async fn ready(&mut self, queued: impl Fn() -> usize) {
        poll_fn(|cx| self.poll_ready(cx, queued())).await;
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

    #[tokio::test]
    async fn on_one_thread_a_writer_never_yields() {
        assert_eq!(yields(&mut Batching::new(), 100, 50), 0);
    }
}
