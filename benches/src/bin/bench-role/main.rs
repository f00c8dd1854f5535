//! The measured processes that are neither `mesh` nor an original. Like `mesh`, each runs on one
//! thread. Each prints `ready`; a caller then takes jobs on its standard input.

mod bare;
mod crowd;
mod load;
mod moleculer;
mod web;

use std::time::Duration;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
enum Role {
    /// One end of an echo through a bare broker client
    Bare { side: bare::Side, protocol: bare::Protocol, url: String, size: usize },
    /// An HTTP server that echoes each request's body after a delay
    Backend { port: u16, delay_ms: u64 },
    /// An HTTP client with one connection for each call in flight
    Http { port: u16, path: String, size: usize },
    /// A Moleculer node on the typed API
    Moleculer { work: moleculer::Work, url: String, size: usize },
    /// Many Moleculer nodes on one NATS connection, all with the echo action
    Crowd { url: String, nodes: usize },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    match Role::parse() {
        Role::Bare { side, protocol, url, size } => bare::run(side, protocol, &url, size).await,
        Role::Backend { port, delay_ms } => web::serve(port, Duration::from_millis(delay_ms)).await,
        Role::Http { port, path, size } => web::call(port, &path, size).await,
        Role::Moleculer { work, url, size } => moleculer::run(work, &url, size).await,
        Role::Crowd { url, nodes } => crowd::run(&url, nodes).await,
    }
}
