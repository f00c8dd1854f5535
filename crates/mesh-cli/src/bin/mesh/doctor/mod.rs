//! `mesh doctor`: why a URL does not join, and which one would.
//!
//! It calls no user's action and does not announce itself, and its queues go with its connection.

mod clusters;
mod moleculer;
mod others;
mod probe;
mod report;

use mesh_cli::{MeshUrl, Protocol, units::latency};
use mesh_core::{ErrorKind, Result};
use report::Report;

use crate::{
    args::Doctor, connection::Connection, environment::mesh_url, output::Output,
    session::until_signal,
};

pub(crate) async fn run(args: Doctor, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    url.check().await?;
    let mut report = Report::new(out, &args.url);
    if url.broker.scheme()? == "tcp" {
        let why = "the TCP transporter has no broker to listen at; `mesh list` joins and shows it";
        return report.unknown("cluster", why).await;
    }
    match until_signal(async { Ok(Connection::open(&url).await) }).await? {
        Ok(connection) => {
            let examined = until_signal(examine(&connection, &url, &args, &mut report)).await;
            connection.base().close().await;
            examined?;
        }
        Err(error) if matches!(error.kind(), ErrorKind::Login | ErrorKind::Denied) => {
            report.ok("connection", &url.broker).await?;
            report.failed("login", error).await?;
        }
        Err(error) => report.failed("connection", error).await?,
    }
    report.failure.map_or(Ok(()), Err)
}

async fn examine(
    connection: &Connection,
    url: &MeshUrl,
    args: &Doctor,
    report: &mut Report<'_>,
) -> Result<()> {
    let broker = connection.base();
    let round_trip = connection.round_trip(url).await;
    let round_trip = broker.check_health().and(round_trip);
    let detail = round_trip.map(|time| format!("{}, round trip {}", url.broker, latency(time)));
    report.outcome("connection", detail).await?;
    report.ok("login", "accepted").await?;
    match broker.server_info() {
        Some(server) if server.version.is_some() => report.ok("broker", server).await?,
        Some(server) => {
            report.unknown("broker", format_args!("{server} does not tell its version")).await?
        }
        None => report.unknown("broker", "it does not tell its version").await?,
    }
    let limit = broker.max_payload();
    if matches!(url.broker.scheme()?, "nats" | "tls") || url.option("max_payload").is_some() {
        report.ok("size limit", format_args!("{limit} bytes")).await?;
    } else {
        let detail =
            format_args!("{limit} bytes are assumed; if the broker's is lower, set max_payload");
        report.unknown("size limit", detail.to_string()).await?;
    }
    match url.protocol {
        Protocol::Moleculer => moleculer::examine(connection, url, args.wait, report).await,
        Protocol::Postman => others::postman(connection, report).await,
        Protocol::Dripline => others::dripline(connection, url, report).await,
        Protocol::Ensq => others::ensq(connection, report).await,
        Protocol::Kaa => others::kaa(connection, args.wait, report).await,
    }
}

/// The first few of `names`, and how many more there are.
fn some_of<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 5;
    let names: Vec<_> = names.into_iter().collect();
    let shown: Vec<_> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
