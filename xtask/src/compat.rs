//! Checking that what was written for the first release still works.

use std::{fs, path::Path};

use anyhow::{Result, ensure};

use crate::shell::{built, cargo, command, output, root, run, succeeds};

const RELEASE: &str = "1e19f65";

/// What the release's examples depend on beside this workspace's crates.
const DEPENDENCIES: &str = r#"
axum = { version = "0.8", default-features = false }
futures-util = { version = "0.3", default-features = false, features = ["std"] }
parking_lot = "0.12"
serde = { version = "1", features = ["derive"] }
serde_json = "1"
tokio = { version = "1", features = ["io-util", "macros", "rt-multi-thread", "signal"] }
"#;

/// Each protocol crate, and the features that its examples need. None needs a broker to compile.
const CRATES: [(&str, &[&str]); 5] = [
    ("moleculer-v4", &[]),
    ("postman", &[]),
    ("dripline", &["config"]),
    ("ensq-rpc", &[]),
    ("kaa-ism", &[]),
];

pub(crate) fn check() -> Result<()> {
    if !succeeds(&mut command(root(), "git", &["cat-file", "-e", RELEASE])) {
        eprintln!("Skipped the compatibility check: this checkout's history lacks {RELEASE}.");
        return Ok(());
    }
    let project = built("compat", "")?;
    examples(&project)?;
    configuration_files(&project)?;
    eprintln!("The examples and configuration files of release {RELEASE} still work.");
    Ok(())
}

/// Compiles the release's examples against today's crates.
fn examples(project: &Path) -> Result<()> {
    fs::create_dir_all(project.join("examples"))?;
    let files = git(&["ls-tree", "-r", "--name-only", RELEASE, "crates"])?;
    let examples: Vec<_> = files.lines().filter(|path| path.contains("/examples/")).collect();
    ensure!(!examples.is_empty(), "release {RELEASE} has no examples");
    for path in examples {
        let name = path.rsplit('/').next().unwrap_or(path);
        fs::write(project.join("examples").join(name), released(path)?)?;
    }
    let mut manifest = format!(
        "[workspace]\n[package]\nname = \"compat\"\nedition = \"2024\"\n\
         [profile.dev]\ndebug = false\n[dependencies]{DEPENDENCIES}"
    );
    for (name, features) in CRATES {
        let path = root().join("crates").join(name);
        manifest += &format!(
            "{name} = {{ path = {path:?}, default-features = false, features = {features:?} }}\n"
        );
    }
    fs::write(project.join("Cargo.toml"), manifest)?;
    // The versions that were tested, so that a release elsewhere cannot change the outcome.
    fs::copy(root().join("Cargo.lock"), project.join("Cargo.lock"))?;
    let mut check = cargo("check --quiet --examples");
    run(check.current_dir(project).env("CARGO_TARGET_DIR", built("", "")?))
}

/// Has today's programs read the files that the release documents.
fn configuration_files(project: &Path) -> Result<()> {
    crate::checks::build_programs()?;
    for page in ["bridge", "postman"] {
        let text = released(&format!("docs/{page}.md"))?;
        let block = text.split("```toml\n").nth(1).and_then(|rest| rest.split("```").next());
        fs::write(project.join(format!("{page}.toml")), block.unwrap_or_default())?;
    }
    for (program, args) in [
        ("mesh", ["bridge", "bridge.toml", "--check"]),
        ("postman", ["-config", "postman.toml", "--check"]),
        ("dl-serve", ["-c", "examples/store.yaml", "--check"]),
    ] {
        run(command(project, built("debug", program)?, &args).env("LAB_PASSWORD", "example"))?;
    }
    Ok(())
}

fn released(path: &str) -> Result<String> {
    git(&["show", &format!("{RELEASE}:{path}")])
}

fn git(args: &[&str]) -> Result<String> {
    output(&mut command(root(), "git", args))
}
