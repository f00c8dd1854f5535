//! A bound on how many requests are worked on at once.

use mesh_core::{Deadline, Error, ErrorKind, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Lets a number of requests through. The others wait, as many as the mesh runs handlers.
pub(crate) struct Gate {
    free: Semaphore,
    width: u16,
}

impl Gate {
    pub(crate) fn new(width: u16) -> Self {
        Self { free: Semaphore::new(width.into()), width }
    }

    /// Waits for a turn until the deadline.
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
