//! Sending numbered events, and logging each for the history.

use std::{
    collections::HashSet,
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use mesh_core::mesh::Mesh;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{
    fixture::ProtocolFixture,
    history::Emitted,
    traffic::{lines, numbers, since},
};
use crate::lab::MAX_WAIT;

/// The events of one caller. Nothing is sent in a protocol that has none.
pub(crate) struct Emitter {
    /// The folder in which each service process notes the events that it handles.
    pub(crate) handled: PathBuf,
    fixture: ProtocolFixture,
    member: Arc<dyn Mesh>,
    epoch: Instant,
    started: AtomicU64,
    log_path: PathBuf,
    log: Mutex<BufWriter<File>>,
}

impl Emitter {
    pub(super) fn new(
        fixture: ProtocolFixture,
        member: Arc<dyn Mesh>,
        folder: &Path,
        epoch: Instant,
    ) -> Result<Self> {
        let (handled, log_path) = (folder.join("handled"), folder.join("events"));
        std::fs::create_dir(&handled)?;
        let log = Mutex::new(BufWriter::new(File::create(&log_path)?));
        Ok(Self { handled, fixture, member, epoch, started: 0.into(), log, log_path })
    }

    /// Sends one event, whose text ends in `ending`.
    pub(super) async fn emit(&self, ending: &str) {
        if self.fixture.event_name().is_none() {
            return;
        }
        let (number, start) = (self.started.fetch_add(1, Relaxed), since(self.epoch));
        let sent = self.member.emit(self.fixture.event(&format!("{number} {ending}"))).await;
        let may_have_left = sent.as_ref().err().is_none_or(mesh_core::Error::may_have_run);
        // A line that cannot be written shows in the check as an event that was never sent.
        if let Ok(line) = serde_json::to_string(&Emitted { number, start, may_have_left }) {
            let _ = writeln!(self.log.lock(), "{line}");
        }
    }

    /// Sends events far faster than their listeners handle them.
    pub(super) async fn burst(&self, count: usize) {
        stream::iter(0..count).for_each_concurrent(256, |_| self.emit("slow")).await;
    }

    /// The number of the next event.
    pub(super) fn started(&self) -> u64 {
        self.started.load(Relaxed)
    }

    /// Waits until every event from number `first` to now has been handled. It gives up silently:
    /// the history shows what is missing.
    pub(super) async fn until_handled(&self, first: u64) {
        let mut missing: HashSet<u64> = (first..self.started()).collect();
        let watch = async {
            while !missing.is_empty() {
                sleep(Duration::from_millis(250)).await;
                let _ = numbers(&self.handled, |number| _ = missing.remove(&number));
            }
        };
        let _ = timeout(MAX_WAIT, watch).await;
    }

    /// What was sent, and the number of an event for each time that it was handled.
    pub(super) fn history(&self) -> Result<(Vec<Emitted>, Vec<u64>)> {
        self.log.lock().flush()?;
        let mut handled = Vec::new();
        numbers(&self.handled, |number| handled.push(number))?;
        Ok((lines(&self.log_path)?, handled))
    }
}
