//! The benchmarks.

use std::process::Command;

use anyhow::Result;

use crate::{
    setup,
    shell::{built, cargo, hand_over, run},
};

/// The measured programs are built apart from the conductor, whose test-only features would
/// otherwise end up in them.
pub(crate) fn measure(args: &[&str]) -> Result<()> {
    if !args.iter().any(|arg| ["--help", "-h"].contains(arg)) {
        setup::install()?;
        run(&mut cargo(
            "build --profile default-release -p mesh-cli -p mesh-bench \
             --bin mesh --bin postman --bin bench-moleculer --bin bench-role --bin bench-shop",
        ))?;
    }
    run(&mut cargo("build --workspace --all-features"))?;
    hand_over(Command::new(built("debug", "mesh-bench")?).args(args))
}
