//! The values of one metric for one set of labels. It reads no clock.

use std::{collections::VecDeque, time::Duration};

use serde_json::{Map, Value, json};
use tokio::time::Instant;

/// The upper bounds of a histogram's buckets, in milliseconds.
const BUCKETS: [u32; 12] = [1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000];

const QUANTILES: [f64; 5] = [0.5, 0.9, 0.95, 0.99, 0.999];

/// Quantiles cover the samples of this long a time, up to `MAX_SAMPLES` of them.
const WINDOW: Duration = Duration::from_secs(60);
const MAX_SAMPLES: usize = 512;

const RATE_PERIOD: Duration = Duration::from_secs(5);

/// A count, and its rate per minute. Each period, the rate moves half way to that of the period.
#[derive(Debug)]
pub(super) struct Count {
    pub(super) value: i64,
    rate: f64,
    period_began: Instant,
    value_before: i64,
}

#[derive(Debug, Default)]
pub(super) struct Histogram {
    sum: f64,
    last: f64,
    buckets: [u64; BUCKETS.len()],
    samples: VecDeque<(Instant, f64)>,
}

impl Count {
    pub(super) fn new(now: Instant) -> Self {
        Self { value: 0, rate: 0.0, period_began: now, value_before: 0 }
    }

    pub(super) fn add(&mut self, amount: i64, now: Instant) {
        self.rate(now);
        self.value += amount;
    }

    pub(super) fn rate(&mut self, now: Instant) -> f64 {
        let periods = (now - self.period_began).div_duration_f64(RATE_PERIOD) as u32;
        if periods > 0 {
            let latest = (self.value - self.value_before) as f64 * 60.0 / RATE_PERIOD.as_secs_f64();
            self.rate = (self.rate + latest) / 2f64.powf(periods.into());
            self.period_began += RATE_PERIOD * periods;
            self.value_before = self.value;
        }
        if self.rate < 0.05 { 0.0 } else { self.rate }
    }
}

impl Histogram {
    pub(super) fn observe(&mut self, millis: f64, now: Instant) {
        (self.sum, self.last) = (self.sum + millis, millis);
        for (count, bound) in self.buckets.iter_mut().zip(BUCKETS) {
            *count += u64::from(millis <= bound.into());
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now, millis));
    }

    pub(super) fn describe(&self, now: Instant) -> Value {
        let recent = self.samples.iter().filter(|(taken, _)| now - *taken < WINDOW);
        let mut samples: Vec<_> = recent.map(|(_, millis)| *millis).collect();
        samples.sort_unstable_by(f64::total_cmp);
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let variance = (samples.len() > 1).then(|| squares / (count - 1.0));
        let quantiles = QUANTILES.iter().filter_map(|share| {
            let sample = samples.get(((share * count).ceil() as usize).checked_sub(1)?)?;
            Some((share.to_string(), json!(sample)))
        });
        let buckets = BUCKETS.iter().map(u32::to_string).zip(self.buckets.map(Value::from));
        json!({
            "sum": self.sum,
            "lastValue": self.last,
            "buckets": Map::from_iter(buckets),
            "min": samples.first(),
            "mean": mean,
            "variance": variance,
            "stdDev": variance.map(f64::sqrt),
            "max": samples.last(),
            "quantiles": Map::from_iter(quantiles),
        })
    }
}
