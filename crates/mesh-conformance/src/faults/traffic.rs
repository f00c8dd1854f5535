//! Making numbered calls, and logging each for the history.

use std::{
    fs::File,
    io::{BufRead, BufReader, BufWriter, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use futures_util::future::join_all;
use mesh_core::{Deadline, mesh::Mesh};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    events::Emitter,
    fixture::{ProtocolFixture, number, text},
    history::{Call, History, Outage, Outcome, STREAK},
};

const TIMEOUT: Duration = Duration::from_secs(2);

/// How long a call may take to end once its deadline has been seen to pass.
const GRACE: Duration = Duration::from_millis(500);

/// How many calls of a batch are made at once.
const CONCURRENCY: usize = 32;

/// One caller. Its history goes to a file, so that the memory of a long run is the caller's own.
pub(crate) struct Traffic {
    pub(crate) fixture: ProtocolFixture,
    pub(crate) caller: Arc<dyn Mesh>,
    /// The folder in which each service process notes what it runs.
    pub(crate) runs: PathBuf,
    pub(crate) events: Emitter,
    /// When the latest of the calls that were refused unsent had started.
    pub(crate) last_refused: AtomicU64,
    epoch: Instant,
    started: AtomicU64,
    log_path: PathBuf,
    log: Mutex<BufWriter<File>>,
}

/// Milliseconds since `epoch`.
pub(crate) fn since(epoch: Instant) -> u64 {
    epoch.elapsed().as_millis() as u64
}

/// Reads a file with a JSON value on each line.
pub(super) fn lines<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    BufReader::new(File::open(path)?)
        .lines()
        .map(|line| Ok(serde_json::from_str(&line?)?))
        .collect()
}

/// Visits each number that the service processes have noted in `folder`.
pub(super) fn numbers(folder: &Path, mut visit: impl FnMut(u64)) -> Result<()> {
    for file in std::fs::read_dir(folder)? {
        for line in BufReader::new(File::open(file?.path())?).lines() {
            visit(line?.parse()?);
        }
    }
    Ok(())
}

impl Traffic {
    pub(crate) fn new(
        fixture: ProtocolFixture,
        caller: Arc<dyn Mesh>,
        folder: &Path,
        epoch: Instant,
    ) -> Result<Arc<Self>> {
        let (runs, log_path) = (folder.join("runs"), folder.join("calls"));
        std::fs::create_dir(&runs)?;
        Ok(Arc::new(Self {
            events: Emitter::new(fixture.clone(), caller.clone(), folder, epoch)?,
            fixture,
            caller,
            runs,
            last_refused: 0.into(),
            epoch,
            started: 0.into(),
            log: Mutex::new(BufWriter::new(File::create(&log_path)?)),
            log_path,
        }))
    }

    pub(crate) fn started(&self) -> u64 {
        self.started.load(Relaxed)
    }

    /// Makes `count` calls as fast as they are answered, with an event after every sixteenth.
    pub(crate) async fn batch(self: Arc<Self>, count: u64) {
        let (taken, mut workers) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
        for _ in 0..CONCURRENCY {
            let (traffic, taken) = (self.clone(), taken.clone());
            workers.spawn(async move {
                while let n = taken.fetch_add(1, Relaxed)
                    && n < count
                {
                    // Pause, so that an outage does not use up the batch on calls that fail at
                    // once.
                    if !traffic.call().await {
                        sleep(Duration::from_millis(250)).await;
                    } else if n % 16 == 0 {
                        traffic.events.emit("").await;
                    }
                }
            });
        }
        workers.join_all().await;
    }

    /// Starts a call and an event every 50 ms, whatever becomes of the others, until told to stop.
    pub(crate) async fn trickle(self: Arc<Self>, stop: CancellationToken) {
        let mut calls = JoinSet::new();
        while stop.run_until_cancelled(sleep(Duration::from_millis(50))).await.is_some() {
            while calls.try_join_next().is_some() {}
            let traffic = self.clone();
            calls.spawn(async move { tokio::join!(traffic.call(), traffic.events.emit("")) });
        }
        calls.join_all().await;
    }

