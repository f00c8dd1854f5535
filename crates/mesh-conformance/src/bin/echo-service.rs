//! An echo service for the fault runs, which logs each request to a file before it answers. With
//! `--flood` it is a caller, for the cases under a memory cap.

use std::{fs::File, io::Write, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures_util::{StreamExt, stream::BoxStream};
use mesh_cli::{MeshUrl, Protocol};
use mesh_conformance::faults::fixture::{number, text};
use mesh_core::{
    Deadline, ErrorKind, Limits,
    mesh::{Event, Mesh, Request, Response},
};
use tokio::{runtime::Builder, task::JoinSet};

/// How many calls may be pending with `--small-limits`.
const PENDING: usize = 8;

/// Serves a target until it is told to stop, and prints `ready` once it can be called.
#[derive(Parser)]
struct Args {
    url: String,
    target: String,
    /// The file to which the number of each request is appended
    runs: PathBuf,
    /// Listen to this event too
    #[arg(long, value_name = "NAME", requires = "events")]
    listen: Option<String>,
    /// The file to which the number of each event is appended
    #[arg(long, value_name = "FILE")]
    events: Option<PathBuf>,
    /// Handle no event
    #[arg(long)]
    stuck: bool,
    /// Run on one thread, with this limit on waiting messages
    #[arg(long, value_name = "BYTES")]
    queued_bytes: Option<usize>,
    /// Answer nothing
    #[arg(long)]
    stall: bool,
    /// Run with small limits
    #[arg(long)]
    small_limits: bool,
    /// Call the target with this payload instead, far more often than `--small-limits` allows
    #[arg(long, value_name = "PAYLOAD")]
    flood: Option<String>,
    /// Log everything, the libraries' own logs too
    #[arg(long)]
    trace: bool,
    /// Log in with this password, given apart from the URL
    #[arg(long)]
    password: Option<String>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    // The stacks of worker threads would count against a memory cap.
    let capped = args.small_limits || args.queued_bytes.is_some();
    let mut runtime =
        if capped { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    runtime.enable_all().build()?.block_on(serve(args))
}

async fn serve(args: Args) -> Result<()> {
    let mut url = MeshUrl::parse(&args.url)?;
    if let Some(password) = args.password {
        url.broker = url.broker.credentials("app", password);
    }
    if args.trace {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(std::io::stderr)
            .init()
    } else {
        mesh_cli::logging::init(tracing::Level::INFO, std::io::stderr)
    }
    let mut limits = Limits::default();
    limits.queued_bytes = args.queued_bytes.unwrap_or(limits.queued_bytes);
    if args.small_limits {
        (limits.message_bytes, limits.reassembly_bytes) = (64 << 10, 1 << 20);
        (limits.running_handlers, limits.prefetch, limits.queued_messages) = (8, 8, 16);
        (limits.stream_buffer_bytes, limits.known_nodes) = (256 << 10, 10);
        (limits.pending_calls, limits.nesting) = (PENDING, 16);
    }
    let joined = url.join(limits).await;
    tracing::trace!("joining {url} ({url:?}) gave {joined:?}");
    let (mesh, runs) = (joined?, File::options().create(true).append(true).open(args.runs)?);
    if let Some(payload) = args.flood {
        flood(&mesh, Request::new(&args.target, payload)).await?;
        println!("ready");
        return std::future::pending().await;
    }
    let handler = move |request: Request| {
        let number = number(&text(url.protocol, &request.payload));
        // This is one write, so that neither another instance nor a kill can split it.
        let noted = number.map_or(Ok(()), |n| (&runs).write_all(format!("{n}\n").as_bytes()));
        async move {
            noted?;
            if args.stall {
                std::future::pending::<()>().await;
            }
            Ok(Response::new(request.payload))
        }
    };
    let stop = mesh_cli::stop_signal();
    mesh.serve(&args.target, Arc::new(handler)).await?;
    let mut listener = JoinSet::new();
    if let (Some(name), Some(file)) = (args.listen, args.events) {
        let events = mesh.listen(&name, "listeners").await?;
        let file = File::options().create(true).append(true).open(file)?;
        listener.spawn(note_events(events, url.protocol, file, args.stuck));
    }
    println!("ready");
    stop.await;
    mesh.shutdown().await;
    listener.join_all().await.into_iter().collect()
}

/// An event whose text ends in `slow` takes a millisecond or more.
async fn note_events(
    mut events: BoxStream<'static, Event>,
    protocol: Protocol,
    mut file: File,
    stuck: bool,
) -> Result<()> {
    if stuck {
        std::future::pending::<()>().await;
    }
    while let Some(event) = events.next().await {
        let text = text(protocol, &event.payload);
        if text.ends_with("slow") {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let number = number(&text).context("an event has no number")?;
        file.write_all(format!("{number}\n").as_bytes())?;
    }
    Ok(())
}

/// The target answers only the first call. Of the others, all that cannot be pending must be refused.
async fn flood(mesh: &Arc<dyn Mesh>, mut request: Request) -> Result<()> {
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
