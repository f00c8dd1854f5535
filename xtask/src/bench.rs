//! The benchmarks.

use std::process::Command;

use anyhow::Result;

use crate::{
    checks, setup,
    shell::{built, cargo, hand_over, run},
};

/// The measured programs are built apart from `mesh-bench`, whose test-only features would
/// otherwise end up in them.
pub(crate) fn measure(args: &[&str]) -> Result<()> {
    if !args.iter().any(|arg| ["--help", "-h"].contains(arg)) {
        setup::install()?;
        run(&mut cargo(
            "build --profile default-release -p mesh-cli -p mesh-bench \
             --bin mesh --bin postman --bin bench-moleculer --bin bench-role --bin bench-shop",
        ))?;
    }
    checks::build_programs()?;
    hand_over(Command::new(built("debug", "mesh-bench")?).args(args))
}
