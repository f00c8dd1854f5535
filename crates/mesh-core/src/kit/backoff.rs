//! Growing, jittered pauses between attempts.

use std::time::Duration;

/// Pauses that double up to a ceiling. Each is cut by up to half at random, so that clients which
/// lost a broker together do not return together.
///
/// ```
/// use std::time::Duration;
///
/// let mut backoff = mesh_core::kit::Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// assert!((500..=1000).contains(&backoff.pause().as_millis()));
/// assert!((1000..=2000).contains(&backoff.pause().as_millis()));
/// ```
#[derive(Clone, Debug)]
pub struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    /// Creates a backoff whose pauses grow from `first` to `ceiling`.
    pub fn new(first: Duration, ceiling: Duration) -> Self {
        Self { next: first.min(ceiling), ceiling }
    }

    /// Returns the next pause.
    pub fn pause(&mut self) -> Duration {
        let full = self.next;
        self.next = full.saturating_mul(2).min(self.ceiling);
        full - (full / 2).mul_f64(fastrand::f64())
    }

    /// Sleeps for the next pause.
    pub async fn sleep(&mut self) {
        tokio::time::sleep(self.pause()).await;
    }
}

/// The default suits reconnecting to a broker: its pauses grow from 50 ms to 2 s.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(50), Duration::from_secs(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_to_the_ceiling() {
        let mut backoff = Backoff::default();
        for full in [50, 100, 200, 400, 800, 1600, 2000, 2000] {
            assert!((full / 2..=full).contains(&backoff.pause().as_millis()));
        }
    }
}
