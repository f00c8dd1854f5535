//! How far a service's shutdown has come.

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Serving,
    /// No new requests are taken from the broker; those already taken are served.
    Stopping,
    /// The grace period is over: running handlers are cancelled and waiting requests refused.
    Overdue,
}

/// A task's view of the phase.
#[derive(Clone, Debug)]
pub(super) struct Progress(pub(super) watch::Receiver<Phase>);

impl Progress {
    pub(super) async fn reached(mut self, phase: Phase) {
        // An error means that the service is gone, which is later than any phase.
        let _ = self.0.wait_for(|now| *now >= phase).await;
    }
}
