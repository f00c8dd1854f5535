//! The codecs' properties, for longer than the tests run them.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};

use crate::shell::{cargo, run};

pub(crate) fn properties(mut args: &[&str]) -> Result<()> {
    let mut seed = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let (mut cases, mut filter) = (100_000_u32, "");
    loop {
        args = match args {
            [] => break,
            ["--cases", n, rest @ ..] => {
                cases = n
                    .parse()
                    .ok()
                    .filter(|n| *n > 0)
                    .context("--cases takes a number above 0")?;
                rest
            }
            ["--seed", n, rest @ ..] => {
                seed = n.parse().context("--seed takes a number")?;
                rest
            }
            ["--only", name, rest @ ..] => {
                filter = name;
                rest
            }
            _ => bail!("usage: cargo xtask fuzz [--cases N] [--seed S] [--only TEST_BINARY]"),
        };
    }
    eprintln!("{cases} cases for each property; repeat this run with --seed {seed}");
    let mut tests = cargo("test --profile fuzz --workspace --all-features --no-fail-fast --test");
    tests.args([if filter.is_empty() { "*" } else { filter }, "properties::"]);
    run(tests
        .env("PROPTEST_CASES", cases.to_string())
        .env("PROPTEST_RNG_SEED", seed.to_string()))
}
