//! The circuit breaker, which stops calls to an instance that keeps failing.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::{from_millis, overlay, to_millis};

/// The policy by which a caller stops using an instance of an action that keeps failing.
///
/// A failure is a timeout, or an error with a code from 500 up that arose on that instance. Changes
/// are broadcast as `$circuit-breaker.opened`, `.half-opened` and `.closed`.
///
/// ```
/// use std::time::Duration;
/// use moleculer_v4::{CircuitBreaker, Node};
///
/// // Opens when half of at least 10 calls have failed.
/// let breaker = CircuitBreaker::new(0.5, 10).half_open_after(Duration::from_secs(5));
/// let builder = Node::builder("nats://localhost").circuit_breaker(breaker);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CircuitBreaker {
    threshold: f64,
    min_requests: u32,
    window: Duration,
    half_open_after: Duration,
}

/// Opens when half of at least 20 calls in a minute failed, and tries again after 10 s.
impl Default for CircuitBreaker {
    fn default() -> Self {
        Self::new(0.5, 20)
    }
}

impl CircuitBreaker {
    /// Opens when the share `threshold` of at least `min_requests` calls failed.
    pub fn new(threshold: f64, min_requests: u32) -> Self {
        Self {
            threshold,
            min_requests,
            window: Duration::from_secs(60),
            half_open_after: Duration::from_secs(10),
        }
    }

    /// How often the counts are reset. Defaults to 60 seconds.
    #[must_use]
    pub fn window(mut self, window: Duration) -> Self {
        self.window = window;
        self
    }

    /// How long an open circuit waits before it lets one trial call through. Defaults to 10
    /// seconds.
    #[must_use]
    pub fn half_open_after(mut self, pause: Duration) -> Self {
        self.half_open_after = pause;
        self
    }

    pub(crate) fn resolve(own: Option<Self>, advertised: &Value) -> Option<Self> {
        let base = overlay(own, advertised)?;
        let number = |name: &str| advertised[name].as_f64();
        let time = |name, unit: f64| number(name).and_then(|n| from_millis(n * unit));
        Some(Self {
            threshold: number("threshold").unwrap_or(base.threshold),
            min_requests: number("minRequestCount").map_or(base.min_requests, |n| n as u32),
            window: time("windowTime", 1000.0).unwrap_or(base.window),
            half_open_after: time("halfOpenTime", 1.0).unwrap_or(base.half_open_after),
        })
    }

    pub(crate) fn describe(&self) -> Value {
        json!({
            "enabled": true,
            "threshold": self.threshold,
            "minRequestCount": self.min_requests,
            "windowTime": self.window.as_secs_f64(),
            "halfOpenTime": to_millis(self.half_open_after),
        })
    }
}

/// The breaker of one instance of one action. It reads no clock.
#[derive(Debug)]
pub(crate) struct Circuit {
    policy: CircuitBreaker,
    open: bool,
    /// When the window began or, while open, when the last call went through.
    since: Instant,
    calls: u32,
    failures: u32,
}

/// The state in which a circuit let a call through. A half-open one lets it through as a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CircuitState {
    Closed,
    HalfOpen,
}

impl Circuit {
    pub(crate) fn new(policy: CircuitBreaker, now: Instant) -> Self {
        Self { policy, open: false, since: now, calls: 0, failures: 0 }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open
    }

    /// Decides whether a call may go through. If a trial never reports its outcome, another is
    /// allowed after a while.
    pub(crate) fn admit(&mut self, now: Instant) -> Option<CircuitState> {
        if !self.open {
            return Some(CircuitState::Closed);
        }
        (now - self.since >= self.policy.half_open_after).then(|| {
            self.since = now;
            CircuitState::HalfOpen
        })
    }

    /// Records how a call ended, and returns the name of the state change that this caused, if any.
    pub(crate) fn record(
        &mut self,
        circuit_state: CircuitState,
        failed: bool,
        now: Instant,
    ) -> Option<&'static str> {
        if self.open {
            return (circuit_state == CircuitState::HalfOpen).then(|| self.set_open(failed, now));
        }
        if now - self.since >= self.policy.window {
            *self = Self::new(self.policy, now);
        }
        self.calls = self.calls.saturating_add(1);
        self.failures = self.failures.saturating_add(failed.into());
        let share = f64::from(self.failures) / f64::from(self.calls);
        let trips = failed && self.calls >= self.policy.min_requests;
        (trips && share >= self.policy.threshold).then(|| self.set_open(true, now))
    }

    fn set_open(&mut self, open: bool, now: Instant) -> &'static str {
        *self = Self::new(self.policy, now);
        self.open = open;
        if open { "opened" } else { "closed" }
    }
}

#[cfg(test)]
mod tests {
    use super::{CircuitState::*, *};

    #[test]
    fn it_opens_tries_once_and_closes() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut circuit = Circuit::new(CircuitBreaker::new(0.5, 2), start);
        assert_eq!(circuit.record(Closed, true, at(0)), None);
        assert_eq!(circuit.record(Closed, true, at(61)), None, "a new window");
        assert_eq!(circuit.record(Closed, true, at(62)), Some("opened"));
        assert_eq!(circuit.record(Closed, false, at(63)), None);
        assert_eq!(circuit.admit(at(71)), None);
        assert_eq!(circuit.admit(at(72)), Some(HalfOpen));
        assert_eq!(circuit.admit(at(73)), None);
        assert_eq!(circuit.admit(at(82)), Some(HalfOpen), "the first was dropped");
        assert_eq!(circuit.record(HalfOpen, false, at(83)), Some("closed"));
        assert_eq!(circuit.admit(at(83)), Some(Closed));
    }
}
