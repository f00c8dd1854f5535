//! `mesh top`: calls a second, errors and latency by target.

use std::{
    collections::{BTreeMap, VecDeque},
    io::Write,
    time::Duration,
};

use mesh_cli::{MeshUrl, Protocol, table, units::latency};
use mesh_core::{Limits, Result, mesh::unsupported, text::printable};
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::{
    activity::{Activities, Activity, Outcome},
    args::Top,
    environment::mesh_url,
    output::{Output, Style, note},
    pattern,
    session::{stopped, with_mesh},
};

/// How many seconds the rates and percentiles cover.
const WINDOW: usize = 10;
/// How many seconds a sparkline covers.
const HISTORY: usize = 60;

/// The most targets that are counted singly. Further ones are counted together.
const MAX_TARGETS: usize = 500;

/// How many latencies of one target are kept each second.
const MAX_SAMPLES: usize = 2000;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub(crate) async fn run(args: Top, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    if url.protocol == Protocol::Moleculer && url.broker.scheme()?.starts_with("amqp") {
        let why = "on AMQP they go straight to their owners' queues";
        return Err(unsupported("moleculer", "show its calls", why));
    }
    pattern::warn_if_foreign(url.protocol, args.pattern.as_deref());
    let watching = with_mesh(&url, Limits::default(), async |mesh| {
        let mut activities =
            Activities::watch(&**mesh, url.protocol, args.pattern.as_deref()).await?;
        activities.caveats.iter().for_each(note);
        note(format_args!("watching {url}"));
        let screen = (out.terminal && !out.json).then(Screen::enter);
        let (mut targets, period) = (Targets::default(), Duration::from_secs(1));
        let mut seconds = interval_at(Instant::now() + period, period);
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while targets.age < args.count.unwrap_or(usize::MAX) {
            tokio::select! {
                biased;
                _ = seconds.tick() => {
                    let rows = targets.end_second();
                    let text = match screen {
                        Some(_) => draw(&url, &rows, mesh.stats().dropped, out),
                        None => rows.iter().map(|row| row.line(out.json)).collect(),
                    };
                    out.write(text.as_bytes()).await?;
                }
                activity = activities.next() => match activity {
                    Some(activity) => targets.count(activity),
                    None => break,
                },
            }
        }
        Ok(())
    });
    stopped(watching.await)
}

/// The terminal's alternate screen. Dropping it brings back what was there before.
struct Screen;

impl Screen {
    fn enter() -> Self {
        Self::send("\x1b[?1049h\x1b[?25l");
        Self
    }

    fn send(codes: &str) {
        let mut stdout = std::io::stdout();
        // A terminal that has gone needs no restoring.
        let _ = stdout.write_all(codes.as_bytes()).and_then(|()| stdout.flush());
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        Self::send("\x1b[?25h\x1b[?1049l");
    }
}

#[derive(Default)]
struct Targets {
    /// By name, and by whether that is an event's.
    all: BTreeMap<(String, bool), Target>,
    /// How many seconds have ended.
    age: usize,
}

#[derive(Default)]
struct Target {
    current: Second,
    /// The seconds that have ended, the latest first.
    past: VecDeque<Second>,
    total: u64,
    errors: u64,
}

#[derive(Default)]
struct Second {
    count: u64,
    latencies: Vec<Duration>,
}

struct Row {
    target: String,
    is_event: bool,
    rate: f64,
    total: u64,
    errors: u64,
    /// The 50th and 99th percentile.
    latency: Option<[Duration; 2]>,
    /// The count of each second, the latest first.
    history: Vec<u64>,
}

impl Targets {
    fn count(&mut self, Activity { target, outcome, .. }: Activity) {
        let target =
            if matches!(outcome, Outcome::Undecodable) { "(undecodable)".into() } else { target };
        let mut key = (target, matches!(outcome, Outcome::Event));
        if self.all.len() >= MAX_TARGETS && !self.all.contains_key(&key) {
            key.0 = "(others)".into();
        }
        let target = self.all.entry(key).or_default();
        target.current.count += 1;
        target.total += 1;
        let is_error = matches!(
            outcome,
            Outcome::Answered { result: Err(_), .. } | Outcome::NoReply(_) | Outcome::Undecodable
        );
        target.errors += u64::from(is_error);
        if let Outcome::Answered { latency, .. } = outcome
            && target.current.latencies.len() < MAX_SAMPLES
        {
            target.current.latencies.push(latency);
        }
    }

