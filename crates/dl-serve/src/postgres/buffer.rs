//! The rows that wait for the database, and the count of what became of each alert.

use std::{collections::VecDeque, fmt, sync::Arc};

use mesh_core::text::printable;
use serde::Serialize;
use serde_json::Value;
use tokio::sync::watch;

use super::table::Row;

/// The most memory that the waiting rows may take, by [`memory_size`].
const MAX_BYTES: usize = 256 << 20;

/// What has become of the alerts. `received` is always the sum of the other counts.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Counts {
    received: u64,
    inserted: u64,
    /// Waiting for the database, or being written.
    buffered: u64,
    /// Lacking a required value, or turned down by the database.
    refused: u64,
    /// Lost because the buffer was full, or at the stop.
    dropped: u64,
}

/// The queue of rows. A row stays here until it is known to be inserted or refused.
pub(super) struct Buffer {
    state: watch::Sender<State>,
    max_rows: usize,
}

#[derive(Default)]
struct State {
    rows: VecDeque<Arc<Row>>,
    bytes: usize,
    counts: Counts,
}

impl Buffer {
    pub(super) fn new(max_rows: usize) -> Self {
        Self { state: watch::Sender::default(), max_rows }
    }

    pub(super) fn counts(&self) -> Counts {
        let state = self.state.borrow();
        Counts { buffered: state.rows.len() as u64, ..state.counts }
    }

    /// Adds a row, or drops it if the buffer is full.
    pub(super) fn push(&self, row: Row) {
        self.state.send_modify(|state| {
            state.counts.received += 1;
            let bytes = state.bytes + memory_size(&row);
            if state.rows.len() < self.max_rows && bytes <= MAX_BYTES {
                state.rows.push_back(row.into());
                state.bytes = bytes;
            } else {
                count_loss(&mut state.counts.dropped, "dropped", "the buffer is full");
            }
        });
    }

    /// Counts an alert that makes no row.
    pub(super) fn refuse(&self, why: impl fmt::Display) {
        self.state.send_modify(|state| {
            state.counts.received += 1;
            count_loss(&mut state.counts.refused, "refused", why);
        });
    }

    /// Waits for a row, and returns up to `count` of the oldest without removing them.
    pub(super) async fn oldest(&self, count: usize) -> Vec<Arc<Row>> {
        self.wait_for(|state| !state.rows.is_empty()).await;
        self.state.borrow().rows.iter().take(count).cloned().collect()
    }

    pub(super) fn remove_inserted(&self, count: usize) {
        self.state.send_modify(|state| {
            let removed = state.remove(count);
            state.counts.inserted += removed;
        });
    }

    pub(super) fn remove_refused(&self, why: impl fmt::Display) {
        self.state.send_modify(|state| {
            if state.remove(1) == 1 {
                count_loss(&mut state.counts.refused, "refused", why);
            }
        });
    }

    pub(super) async fn emptied(&self) {
        self.wait_for(|state| state.rows.is_empty()).await;
    }

    /// Drops the rows that still wait, and logs the final counts.
    pub(super) fn close(&self) {
        self.state.send_modify(|state| {
            let lost = state.remove(usize::MAX);
            state.counts.dropped += lost;
            if lost > 0 {
                tracing::error!("readings lost because the database is away at the stop: {lost}");
            }
            let Counts { received, inserted, refused, dropped, .. } = state.counts;
            tracing::info!(received, inserted, refused, dropped, "the logger has stopped");
        });
    }

    async fn wait_for(&self, condition: fn(&State) -> bool) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}

impl State {
    /// Removes up to `count` of the oldest rows, and returns how many that was.
    fn remove(&mut self, count: usize) -> u64 {
        let count = count.min(self.rows.len());
        self.bytes -= self.rows.drain(..count).map(|row| memory_size(&row)).sum::<usize>();
        count as u64
    }
}

/// Counts a lost reading. The first ten are logged, and then ever fewer.
fn count_loss(count: &mut u64, how: &str, why: impl fmt::Display) {
    *count += 1;
    if *count <= 10 || count.is_power_of_two() {
        tracing::error!(
            "a reading was {how} ({count} so far): {:.500}",
            printable(&why.to_string())
        );
    }
}

/// About how much memory a row takes.
fn memory_size(row: &Row) -> usize {
    /// The smallest allocation of a map.
    const MAP: usize = 640;

    fn of_entry((key, value): (&String, &Value)) -> usize {
        size_of::<String>() + key.len() + of_value(value)
    }

    fn of_value(value: &Value) -> usize {
        size_of::<Value>()
            + match value {
                Value::String(text) => text.len(),
                Value::Array(items) => items.iter().map(of_value).sum(),
                Value::Object(entries) => MAP + entries.iter().map(of_entry).sum::<usize>(),
                _ => 0,
            }
    }

    MAP + row.iter().map(of_entry).sum::<usize>()
}
