//! The measured processes that are neither `mesh` nor an original. Each prints `ready`; a caller
//! then takes jobs on its standard input.

mod bare;
mod simulated_nodes;
mod typed;
mod web;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
enum Role {
    /// One end of an echo through a bare broker client
    Bare { side: Side, protocol: Protocol, url: String, size: usize },
    /// One end of an echo through a protocol crate's typed API, on `default` or this many threads
    Typed { threads: String, side: Side, protocol: Protocol, url: String, size: usize },
    /// An HTTP server that echoes each request's body after a delay
    Backend { port: u16, delay_ms: u64 },
    /// An HTTP client with one connection for each call in flight
    Http { port: u16, path: String, size: usize },
    /// An HTTP client that adds products to the example shop
    Shopper { port: u16 },
    /// Many Moleculer nodes on one NATS connection, all with the echo action
    SimulatedNodes { url: String, nodes: usize },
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
        Role::Typed { threads, .. } => threads,
        _ => "1",
    };
    mesh_bench::load::runtime(threads)?.block_on(run(role))
}

async fn run(role: Role) -> Result<()> {
    match role {
        Role::Bare { side, protocol, url, size } => bare::run(side, protocol, &url, size).await,
        Role::Typed { side, protocol, url, size, .. } => {
            typed::echo(side, protocol, &url, size).await
        }
        Role::Backend { port, delay_ms } => web::serve(port, Duration::from_millis(delay_ms)).await,
        Role::Http { port, path, size } => web::call(port, &path, size).await,
        Role::Shopper { port } => web::add_products(port).await,
        Role::SimulatedNodes { url, nodes } => simulated_nodes::run(&url, nodes).await,
    }
}
