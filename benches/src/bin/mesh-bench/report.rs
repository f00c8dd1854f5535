//! The figures and the targets, as Markdown.

use std::{fmt, path::Path};

use anyhow::{Context, Result};

use crate::{
    echo::{BARE, NODE, ONE_THREAD, OURS},
    measure::Figures,
    table::{rounded, table},
};

const BEGIN: &str = "<!-- Written by `cargo xtask bench --docs`, from here -->\n";
const END: &str = "<!-- to here. -->\n";

pub(crate) struct Report {
    notes: Vec<String>,
    targets: Vec<Target>,
    comparisons: Vec<Comparison>,
}

/// Candidates that ran in turn.
pub(crate) struct Comparison {
    pub(crate) section: Section,
    pub(crate) case: String,
    pub(crate) results: Vec<(String, Figures)>,
}

/// The tables, in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Small,
    SmallAlone,
    Large,
    LargeAlone,
    Other,
    Computing,
    Shop,
    Sidecars,
    InFlight,
    KnownNodes,
}

/// What a ratio or a count should be.
#[derive(Clone, Copy)]
pub(crate) enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

struct Target {
    what: &'static str,
    case: String,
    ratio: f64,
    bound: Bound,
}

impl Report {
    pub(crate) fn new(conditions: String) -> Self {
        Self { notes: vec![conditions], targets: Vec::new(), comparisons: Vec::new() }
    }

    pub(crate) fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub(crate) fn add(
        &mut self,
        section: Section,
        case: impl ToString,
        results: Vec<(String, Figures)>,
    ) {
        self.comparisons.push(Comparison { section, case: case.to_string(), results });
        self.comparisons.sort_by_key(|comparison| comparison.section);
    }

    /// Adds a target, after any others of its kind.
    pub(crate) fn target(
        &mut self,
        what: &'static str,
        case: impl ToString,
        ratio: f64,
        bound: Bound,
    ) {
        let last = self.targets.iter().rposition(|other| other.what == what);
        let target = Target { what, case: case.to_string(), ratio, bound };
        self.targets.insert(last.map_or(self.targets.len(), |at| at + 1), target);
    }

    pub(crate) fn comparisons(&self) -> &[Comparison] {
        &self.comparisons
    }

    /// Returns the calls a second of each small echo, in one table.
    pub(crate) fn summary(&self) -> impl fmt::Display {
        let row = |comparison: &Comparison| {
            let rate = |who: &str| {
                let result = comparison.results.iter().find(|(name, _)| name == who);
                result.map_or_else(String::new, |(_, figures)| rounded(figures.rate))
            };
            let rates = [OURS, ONE_THREAD, NODE, BARE].map(rate);
            [comparison.case.clone()].into_iter().chain(rates).collect()
        };
        fmt::from_fn(move |f| {
            let head = ["Calls a second", "`#[tokio::main]`", "One thread", NODE, "Bare client"];
            let small =
                self.comparisons.iter().filter(|comparison| comparison.section == Section::Small);
            table(f, 1, &head, small.map(row))?;
            writeln!(f, "\n{}", self.notes[0])
        })
    }
}

/// Replaces the marked part of a page.
pub(crate) fn put_in(page: &Path, figures: &impl fmt::Display) -> Result<()> {
    let text = std::fs::read_to_string(page)?;
    let parts = text.split_once(BEGIN).zip(text.split_once(END));
    let ((before, _), (_, after)) =
        parts.with_context(|| format!("{} lacks the lines\n{BEGIN}{END}", page.display()))?;
    Ok(std::fs::write(page, format!("{before}{BEGIN}\n{figures}\n{END}{after}"))?)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.notes.join("\n"))?;
        for comparisons in self.comparisons.chunk_by(|a, b| a.section == b.section) {
            let (title, candidate) = comparisons[0].section.heading();
            let head =
                ["Case", candidate, "Calls/s", "p50 µs", "p99 µs", "CPU µs", "Caller's", "MiB"];
            writeln!(f, "\n### {title}\n")?;
            table(f, 2, &head, comparisons.iter().flat_map(Comparison::rows))?;
        }
        if self.targets.is_empty() {
            return Ok(());
        }
        let head = ["Target", "Case", "Result", "Wanted", "Verdict"];
        writeln!(f, "\n### Targets\n")?;
        table(f, 2, &head, self.targets.iter().map(Target::row))?;
        let met = self.targets.iter().filter(|target| target.is_met()).count();
        writeln!(f, "\n{met} of {} targets are met.", self.targets.len())
    }
}

impl Comparison {
    fn rows(&self) -> impl Iterator<Item = Vec<String>> {
        self.results.iter().enumerate().map(|(at, (name, f))| {
            let case = if at == 0 { &self.case } else { "" };
            let figures = [f.rate, f.p50_us, f.p99_us, f.cpu_us, f.caller_cpu_us, f.peak_mib];
            let words = [case.to_owned(), name.clone()];
            words.into_iter().chain(figures.map(rounded)).collect()
        })
    }
}

impl Section {
    /// Returns the table's title, and what tells its candidates apart.
    fn heading(self) -> (&'static str, &'static str) {
        match self {
            Self::Small => ("128 B, 64 in flight", "Who"),
            Self::SmallAlone => ("128 B, 1 in flight", "Who"),
            Self::Large => ("64 KiB, 64 in flight", "Who"),
            Self::LargeAlone => ("64 KiB, 1 in flight", "Who"),
            Self::Other => ("Moleculer's local calls, events and streams", "Who"),
            Self::Computing => ("A handler that computes for 200 µs", "Workers"),
            Self::Shop => ("The example shop, through its gateway", "Service"),
            Self::Sidecars => ("postman through two sidecars", "Who"),
            Self::InFlight => ("Calls in flight", "In flight"),
            Self::KnownNodes => ("Known nodes", "Nodes"),
        }
    }
}

impl Target {
    fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtLeast(least) => self.ratio >= least,
            Bound::AtMost(max) => self.ratio <= max,
        }
    }

    fn row(&self) -> Vec<String> {
        let wanted = match self.bound {
            Bound::AtLeast(least) => format!("≥ {least}"),
            Bound::AtMost(max) => format!("≤ {max}"),
        };
        let verdict = if self.is_met() { "met" } else { "**missed**" };
        let ratio =
            if self.ratio < 100.0 { format!("{:.3}", self.ratio) } else { rounded(self.ratio) };
        vec![self.what.into(), self.case.clone(), ratio, wanted, verdict.into()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_past_its_bound_or_not_a_number_is_a_miss() {
        let mut report = Report::new(String::new());
        report.target("a", "at the bound", 0.8, Bound::AtLeast(0.8));
        report.target("a", "below", 0.79, Bound::AtLeast(0.8));
        report.target("b", "above", 1.16, Bound::AtMost(1.15));
        report.target("b", "unmeasured", f64::NAN, Bound::AtMost(1.15));
        let met: Vec<_> = report.targets.iter().map(Target::is_met).collect();
        assert_eq!(met, [true, false, false, false]);
        assert!(report.to_string().ends_with("1 of 4 targets are met.\n"));
    }
}
