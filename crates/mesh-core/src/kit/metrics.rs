//! Counters and latencies through the `metrics` facade.

use std::{
    sync::{Arc, OnceLock},
    time::Instant,
};

use foldhash::HashMap;
use futures_util::FutureExt;
use metrics::{Counter, Histogram};
use parking_lot::RwLock;

use crate::Result;

/// Further targets share the label `other`, so that callers cannot grow the registry for ever.
const MAX_TARGETS: usize = 1000;

#[derive(Debug)]
pub(super) struct Meters {
    pub(super) calls: Family,
    pub(super) handlers: Family,
}

impl Meters {
    pub(super) fn new(protocol: &'static str) -> Self {
        let family =
            |total, seconds| Family { protocol, total, seconds, targets: RwLock::default() };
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
    targets: RwLock<HashMap<Arc<str>, Arc<Meter>>>,
}

#[derive(Debug)]
struct Meter {
    target: Arc<str>,
    succeeded: OnceLock<Counter>,
    seconds: Histogram,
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
                Ok(_) => meter.succeeded.get_or_init(|| self.counter(&meter, "ok")).increment(1),
                Err(error) => self.counter(&meter, error.kind().as_str()).increment(1),
            }
            result
        })
    }

    fn counter(&self, meter: &Meter, outcome: &'static str) -> Counter {
        let target = meter.target.clone();
        metrics::counter!(self.total, "protocol" => self.protocol, "target" => target, "outcome" => outcome)
    }

    fn meter(&self, target: &str) -> Arc<Meter> {
        if let Some(meter) = self.targets.read().get(target) {
            return meter.clone();
        }
        let mut targets = self.targets.write();
        let fits = targets.len() < MAX_TARGETS && target.len() <= 255;
        let target: Arc<str> = if fits { target } else { "other" }.into();
        let meter = targets.entry(target.clone()).or_insert_with(|| {
            let seconds =
                metrics::histogram!(self.seconds, "protocol" => self.protocol, "target" => target.clone());
            Arc::new(Meter { target, succeeded: OnceLock::new(), seconds })
        });
        meter.clone()
    }
}

pub(super) fn turned_away(protocol: &'static str, reason: &'static str, messages: u64) {
    metrics::counter!("mesh_turned_away_total", "protocol" => protocol, "reason" => reason)
        .increment(messages);
}

pub(super) fn cancelled(protocol: &'static str, handlers: u64) {
    metrics::counter!("mesh_cancelled_total", "protocol" => protocol).increment(handlers);
}
