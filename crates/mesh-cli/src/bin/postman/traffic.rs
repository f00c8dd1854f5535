//! The recent requests from and to each service: how many, how many failed, and how long they took.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use http::StatusCode;
use parking_lot::Mutex;

const WINDOW_SECONDS: u64 = 60;

/// A chart has this many bars, of `BAR_SECONDS` each.
pub(crate) const BARS: usize = 40;
pub(crate) const BAR_SECONDS: u64 = 15;

/// Latencies are counted in buckets, this many for each doubling, so a percentile is within 3 %.
const BUCKETS_PER_DOUBLING: f64 = 16.0;

/// Callers choose their own names, so further ones are counted together as `OTHERS`.
const MAX_SERVICES: usize = 1000;
const OTHERS: &str = "(others)";

pub(crate) struct Traffic {
    start: Instant,
    table: Mutex<Table>,
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Incoming,
    Outgoing,
}

/// How a request ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Ok,
    /// It got a status from 500 up, or no response.
    Failed,
    /// It failed without reaching the service.
    Undelivered,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Counts {
    pub(crate) requests: u64,
    pub(crate) errors: u64,
}

/// The requests of one service in one direction. Everything but `history` covers the last minute.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub(crate) counts: Counts,
    /// The requests that may have reached the service.
    pub(crate) delivered: u64,
    /// The 50th, 95th and 99th percentile of their latency.
    pub(crate) percentiles: Option<[Duration; 3]>,
    /// The last [`BARS`] periods, the oldest first.
    pub(crate) history: Vec<Counts>,
}

#[derive(Default)]
struct Table {
    /// Each service's series, by [`Direction`].
    services: BTreeMap<String, [Series; 2]>,
    swept: u64,
}

/// The periods that had requests, each with its number.
#[derive(Default)]
struct Series {
    seconds: VecDeque<(u64, Second)>,
    bars: VecDeque<(u64, Counts)>,
}

#[derive(Default)]
struct Second {
    counts: Counts,
    latencies: BTreeMap<u16, u64>,
}

impl Outcome {
    pub(crate) fn of(status: StatusCode) -> Self {
        if status.as_u16() >= 500 { Self::Failed } else { Self::Ok }
    }
}

impl Traffic {
    pub(crate) fn record(
        &self,
        direction: Direction,
        service: &str,
        outcome: Outcome,
        latency: Duration,
    ) {
        let (mut table, now) = (self.table.lock(), self.now());
        table.service(service, now)[direction as usize].record(outcome, latency, now);
    }

    /// Every known service, with its requests in one direction.
    pub(crate) fn summaries(&self, direction: Direction) -> BTreeMap<String, Summary> {
        let (table, now) = (self.table.lock(), self.now());
        let all = table.services.iter();
        all.map(|(name, series)| (name.clone(), series[direction as usize].summary(now))).collect()
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_secs()
    }
}

impl Default for Traffic {
    fn default() -> Self {
        Self { start: Instant::now(), table: Mutex::default() }
    }
}

impl Table {
    fn service(&mut self, service: &str, now: u64) -> &mut [Series; 2] {
        let mut service = &service[..service.floor_char_boundary(255)];
        if self.services.len() >= MAX_SERVICES && !self.services.contains_key(service) {
            if std::mem::replace(&mut self.swept, now) != now {
                let is_active = |series: &Series| series.last_minute(now).next().is_some();
                self.services.retain(|_, both| both.iter().any(is_active));
            }
            if self.services.len() >= MAX_SERVICES {
                service = OTHERS;
            }
        }
        self.services.entry(service.to_owned()).or_default()
    }
}

impl Series {
    fn record(&mut self, outcome: Outcome, latency: Duration, now: u64) {
        let one = Counts { requests: 1, errors: (outcome != Outcome::Ok).into() };
        current(&mut self.bars, now / BAR_SECONDS, BARS as u64).add(one);
        let second = current(&mut self.seconds, now, WINDOW_SECONDS);
        second.counts.add(one);
        if outcome != Outcome::Undelivered {
            let bucket = (latency.as_micros().max(1) as f64).log2() * BUCKETS_PER_DOUBLING;
            *second.latencies.entry(bucket.round() as u16).or_default() += 1;
        }
    }

