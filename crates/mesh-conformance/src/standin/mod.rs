//! A stand-in for nsqd and nsqlookupd, for machines that lack them.
//!
//! It takes their flags, and answers as nsqd 1.3 does in the captured dialogues, down to the wait
//! for the flush timer. It has no compression and no disk, so a restart forgets everything. Its
//! nsqd registers with its own nsqlookupd only. It shares no code with the client.

pub(crate) mod auth;
pub(crate) mod http;
mod lookupd;
pub(crate) mod session;
mod store;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use clap::Parser;
use parking_lot::Mutex;
use store::Store;
use tokio::net::TcpListener;

/// The flags of the two programs that the cases use.
#[derive(Debug, Parser)]
struct Flags {
    #[arg(long)]
    tcp_address: SocketAddr,
    #[arg(long)]
    http_address: SocketAddr,
    #[arg(long, default_value = "127.0.0.1")]
    broadcast_address: String,
    #[arg(long)]
    broadcast_tcp_port: Option<u16>,
    #[arg(long)]
    lookupd_tcp_address: Vec<SocketAddr>,
    #[arg(long, default_value_t = 1 << 20)]
    max_msg_size: usize,
    /// At zero, nsqd drops what no consumer takes that instant. The stand-in then drops it all.
    #[arg(long, default_value_t = 10_000)]
    mem_queue_size: usize,
    #[arg(long, default_value_t = 2500)]
    max_rdy_count: usize,
    #[arg(long, default_value = "60s", value_parser = mesh_core::text::duration)]
    max_heartbeat_interval: Duration,
    #[arg(long, default_value = "250ms", value_parser = mesh_core::text::duration)]
    output_buffer_timeout: Duration,
    #[arg(long, requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    #[arg(long)]
    tls_key: Option<PathBuf>,
    #[arg(long)]
    tls_root_ca_file: Option<PathBuf>,
    #[arg(long, value_parser = ["require-verify"], requires = "tls_root_ca_file")]
    tls_client_auth_policy: Option<String>,
    #[arg(long, value_parser = ["true", "tcp-https"])]
    tls_required: Option<String>,
    #[arg(long)]
    auth_http_address: Option<SocketAddr>,
    /// This is accepted and ignored. The cases pass it to keep a real nsqd off its default, which
    /// is every interface.
    #[arg(long)]
    https_address: Option<SocketAddr>,
}

/// What the connections of one nsqd share.
struct Nsqd {
    flags: Flags,
    store: Mutex<Store>,
    tls: Option<tokio_rustls::TlsAcceptor>,
}

/// Runs until killed. `args` are `nsqd` or `nsqlookupd`, then that program's flags.
pub async fn main(args: &[String]) -> Result<()> {
    let flags = Flags::try_parse_from(args)?;
    match args.first().map(String::as_str) {
        Some("nsqd") => nsqd(flags).await,
        Some("nsqlookupd") => lookupd::run(&flags).await,
        other => bail!("no stand-in for {other:?}"),
    }
}

async fn nsqd(flags: Flags) -> Result<()> {
    let store = Mutex::new(Store::new(flags.mem_queue_size));
    let nsqd = Arc::new(Nsqd { tls: auth::acceptor(&flags)?, store, flags });
    for lookupd in &nsqd.flags.lookupd_tcp_address {
        tokio::spawn(lookupd::register(nsqd.clone(), *lookupd));
    }
    let http = TcpListener::bind(nsqd.flags.http_address).await?;
    let stats = nsqd.clone();
    tokio::spawn(http::serve(http, move |path| match path {
        "/stats?format=json" => (200, stats.store.lock().stats()),
        _ => http::not_found(),
    }));
    let listener = TcpListener::bind(nsqd.flags.tcp_address).await?;
    let mut scans = tokio::time::interval(Duration::from_millis(100));
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(tokio::spawn(session::run(nsqd.clone(), accepted?.0))),
            _ = scans.tick() => nsqd.store.lock().scan(),
        }
    }
}
