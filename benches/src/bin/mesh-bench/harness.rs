//! Starting the measured processes.

use std::{cell::Cell, path::PathBuf, process::Command, rc::Rc};

use anyhow::Result;
use mesh_conformance::lab::{self, Lab, Process, free_port};
use tokio::net::TcpStream;

use crate::measure::Caller;

pub(crate) struct Harness {
    pub(crate) lab: Lab,
    /// The folder of the release build.
    pub(crate) programs: PathBuf,
    names_given: Cell<u32>,
}

impl Harness {
    pub(crate) fn new(programs: PathBuf) -> Result<Self> {
        Ok(Self { lab: Lab::new()?, programs, names_given: Cell::new(0) })
    }

    /// Returns a name that nothing else in this run has, and that adds little to a message's size.
    pub(crate) fn short_name(&self) -> String {
        format!("e{}", self.names_given.replace(self.names_given.get() + 1))
    }

    /// Returns the command for one of this workspace's programs, with space-separated arguments.
    pub(crate) fn ours(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(self.programs.join(words.next().unwrap_or_default()));
        command.args(words);
        command
    }

    pub(crate) fn role(&self, arguments: &str) -> Command {
        self.ours(&format!("bench-role {arguments}"))
    }

    pub(crate) fn moleculer(&self, arguments: &str) -> Command {
        self.ours(&format!("bench-moleculer {arguments}"))
    }

    /// Returns the command for Moleculer on Node.js, with space-separated arguments.
    pub(crate) fn node(&self, arguments: &str) -> Result<Command> {
        let mut command = lab::node("bench/moleculer.js")?;
        command.args(arguments.split(' '));
        command.env("NODE_ENV", "production");
        Ok(command)
    }

    pub(crate) async fn service(&self, mut command: Command) -> Result<Rc<Process>> {
        Ok(self.lab.spawn(&mut command)?.ready().await?.into())
    }

    pub(crate) async fn caller(&self, mut command: Command) -> Result<Caller> {
        let process = self.lab.spawn(&mut command)?.ready().await?;
        Ok(Caller::Resident(process.into()))
    }

    pub(crate) fn mesh_bench(&self, url: &str, target: &str, size: usize) -> Caller {
        let command = self.ours(&format!("mesh bench {url} {target} --json --size={size}"));
        Caller::Mesh(command.into(), self.lab.clone())
    }

    /// Starts a postman sidecar, ours or the Go one, and returns it with the port that it listens
    /// on.
    pub(crate) async fn sidecar(
        &self,
        mut program: Command,
        name: &str,
        broker: &str,
        backend: u16,
    ) -> Result<(Rc<Process>, u16)> {
        let port = free_port()?;
        let config = format!(
            "[service]\nname = '{name}'\n[broker]\nuri = '{broker}'\n[dashboard]\nenabled = false\n\
             [http]\nlisten_port = {port}\nfwd_host = 'http://127.0.0.1:{backend}'\n"
        );
        let config = self.lab.file("config.toml", config)?;
        let mut process = self.lab.spawn(program.arg("-config").arg(config))?;
        process.log_stdout();
        let listens = async || TcpStream::connect(("127.0.0.1", port)).await.is_ok();
        match lab::until("the sidecar listens", listens).await {
            Ok(()) => Ok((process.into(), port)),
            Err(_) => Err(process.failure("does not listen")),
        }
    }
}
