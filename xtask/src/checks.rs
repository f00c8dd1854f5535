//! The checks and tests.

use std::process::Command;

use anyhow::Result;

use crate::{
    setup,
    shell::{built, cargo, command, hand_over, peers, run},
};

pub(crate) fn everything() -> Result<()> {
    lint()?;
    run(&mut cargo("test --locked --workspace --all-features"))?;
    crate::codegen::run(true)?;
    crate::compat::check()?;
    conformance(&[])
}

pub(crate) fn lint() -> Result<()> {
    setup::install()?;
    run(&mut cargo("fmt --all --check"))?;
    let peers = peers();
    let python = |args| command(&peers, peers.join(".venv/bin/python"), args);
    run(&mut python(&["-m", "ruff", "format", "--check"]))?;
    run(&mut python(&["-m", "ruff", "check"]))?;
    run(&mut python(&["-m", "mypy", "."]))?;
    let node = setup::node();
    run(&mut command(&peers, &node, &["node_modules/eslint/bin/eslint.js"]))?;
    run(&mut command(&peers, &node, &["node_modules/typescript/bin/tsc"]))?;
    run(&mut cargo("clippy --locked --workspace --all-features --all-targets -- -D warnings"))
}

pub(crate) fn conformance(args: &[&str]) -> Result<()> {
    let needs_no_peer = |arg: &&str| arg.starts_with("--vectors") || ["--help", "-h"].contains(arg);
    if !args.iter().any(needs_no_peer) {
        setup::install_peers()?;
    }
    run(&mut cargo("build --workspace --all-features"))?;
    hand_over(Command::new(built("debug", "mesh-conformance")?).args(args))
}
