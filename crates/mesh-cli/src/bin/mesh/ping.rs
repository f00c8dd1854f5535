//! `mesh ping`.

use std::time::Duration;

use futures_util::future::join_all;
use mesh_cli::{MeshUrl, Protocol, units::latency};
use mesh_core::{Deadline, Error, ErrorKind, Limits, Result, text::printable};
use serde_json::json;

use crate::{
    args::Ping,
    connection::Connection,
    environment::mesh_url,
    list::nobody,
    output::{Output, note},
    session::{until_signal, with_mesh},
};

pub(crate) async fn run(args: Ping, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    if !matches!(url.protocol, Protocol::Moleculer | Protocol::Dripline) {
        return until_signal(ping_broker(&url, &args, out)).await;
    }
    with_mesh(&url, Limits::default(), async |mesh| {
        let peers = match &args.peer {
            Some(peer) => vec![peer.clone()],
            None => mesh.peers().await?.into_iter().map(|peer| peer.id).collect(),
        };
        if peers.is_empty() {
            return Err(nobody(&url));
        }
        let mut unanswered = 0;
        for _ in 0..args.count {
            let pings = join_all(peers.iter().map(|peer| mesh.ping(peer, args.timeout))).await;
            for (peer, result) in peers.iter().zip(pings) {
                unanswered += usize::from(result.is_err());
                print(peer, result, out).await?;
            }
        }
        if unanswered > 0 {
            let why = format_args!("{unanswered} of the pings got no answer");
            return Err(Error::new(ErrorKind::Timeout, why));
        }
        Ok(())
    })
    .await
}

async fn ping_broker(url: &MeshUrl, args: &Ping, out: &Output) -> Result<()> {
    let why = format!("{} members do not answer pings", url.protocol);
    if args.peer.is_some() {
        return Err(Error::new(
            ErrorKind::Unsupported,
            format_args!("{why}; leave PEER out to ping the broker"),
        ));
    }
    url.check().await?;
    let connection = Connection::open(url).await?;
    note(format_args!("{why}, so this is the broker"));
    for _ in 0..args.count {
        let time =
            Deadline::after(args.timeout).run("the broker", connection.round_trip(url)).await?;
        print(&url.broker.to_string(), Ok(time), out).await?;
    }
    connection.base().close().await;
    Ok(())
}

async fn print(peer: &str, result: Result<Duration>, out: &Output) -> Result<()> {
    if out.json {
        let line = match result {
            Ok(time) => json!({ "peer": peer, "latency_ms": time.as_micros() as f64 / 1e3 }),
            Err(error) => json!({ "peer": peer, "error": error.to_string() }),
        };
        return out.json_line(&line).await;
    }
    let result = result.map_or_else(|error| error.to_string(), latency);
    let (peer, result) = (printable(peer), printable(&result));
    if out.terminal {
        return out.line(format_args!("{result:>9}  {peer}")).await;
    }
    out.line(format_args!("{peer}\t{result}")).await
}