    /// Begins a new second, and returns a row for each target, the busiest first.
    fn end_second(&mut self) -> Vec<Row> {
        self.age += 1;
        let mut rows = Vec::new();
        for ((name, is_event), target) in &mut self.all {
            target.past.push_front(std::mem::take(&mut target.current));
            target.past.truncate(HISTORY);
            if let Some(old) = target.past.get_mut(WINDOW) {
                old.latencies = Vec::new();
            }
            let recent = || target.past.iter().take(WINDOW);
            let mut latencies: Vec<_> = recent().flat_map(|second| &second.latencies).collect();
            latencies.sort_unstable();
            let percentile =
                |percent: usize| *latencies[(latencies.len() * percent).div_ceil(100) - 1];
            rows.push(Row {
                target: name.clone(),
                is_event: *is_event,
                rate: recent().map(|second| second.count).sum::<u64>() as f64
                    / self.age.min(WINDOW) as f64,
                total: target.total,
                errors: target.errors,
                latency: (!latencies.is_empty()).then(|| [50, 99].map(percentile)),
                history: target.past.iter().map(|second| second.count).collect(),
            });
        }
        rows.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        rows
    }
}

impl Row {
    fn kind(&self) -> &'static str {
        if self.is_event { "event" } else { "call" }
    }

    fn cells(&self) -> Vec<String> {
        let [p50, p99] = self.latency.map_or(["-"; 2].map(String::from), |both| both.map(latency));
        let (target, rate) = (printable(&self.target).into_owned(), format!("{:.1}", self.rate));
        vec![
            target,
            self.kind().into(),
            rate,
            self.total.to_string(),
            self.errors.to_string(),
            p50,
            p99,
        ]
    }

    fn line(&self, as_json: bool) -> String {
        if !as_json {
            return self.cells().join("\t") + "\n";
        }
        let millis = |index: usize| self.latency.map(|both| both[index].as_micros() as f64 / 1e3);
        let line: Value = json!({
            "target": self.target, "kind": self.kind(), "per_second": self.rate, "total": self.total,
            "errors": self.errors, "p50_ms": millis(0), "p99_ms": millis(1),
        });
        format!("{}\n", printable(&line.to_string()))
    }

    /// The last `seconds`, the latest at the right.
    fn sparkline(&self, seconds: usize) -> String {
        let count = |age| self.history.get(age).copied().unwrap_or(0);
        let peak = (0..seconds).map(count).max().unwrap_or(0);
        let bar = |count: u64| match count {
            0 => ' ',
            count => BARS[(count * BARS.len() as u64).div_ceil(peak) as usize - 1],
        };
        (0..seconds).rev().map(count).map(bar).collect()
    }
}

/// A whole screen, written over the one before.
fn draw(url: &MeshUrl, rows: &[Row], missed: u64, out: &Output) -> String {
    let (width, height) = out.size();
    let shown = &rows[..rows.len().min(height.saturating_sub(5))];
    let head = ["TARGET", "KIND", "PER S", "TOTAL", "ERRORS", "P50", "P99"].map(String::from);
    let mut cells: Vec<_> =
        std::iter::once(head.to_vec()).chain(shown.iter().map(Row::cells)).collect();
    for row in &mut cells {
        row[0] = table::cut(&row[0], width.saturating_sub(60).max(12));
        for (cell, width) in row[2..].iter_mut().zip([7, 7, 6, 8, 8]) {
            *cell = format!("{cell:>width$}");
        }
    }
    let text = table::aligned(&cells);
    let used = text.lines().map(table::width).max().unwrap_or(0);
    let seconds = width.saturating_sub(used + 3).min(HISTORY);
    let mut texts = text.lines().map(|line| table::cut(line, width));

    let (rate, errors) =
        rows.iter().fold((0.0, 0), |sum, row| (sum.0 + row.rate, sum.1 + row.errors));
    let head = format!("{}  LAST {seconds} S", texts.next().unwrap_or_default());
    let mut lines = vec![
        table::cut(&format!("{url}   {rate:.1} a second, {errors} errors"), width),
        String::new(),
        out.paint(Style::Bold, table::cut(&head, width)),
    ];
    for (text, row) in texts.zip(shown) {
        let text = if row.errors > 0 { out.paint(Style::Red, text) } else { text };
        lines.push(format!("{text}  {}", out.paint(Style::Cyan, row.sparkline(seconds))));
    }
    let mut foot = format!("Rates and latency over {WINDOW} s. Ctrl-C quits.");
    if rows.len() > shown.len() {
        foot += &format!(" {} more targets.", rows.len() - shown.len());
    }
    if missed > 0 {
        foot += &format!(" {missed} messages were missed.");
    }
    lines.extend([String::new(), out.paint(Style::Dim, table::cut(&foot, width))]);
    format!("\x1b[H{}\x1b[J", lines.join("\x1b[K\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_has_the_rate_errors_percentiles_and_shape_of_its_calls() {
        let (mut targets, mut rows) = (Targets::default(), Vec::new());
        for calls in [8, 0, 4] {
            for millis in 1..=calls {
                let result = if millis == 8 { Err(String::new()) } else { Ok(String::new()) };
                let outcome = Outcome::Answered { result, latency: Duration::from_millis(millis) };
                targets.count(Activity { target: "a.b".into(), payload: String::new(), outcome });
            }
            rows = targets.end_second();
        }
        assert_eq!(rows[0].cells(), ["a.b", "call", "4.0", "12", "1", "3.00 ms", "8.00 ms"]);
        assert_eq!(rows[0].sparkline(4), " █ ▄");
    }
}
