//! The ids of recent messages.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

/// Remembers at least the latest `capacity` ids, and at most twice as many.
#[derive(Debug)]
pub(super) struct Seen {
    capacity: usize,
    hasher: RandomState,
    newer: HashSet<Digest>,
    older: HashSet<Digest>,
}

/// A keyed 128-bit hash of an id of any length. Collisions are negligible at that size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Digest(u64, u64);

impl Seen {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, hasher: RandomState::new(), newer: HashSet::new(), older: HashSet::new() }
    }

    pub(super) fn digest(&self, id: &str) -> Digest {
        let half = |salt: u8| self.hasher.hash_one((salt, id));
        Digest(half(0), half(1))
    }

    pub(super) fn contains(&self, id: Digest) -> bool {
        self.newer.contains(&id) || self.older.contains(&id)
    }

    pub(super) fn insert(&mut self, id: Digest) {
        if self.newer.len() >= self.capacity {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(id);
    }
}
