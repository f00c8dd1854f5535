//! An echo service for the fault runs, which writes down each request before it answers.

use std::{fs::File, io::Write, path::PathBuf, sync::Arc};

use anyhow::Result;
use clap::Parser;
use mesh_cli::MeshUrl;
use mesh_conformance::faults::venue::{number, text};
use mesh_core::{
    Limits,
    mesh::{Request, Response},
};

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
    }
    let joined = url.join(limits).await;
    tracing::trace!("joining {url} ({url:?}) gave {joined:?}");
    let (mesh, runs) = (joined?, File::options().create(true).append(true).open(args.runs)?);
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
