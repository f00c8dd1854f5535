//! The timeout and the deadline of one call.

use std::time::Duration;

use crate::Deadline;

/// The timeout and deadline that were set on a call's builder. The earlier of the two applies.
///
/// ```
/// use std::time::Duration;
///
/// use mesh_core::{Deadline, kit::TimeLimit};
///
/// let (second, mut limit) = (Duration::from_secs(1), TimeLimit::default());
/// let parent = Deadline::after(second);
/// limit.set_deadline(parent);
/// limit.set_timeout(second * 60);
/// assert_eq!(limit.start(second * 10), parent);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct TimeLimit {
    timeout: Option<Duration>,
    deadline: Option<Deadline>,
}

impl TimeLimit {
    /// Sets how long the call may take from its start.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = Some(timeout);
    }

    /// Sets when the call ends at the latest. Of several, the earliest holds.
    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.deadline = Some(self.deadline.map_or(deadline, |known| known.min(deadline)));
    }

    /// Returns the deadline of a call that starts now. `default` is its timeout if neither was set.
    pub fn start(self, default: Duration) -> Deadline {
        let ends = self.timeout.map(Deadline::after).into_iter().chain(self.deadline);
        ends.min().unwrap_or_else(|| Deadline::after(default))
    }
}