    /// Makes a streak of calls at once, and tells whether all were answered.
    pub(crate) async fn is_steady(&self) -> bool {
        let answered = join_all((0..STREAK).map(|_| self.call())).await;
        !answered.contains(&false)
    }

    /// Reads back what was written down. No call may be going on.
    pub(crate) fn history(&self, outages: Vec<Outage>) -> Result<History> {
        self.log.lock().flush()?;
        let mut runs = Vec::new();
        numbers(&self.runs, |number| runs.push(number))?;
        let (events, handled) = self.events.history()?;
        Ok(History {
            started: self.started(),
            calls: lines(&self.log_path)?,
            events,
            handled,
            runs,
            outages,
            left_pending: self.caller.stats().pending_calls,
        })
    }

    /// Makes one call, and returns whether it was answered.
    async fn call(&self) -> bool {
        let (number, start) = (self.started.fetch_add(1, Relaxed), since(self.epoch));
        let request = self.fixture.request(&padded(number), TIMEOUT);
        let deadline = request.deadline.map_or_else(Instant::now, Deadline::instant);
        // Timed on the call's own task, so that a stalled machine does not make it seem overdue.
        let overdue = async {
            sleep_until(deadline).await;
            sleep(GRACE).await;
        };
        let outcome = tokio::select! {
            biased;
            ended = self.caller.call(request) => match ended {
                Ok(reply) => identify(&text(self.fixture.protocol, &reply.payload)),
                Err(error) if error.may_have_run() => Outcome::Unknown(error.to_string()),
                Err(error) => Outcome::NotRun(error.to_string()),
            },
            () = overdue => Outcome::Overdue,
        };
        let answered = matches!(outcome, Outcome::Answered(_));
        if matches!(outcome, Outcome::NotRun(_)) {
            self.last_refused.fetch_max(start, Relaxed);
        }
        let call = Call { number, start, end: since(self.epoch), outcome };
        // A line that cannot be written shows in the check as a call that never ended.
        if let Ok(line) = serde_json::to_string(&call) {
            let _ = writeln!(self.log.lock(), "{line}");
        }
        answered
    }
}

/// The text of call `number`. Most are short, but one in 200 is long enough for dripline to send in
/// chunks.
fn padded(number: u64) -> String {
    let length = if number % 200 == 199 { 25_000 } else { number % 100 };
    format!("{number} {}", "x".repeat(length as usize))
}

fn identify(text: &str) -> Outcome {
    number(text)
        .filter(|&number| text == padded(number))
        .map_or(Outcome::Garbled, Outcome::Answered)
}

#[cfg(test)]
mod tests {
    use mesh_cli::Protocol;
    use mesh_core::mesh::Response;

    use super::{
        super::history::{Rules, Violation},
        *,
    };
    use crate::lab::{Kind, Lab};

    #[tokio::test]
    async fn a_service_that_gives_every_caller_the_first_ones_reply_is_caught() -> Result<()> {
        let lab = Lab::new()?;
        let fixture =
            ProtocolFixture::new(&lab, Protocol::Postman, Kind::Amqp, "mem://planted".into());
        let first = Response::new(fixture.request(&padded(0), TIMEOUT).payload);
        let _service = (fixture.serve(move |_| std::future::ready(Ok(first.clone())))).await?;
        let (caller, folder) = (fixture.join().await?, lab.folder("history")?);
        let traffic = Traffic::new(fixture, caller, &folder, Instant::now())?;
        std::fs::write(traffic.runs.join("one"), "0\n1\n")?;
        assert!(traffic.call().await && traffic.call().await);
        let rules = Rules { at_most_once: true, recovery: 0, notice: 0, timely: true };
        let (number, outcome) = (1, Outcome::Answered(0));
        assert_eq!(
            traffic.history(Vec::new())?.check(rules),
            [Violation::WrongReply { number, outcome }]
        );
        lab.close();
        Ok(())
    }
}
