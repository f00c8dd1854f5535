//! Deciding which readings are published. It reads no clock.

use std::time::Duration;

use serde_json::Value;
use tokio::time::Instant;

use super::Reading;
use crate::{Error, Result, loose, names};

const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// A sensor's settings, under their names in dripline-python. Requests can change them.
#[derive(Clone, Debug)]
pub(super) struct Logging {
    pub(super) get_on_set: bool,
    pub(super) log_on_set: bool,
    pub(super) log_interval: Duration,
    pub(super) max_interval: Duration,
    pub(super) max_absolute_change: f64,
    pub(super) max_fractional_change: f64,
    pub(super) check_field: String,
    pub(super) log_routing_key_prefix: String,
    /// Set by `stop_logging`.
    pub(super) stopped: bool,
}

/// The last reading that was published.
#[derive(Debug)]
pub(super) struct Published {
    pub(super) reading: Reading,
    pub(super) at: Instant,
}

impl Default for Logging {
    fn default() -> Self {
        Self {
            get_on_set: false,
            log_on_set: false,
            log_interval: Duration::ZERO,
            max_interval: Duration::ZERO,
            max_absolute_change: 0.0,
            max_fractional_change: 0.0,
            check_field: "value_cal".into(),
            log_routing_key_prefix: "sensor_value".into(),
            stopped: false,
        }
    }
}

impl Logging {
    pub(super) fn check(&self, name: &str) -> Result<()> {
        let changes = [self.max_absolute_change, self.max_fractional_change];
        let problem = if self.log_on_set && !self.get_on_set {
            "log_on_set needs get_on_set"
        } else if !self.log_interval.is_zero() && self.log_interval < MIN_INTERVAL {
            "log_interval must be 0 or at least 100 ms"
        } else if changes.iter().any(|limit| limit.is_nan()) {
            "max_absolute_change and max_fractional_change must be numbers"
        } else {
            return names::check_key("routing key of the log", &self.routing_key(name));
        };
        Err(Error::invalid(problem))
    }

    pub(super) fn routing_key(&self, name: &str) -> String {
        format!("{}.{name}", self.log_routing_key_prefix)
    }

    /// The time between scheduled readings, unless there are none.
    pub(super) fn period(&self) -> Option<Duration> {
        Some(self.log_interval).filter(|interval| !interval.is_zero() && !self.stopped)
    }

    pub(super) fn is_due(&self, last: Option<&Published>, reading: &Reading, now: Instant) -> bool {
        let Some(last) = last.filter(|last| now - last.at < self.max_interval) else {
            return true;
        };
        let (old, new) = (self.checked(&last.reading), self.checked(reading));
        let Some((old, new)) = loose::as_number(old).zip(loose::as_number(new)) else {
            return old != new;
        };
        // The fraction is multiplied out, so that values around zero divide by nothing.
        let (change, fraction) = ((new - old).abs(), self.max_fractional_change);
        change > self.max_absolute_change
            || (fraction < f64::MAX && 2.0 * change > fraction * (new + old).abs())
    }

    fn checked<'a>(&self, reading: &'a Reading) -> &'a Value {
        let calibrated = reading.value_cal.as_ref();
        let calibrated = calibrated.filter(|_| self.check_field == "value_cal");
        calibrated.unwrap_or(&reading.value_raw)
    }
}
