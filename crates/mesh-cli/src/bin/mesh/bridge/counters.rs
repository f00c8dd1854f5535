//! What has become of the calls or events of one route.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use metrics::{Counter, Gauge};

use crate::output::note;

#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Passed,
    /// It was sent and ended in an error, or cannot be sent at all.
    Failed,
    /// It was not sent, for lack of room or time.
    Dropped,
}

pub(super) struct Counters {
    route: usize,
    /// By [`Outcome`].
    totals: [(AtomicU64, Counter); 3],
    waiting: (AtomicU64, Gauge),
}

/// One call or event that has not ended. Dropping it without an outcome counts as `Dropped`.
pub(super) struct Entry {
    counters: Arc<Counters>,
    outcome: Outcome,
}

impl Counters {
    /// Registers the metrics of the route with this number, so that all show from the start.
    pub(super) fn new(route: usize) -> Arc<Self> {
        let totals = ["passed", "failed", "dropped"].map(|outcome| {
            let labels = [("route", route.to_string()), ("outcome", outcome.to_owned())];
            (AtomicU64::new(0), metrics::counter!("mesh_bridge_messages_total", &labels))
        });
        let waiting = metrics::gauge!("mesh_bridge_waiting", "route" => route.to_string());
        Arc::new(Self { route, totals, waiting: (AtomicU64::new(0), waiting) })
    }

    pub(super) fn enter(self: &Arc<Self>) -> Entry {
        self.waiting.0.fetch_add(1, Relaxed);
        self.waiting.1.increment(1);
        Entry { counters: self.clone(), outcome: Outcome::Dropped }
    }

    pub(super) fn waiting(&self) -> u64 {
        self.waiting.0.load(Relaxed)
    }

    /// Prints the totals of a bridge that has stopped, if anything has not passed.
    pub(super) fn report(&self) {
        let [passed, failed, dropped] =
            self.totals.each_ref().map(|(total, _)| total.load(Relaxed));
        let (route, dropped) = (self.route, dropped + self.waiting());
        if failed + dropped > 0 {
            note(format_args!(
                "route {route}: {passed} passed, {failed} failed, {dropped} dropped"
            ));
        }
    }
}

impl Entry {
    pub(super) fn finish(self, outcome: Outcome) {
        drop(self.assuming(outcome));
    }

    /// Changes the outcome that is counted if this is dropped.
    pub(super) fn assuming(mut self, outcome: Outcome) -> Self {
        self.outcome = outcome;
        self
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Counters { totals, waiting, .. } = &*self.counters;
        let (total, metric) = &totals[self.outcome as usize];
        total.fetch_add(1, Relaxed);
        metric.increment(1);
        waiting.0.fetch_sub(1, Relaxed);
        waiting.1.decrement(1);
    }
}
