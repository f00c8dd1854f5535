//! The checks that only read the code: formatting, lints, types, dependencies and documentation.

use anyhow::Result;

use crate::{
    setup,
    shell::{built, cargo, command, peers, root, run},
};

pub(crate) fn check() -> Result<()> {
    setup::install()?;
    run(&mut cargo("fmt --all --check"))?;
    run(&mut cargo("fmt --check --manifest-path fuzz/Cargo.toml"))?;
    dependencies()?;
    let peers = peers();
    let python = |args| command(&peers, peers.join(".venv/bin/python"), args);
    run(&mut python(&["-m", "ruff", "format", "--check"]))?;
    run(&mut python(&["-m", "ruff", "check"]))?;
    run(&mut python(&["-m", "mypy", "."]))?;
    let node = setup::node();
    run(&mut command(&peers, &node, &["node_modules/eslint/bin/eslint.js"]))?;
    run(&mut command(&peers, &node, &["node_modules/typescript/bin/tsc"]))?;
    run(&mut cargo("clippy --locked --workspace --all-features --all-targets -- -D warnings"))?;
    fuzz_targets()
}

/// Holds the dependencies' licences, duplicates and sources to `deny.toml`.
fn dependencies() -> Result<()> {
    let checks = ["--locked", "check", "--deny", "warnings", "licenses", "bans", "sources"];
    run(&mut command(root(), setup::cargo_deny()?, &checks))
}

/// They are a workspace of their own, but share the build folder and so most of the work.
fn fuzz_targets() -> Result<()> {
    // The versions that were tested, so that a release elsewhere cannot change the outcome.
    std::fs::copy(root().join("Cargo.lock"), root().join("fuzz/Cargo.lock"))?;
    let mut clippy =
        cargo("clippy --manifest-path fuzz/Cargo.toml --no-default-features -- -D warnings");
    run(clippy.env("CARGO_TARGET_DIR", built("", "")?))
}

/// Builds the documentation, and fails on any warning, such as a broken link.
pub(crate) fn documentation() -> Result<()> {
    let mut doc = cargo("doc --locked --workspace --all-features --no-deps --keep-going");
    run(doc.env("RUSTDOCFLAGS", "-D warnings"))
}
