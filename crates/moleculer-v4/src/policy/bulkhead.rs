//! Limiting how many calls one handler serves at once.

use serde_json::{Value, json};
use tokio::sync::{Semaphore, SemaphorePermit};

/// A limit on how many calls of one action run at once, and how many more may wait. The next is
/// refused with a `QueueIsFullError`.
///
/// ```
/// use moleculer_v4::{Action, Bulkhead};
///
/// // Two reports are rendered at once, and 20 more may wait.
/// let render = Action::new("render", |_ctx, id: u32| async move { Ok(id) });
/// let render = render.bulkhead(Bulkhead::new(2, 20));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bulkhead {
    concurrency: usize,
    queue: usize,
}

/// Allows 10 running calls and 100 waiting ones.
impl Default for Bulkhead {
    fn default() -> Self {
        Self::new(10, 100)
    }
}

impl Bulkhead {
    /// Allows `concurrency` running calls (at least one) and `queue` waiting ones.
    pub fn new(concurrency: usize, queue: usize) -> Self {
        const MAX_PERMITS: usize = 1 << 27;
        Self { concurrency: concurrency.clamp(1, MAX_PERMITS), queue: queue.min(MAX_PERMITS) }
    }

    /// Overrides `own` with the members of `options`. Returns `None` if the result is disabled.
    pub(crate) fn resolve(own: Option<Self>, options: &Value) -> Option<Self> {
        let base = super::overlay(own, options)?;
        let size = |name: &str, usual| options[name].as_f64().map_or(usual, |size| size as usize);
        Some(Self::new(size("concurrency", base.concurrency), size("maxQueueSize", base.queue)))
    }

    pub(crate) fn describe(&self) -> Value {
        json!({"enabled": true, "concurrency": self.concurrency, "maxQueueSize": self.queue})
    }
}

/// The bulkhead of one handler.
#[derive(Debug)]
pub(crate) struct BulkheadState {
    admitted: Semaphore,
    running: Semaphore,
}

impl BulkheadState {
    pub(crate) fn new(policy: Bulkhead) -> Self {
        Self {
            admitted: Semaphore::new(policy.concurrency + policy.queue),
            running: Semaphore::new(policy.concurrency),
        }
    }

    /// Waits for a permit, which lasts until it is dropped. Returns `None` if the queue is full.
    pub(crate) async fn enter(&self) -> Option<[SemaphorePermit<'_>; 2]> {
        let place = self.admitted.try_acquire().ok()?;
        Some([place, self.running.acquire().await.ok()?])
    }
}
