//! Matching a broker's refusal to the publish that caused it, on NATS, Redis and MQTT.
//!
//! Waiting for a confirmation of every message would cost a round trip each. So a publish waits
//! only if its subject is new, was refused before, or has not been checked for a second. The
//! message itself leaves at once either way.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use mesh_core::{Result, transport::pubsub::Subject};
use parking_lot::Mutex;

/// How long a subject that was allowed is assumed to stay allowed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How long publishers may wait for confirmations in each such interval. Without this, a loop over
/// many subjects on a slow link would send one message per round trip.
const MAX_WAITING: Duration = Duration::from_millis(100);

/// The first this many subjects are checked even past `MAX_WAITING`.
const ALWAYS_CHECKED: usize = 64;

const MAX_SUBJECTS: usize = 4096;

/// What one session has learnt about where it may publish.
pub(crate) struct Permissions {
    state: Mutex<State>,
}

struct State {
    /// When each subject was last allowed; `None` if it was refused.
    subjects: HashMap<String, Option<Instant>>,
    interval_start: Instant,
    waited: Duration,
}

impl Permissions {
    pub(crate) fn new() -> Self {
        let (subjects, interval_start) = (HashMap::default(), Instant::now());
        let state = State { subjects, interval_start, waited: Duration::ZERO };
        Self { state: Mutex::new(state) }
    }

    /// Whether a publish to `subject` must wait for the broker's confirmation.
    pub(crate) fn needs_permission_check(&self, subject: &Subject) -> bool {
        self.state.lock().needs_permission_check(subject.as_str(), Instant::now())
    }

    /// Waits for the broker to accept or refuse a queued message. `confirmation` yields `None` if
    /// the session is lost first. The message then counts as sent, like one that is not checked.
    pub(crate) async fn check(
        &self,
        subject: &Subject,
        confirmation: impl Future<Output = Option<Result<()>>>,
    ) -> Result<()> {
        let (start, confirmation) = (Instant::now(), confirmation.await.unwrap_or(Ok(())));
        let (now, mut state) = (Instant::now(), self.state.lock());
        state.roll_interval(now);
        state.waited += now - start;
        state.record(subject.as_str(), confirmation.is_ok().then_some(now));
        confirmation
    }

    /// Notes a refusal that no publish was waiting for, so that the next one does.
    #[cfg(feature = "nats")]
    pub(crate) fn mark_refused(&self, subject: &str) {
        self.state.lock().record(subject, None);
    }
}

impl State {
    fn needs_permission_check(&mut self, subject: &str, now: Instant) -> bool {
        match self.subjects.get(subject) {
            Some(Some(allowed)) if now - *allowed < RECHECK_INTERVAL => false,
            Some(None) => true,
            None if self.subjects.len() < ALWAYS_CHECKED => true,
            _ => {
                self.roll_interval(now);
                self.waited < MAX_WAITING
            }
        }
    }

    fn roll_interval(&mut self, now: Instant) {
        if now - self.interval_start >= RECHECK_INTERVAL {
            (self.interval_start, self.waited) = (now, Duration::ZERO);
        }
    }

    fn record(&mut self, subject: &str, allowed: Option<Instant>) {
        if self.subjects.len() >= MAX_SUBJECTS {
            self.subjects.clear();
        }
        self.subjects.insert(subject.to_owned(), allowed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_link_spares_all_checks_but_those_of_refused_subjects() {
        let mut state = Permissions::new().state.into_inner();
        let start = state.interval_start;
        (0..ALWAYS_CHECKED).for_each(|n| state.record(&n.to_string(), Some(start)));
        state.record("refused", None);
        let due = |state: &mut State, at| {
            ["0", "new", "refused"].map(|s| state.needs_permission_check(s, at))
        };
        assert_eq!(due(&mut state, start), [false, true, true]);
        state.waited = MAX_WAITING;
        assert_eq!(due(&mut state, start), [false, false, true]);
        assert_eq!(due(&mut state, start + RECHECK_INTERVAL), [true, true, true]);
    }
}
