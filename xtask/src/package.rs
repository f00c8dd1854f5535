//! Using the committed crates from outside the checkout, as their users do.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::shell::{built, cargo, command, output, root, run};

/// Each protocol crate, and the broker libraries that it needs by default.
const CRATES: [(&str, &[&str]); 5] = [
    ("moleculer-v4", &[]),
    ("postman", &["lapin"]),
    ("dripline", &["lapin"]),
    ("ensq-rpc", &[]),
    ("kaa-ism", &[]),
];

/// The crates that the protocol crates depend on.
const SHARED: [&str; 3] = ["mesh-core", "mesh-brokers", "mesh-health"];

/// The crates with `publish = false`. Cargo cannot package one that depends on another of them.
const UNPUBLISHED: [&str; 3] = ["mesh-bench", "mesh-conformance", "xtask"];

/// What no library's user should compile without asking for it.
const HEAVY: [&str; 7] =
    ["async-nats", "lapin", "redis", "rumqttc-v4-next", "hyper", "axum", "clap"];

const PROGRAMS: [&str; 5] = ["mesh", "postman", "dl-serve", "dl-agent", "dl-mon"];

pub(crate) fn check() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let outside = Outside { folder: folder.path(), target: built("outside", "")? };
    run(command(root(), "git", &["clone", "--quiet", "."]).arg(outside.clone_path()))?;
    let unpacked = outside.unpack_packages()?;
    for (name, brokers) in CRATES {
        let protocol = name.split('-').next().unwrap_or(name);
        let hello = format!("examples/{protocol}_hello.rs");
        let git = format!("{name} = {{ git = {:?} }}", outside.clone_url());
        let source = outside.clone_path().join("crates").join(name);
        let project = outside.project(name, &git, "", &source.join(&hello))?;
        outside.tree_has_only(&project, name, brokers)?;
        run(&mut outside.cargo(&project, "run --quiet"))?;

        let packaged =
            format!("{name} = {{ path = {:?}, default-features = false }}", unpacked.join(name));
        let patch = SHARED.map(|n| format!("{n} = {{ path = {:?} }}\n", unpacked.join(n)));
        let example = unpacked.join(name).join(&hello);
        let project = outside.project(name, &packaged, &patch.concat(), &example)?;
        outside.tree_has_only(&project, name, &[])?;
        run(&mut outside.cargo(&project, "run --quiet"))?;
    }
    outside.install()?;
    eprintln!("Every crate works from git and from its package, and the programs install.");
    Ok(())
}

/// A scratch folder with a clone in it. Builds share a target folder that outlives it.
struct Outside<'a> {
    folder: &'a Path,
    target: PathBuf,
}

impl Outside<'_> {
    /// Packages the workspace, and unpacks each archive into a folder named after its crate.
    fn unpack_packages(&self) -> Result<PathBuf> {
        let (archives, unpacked) = (self.target.join("package"), self.folder.join("packages"));
        if archives.exists() {
            fs::remove_dir_all(&archives)?;
        }
        let mut package = self.cargo(&self.clone_path(), "package --quiet --workspace --no-verify");
        run(package.args(UNPUBLISHED.map(|name| format!("--exclude={name}"))))?;
        for name in SHARED.into_iter().chain(CRATES.map(|(name, ..)| name)) {
            let archive = archives.join(format!("{name}-{}.crate", env!("CARGO_PKG_VERSION")));
            fs::create_dir_all(unpacked.join(name))?;
            run(command(&unpacked.join(name), "tar", &["--strip-components=1", "-xzf"])
                .arg(archive))?;
        }
        Ok(unpacked)
    }

    /// A new project whose program is `example`.
    fn project(
        &self,
        name: &str,
        dependency: &str,
        patch: &str,
        example: &Path,
    ) -> Result<PathBuf> {
        let project = tempfile::Builder::new().prefix(name).tempdir_in(self.folder)?.keep();
        let manifest = format!(
            "[package]\nname = \"user\"\nversion = \"0.0.0\"\nedition = \"2024\"\n\n\
             [dependencies]\n{dependency}\nserde = {{ version = \"1\", features = [\"derive\"] }}\n\
             tokio = {{ version = \"1\", features = [\"macros\", \"rt-multi-thread\", \"signal\"] }}\n\n\
             [patch.crates-io]\n{patch}\n[profile.dev]\ndebug = false\n"
        );
        fs::write(project.join("Cargo.toml"), manifest)?;
        // The versions that were tested, so that a release elsewhere cannot change the outcome.
        fs::copy(self.clone_path().join("Cargo.lock"), project.join("Cargo.lock"))?;
        fs::create_dir(project.join("src"))?;
        fs::copy(example, project.join("src/main.rs"))
            .with_context(|| example.display().to_string())?;
        Ok(project)
    }

    fn tree_has_only(&self, project: &Path, name: &str, brokers: &[&str]) -> Result<()> {
        let tree =
            output(&mut self.cargo(project, "tree --quiet --prefix none --edges normal,build"))?;
        let line_of =
            |wanted: &str| tree.lines().find(|line| line.split(' ').next() == Some(wanted));
        for other in HEAVY.into_iter().chain(CRATES.map(|(name, ..)| name)) {
            let expected = other == name || brokers.contains(&other);
            ensure!(
                line_of(other).is_some() == expected,
                "is {other} in the tree of {name}? expected {expected}"
            );
        }
        // Cargo shows a source for everything but the public registry, whose mesh-core is not ours.
        ensure!(
            line_of("mesh-core").is_some_and(|line| line.contains(" (")),
            "{name} got another mesh-core"
        );
        Ok(())
    }

    fn install(&self) -> Result<()> {
        let mut install = self
            .cargo(self.folder, "install --quiet --locked --debug mesh-cli --root installed --git");
        run(install.arg(self.clone_url()))?;
        let programs = self.folder.join("installed/bin");
        for program in PROGRAMS {
            output(&mut command(self.folder, programs.join(program), &["--help"]))?;
        }
        run(&mut command(self.folder, programs.join("mesh"), &["demo"]))
    }

    fn cargo(&self, folder: &Path, args: &str) -> Command {
        let mut command = cargo(args);
        command.current_dir(folder).env("CARGO_TARGET_DIR", &self.target);
        command
    }

    fn clone_path(&self) -> PathBuf {
        self.folder.join("clone")
    }

    fn clone_url(&self) -> String {
        format!("file://{}", self.clone_path().display())
    }
}
