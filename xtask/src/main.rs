//! Repository chores, run as `cargo xtask <task>`.

mod bench;
mod checks;
mod codegen;
mod compat;
mod features;
mod fuzz;
mod lint;
mod package;
mod setup;
mod shell;

use std::process::ExitCode;

use anyhow::{Result, bail};

const USAGE: &str = "\
Usage: cargo xtask <task>

  test         Install what is missing, then run every check and test
  setup        Only install the brokers, foreign peers and tools
  lint         Only check formatting, lints, types, and the dependencies' licences and duplicates
  doc          Only build the documentation, with warnings denied
  features     Only check that each library compiles with each feature alone
  fuzz         Run the codecs' properties for longer: --cases N, --seed S, --only CRATE
  package      Use the committed crates and programs from outside the checkout
  compat       Check the first release's examples and configuration files against today's code
  codegen      Write the generated code; --check only tells whether it is current
  bench        Measure speed beside bare broker clients and the originals; --help lists its options
  conformance  Run the cases against real brokers and peers; --help lists its options";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match run(&args.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &[&str]) -> Result<()> {
    match args {
        ["test"] => checks::everything(),
        ["setup"] => setup::install(),
        ["fuzz", rest @ ..] => fuzz::properties(rest),
        ["package"] => package::check(),
        ["compat"] => compat::check(),
        ["lint"] => lint::check(),
        ["doc"] => lint::documentation(),
        ["features"] => features::check(),
        ["codegen"] => codegen::run(false),
        ["codegen", "--check"] => codegen::run(true),
        ["conformance", rest @ ..] => checks::conformance(rest),
        ["bench", rest @ ..] => bench::measure(rest),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("unknown task or option: {}\n\n{USAGE}", args.join(" ")),
    }
}
