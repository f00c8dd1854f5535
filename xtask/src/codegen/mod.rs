//! The generated code that is committed, so that users need no generator.

#[cfg(feature = "codegen")]
mod postman;

use anyhow::Result;

/// Writes each generated file, or with `check` fails unless it is current.
#[cfg(feature = "codegen")]
pub(crate) fn run(check: bool) -> Result<()> {
    let (path, fresh) = (postman::OUTPUT, postman::generate()?);
    let file = crate::shell::root().join(path);
    let committed = std::fs::read_to_string(&file).unwrap_or_default();
    if committed.lines().ne(fresh.lines()) {
        anyhow::ensure!(!check, "{path} is out of date; run: cargo xtask codegen");
        std::fs::write(&file, fresh)?;
        eprintln!("wrote {path}");
    }
    Ok(())
}

/// The generators are slow to compile, so only this task builds an xtask that has them.
#[cfg(not(feature = "codegen"))]
pub(crate) fn run(check: bool) -> Result<()> {
    let mut again =
        crate::shell::cargo("run --quiet --package xtask --features codegen -- codegen");
    crate::shell::run(again.args(check.then_some("--check")))
}
