//! Asking a service or node whether it can serve.

use std::sync::{Arc, Weak};

use super::{Lifecycle, Phase};
use crate::{Error, ErrorKind, Result, Stats, transport::Connection};

/// Tells whether a service is ready, for a health check. It is cheap to clone.
///
/// It comes from a handle's `probe()`, and does not keep the service running.
///
/// ```
/// fn readiness(probe: &mesh_core::Probe) -> (u16, String) {
///     match probe.check() {
///         Ok(()) => (200, "ready".into()),
///         Err(reason) => (503, reason.to_string()),
///     }
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Probe {
    lifecycle: Lifecycle,
    connection: Weak<dyn Connection>,
}

impl Probe {
    /// Internal: for protocol crates.
    #[doc(hidden)]
    pub fn new(lifecycle: &Lifecycle, connection: Arc<dyn Connection>) -> Self {
        Self { lifecycle: lifecycle.clone(), connection: Arc::downgrade(&connection) }
    }

    /// Fails, with the reason, if the service is stopping or its broker connection is not usable.
    pub fn check(&self) -> Result<()> {
        let running =
            self.connection.upgrade().filter(|_| !self.lifecycle.has_reached(Phase::Stopping));
        running
            .ok_or_else(|| Error::new(ErrorKind::Closed, "the service is stopping"))?
            .check_health()
    }

    /// Returns whether [`check`](Self::check) passes.
    pub fn is_ready(&self) -> bool {
        self.check().is_ok()
    }

    /// Internal: returns the statistics of the service's handlers.
    #[doc(hidden)]
    pub fn handler_stats(&self) -> Stats {
        self.lifecycle.scheduler().stats(0, 0)
    }
}
