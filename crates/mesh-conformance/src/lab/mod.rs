//! The servers, peers and programs of one run. Nothing that it starts outlives it.

mod certificates;
mod process;
mod rabbitmq;
mod reaper;
mod server;

use std::{
    collections::HashMap,
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, bail};
pub(crate) use certificates::Authority;
pub use process::{Output, Process};
use reaper::Reaper;
pub use server::{Generation, Kind, Server, Setup};
use tokio::{
    sync::{Mutex, OnceCell},
    time::Instant,
};

/// The longest wait for any one thing. It is reached only by a failure, so it is long enough for a
/// loaded machine.
pub const MAX_WAIT: Duration = Duration::from_secs(60);

/// Starts the servers and processes of a test run, and owns a scratch folder. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Lab(Arc<Shared>);

/// A server that is started for the first case that asks for it.
type SharedServer = OnceCell<Arc<Server>>;

#[derive(Debug)]
struct Shared {
    folder: PathBuf,
    reaper: Arc<Reaper>,
    serial: AtomicU64,
    servers: Mutex<HashMap<(Kind, Generation), Arc<SharedServer>>>,
}

impl Lab {
    /// A lab with nothing running.
    pub fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("mesh-lab-").tempdir()?.keep();
        let reaper = Arc::new(Reaper::start(&folder)?);
        Ok(Self(Arc::new(Shared { folder, reaper, serial: 0.into(), servers: Mutex::default() })))
    }

    /// The run's one server of this kind with default settings, started on first use. Cases that
    /// share it use [`unique`](Self::unique) names, and leave it running.
    pub async fn shared(&self, kind: Kind) -> Result<Arc<Server>> {
        self.shared_of(kind, Generation::System).await
    }

    /// Like [`shared`](Self::shared), for either generation.
    pub async fn shared_of(&self, kind: Kind, generation: Generation) -> Result<Arc<Server>> {
        let cell = self.0.servers.lock().await.entry((kind, generation)).or_default().clone();
        let start = async || self.private(Setup::new(kind).generation(generation)).await;
        cell.get_or_try_init(|| async { start().await.map(Arc::new) }).await.cloned()
    }

    /// A server of the caller's own, which stops when dropped.
    pub async fn private(&self, setup: Setup) -> Result<Server> {
        let server = Server::new(self, setup)?;
        server.start().await?;
        Ok(server)
    }

    /// `stem` with a number that no other name of this run has.
    pub fn unique(&self, stem: &str) -> String {
        format!("{stem}{}", self.0.serial.fetch_add(1, Relaxed))
    }

    /// A new, empty folder.
    pub fn folder(&self, stem: &str) -> Result<PathBuf> {
        let folder = self.0.folder.join(self.unique(stem));
        std::fs::create_dir(&folder)?;
        Ok(folder)
    }

    /// A new file called `name`, in a folder of its own.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.folder("file")?.join(name);
        std::fs::write(&path, content)?;
        Ok(path)
    }

    /// Starts a process, which is killed with its children when dropped.
    pub fn spawn(&self, command: &mut Command) -> Result<Process> {
        Process::start(command, self.0.reaper.clone())
    }

    /// Runs a process to its end with this standard input.
    pub async fn output(&self, command: &mut Command, stdin: &[u8]) -> Result<Output> {
        self.spawn(command)?.finish(stdin).await
    }

    /// Kills whatever still runs and removes the scratch folder.
    pub fn close(&self) {
        self.0.reaper.finish();
    }
}

/// The repository's top folder.
pub fn root() -> &'static Path {
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR"));
    manifest.ancestors().nth(2).unwrap_or(manifest)
}

/// Runs a script under `tests/peers` with the peers' own Python.
pub fn python(script: &str) -> Result<Command> {
    let mut command = peer(".venv/bin/python", script)?;
    command.env("PYTHONUNBUFFERED", "1").env("PYTHONDONTWRITEBYTECODE", "1");
    Ok(command)
}

/// Runs a script under `tests/peers` with the peers' own Node.js, or else the system's.
pub fn node(script: &str) -> Result<Command> {
    let pinned = ".node/bin/node";
    match find("node") {
        Some(system) if !root().join("tests/peers").join(pinned).exists() => peer(system, script),
        _ => peer(pinned, script),
    }
}

fn peer(interpreter: impl AsRef<Path>, script: &str) -> Result<Command> {
    let peers = root().join("tests/peers");
    let interpreter = peers.join(interpreter);
    if !interpreter.exists() {
        bail!("{} is missing; install the peers with: cargo xtask setup", interpreter.display());
    }
    let mut command = Command::new(interpreter);
    command.arg(peers.join(script));
    Ok(command)
}

/// Runs one of this workspace's programs, built beside the running one.
pub fn program(name: &str) -> Result<Command> {
    let path = std::env::current_exe()?.with_file_name(name);
    if !path.exists() {
        bail!("{} is not built; run the cases with: cargo xtask conformance", path.display());
    }
    Ok(Command::new(path))
}

/// A program on `PATH`, or in the `sbin` folders where Debian puts some brokers.
pub fn find(name: impl AsRef<OsStr>) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        std::env::split_paths(&path).chain(["/usr/sbin", "/usr/local/sbin"].map(Into::into));
    folders.map(|folder| folder.join(name.as_ref())).find(|path| path.is_file())
}

/// A loopback port that is free, and that this process has not been given before. It is below the
/// range of outgoing connections, so none of them takes it while its server restarts.
pub fn free_port() -> Result<u16> {
    static GIVEN: parking_lot::Mutex<Vec<u16>> = parking_lot::Mutex::new(Vec::new());
    let mut given = GIVEN.lock();
    let port = std::iter::repeat_with(|| fastrand::u16(10_000..32_000))
        .take(1000)
        .find(|port| {
            !given.contains(port) && std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()
        })
        .context("no free port on loopback")?;
    given.push(port);
    Ok(port)
}

/// Polls `condition` until it holds. `what` completes "gave up waiting until".
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !condition().await {
        if start.elapsed() > MAX_WAIT {
            bail!("gave up waiting until {what}");
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
