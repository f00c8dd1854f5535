//! An echo service for the fault runs, which writes down each request before it answers.
//! With `--press` it is a caller, for the cases under a memory cap.

use std::{fs::File, io::Write, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use mesh_cli::MeshUrl;
use mesh_conformance::faults::venue::{number, text};
use mesh_core::{
    Deadline, ErrorKind, Limits,
    mesh::{Mesh, Request, Response},
};
use tokio::task::JoinSet;

/// How many calls may be pending with `--tight`.
const PENDING: usize = 8;

/// Serves a target until killed, and prints `ready` once it can be called.
#[derive(Parser)]
struct Args {
    url: String,
    target: String,
    /// The file to which the number of each request is appended
    runs: PathBuf,
    /// Answer nothing
    #[arg(long)]
    stall: bool,
    /// Run with small limits
    #[arg(long)]
    tight: bool,
    /// Call the target with this payload instead, far more often than `--tight` allows
    #[arg(long, value_name = "PAYLOAD")]
    press: Option<String>,
    /// Log everything, the libraries' own logs too
    #[arg(long)]
    trace: bool,
    /// Log in with this password, given apart from the URL
    #[arg(long)]
    password: Option<String>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    let mut url = MeshUrl::parse(&args.url)?;
    if let Some(password) = args.password {
        url.broker = url.broker.credentials("app", password);
    }
    match args.trace {
        true => tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(std::io::stderr)
            .init(),
        false => mesh_cli::logging::init(tracing::Level::INFO, std::io::stderr),
    }
    let mut limits = Limits::default();
    if args.tight {
        (limits.message_bytes, limits.reassembly_bytes) = (64 << 10, 1 << 20);
        (limits.running_handlers, limits.prefetch, limits.queued_messages) = (8, 8, 16);
        (limits.stream_buffer_bytes, limits.known_nodes) = (256 << 10, 10);
        (limits.pending_calls, limits.nesting) = (PENDING, 16);
    }
    let joined = url.join(limits).await;
    tracing::trace!("joining {url} ({url:?}) gave {joined:?}");
    let (mesh, runs) = (joined?, File::options().create(true).append(true).open(args.runs)?);
    if let Some(payload) = args.press {
        press(&mesh, Request::new(&args.target, payload)).await?;
        println!("ready");
        return std::future::pending().await;
    }
    let handler = move |request: Request| {
        let number = number(&text(url.protocol, &request.payload));
        // One write, which neither another instance nor a kill can split.
        let noted = number.map_or(Ok(()), |n| (&runs).write_all(format!("{n}\n").as_bytes()));
        async move {
            noted?;
            if args.stall {
                std::future::pending::<()>().await;
            }
            Ok(Response::new(request.payload))
        }
    };
    mesh.serve(&args.target, Arc::new(handler)).await?;
    println!("ready");
    std::future::pending().await
}

/// The target answers only the first call. Of the others, all that cannot be pending must be refused.
async fn press(mesh: &Arc<dyn Mesh>, mut request: Request) -> Result<()> {
    request.deadline = Some(Deadline::after(Duration::from_secs(600)));
    mesh.call(request.clone()).await?;
    let mut calls = JoinSet::new();
    for _ in 0..10_000 {
        let (mesh, request) = (mesh.clone(), request.clone());
        calls.spawn(async move { mesh.call(request).await });
        if calls.len() > PENDING
            && let Some(ended) = calls.join_next().await
        {
            let error = ended?.err().context("a call was answered")?;
            ensure!(error.kind() == ErrorKind::Overloaded && !error.may_have_run(), "{error:?}");
        }
    }
    Ok(())
}
