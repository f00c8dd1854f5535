//! The program behind `cargo xtask conformance`.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use mesh_conformance::{
    faults,
    lab::{self, Lab},
    report::Report,
    standin,
    suites::{self, Suite},
};

/// Starts private brokers on loopback, runs the conformance cases and prints a table.
#[derive(Parser)]
#[command(bin_name = "cargo xtask conformance")]
struct Args {
    /// The protocols or other suites to run; all by default
    #[arg(value_name = "SUITE", value_parser = suite)]
    suites: Vec<&'static Suite>,
    /// Only check the vector files in DIR/<crate name>/
    #[arg(long, value_name = "DIR", conflicts_with = "faults")]
    vectors: Option<PathBuf>,
    /// Only run the cases whose line holds this text
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    case: String,
    /// Only make calls under a schedule of faults, and check their history
    #[arg(long)]
    faults: bool,
    /// How many calls to make in all
    #[arg(long, requires = "faults", default_value_t = 100_000)]
    calls: u64,
    /// The seed of the fault schedule
    #[arg(long, requires = "faults", default_value_t = 1)]
    seed: u64,
    /// Show the libraries' log from this level up, such as warn or debug
    #[arg(long, value_name = "LEVEL")]
    log: Option<tracing::Level>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match words.split_first() {
        Some((first, rest)) if first == "stand-in" => standin::main(rest).await.map(|()| true),
        Some((first, [url])) if first == "stop-cleanly" => {
            suites::operations::stop_cleanly(url).await.map(|()| true)
        }
        _ => conform(&Args::parse()).await,
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs the suites, and returns whether every case that ran passed.
async fn conform(args: &Args) -> Result<bool> {
    if let Some(level) = args.log {
        mesh_cli::logging::init(level, std::io::stderr);
    }
    let stop = mesh_cli::stop_signal();
    let (lab, report) = (Lab::new()?, Report::new(&args.case));
    let ran = tokio::select! {
        ran = run(args, &lab, &report) => ran,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    lab.close();
    let [passed, failed, skipped] = report.totals();
    if passed + failed + skipped > 0 {
        println!("{}", report.render());
    }
    ran?;
    match &args.vectors {
        Some(top) => {
            ensure!(passed + failed > 0, "nothing to check in {}/<crate name>/", top.display())
        }
        None => ensure!(passed + failed > 0, "no case was run"),
    }
    Ok(failed == 0)
}

async fn run(args: &Args, lab: &Lab, report: &Report) -> Result<()> {
    if args.faults {
        let names: Vec<_> = args.suites.iter().map(|suite| suite.name).collect();
        if names == ["channels"] {
            suites::channels::faults::run(lab, report, args.calls, args.seed).await;
            return Ok(());
        }
        return faults::run(lab, report, &names, args.calls, args.seed).await;
    }
    let committed = lab::root().join("tests/vectors");
    if let Some(top) = &args.vectors {
        skip_misplaced(top, report)?;
    }
    let chosen =
        |suite: &&Suite| args.suites.is_empty() || args.suites.iter().any(|s| s.name == suite.name);
    for suite in suites::ALL.iter().filter(chosen) {
        suite.check_vectors(lab, report, args.vectors.as_ref().unwrap_or(&committed)).await;
        if args.vectors.is_none() {
            suite.run_cases(lab, report).await;
        }
    }
    Ok(())
}

/// Reports the folders and vector files in `top` that no suite reads.
fn skip_misplaced(top: &Path, report: &Report) -> Result<()> {
    let folders: Vec<_> = suites::ALL.iter().flat_map(|s| &s.vectors).map(|v| v.folder).collect();
    let reason = format!("vectors belong in the folders {}", folders.join(", "));
    for entry in top.read_dir().with_context(|| format!("cannot read {}", top.display()))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if !folders.contains(&name.as_str()) && (entry.path().is_dir() || name.ends_with(".jsonl"))
        {
            report.group("-", "-", "vectors").skip(&name, &reason);
        }
    }
    Ok(())
}

fn suite(name: &str) -> Result<&'static Suite> {
    suites::ALL.iter().find(|suite| suite.is_called(name)).with_context(|| {
        let names: Vec<_> = suites::ALL.iter().map(|suite| suite.name).collect();
        format!("the suites are {}{}", names.join(", "), mesh_core::text::suggest(name, &names))
    })
}
