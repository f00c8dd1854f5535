//! Joining a mesh for the length of a command, and leaving it cleanly.

use std::{fmt, sync::Arc};

use mesh_cli::{MeshUrl, stop_signal};
use mesh_core::{Error, ErrorKind, Limits, Result, mesh::Mesh};

/// The detail of the error with which Ctrl-C or SIGTERM ends unfinished work.
#[derive(Debug)]
pub(crate) struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Joins, does `work`, and leaves, even after an error or a signal.
pub(crate) async fn with_mesh<T>(
    url: &MeshUrl,
    limits: Limits,
    work: impl AsyncFnOnce(&Arc<dyn Mesh>) -> Result<T>,
) -> Result<T> {
    let mut joined = None;
    let outcome = until_signal(async { work(joined.insert(url.join(limits).await?)).await }).await;
    if let Some(mesh) = joined {
        leave(mesh.shutdown()).await?;
    }
    outcome
}

/// Does `work` unless a signal comes first.
pub(crate) async fn until_signal<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        () = stop_signal() => Err(Error::new(ErrorKind::Closed, Interrupted).with_detail(Interrupted)),
        outcome = work => outcome,
    }
}

/// Waits for a shutdown, which a further signal cuts short.
pub(crate) async fn leave(shutdown: impl Future<Output = ()>) -> Result<()> {
    until_signal(async {
        shutdown.await;
        Ok(())
    })
    .await
}

/// For commands that run until stopped: a signal is their normal end.
pub(crate) fn stopped(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.detail::<Interrupted>().is_some() => Ok(()),
        outcome => outcome,
    }
}
