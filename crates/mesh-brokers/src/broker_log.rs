//! Logging the broker's own error messages, at a bounded rate.

use std::time::{Duration, Instant};

use mesh_core::text;
use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(60);
const MAX_LINES: usize = 20;

/// Logs each distinct message once a minute, and at most 20 messages in that time.
#[derive(Debug, Default)]
pub(crate) struct BrokerLog(Mutex<Vec<(String, Instant)>>);

impl BrokerLog {
    pub(crate) fn warn(&self, complaint: impl std::fmt::Display) {
        let (complaint, mut recent) = (complaint.to_string(), self.0.lock());
        recent.retain(|(_, logged)| logged.elapsed() < INTERVAL);
        if recent.len() < MAX_LINES && recent.iter().all(|(line, _)| *line != complaint) {
            tracing::warn!("{}", text::printable(&complaint));
            recent.push((complaint, Instant::now()));
        }
    }
}
