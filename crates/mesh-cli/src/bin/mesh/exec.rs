//! The handler of `mesh serve --exec`.

use std::{process::Stdio, time::Duration};

use async_trait::async_trait;
use mesh_core::{
    Deadline, Error, Result,
    mesh::{Handler, Request, Response},
};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
};

use crate::{limiter::Limiter, payload};

/// How long a command may run when the protocol does not tell how long the caller waits.
const MAX_RUN_TIME: Duration = Duration::from_secs(60);

/// Runs the user's command for each request. Nothing of a request becomes part of the command.
pub(crate) struct Exec {
    command: String,
    limiter: Limiter,
    json: bool,
}

impl Exec {
    pub(crate) fn new(command: &str, concurrency: u16, json: bool) -> Self {
        Self { command: command.to_owned(), limiter: Limiter::new(concurrency), json }
    }

    async fn run(&self, request: &Request) -> Result<Vec<u8>> {
        let mut job = Job::start(&self.command, request)?;
        let (Some(mut stdin), Some(stdout)) = (job.0.stdin.take(), job.0.stdout.take()) else {
            return Err(Error::failed("the command has no pipes"));
        };
        let feed = async move {
            // A command need not read its input.
            let _ = stdin.write_all(&request.payload).await;
            Ok(())
        };
        let ((), output) = tokio::try_join!(feed, payload::read_bounded(stdout))
            .map_err(|error| Error::failed(error).context("the command's output"))?;
        match job.0.wait().await? {
            status if status.success() => Ok(output),
            status => Err(Error::failed(format_args!("the command ended with {status}"))),
        }
    }
}

#[async_trait]
impl Handler for Exec {
    async fn handle(&self, request: Request) -> Result<Response> {
        let deadline = request.deadline.unwrap_or_else(|| Deadline::after(MAX_RUN_TIME));
        let _turn = self.limiter.enter(deadline).await?;
        let output = deadline.run("the command", self.run(&request)).await?.into();
        Ok(Response::new(if self.json { payload::json_or_string(output)? } else { output }))
    }
}

/// A running command. Dropping it before its end kills it with its children.
struct Job(Child);

impl Job {
    fn start(command: &str, request: &Request) -> Result<Self> {
        let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut shell = Command::new(shell);
        shell
            .args([flag, command])
            .env("MESH_TARGET", &request.target)
            .env("MESH_METHOD", request.method.as_deref().unwrap_or_default())
            .env("MESH_CORRELATION_ID", request.correlation_id.as_deref().unwrap_or_default())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true);
        // In a group of its own, it finishes its request when Ctrl-C stops the service.
        #[cfg(unix)]
        shell.process_group(0);
        shell
            .spawn()
            .map(Self)
            .map_err(|error| Error::failed(error).context("cannot run the command"))
    }
}

#[cfg(unix)]
impl Drop for Job {
    fn drop(&mut self) {
        use rustix::process::{Pid, Signal, kill_process_group};
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            // It may have ended this instant.
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
