//! Durations for people to read.

use std::time::Duration;

/// A measured time with its unit, to about three digits: `0.42 ms`, `12.5 ms`, `3.20 s`.
pub fn latency(time: Duration) -> String {
    match time.as_secs_f64() * 1e3 {
        millis @ ..10.0 => format!("{millis:.2} ms"),
        millis @ ..100.0 => format!("{millis:.1} ms"),
        millis @ ..1000.0 => format!("{millis:.0} ms"),
        millis => format!("{:.2} s", millis / 1e3),
    }
}
