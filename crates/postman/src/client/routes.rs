//! What a caller remembers about other services.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::wire::names::QueueNameScheme;

/// A longer outage could overflow the clock.
const MAX_OUTAGE: Duration = Duration::from_secs(365 * 24 * 3600);

/// How long the specification's queue is used before the Go sidecar's is tried again.
const FALLBACK_TTL: Duration = Duration::from_secs(5);

/// The services that are down, or that have only the specification's queue. Other services have no
/// entry. A missing entry costs only a wasted message, so a full table takes no new entry.
#[derive(Debug)]
pub(super) struct Routes {
    entries: HashMap<String, Entry>,
    limit: usize,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    route: Route,
    until: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// Try the queue that this scheme names first.
    Queue(QueueNameScheme),
    /// Do not send before this time.
    Down(Instant),
}

impl Routes {
    pub(super) fn new(limit: usize) -> Self {
        let entries = HashMap::new();
        Self { entries, limit }
    }

    pub(super) fn route(&self, service: &str, now: Instant) -> Route {
        self.entries
            .get(service)
            .filter(|entry| now < entry.until)
            .map_or(Route::Queue(QueueNameScheme::GoSidecar), |entry| entry.route)
    }

    /// Records that the service's queue is named by `scheme`, after the other one was found
    /// missing.
    pub(super) fn record_scheme(&mut self, service: &str, scheme: QueueNameScheme, now: Instant) {
        match (self.route(service, now), scheme) {
            (Route::Down(_), _) => {}
            (_, QueueNameScheme::GoSidecar) => drop(self.entries.remove(service)),
            (_, QueueNameScheme::Spec) => {
                self.insert(service, Route::Queue(scheme), now, FALLBACK_TTL)
            }
        }
    }

    /// Marks `service` as down for the time `duration`. Returns whether it was not already down.
    pub(super) fn mark_down(&mut self, service: &str, now: Instant, duration: Duration) -> bool {
        let was_up = !matches!(self.route(service, now), Route::Down(_));
        let duration = duration.min(MAX_OUTAGE);
        self.insert(service, Route::Down(now + duration), now, duration);
        was_up
    }

    fn insert(&mut self, service: &str, route: Route, now: Instant, duration: Duration) {
        if self.entries.len() >= self.limit {
            self.entries.retain(|_, entry| now < entry.until);
        }
        if self.entries.len() < self.limit || self.entries.contains_key(service) {
            let until = now + duration;
            self.entries.insert(service.to_owned(), Entry { route, until });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTAGE: Duration = Duration::from_secs(60);

    #[test]
    fn a_full_table_makes_room_only_from_expired_entries() {
        let (mut routes, now) = (Routes::new(1), Instant::now());
        routes.record_scheme("a", QueueNameScheme::Spec, now);
        routes.mark_down("b", now, OUTAGE);
        assert_eq!(routes.route("a", now), Route::Queue(QueueNameScheme::Spec));
        assert_eq!(routes.route("b", now), Route::Queue(QueueNameScheme::GoSidecar));
        routes.mark_down("b", now + FALLBACK_TTL, OUTAGE);
        assert_eq!(routes.route("b", now + FALLBACK_TTL), Route::Down(now + FALLBACK_TTL + OUTAGE));
    }

    #[test]
    fn a_slow_success_does_not_end_an_outage() {
        let (mut routes, now) = (Routes::new(9), Instant::now());
        routes.mark_down("a", now, OUTAGE);
        routes.record_scheme("a", QueueNameScheme::GoSidecar, now);
        assert_eq!(routes.route("a", now), Route::Down(now + OUTAGE));
    }
}
