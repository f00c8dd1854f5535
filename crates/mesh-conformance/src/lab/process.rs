//! A child process with line-based input and output.

use std::{
    os::unix::process::CommandExt,
    process::{Command, ExitStatus, Stdio},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mesh_core::kit::Task;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdout},
    time::timeout,
};

use super::{MAX_WAIT, reaper::Reaper};

/// How many bytes at the end of a process's log are kept.
const LOG_BYTES: usize = 4 << 20;

/// A child in a process group of its own. Dropping it kills the group.
///
/// Its standard error is collected. Its standard output waits to be read, so a child that prints
/// a lot there needs [`log_stdout`](Self::log_stdout).
#[derive(Debug)]
pub struct Process {
    name: String,
    id: u32,
    child: Child,
    stdout: Option<BufReader<ChildStdout>>,
    log: Arc<Mutex<Vec<u8>>>,
    collectors: Vec<Task>,
    reaper: Arc<Reaper>,
}

/// The exit status and output of a finished process.
#[derive(Debug)]
pub struct Output {
    /// Its exit status, or `None` if a signal ended it.
    pub status: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Output {
    /// Its standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Fails, showing all that it printed, unless it exited with `status`.
    pub fn expect(self, status: i32) -> Result<Self> {
        ensure!(
            self.status == Some(status),
            "exit status {:?}, expected {status}\nstdout: {}\nstderr: {}",
            self.status,
            self.text(),
            self.stderr
        );
        Ok(self)
    }
}

impl Process {
    pub(super) fn start(command: &mut Command, reaper: Arc<Reaper>) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        // tokio needs to own the command, and the caller may want to run it again.
        let mut owned = tokio::process::Command::from(std::mem::replace(command, Command::new("")));
        let spawned = owned.spawn();
        *command = owned.into_std();
        let mut child = spawned.with_context(|| format!("cannot start {name}"))?;
        let id = child.id().context("a new child has no id")?;
        reaper.adopt(id);
        let log = Arc::default();
        let collectors = child.stderr.take().map(|pipe| collect(pipe, &log)).into_iter().collect();
        let stdout = child.stdout.take().map(BufReader::new);
        Ok(Self { name, id, child, stdout, log, collectors, reaper })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Sends the rest of its standard output to the [`log`](Self::log).
    pub fn log_stdout(&mut self) {
        self.collectors.extend(self.stdout.take().map(|pipe| collect(pipe, &self.log)));
    }

    /// Hands over the rest of its standard output, for a task of the caller's to read.
    pub fn take_lines(&mut self) -> Result<tokio::io::Lines<BufReader<ChildStdout>>> {
        Ok(self.stdout.take().context("its standard output is not being read")?.lines())
    }

    /// Closes the reading end of its standard output, as `head` does.
    pub fn close_stdout(&mut self) {
        self.stdout = None;
    }

    /// What it has written to standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.log.lock()).into_owned()
    }

    /// The next line of its standard output, without the line end.
    pub async fn line(&mut self) -> Result<String> {
        let stdout = self.stdout.as_mut().context("its standard output is not being read")?;
        let mut line = String::new();
        match timeout(MAX_WAIT, stdout.read_line(&mut line)).await {
            Ok(Ok(1..)) => Ok(line.trim_end_matches(['\r', '\n']).to_owned()),
            Ok(Ok(0)) => {
                let status = self.wait().await?;
                Err(self.failure(&format!("ended with {status}")))
            }
            Ok(Err(error)) => Err(self.failure(&format!("cannot be read: {error}"))),
            Err(_) => Err(self.failure("printed nothing in time")),
        }
    }

    /// Waits for the line `ready`, which must be its first.
    pub async fn ready(mut self) -> Result<Self> {
        match self.line().await?.as_str() {
            "ready" => Ok(self),
            other => Err(self.failure(&format!("printed {other:?} instead of \"ready\""))),
        }
    }

    /// Writes one line of JSON to its standard input.
    pub async fn send(&mut self, message: &Value) -> Result<()> {
        let stdin = self.child.stdin.as_mut().context("its standard input is closed")?;
        let sent = stdin.write_all(format!("{message}\n").as_bytes()).await;
        sent.map_err(|error| self.failure(&format!("cannot be written to: {error}")))
    }

    /// Reads one line of JSON from its standard output.
    pub async fn receive(&mut self) -> Result<Value> {
        let line = self.line().await?;
        serde_json::from_str(&line)
            .map_err(|_| self.failure(&format!("printed {line:?}, not JSON")))
    }

    /// [Sends](Self::send), then [receives](Self::receive).
    pub async fn ask(&mut self, message: &Value) -> Result<Value> {
        self.send(message).await?;
        self.receive().await
    }

    /// Sends a signal, such as `TERM`, `INT`, `KILL`, `STOP` or `CONT`, to its process group.
    pub fn signal(&self, signal: &str) -> Result<()> {
        let sent = Command::new("sh")
            .args(["-c", r#"kill -s "$1" -- "-$2""#, "sh", signal, &self.id.to_string()])
            .stderr(Stdio::null())
            .status()?;
        ensure!(sent.success(), "{} is not running", self.name);
        Ok(())
    }

    /// Whether it has not ended.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Closes its standard input and waits for it to end, and for its log to be complete.
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        let Ok(status) = timeout(MAX_WAIT, self.child.wait()).await else {
            return Err(self.failure("did not end in time"));
        };
        for collector in self.collectors.drain(..) {
            // A grandchild may keep the pipe open.
            let _ = timeout(MAX_WAIT / 30, collector.join()).await;
        }
        Ok(status?)
    }

    /// Writes `stdin`, closes it, and waits for the end.
    pub async fn finish(mut self, stdin: &[u8]) -> Result<Output> {
        let (input, output) = (self.child.stdin.take(), self.stdout.take());
        let mut stdout = Vec::new();
        let write = async {
            if let Some(mut input) = input {
                // A program may rightly exit without reading.
                let _ = input.write_all(stdin).await;
            }
        };
        let read = async {
            match output {
                Some(mut output) => output.read_to_end(&mut stdout).await,
                None => Ok(0),
            }
        };
        match timeout(MAX_WAIT, async { tokio::join!(write, read).1 }).await {
            Ok(read) => read?,
            Err(_) => bail!(self.failure("did not end in time")),
        };
        let status = self.wait().await?.code();
        Ok(Output { status, stdout, stderr: self.log() })
    }

    /// An error that says `what` of this process and shows the end of its log.
    pub fn failure(&self, what: &str) -> anyhow::Error {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        anyhow!("{} {what}\n{}", self.name, lines[lines.len().saturating_sub(25)..].join("\n"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the child has been waited for, its id may be somebody else's.
        if self.child.id().is_some() {
            let _ = self.signal("KILL");
        }
        self.reaper.forget(self.id);
    }
}

fn collect(mut pipe: impl AsyncRead + Send + Unpin + 'static, log: &Arc<Mutex<Vec<u8>>>) -> Task {
    let log = log.clone();
    Task::spawn(async move {
        let mut chunk = vec![0; 8192];
        while let Ok(read @ 1..) = pipe.read(&mut chunk).await {
            let mut log = log.lock();
            if log.len() > 2 * LOG_BYTES {
                log.drain(..LOG_BYTES);
            }
            log.extend_from_slice(&chunk[..read]);
        }
    })
}
