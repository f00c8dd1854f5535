//! Counters and latencies through the `metrics` facade.

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use foldhash::fast::RandomState;
use futures_util::FutureExt;
use metrics::{Counter, Histogram};

use crate::Result;

/// Further targets share the label `other`, so that callers cannot grow the registry for ever.
const MAX_TARGETS: usize = 1000;

/// How many lists the meters of a family are spread over.
const BUCKETS: usize = 64;

#[derive(Debug)]
pub(super) struct Meters {
    pub(super) calls: Family,
    pub(super) handlers: Family,
}

impl Meters {
    pub(super) fn new(protocol: &'static str) -> Self {
        let family = |total, seconds| Family {
            protocol,
            total,
            seconds,
            buckets: Box::new([const { OnceLock::new() }; BUCKETS]),
            hasher: RandomState::default(),
            targets: AtomicUsize::new(0),
        };
        Self {
            calls: family("mesh_calls_total", "mesh_call_seconds"),
            handlers: family("mesh_handled_total", "mesh_handler_seconds"),
        }
    }
}

/// Keeps each target's handles, so that a successful call builds no label.
#[derive(Debug)]
pub(super) struct Family {
    protocol: &'static str,
    total: &'static str,
    seconds: &'static str,
    /// A hash table that only grows, so that every thread reads it without a lock.
    buckets: Box<[OnceLock<Box<Meter>>; BUCKETS]>,
    hasher: RandomState,
    targets: AtomicUsize,
}

#[derive(Debug)]
struct Meter {
    target: Arc<str>,
    succeeded: OnceLock<Counter>,
    seconds: Histogram,
    /// The next meter in the same bucket.
    next: OnceLock<Box<Meter>>,
}

impl Family {
    pub(super) fn measure<T>(
        &self,
        target: &str,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let (meter, start) = (self.meter(target), Instant::now());
        work.map(move |result| {
            meter.seconds.record(start.elapsed());
            match &result {
                Ok(_) => meter.succeeded.get_or_init(|| self.counter(meter, "ok")).increment(1),
                Err(error) => self.counter(meter, error.kind().as_str()).increment(1),
            }
            result
        })
    }

    fn counter(&self, meter: &Meter, outcome: &'static str) -> Counter {
        let target = meter.target.clone();
        metrics::counter!(self.total, "protocol" => self.protocol, "target" => target, "outcome" => outcome)
    }

    fn meter(&self, target: &str) -> &Meter {
        let mut link = &self.buckets[self.hasher.hash_one(target) as usize % BUCKETS];
        loop {
            let meter = match link.get() {
                Some(meter) => meter,
                None if self.has_room_for(target) => link.get_or_init(|| self.new_meter(target)),
                None => return self.meter("other"),
            };
            if *meter.target == *target {
                return meter;
            }
            link = &meter.next;
        }
    }

    fn has_room_for(&self, target: &str) -> bool {
        target == "other" || self.targets.load(Relaxed) < MAX_TARGETS && target.len() <= 255
    }

    #[cold]
    fn new_meter(&self, target: &str) -> Box<Meter> {
        self.targets.fetch_add(1, Relaxed);
        let target: Arc<str> = target.into();
        let seconds = metrics::histogram!(self.seconds, "protocol" => self.protocol, "target" => target.clone());
        Box::new(Meter { target, succeeded: OnceLock::new(), seconds, next: OnceLock::new() })
    }
}

pub(super) fn turned_away(protocol: &'static str, reason: &'static str, messages: u64) {
    metrics::counter!("mesh_turned_away_total", "protocol" => protocol, "reason" => reason)
        .increment(messages);
}

pub(super) fn cancelled(protocol: &'static str, handlers: u64) {
    metrics::counter!("mesh_cancelled_total", "protocol" => protocol).increment(handlers);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_keep_their_meters_up_to_the_limit_and_then_share_one() {
        let family = Meters::new("test").calls;
        let names: Vec<_> = (0..MAX_TARGETS).map(|n| n.to_string()).collect();
        for name in names.iter().chain(&names) {
            assert_eq!(*family.meter(name).target, **name);
        }
        assert_eq!(&*family.meter("one more").target, "other");
    }
}
