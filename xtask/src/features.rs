//! Checking that each library compiles with no feature, and with each feature alone.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{cargo, output, run};

pub(crate) fn check() -> Result<()> {
    let metadata: Value = output(&mut cargo("metadata --no-deps --format-version 1"))?.parse()?;
    let packages = metadata["packages"].as_array().context("cargo lists no packages")?;
    let (mut checked, mut failed) = (0, Vec::new());
    // A crate with `publish = false` has no users who could choose its features.
    for package in packages.iter().filter(|package| package["publish"].is_null()) {
        let name = package["name"].as_str().context("a package has no name")?;
        let features = package["features"].as_object().context("a package has no features")?;
        if features.is_empty() {
            continue;
        }
        let features = features.keys().map(String::as_str).filter(|name| *name != "default");
        for feature in std::iter::once("").chain(features) {
            // This is `cargo check` with warnings denied. Clippy has its turn in `lint`.
            let mut check = cargo(&format!(
                "rustc --quiet --locked --profile check --lib -p {name} --no-default-features \
                 --features={feature} -- -D warnings"
            ));
            // Each set of features is compiled once, so an incremental cache would only cost time.
            if run(check.env("CARGO_INCREMENTAL", "0")).is_err() {
                failed.push(format!("{name}/{feature}"));
            }
            checked += 1;
        }
    }
    ensure!(checked > 0, "no crate has a feature");
    ensure!(failed.is_empty(), "these do not compile alone: {}", failed.join(", "));
    eprintln!("All {checked} sets of features compile.");
    Ok(())
}
