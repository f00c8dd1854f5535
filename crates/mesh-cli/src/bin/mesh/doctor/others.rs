//! The checks of the four protocols that have few cluster-wide settings.

use std::{collections::BTreeSet, time::Duration};

use futures_util::StreamExt;
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{Deadline, Error, ErrorKind, Limits, Result};

use super::{probe, report::Report, some_of};
use crate::connection::Connection;

/// How long to listen. Kaa has no heartbeat, so no wait is sure to reveal every service.
const KAA_WAIT: Duration = Duration::from_secs(3);

/// The layouts of Kaa's records that the current one cannot read, the newest first.
const OLDER_LAYOUTS: [&str; 2] = ["before-2024-11", "before-2023-11"];

const MAX_NAMES: usize = 1000;

pub(super) async fn postman(connection: &Connection, report: &mut Report<'_>) -> Result<()> {
    let echo = probe::echo(
        connection,
        "",
        &format!("postman.response.{}", probe::unique_name()),
        "{}".into(),
    )
    .await;
    if report
        .outcome("permissions", echo.map(|()| "may declare, read and write a response queue"))
        .await?
    {
        report
            .unknown(
                "services",
                "they do not announce themselves; `mesh describe` counts one's instances",
            )
            .await?;
        report.url(&[]).await?;
    }
    Ok(())
}

pub(super) async fn dripline(
    connection: &Connection,
    url: &MeshUrl,
    report: &mut Report<'_>,
) -> Result<()> {
    let exchanges = [("requests_exchange", "requests"), ("alerts_exchange", "alerts")];
    let [requests, alerts] =
        exchanges.map(|(option, name)| url.option(option).unwrap_or(name.into()));
    // Joining would create the exchanges, so it comes only once both are known to be there.
    let usable = async {
        probe::echo(connection, &requests, &probe::unique_name(), "{}".into()).await?;
        let name = probe::unique_name();
        drop(probe::listen(connection, &name, &[(&alerts, &name)]).await?);
        Ok(format!("may use the exchange {requests:?}, and listen on {alerts:?}"))
    };
    if !report.outcome("permissions", usable.await).await? {
        return report
            .unknown("services", "any that run may use another virtual host or exchange")
            .await;
    }
    let mesh = url.join(Limits::default()).await?;
    let peers = mesh.peers().await;
    mesh.shutdown().await;
    let services = peers.and_then(|peers| match peers.len() {
        0 => Err(Error::new(ErrorKind::NotFound, "none answers a ping")),
        count => {
            Ok(format!("{count} answer a ping: {}", some_of(peers.iter().map(|peer| &peer.id))))
        }
    });
    report.outcome("services", services).await?;
    report.url(&[]).await
}

pub(super) async fn ensq(connection: &Connection, report: &mut Report<'_>) -> Result<()> {
    report
        .unknown("permissions", "they are granted by topic, and trying one would create it")
        .await?;
    if let Connection::Nsq(nsq) = connection {
        match nsq.nodes().await {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                report
                    .unknown("topics", "only an nsqlookupd lists them; set lookupd=HOST:4161")
                    .await?;
            }
            nodes => {
                let topics = nodes.map(|nodes| {
                    let topics: BTreeSet<_> = nodes.iter().flat_map(|node| &node.topics).collect();
                    format!("{} on {} nsqds: {}", topics.len(), nodes.len(), some_of(topics))
                });
                report.outcome("topics", topics).await?;
            }
        }
    }
    report.url(&[]).await
}

pub(super) async fn kaa(
    connection: &Connection,
    wait: Option<Duration>,
    report: &mut Report<'_>,
) -> Result<()> {
    let usable = async {
        probe::echo(
            connection,
            "",
            &format!("kaa.v1.replica.{}.echo", probe::unique_name()),
            "{}".into(),
        )
        .await?;
        probe::listen(connection, "kaa.v1.events.>", &[]).await
    };
    let mut events = match usable.await {
        Ok(events) => events,
        Err(error) => return report.failed("permissions", error).await,
    };
    report.ok("permissions", "may send to and listen as a replica, and listen to events").await?;
    let wait = wait.unwrap_or(KAA_WAIT);
    let (end, mut instances, mut layout) = (Deadline::after(wait), BTreeSet::new(), None);
    while !end.remaining().is_zero()
        && let Ok(Some((subject, bytes))) =
            tokio::time::timeout_at(end.instant(), events.next()).await
    {
        if instances.len() < MAX_NAMES {
            instances.extend(subject.split('.').nth(3).map(str::to_owned));
        }
        let reads = |layout| Protocol::Kaa.decode(&subject, layout, &bytes).is_ok();
        if !reads(None) {
            layout = layout.or(OLDER_LAYOUTS.into_iter().find(|older| reads(Some(older))));
        }
    }
    if instances.is_empty() {
        report
            .unknown("instances", format_args!("none sent an event within {wait:?}").to_string())
            .await?;
    } else {
        report.ok("instances", format!("events came from {}", some_of(instances))).await?;
    }
    let Some(layout) = layout else {
        report.unknown("layout", "no record was seen that needs an older one").await?;
        return report.url(&[]).await;
    };
    report.ok("layout", layout).await?;
    report.url(&[("layout", Some(layout.into()))]).await
}
