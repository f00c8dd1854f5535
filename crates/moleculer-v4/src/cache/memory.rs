//! Entries in this process, bounded in bytes.

use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Removal;
use crate::{Payload, event_matches};

/// What an entry takes beside its key and its value.
const ENTRY_OVERHEAD: usize = 160;

pub(super) struct MemoryStore {
    max_bytes: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// The entries, least recently used first. Keys come from the network, so the hash is
    /// randomized.
    entries: LinkedHashMap<String, Entry, std::hash::RandomState>,
    bytes: usize,
}

struct Entry {
    value: Payload,
    expires: Option<Instant>,
    bytes: usize,
}

impl MemoryStore {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, table: Mutex::default() }
    }

    pub(super) fn get(&self, key: &str) -> Option<Payload> {
        let mut table = self.table.lock();
        let entry = table.entries.to_back(key)?;
        if entry.expires.is_none_or(|expires| Instant::now() < expires) {
            return Some(entry.value.clone());
        }
        table.remove(key);
        None
    }

    pub(super) fn set(&self, key: &str, value: &Payload, ttl: Option<Duration>) {
        let entry = Entry {
            value: value.detached(),
            expires: ttl.and_then(|ttl| Instant::now().checked_add(ttl)),
            bytes: key.len() + value.len() + ENTRY_OVERHEAD,
        };
        let mut table = self.table.lock();
        table.remove(key);
        let Some(room) = self.max_bytes.checked_sub(entry.bytes) else { return };
        while table.bytes > room
            && let Some((_, oldest)) = table.entries.pop_front()
        {
            table.bytes -= oldest.bytes;
        }
        table.bytes += entry.bytes;
        table.entries.insert(key.to_owned(), entry);
    }

    pub(super) fn remove(&self, removal: &Removal) {
        let table = &mut *self.table.lock();
        match removal {
            Removal::Key(key) => table.remove(key),
            Removal::Pattern(pattern) => {
                table.entries.retain(|key, _| !event_matches(pattern, key));
                table.bytes = table.entries.values().map(|entry| entry.bytes).sum();
            }
        }
    }
}

impl Table {
    fn remove(&mut self, key: &str) {
        self.bytes -= self.entries.remove(key).map_or(0, |entry| entry.bytes);
    }
}
