//! Installing the brokers, the foreign peers and the tools.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail};

use crate::shell::{built, cargo, command, output, peers, root, run, succeeds};

const CARGO_DENY: &str = "0.19.0";

/// Programs that the cases need, and their Debian packages.
const PACKAGES: [(&str, &str); 11] = [
    ("nats-server", "nats-server"),
    ("redis-server", "redis-server"),
    ("mosquitto", "mosquitto"),
    ("rabbitmq-server", "rabbitmq-server"),
    ("escript", "erlang-base"),
    ("curl", "curl"),
    ("nginx", "nginx-light"),
    ("openssl", "openssl"),
    ("cc", "build-essential"),
    ("npm", "npm"),
    ("python3", "python3"),
];

pub(crate) fn install() -> Result<()> {
    install_packages()?;
    for (tool, component) in [("fmt --version", "rustfmt"), ("clippy --version", "clippy")] {
        if !succeeds(&mut cargo(tool)) {
            run(&mut command(root(), "rustup", &["component", "add", component]))?;
        }
    }
    install_cargo_deny()?;
    install_peers()?;
    install_current_brokers()
}

/// The cargo-deny in the build folder. Releases differ in what they warn of, so it is always one.
pub(crate) fn cargo_deny() -> Result<PathBuf> {
    Ok(cargo_deny_folder()?.join("bin/cargo-deny"))
}

fn cargo_deny_folder() -> Result<PathBuf> {
    built("tools", &format!("cargo-deny-{CARGO_DENY}"))
}

/// Takes conda-forge's build, or else compiles it.
fn install_cargo_deny() -> Result<()> {
    if cargo_deny()?.exists() {
        return Ok(());
    }
    let folder = cargo_deny_folder()?;
    if installed("micromamba") {
        return from_conda_forge(&[&format!("cargo-deny=={CARGO_DENY}")], &folder);
    }
    run(cargo(&format!("install --locked --debug cargo-deny@{CARGO_DENY} --root")).arg(folder))
}

/// The system's RabbitMQ and Redis are years old, so the broker cases also run on today's.
fn install_current_brokers() -> Result<()> {
    let folder = peers().join(".brokers");
    if ["bin/rabbitmq-server", "bin/redis-server"].iter().all(|file| folder.join(file).exists()) {
        return Ok(());
    }
    if !installed("micromamba") {
        eprintln!(
            "The cases on RabbitMQ 4 and Redis 8 will be skipped: micromamba is not on PATH."
        );
        return Ok(());
    }
    from_conda_forge(&["rabbitmq-server=4.2", "redis-server=8"], &folder)
}

fn from_conda_forge(packages: &[&str], folder: &Path) -> Result<()> {
    let create = ["create", "--yes", "--quiet", "--override-channels", "--channel", "conda-forge"];
    run(command(root(), "micromamba", &create).args(packages).arg("--prefix").arg(folder))
}

/// Installs the peers' libraries under `tests/peers`, which needs no privileges.
pub(crate) fn install_peers() -> Result<()> {
    let peers = peers();
    when_changed(&peers.join("requirements.txt"), &peers.join(".venv"), || {
        run(&mut command(&peers, "python3", &["-m", "venv", "--clear", ".venv"]))?;
        let pip = ["-m", "pip", "install", "--quiet", "--requirement", "requirements.txt"];
        run(&mut command(&peers, peers.join(".venv/bin/python"), &pip))
    })
    .and_then(|()| {
        when_changed(&peers.join("package-lock.json"), &peers.join("node_modules"), || {
            run(&mut command(&peers, "npm", &["ci", "--no-audit", "--no-fund"]))
        })
    })
    .and_then(|()| install_node())
    .context("cannot install the peers; `cargo xtask setup` installs Python and npm for them")
}

/// The peers' own Node, or else the system's.
pub(crate) fn node() -> PathBuf {
    let own = peers().join(".node/bin/node");
    if own.exists() { own } else { "node".into() }
}

/// Moleculer 0.15 supports Node from version 22, which is newer than Debian 12's and Ubuntu 24.04's.
fn install_node() -> Result<()> {
    let major = ["-p", "parseInt(process.versions.node)"];
    let major: u32 = output(&mut command(root(), node(), &major))?.trim().parse()?;
    if major >= 22 {
        return Ok(());
    }
    if !installed("micromamba") {
        eprintln!(
            "Using Node {major}. Moleculer 0.15 asks for 22, which is installed from conda-forge if micromamba is on PATH."
        );
        return Ok(());
    }
    from_conda_forge(&["nodejs=22"], &peers().join(".node"))
}

fn install_packages() -> Result<()> {
    let mut missing: Vec<_> =
        PACKAGES.iter().filter(|(program, _)| !installed(program)).map(|(_, name)| *name).collect();
    if !succeeds(&mut command(root(), "python3", &["-c", "import ensurepip"])) {
        missing.push("python3-venv");
    }
    // Debian keeps PostgreSQL's programs off PATH, in a folder for each version.
    let mut versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    if !installed("initdb") && !versions.any(|version| version.path().join("bin/initdb").exists()) {
        missing.push("postgresql");
    }
    if missing.is_empty() {
        return Ok(());
    }
    if !installed("apt-get") {
        bail!("install these with the system's package manager: {}", missing.join(" "));
    }
    eprintln!("Installing {}", missing.join(", "));
    run(&mut apt_get(&["update", "-qq"])?)?;
    run(apt_get(&["install", "-qq", "--yes", "--no-install-recommends"])?.args(missing))
}

fn apt_get(args: &[&str]) -> Result<Command> {
    let is_root = Command::new("id").arg("-u").output()?.stdout == b"0\n";
    let mut apt = if is_root { Command::new("env") } else { command(root(), "sudo", &["env"]) };
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get"]).args(args);
    Ok(apt)
}

fn installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders =
        std::env::split_paths(&path).chain(["/usr/sbin", "/usr/local/sbin"].map(Into::into));
    folders.any(|folder| folder.join(program).is_file())
}

/// Runs `install` unless `folder` holds a copy of `list` from an installation that succeeded.
fn when_changed(list: &Path, folder: &Path, install: impl FnOnce() -> Result<()>) -> Result<()> {
    let (wanted, stamp) = (fs::read(list)?, folder.join(".installed"));
    if fs::read(&stamp).is_ok_and(|installed| installed == wanted) {
        return Ok(());
    }
    install()?;
    Ok(fs::write(stamp, wanted)?)
}
