//! What a caller remembers about other services.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::wire::names::QueueNameScheme;

/// A longer outage could overflow the clock.
const MAX_OUTAGE: Duration = Duration::from_secs(365 * 24 * 3600);

/// How long the specification's queue is used before the Go sidecar's is tried again.
const FALLBACK_TTL: Duration = Duration::from_secs(5);

/// The services that are down, or that have only the specification's queue. Other services have no
/// entry. It is only a cache: when it is full, a new entry is skipped, which costs a call one extra
/// publish.
#[derive(Debug)]
pub(super) struct ServiceStatusCache {
    entries: HashMap<String, Entry>,
    limit: usize,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    status: ServiceStatus,
    until: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ServiceStatus {
    /// Try the queue that this scheme names first.
    Queue(QueueNameScheme),
    /// Do not send before this time.
    Down(Instant),
}

impl ServiceStatusCache {
    pub(super) fn new(limit: usize) -> Self {
        let entries = HashMap::new();
        Self { entries, limit }
    }

    pub(super) fn status(&self, service: &str, now: Instant) -> ServiceStatus {
        self.entries
            .get(service)
            .filter(|entry| now < entry.until)
            .map_or(ServiceStatus::Queue(QueueNameScheme::GoSidecar), |entry| entry.status)
    }

    /// Records that the service's queue is named by `scheme`, after the other one was found
    /// missing.
    pub(super) fn record_scheme(&mut self, service: &str, scheme: QueueNameScheme, now: Instant) {
        match (self.status(service, now), scheme) {
            (ServiceStatus::Down(_), _) => {}
            (_, QueueNameScheme::GoSidecar) => drop(self.entries.remove(service)),
            (_, QueueNameScheme::Spec) => {
                self.insert(service, ServiceStatus::Queue(scheme), now, FALLBACK_TTL)
            }
        }
    }

    /// Marks `service` as down for the time `duration`. Returns whether it was not already down.
    pub(super) fn mark_down(&mut self, service: &str, now: Instant, duration: Duration) -> bool {
        let was_up = !matches!(self.status(service, now), ServiceStatus::Down(_));
        let duration = duration.min(MAX_OUTAGE);
        self.insert(service, ServiceStatus::Down(now + duration), now, duration);
        was_up
    }

    fn insert(&mut self, service: &str, status: ServiceStatus, now: Instant, duration: Duration) {
        if self.entries.len() >= self.limit {
            self.entries.retain(|_, entry| now < entry.until);
        }
        if self.entries.len() < self.limit || self.entries.contains_key(service) {
            let until = now + duration;
            self.entries.insert(service.to_owned(), Entry { status, until });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTAGE: Duration = Duration::from_secs(60);

    #[test]
    fn a_full_table_makes_room_only_from_expired_entries() {
        let (mut status_cache, now) = (ServiceStatusCache::new(1), Instant::now());
        status_cache.record_scheme("a", QueueNameScheme::Spec, now);
        status_cache.mark_down("b", now, OUTAGE);
        assert_eq!(status_cache.status("a", now), ServiceStatus::Queue(QueueNameScheme::Spec));
        assert_eq!(status_cache.status("b", now), ServiceStatus::Queue(QueueNameScheme::GoSidecar));
        status_cache.mark_down("b", now + FALLBACK_TTL, OUTAGE);
        assert_eq!(
            status_cache.status("b", now + FALLBACK_TTL),
            ServiceStatus::Down(now + FALLBACK_TTL + OUTAGE)
        );
    }

    #[test]
    fn a_slow_success_does_not_end_an_outage() {
        let (mut status_cache, now) = (ServiceStatusCache::new(9), Instant::now());
        status_cache.mark_down("a", now, OUTAGE);
        status_cache.record_scheme("a", QueueNameScheme::GoSidecar, now);
        assert_eq!(status_cache.status("a", now), ServiceStatus::Down(now + OUTAGE));
    }
}
