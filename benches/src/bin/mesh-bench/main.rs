//! The program behind `cargo xtask bench`.

mod cases;
mod chart;
mod echo;
mod harness;
mod instructions;
mod linux;
mod measure;
mod report;
mod shop;
mod table;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Parser, value_parser};
use harness::Harness;
use measure::Rules;
use mesh_conformance::lab;
use report::Report;

/// Measures this workspace beside bare broker clients and the originals, on private brokers, and
/// prints the figures and each target as met or missed.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Args {
    /// Only run the cases whose name holds one of these, such as "echo moleculer+nats"
    #[arg(value_name = "TEXT")]
    filters: Vec<String>,
    /// List the cases
    #[arg(long)]
    list: bool,
    /// How many runs each figure is the median of
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// About how long one run takes
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = mesh_core::text::duration)]
    duration: Duration,
    /// The folder of the programs to measure, if not target/default-release
    #[arg(long, value_name = "DIR")]
    programs: Option<PathBuf>,
    /// Put the figures and the chart in docs/performance.md and docs/benchmarks.md
    #[arg(long, conflicts_with = "filters")]
    docs: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match measure(&Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn measure(args: &Args) -> Result<()> {
    let mut cases = cases::all();
    cases.retain(|case| {
        let name = case.to_string();
        args.filters.is_empty() || args.filters.iter().any(|text| name.contains(text))
    });
    ensure!(!cases.is_empty(), "no case has such a name; see --list");
    if args.list {
        cases.iter().for_each(|case| println!("{case}"));
        return Ok(());
    }
    let this = std::env::current_exe()?;
    let target = this.ancestors().nth(2).context("not in a target folder")?;
    let harness = Harness::new(args.programs.clone().unwrap_or(target.join("default-release")))?;
    let rules = Rules { runs: args.runs.into(), duration: args.duration };
    let mut report = Report::new(format!("{rules}, on {}.", linux::machine()?));
    let ran = tokio::select! {
        ran = cases::run(&cases, &harness, rules, &mut report) => ran,
        () = mesh_cli::stop_signal() => Err(anyhow!("interrupted")),
    };
    harness.lab.close();
    println!("{report}");
    ran?;
    let docs = lab::root().join("docs");
    if args.docs {
        report::put_in(&docs.join("performance.md"), &report.summary())?;
        report::put_in(&docs.join("benchmarks.md"), &report)?;
    }
    if let Some(chart) = chart::draw(&report) {
        let path = if args.docs { &docs } else { target }.join("performance.svg");
        std::fs::write(&path, chart)?;
        eprintln!("the chart is {}", path.display());
    }
    Ok(())
}