    fn last_minute(&self, now: u64) -> impl Iterator<Item = &Second> {
        let recent = self.seconds.iter().filter(move |(at, _)| at + WINDOW_SECONDS > now);
        recent.map(|(_, second)| second)
    }

    fn summary(&self, now: u64) -> Summary {
        let mut summary = Summary { history: vec![Counts::default(); BARS], ..Summary::default() };
        let mut latencies = BTreeMap::<u16, u64>::new();
        for second in self.last_minute(now) {
            summary.counts.add(second.counts);
            for (bucket, count) in &second.latencies {
                *latencies.entry(*bucket).or_default() += count;
                summary.delivered += count;
            }
        }
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((summary.delivered * percent).div_ceil(100), 0);
            let reached = latencies.iter().find(|(_, count)| {
                seen += **count;
                seen >= rank
            });
            let bucket = reached.map_or(0.0, |(bucket, _)| f64::from(*bucket));
            Duration::from_secs_f64((bucket / BUCKETS_PER_DOUBLING).exp2() / 1e6)
        };
        summary.percentiles = (summary.delivered > 0).then(|| [50, 95, 99].map(percentile));
        for (bar, counts) in &self.bars {
            if let Some(index) = (BARS as u64 - 1 + bar).checked_sub(now / BAR_SECONDS) {
                summary.history[index as usize] = *counts;
            }
        }
        summary
    }
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.requests += other.requests;
        self.errors += other.errors;
    }
}

/// The entry for the period `now`, after forgetting those that are `kept` or more periods old.
fn current<T: Default>(periods: &mut VecDeque<(u64, T)>, now: u64, kept: u64) -> &mut T {
    if periods.back().is_none_or(|(at, _)| *at != now) {
        periods.retain(|(at, _)| at + kept > now);
        periods.push_back((now, T::default()));
    }
    let last = periods.len() - 1;
    &mut periods[last].1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_for_sixty_seconds_and_is_charted_for_ten_minutes() {
        let mut series = Series::default();
        for second in [0, 0, 30] {
            series.record(Outcome::Ok, Duration::ZERO, second);
        }
        assert_eq!([59, 60, 90].map(|now| series.summary(now).counts.requests), [3, 1, 0]);
        series.record(Outcome::Undelivered, Duration::ZERO, 60);
        let summary = series.summary(60);
        assert_eq!((summary.counts, summary.delivered), (Counts { requests: 2, errors: 1 }, 1));
        let bars = |now| series.summary(now).history.into_iter().map(|bar| bar.requests);
        assert_eq!(Vec::from_iter(bars(60).skip(BARS - 5)), [2, 0, 1, 0, 1]);
        assert_eq!([599, 600, 660].map(|now| bars(now).sum::<u64>()), [4, 2, 0]);
    }

    #[test]
    fn percentiles_are_within_three_percent() {
        let mut series = Series::default();
        for millis in 1..=200 {
            series.record(Outcome::Ok, Duration::from_millis(millis), millis / 10);
        }
        let found = series.summary(20).percentiles.unwrap();
        for (found, exact) in found.into_iter().zip([0.1, 0.19, 0.198]) {
            assert!((found.as_secs_f64() / exact - 1.0).abs() < 0.03, "{found:?} for {exact}");
        }
    }

    #[test]
    fn names_are_bounded_and_idle_ones_make_room() {
        let mut table = Table::default();
        for number in 0..MAX_SERVICES + 5 {
            table.service(&number.to_string(), 1)[0].record(Outcome::Ok, Duration::ZERO, 1);
        }
        assert_eq!(table.services[OTHERS][0].summary(1).delivered, 5);
        table.service("new", 61);
        assert_eq!(Vec::from_iter(table.services.into_keys()), ["new"]);
    }
}
