//! The moment by which a call must end.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Error, ErrorKind, Result};

/// Longer timeouts are cut to this, so that a huge one from the network cannot overflow the clock.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The moment by which a call must end. It follows tokio's clock, so tests can pause it.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::{future::pending, time::Duration};
/// use mesh_core::{Deadline, ErrorKind, Result};
///
/// let deadline = Deadline::after(Duration::from_millis(1));
/// let answer: Result<()> = deadline.run("math.add", pending()).await;
/// assert_eq!(answer.unwrap_err().kind(), ErrorKind::Timeout);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(Instant);

impl Deadline {
    /// The deadline `timeout` from now, at most a year away.
    pub fn after(timeout: Duration) -> Self {
        Self(Instant::now() + timeout.min(MAX_TIMEOUT))
    }

    /// Internal: like [`after`](Self::after), for a caller that has just read the clock.
    #[doc(hidden)]
    pub fn counted_from(start: Instant, timeout: Duration) -> Self {
        Self(start + timeout.min(MAX_TIMEOUT))
    }

    /// The time left; zero once the deadline has passed.
    pub fn remaining(self) -> Duration {
        self.0.saturating_duration_since(Instant::now())
    }

    /// The deadline on tokio's clock.
    pub fn instant(self) -> Instant {
        self.0
    }

    /// Fails as `Timeout`, with `may_have_run` false, if the deadline has passed. `target` names
    /// the call in the error.
    pub fn check(self, target: &str) -> Result<()> {
        if !self.remaining().is_zero() {
            return Ok(());
        }
        let why = format_args!("no time was left to call {target:?}");
        Err(Error::new(ErrorKind::Timeout, why).with_may_have_run(false))
    }

    /// Runs `work` until the deadline, then drops it and fails with "no answer from `target`".
    pub async fn run<T>(self, target: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        match tokio::time::timeout_at(self.0, work).await {
            Ok(result) => result,
            Err(_) => Err(Error::new(
                ErrorKind::Timeout,
                format_args!("no answer from {target:?} before the timeout"),
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_ends_at_the_deadline() {
        let deadline = Deadline::after(Duration::from_secs(2));
        let error = deadline.run::<()>("a", std::future::pending()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout);
        assert!(error.may_have_run());
        assert_eq!(deadline.remaining(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn a_huge_timeout_does_not_overflow() {
        assert_eq!(Deadline::after(Duration::MAX).remaining(), MAX_TIMEOUT);
    }
}
