//! Trying a failed call again.

use std::time::Duration;

use serde_json::{Value, json};

use super::{from_millis, overlay, to_millis};

/// The policy by which a caller tries again after a
/// [retryable](crate::MoleculerError::is_retryable) error.
///
/// Each try has a fresh timeout and a newly chosen instance. A timeout is retryable, so use this
/// only for actions that may run twice. A call that sends a stream is never repeated.
///
/// ```
/// use std::time::Duration;
/// use moleculer_v4::{Node, Retry};
///
/// let retry = Retry::new(3).delay(Duration::from_millis(50), Duration::from_secs(2));
/// let builder = Node::builder("nats://localhost").retry(retry);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retry {
    pub(crate) retries: u32,
    delay: Duration,
    max_delay: Duration,
    factor: f64,
}

/// Five retries, after pauses that double from 100 ms up to 1 s.
impl Default for Retry {
    fn default() -> Self {
        Self::new(5)
    }
}

impl Retry {
    /// Up to `retries` further tries, after pauses that double from 100 ms up to 1 s.
    pub fn new(retries: u32) -> Self {
        Self {
            retries,
            delay: Duration::from_millis(100),
            max_delay: Duration::from_secs(1),
            factor: 2.0,
        }
    }

    /// Sets the first pause and the longest. Defaults to 100 ms and 1 second.
    #[must_use]
    pub fn delay(mut self, first: Duration, longest: Duration) -> Self {
        (self.delay, self.max_delay) = (first, longest);
        self
    }

    /// Sets the factor by which each pause grows. Defaults to 2.
    #[must_use]
    pub fn factor(mut self, factor: f64) -> Self {
        self.factor = factor;
        self
    }

    /// The pause after `earlier` retries.
    pub(crate) fn pause(&self, earlier: u32) -> Duration {
        let seconds = self.delay.as_secs_f64() * self.factor.powf(earlier.into());
        Duration::try_from_secs_f64(seconds).map_or(self.max_delay, |d| d.min(self.max_delay))
    }

    pub(crate) fn resolve(own: Option<Self>, advertised: &Value) -> Option<Self> {
        let base = overlay(own, advertised)?;
        let number = |name: &str| advertised[name].as_f64();
        let time = |name| number(name).map(|ms| from_millis(ms).unwrap_or_default());
        Some(Self {
            retries: number("retries").map_or(base.retries, |n| n as u32),
            delay: time("delay").unwrap_or(base.delay),
            max_delay: time("maxDelay").unwrap_or(base.max_delay),
            factor: number("factor").unwrap_or(base.factor),
        })
    }

    pub(crate) fn describe(&self) -> Value {
        json!({
            "enabled": true,
            "retries": self.retries,
            "delay": to_millis(self.delay),
            "maxDelay": to_millis(self.max_delay),
            "factor": self.factor,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest() {
        let pauses = [0, 1, 3, 4, u32::MAX].map(|n| Retry::default().pause(n).as_millis());
        assert_eq!(pauses, [100, 200, 800, 1000, 1000]);
    }

    #[test]
    fn an_advertised_policy_overrides_field_by_field() {
        let policy = Retry::new(2).factor(3.0);
        let own = Some(policy);
        let more = json!({"retries": 7});
        assert_eq!(Retry::resolve(own, &more), Some(Retry::new(7).factor(3.0)));
        assert_eq!(Retry::resolve(None, &more), None);
        assert_eq!(Retry::resolve(own, &json!({"enabled": false})), None);
        assert_eq!(Retry::resolve(None, &policy.describe()), own);
    }
}
