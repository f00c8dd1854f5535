//! Running cases, and the table of their outcomes.

use std::{fmt::Write, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::lab::MAX_WAIT;

/// The outcomes of one run. Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Only cases whose group or rule holds this text are run.
    filter: String,
    outcomes: Arc<Mutex<Vec<Outcome>>>,
}

/// The cases of one row of the table: one protocol, broker and peer.
#[derive(Clone, Debug)]
pub struct Group {
    report: Report,
    row: [String; 3],
}

/// Who starts the exchange that a case checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// We call, or send to, the peer.
    WeCall,
    /// The peer calls, or sends to, us.
    PeerCalls,
    /// The case has no direction.
    Other,
}

#[derive(Debug)]
struct Outcome {
    row: [String; 3],
    direction: Direction,
    rule: String,
    verdict: Verdict,
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Passed,
    Failed(String),
    Skipped(String),
}

impl Report {
    /// An empty report that runs only the cases whose group or rule holds `filter`.
    pub fn new(filter: &str) -> Self {
        Self { filter: filter.to_owned(), ..Self::default() }
    }

    /// A row of the table.
    pub fn group(&self, protocol: &str, broker: &str, peer: &str) -> Group {
        Group { report: self.clone(), row: [protocol, broker, peer].map(str::to_owned) }
    }

    /// How many cases passed, failed and were skipped.
    pub fn totals(&self) -> [usize; 3] {
        let mut totals = [0; 3];
        for outcome in self.outcomes.lock().iter() {
            totals[match outcome.verdict {
                Verdict::Passed => 0,
                Verdict::Failed(_) => 1,
                Verdict::Skipped(_) => 2,
            }] += 1;
        }
        totals
    }

    /// The table, then every skip and failure with its reason, then the totals.
    pub fn render(&self) -> String {
        let [passed, failed, skipped] = self.totals();
        let outcomes = self.outcomes.lock();
        let mut text = mesh_cli::table::aligned(&table(&outcomes));
        text.push('\n');
        for outcome in outcomes.iter() {
            let (word, why) = match &outcome.verdict {
                Verdict::Passed => continue,
                Verdict::Failed(why) => ("FAILED", why),
                Verdict::Skipped(why) => ("skipped", why),
            };
            let _ = writeln!(text, "{word}: {}: {}: {why}", outcome.row.join(" / "), outcome.rule);
        }
        text + &format!("conformance: {passed} passed, {failed} failed, {skipped} skipped")
    }
}

fn table(outcomes: &[Outcome]) -> Vec<Vec<String>> {
    let head = ["PROTOCOL", "BROKER", "PEER", "WE CALL", "PEER CALLS", "OTHER", "RESULT"];
    let mut rows: Vec<_> = outcomes.iter().map(|outcome| &outcome.row).collect();
    rows.sort();
    rows.dedup();
    let line = |row: &[String; 3]| {
        let cases = || outcomes.iter().filter(move |outcome| outcome.row == *row);
        let score = |direction| {
            let ran = cases().filter(|case| case.direction == direction);
            let ran: Vec<_> =
                ran.filter(|case| !matches!(case.verdict, Verdict::Skipped(_))).collect();
            match (ran.iter().filter(|case| case.verdict == Verdict::Passed).count(), ran.len()) {
                (_, 0) => "-".to_owned(),
                (passed, all) => format!("{passed}/{all}"),
            }
        };
        let result = if cases().any(|case| matches!(case.verdict, Verdict::Failed(_))) {
            "FAIL"
        } else if cases().any(|case| case.verdict == Verdict::Passed) {
            "pass"
        } else {
            "skipped"
        };
        let scores = [Direction::WeCall, Direction::PeerCalls, Direction::Other].map(score);
        row.iter().cloned().chain(scores).chain([result.to_owned()]).collect()
    };
    std::iter::once(head.map(str::to_owned).to_vec()).chain(rows.into_iter().map(line)).collect()
}

impl Group {
    /// Runs a case, named for the rule that it checks. An error, a panic (so `assert_eq!` will do)
    /// or three minutes without an end fails it.
    pub async fn case(
        &self,
        direction: Direction,
        rule: &str,
        case: impl Future<Output = Result<()>>,
    ) {
        self.long_case(direction, rule, MAX_WAIT * 3, case).await;
    }

    /// Runs a case that may take up to `limit`.
    pub fn long_case(
        &self,
        direction: Direction,
        rule: &str,
        limit: Duration,
        case: impl Future<Output = Result<()>>,
    ) -> impl Future<Output = ()> {
        // Boxed at once: a suite holds many cases, which would overflow the stack unoptimised.
        let case = AssertUnwindSafe(Box::pin(case)).catch_unwind();
        async move {
            if !self.wants(rule) {
                return;
            }
            let start = Instant::now();
            let result = match tokio::time::timeout(limit, case).await {
                Ok(ended) => ended.unwrap_or_else(|panic| Err(panicked(&*panic))),
                Err(_) => Err(anyhow!("did not end within {limit:?}")),
            };
            let word = if result.is_ok() { "ok  " } else { "FAIL" };
            eprintln!("{word} {}: {rule} ({:.1?})", self.row.join(" / "), start.elapsed());
            self.record(direction, rule, result);
        }
    }

    /// Runs a quick check that prints no progress line, such as that of one vector.
    pub fn check(&self, rule: &str, check: impl FnOnce() -> Result<()>) {
        if self.wants(rule) {
            let result = std::panic::catch_unwind(AssertUnwindSafe(check));
            self.record(Direction::Other, rule, result.unwrap_or_else(|p| Err(panicked(&*p))));
        }
    }

    /// Records a case that cannot run here, and why.
    pub fn skip(&self, rule: &str, reason: &str) {
        if self.wants(rule) {
            self.push(Direction::Other, rule, Verdict::Skipped(reason.to_owned()));
        }
    }

    /// Records an outcome whatever the filter, such as a failure to set up.
    pub fn record(&self, direction: Direction, rule: &str, result: Result<()>) {
        let verdict =
            result.map_or_else(|why| Verdict::Failed(format!("{why:#}")), |()| Verdict::Passed);
        self.push(direction, rule, verdict);
    }

    fn wants(&self, rule: &str) -> bool {
        format!("{}: {rule}", self.row.join(" / ")).contains(&self.report.filter)
    }

    fn push(&self, direction: Direction, rule: &str, verdict: Verdict) {
        let outcome = Outcome { row: self.row.clone(), direction, rule: rule.to_owned(), verdict };
        self.report.outcomes.lock().push(outcome);
    }
}

/// The error for a caught panic.
pub fn panicked(panic: &(dyn std::any::Any + Send)) -> anyhow::Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    anyhow!("{}", text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("panicked"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn errors_panics_and_hangs_all_fail() {
        let report = Report::new("");
        let group = report.group("p", "b", "peer");
        group.case(Direction::WeCall, "passes", async { Ok(()) }).await;
        group.case(Direction::WeCall, "errs", async { Err(anyhow!("no")) }).await;
        group.case(Direction::PeerCalls, "panics", async { panic!("boom") }).await;
        group.case(Direction::Other, "hangs", std::future::pending()).await;
        group.skip("absent", "not installed");
        assert_eq!(report.totals(), [1, 3, 1]);
        let text = report.render();
        let row: Vec<_> = text.lines().nth(1).unwrap().split_whitespace().collect();
        assert_eq!(row, ["p", "b", "peer", "1/2", "0/1", "0/1", "FAIL"]);
        assert!(text.contains("panics: boom") && text.contains("absent: not installed"), "{text}");
    }
}
