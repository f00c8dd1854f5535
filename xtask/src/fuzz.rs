//! The codecs' properties, for longer than the tests run them.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};

use crate::shell::{cargo, run};

pub(crate) fn properties(mut args: &[&str]) -> Result<()> {
    let mut seed = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let (mut cases, mut only) = (100_000_u32, None);
    loop {
        args = match args {
            [] => break,
            ["--cases", n, rest @ ..] => {
                cases =
                    n.parse().ok().filter(|n| *n > 0).context("--cases takes a number above 0")?;
                rest
            }
            ["--seed", n, rest @ ..] => {
                seed = n.parse().context("--seed takes a number")?;
                rest
            }
            ["--only", name, rest @ ..] => {
                only = Some(name.replace('-', "_"));
                rest
            }
            _ => bail!("usage: cargo xtask fuzz [--cases N] [--seed S] [--only CRATE]"),
        };
    }
    eprintln!("{cases} cases for each property; repeat this run with --seed {seed}");
    let fuzz = |selection: &str| {
        let mut tests = cargo(&format!("test --profile fuzz --no-fail-fast {selection}"));
        tests.env("PROPTEST_CASES", cases.to_string());
        run(tests.env("PROPTEST_RNG_SEED", seed.to_string()))
    };
    // The brokers' parsers are private to their crate, so their properties are unit tests.
    let framing = "-p mesh-brokers --features nats,nsq,redis --lib";
    let binaries = |name: &str| format!("--workspace --all-features --test {name} properties::");
    match only.as_deref() {
        Some("mesh_brokers") => fuzz(framing),
        Some(name) => fuzz(&binaries(name)),
        None => fuzz(&binaries("*")).and(fuzz(framing)),
    }
}
