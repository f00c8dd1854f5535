//! Deciding which of many warnings to log, so that a flood neither fills the disk nor hides the rest.

use std::{hash::BuildHasher, time::Duration};

use foldhash::{HashMap, fast::FixedState};
use tokio::time::Instant;

const PERIOD: Duration = Duration::from_secs(10);

/// How many warnings are logged in one period: with the same words, from one source, and in all.
const MAX_REPEATS: u32 = 3;
const MAX_OF_SOURCE: u32 = 30;
const MAX_TOTAL: u32 = 100;

#[derive(Debug, Default)]
pub(super) struct Throttle {
    period_ends: Option<Instant>,
    /// Only what was logged has an entry, so there are at most twice `MAX_TOTAL`.
    logged: HashMap<u64, u32>,
    total: u32,
}

impl Throttle {
    /// Returns whether to log this warning. Messages that differ only in their numbers are alike.
    pub(super) fn allows(&mut self, source: &str, message: &str, now: Instant) -> bool {
        if self.period_ends.is_none_or(|end| now >= end) {
            *self = Self { period_ends: Some(now + PERIOD), ..Self::default() };
        }
        let (hasher, words) = (FixedState::default(), message.replace(char::is_numeric, ""));
        let limits = [
            (hasher.hash_one((source, words)), MAX_REPEATS),
            (hasher.hash_one(source), MAX_OF_SOURCE),
        ];
        let spent = |(key, max): &(u64, u32)| self.logged.get(key).is_some_and(|n| n >= max);
        if self.total >= MAX_TOTAL || limits.iter().any(spent) {
            return false;
        }
        self.total += 1;
        limits.iter().for_each(|(key, _)| *self.logged.entry(*key).or_default() += 1);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_thinned_and_hides_no_other_warning() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        let flood = (0..5000).filter(|n| throttle.allows("a", &format!("row {n} is bad"), now));
        assert_eq!(flood.count(), 3);
        assert!(throttle.allows("a", "the disk is full", now));
        let varied = (1..5000).filter(|n| throttle.allows("b", &"x".repeat(*n), now));
        assert_eq!(varied.count(), 30);
        assert!(throttle.allows("c", "row 1 is bad", now));
        assert!(throttle.allows("a", "row 1 is bad", now + PERIOD));
    }
}
