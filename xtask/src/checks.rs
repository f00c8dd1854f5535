//! The tests, and the order in which `cargo xtask test` runs everything.

use std::{process::Command, thread, time::Instant};

use anyhow::{Context, Result, ensure};

use crate::{
    setup,
    shell::{built, cargo, command, hand_over, root, run},
};

const TESTS: &str = "test --locked --workspace --all-features";

/// The tasks that run beside the conformance cases. `features` can use only one core, so it goes
/// first, while the cases use the other.
const BACKGROUND: [&[&str]; 5] =
    [&["features"], &["codegen", "--check"], &["compat"], &["doc"], &["lint"]];

pub(crate) fn everything() -> Result<()> {
    // Installing mostly waits for downloads, and compiling needs none of it.
    let installing = thread::spawn(setup::install);
    let compiled = run(cargo(TESTS).arg("--no-run")).and_then(|()| build_programs());
    installing.join().ok().context("the set-up panicked")?.and(compiled)?;
    run(&mut cargo(TESTS))?;
    let background = thread::spawn(|| BACKGROUND.map(in_background));
    let cases = run(&mut Command::new(built("debug", "mesh-conformance")?));
    let tasks = background.join().ok().context("a background task panicked")?;
    let failures = tasks.into_iter().chain([cases]).filter_map(Result::err);
    let failures: Vec<_> = failures.map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    eprintln!("Every check and test passed.");
    Ok(())
}

/// Runs a task at the lowest priority, and shows its output in one piece once it has ended.
fn in_background(task: &[&str]) -> Result<()> {
    let (name, start) = (format!("cargo xtask {}", task.join(" ")), Instant::now());
    let log = tempfile::NamedTempFile::new()?;
    // This is the xtask of `build_programs`, which has the code generators.
    let mut nice = command(root(), "nice", &["-n", "19"]);
    nice.arg(built("debug", "xtask")?).args(task);
    nice.stdout(log.as_file().try_clone()?).stderr(log.as_file().try_clone()?);
    let status = nice.status().with_context(|| format!("cannot run {name}"))?;
    let output = String::from_utf8_lossy(&std::fs::read(&log)?).into_owned();
    eprintln!("$ {name}\n{output}{name} ended after {:.0?} with {status}", start.elapsed());
    ensure!(status.success(), "{name} failed; its output is above");
    Ok(())
}

pub(crate) fn conformance(args: &[&str]) -> Result<()> {
    let needs_no_peer = |arg: &&str| arg.starts_with("--vectors") || ["--help", "-h"].contains(arg);
    if !args.iter().any(needs_no_peer) {
        setup::install_peers()?;
    }
    build_programs()?;
    hand_over(Command::new(built("debug", "mesh-conformance")?).args(args))
}

/// Builds every program of the workspace.
///
/// Naming an example turns on the features that dev-dependencies ask for, as `cargo test` does. The
/// two then share their libraries, which would otherwise be compiled twice.
pub(crate) fn build_programs() -> Result<()> {
    run(&mut cargo("build --workspace --all-features --bins --example kaa_hello"))
}
