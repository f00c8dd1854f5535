//! A private PostgreSQL on loopback, and `psql` to look into it.

use std::{
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::lab::{self, Lab, Process};

pub(super) const USER: &str = "lab";
pub(super) const PASSWORD: &str = "database-secret";
/// PostgreSQL refuses to run as root, so it then runs as `nobody`.
const NOBODY: u32 = 65534;

pub(super) struct Postgres {
    lab: Lab,
    programs: PathBuf,
    folder: PathBuf,
    is_root: bool,
    pub(super) port: u16,
    process: Option<Process>,
}

impl Postgres {
    /// Makes an empty cluster, and starts it.
    pub(super) async fn new(lab: &Lab) -> Result<Self> {
        let folder = lab.folder("postgres")?;
        let is_root = folder.metadata()?.uid() == 0;
        if is_root {
            let scratch = folder.parent().context("the folder has no parent")?;
            std::fs::set_permissions(scratch, PermissionsExt::from_mode(0o711))?;
            chown(&folder, Some(NOBODY), Some(NOBODY))?;
        }
        std::fs::write(folder.join("password"), PASSWORD)?;
        let (programs, port) = (programs()?, lab::free_port()?);
        let mut server = Self { lab: lab.clone(), programs, folder, is_root, port, process: None };
        let mut init = server.command("initdb");
        init.args(["-D", "data", "--no-sync", "--locale=C", "--encoding=UTF8", "-U", USER]);
        init.args(["--auth=scram-sha-256", "--pwfile=password"]);
        lab.output(&mut init, b"").await?.expect(0)?;
        server.start().await?;
        Ok(server)
    }

    pub(super) async fn start(&mut self) -> Result<()> {
        if self.process.is_none() {
            let mut command = self.command("postgres");
            command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
            command.args(["-c", "fsync=off", "-c", "dynamic_shared_memory_type=mmap"]);
            self.process = Some(self.lab.spawn(&mut command)?);
        }
        lab::until("PostgreSQL answers", async || self.sql("SELECT 1").await.is_ok()).await
    }

    /// Stops it as a crash would, so that its next start replays its log.
    pub(super) async fn crash(&mut self) -> Result<()> {
        if let Some(mut process) = self.process.take() {
            process.signal("QUIT")?;
            process.wait().await?;
        }
        Ok(())
    }

    /// What the statements print: a line for each row, with `|` between the columns.
    pub(super) async fn sql(&self, statements: &str) -> Result<String> {
        let mut psql = self.command("psql");
        psql.args(["-XAtq", "-h", "127.0.0.1", "-p", &self.port.to_string(), "-U", USER]);
        psql.args(["-d", "postgres", "-c", statements]).env("PGPASSWORD", PASSWORD);
        Ok(self.lab.output(&mut psql, b"").await?.expect(0)?.text().trim_end().into())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.folder).env("HOME", &self.folder);
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

/// Debian keeps the server's programs off `PATH`, in a folder for each version.
fn programs() -> Result<PathBuf> {
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let packaged = versions.map(|version| version.path().join("bin/initdb"));
    let initdb = packaged.filter(|path| path.exists()).max().or_else(|| lab::find("initdb"));
    let folder = initdb.as_deref().and_then(Path::parent).map(Path::to_owned);
    folder.context("PostgreSQL is missing; install it with: sudo apt-get install postgresql")
}
