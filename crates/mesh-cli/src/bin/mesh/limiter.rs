//! A bound on how many requests are worked on at once.

use mesh_core::{Deadline, Error, ErrorKind, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Limits how many requests run at once. The others wait, up to the mesh's limit on running
/// handlers.
pub(crate) struct Limiter {
    free: Semaphore,
    width: u16,
}

impl Limiter {
    pub(crate) fn new(width: u16) -> Self {
        Self { free: Semaphore::new(width.into()), width }
    }

    /// Waits for a permit until the deadline.
    pub(crate) async fn enter(&self, deadline: Deadline) -> Result<SemaphorePermit<'_>> {
        match tokio::time::timeout_at(deadline.instant(), self.free.acquire()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(Error::new(
                ErrorKind::Overloaded,
                format_args!(
                    "still behind {} running requests at the deadline (concurrency)",
                    self.width
                ),
            )),
        }
    }
}
