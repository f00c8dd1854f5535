//! The measured processes that are neither `mesh` nor an original. Each prints `ready`; a caller
//! then takes jobs on its standard input.

mod bare;
mod crowd;
mod load;
mod typed;
mod web;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use tokio::runtime;

#[derive(Parser)]
enum Role {
    /// One end of an echo through a bare broker client
    Bare { side: Side, protocol: Protocol, url: String, size: usize },
    /// One end of an echo through a protocol crate's typed API, on `default` or this many threads
    Typed { threads: String, side: Side, protocol: Protocol, url: String, size: usize },
    /// A Moleculer node that does other work than an echo
    Moleculer { threads: String, work: typed::Work, url: String, size: usize },
    /// An HTTP server that echoes each request's body after a delay
    Backend { port: u16, delay_ms: u64 },
    /// An HTTP client with one connection for each call in flight
    Http { port: u16, path: String, size: usize },
    /// An HTTP client that adds products to the example shop
    Shopper { port: u16 },
    /// Many Moleculer nodes on one NATS connection, all with the echo action
    Crowd { url: String, nodes: usize },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Side {
    Call,
    Serve,
}

#[derive(Clone, Copy, ValueEnum)]
enum Protocol {
    Moleculer,
    Postman,
    Dripline,
    Ensq,
    Kaa,
}

fn main() -> Result<()> {
    let role = Role::parse();
    let threads = match &role {
        Role::Typed { threads, .. } | Role::Moleculer { threads, .. } => threads,
        _ => "1",
    };
    let runtime = match threads {
        // This is what `#[tokio::main]` builds.
        "default" => runtime::Runtime::new(),
        "1" => runtime::Builder::new_current_thread().enable_all().build(),
        workers => runtime::Builder::new_multi_thread()
            .worker_threads(workers.parse()?)
            .enable_all()
            .build(),
    };
    runtime?.block_on(run(role))
}

async fn run(role: Role) -> Result<()> {
    match role {
        Role::Bare { side, protocol, url, size } => bare::run(side, protocol, &url, size).await,
        Role::Typed { side, protocol, url, size, .. } => {
            typed::echo(side, protocol, &url, size).await
        }
        Role::Moleculer { work, url, size, .. } => typed::moleculer(work, &url, size).await,
        Role::Backend { port, delay_ms } => web::serve(port, Duration::from_millis(delay_ms)).await,
        Role::Http { port, path, size } => web::call(port, &path, size).await,
        Role::Shopper { port } => web::add_products(port).await,
        Role::Crowd { url, nodes } => crowd::run(&url, nodes).await,
    }
}
