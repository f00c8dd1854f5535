//! A RabbitMQ 4 cluster of three that loses the node which holds every queue.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, future::try_join_all};
use mesh_cli::Protocol;
use mesh_core::mesh::Event;
use tokio::time::Instant;

use super::{ON_AMQP, serving, until_logged};
use crate::{
    faults::venue::Venue,
    lab::{Generation, Kind, Lab, PATIENCE, Setup, until},
    report::{Direction::Other, Report},
};

const RULE: &str = "a cluster that loses the node in use serves and calls again within 30 s";

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("operations", Generation::Current.label(Kind::Amqp), "cluster");
    let is_asked_for = std::env::var_os("MESH_SLOW_CASES").is_some();
    match Generation::Current.why_missing() {
        Some(reason) => group.skip(RULE, reason),
        None if !is_asked_for => group.skip(RULE, "it is slow; set MESH_SLOW_CASES=1 to run it"),
        None => group.long_case(Other, RULE, PATIENCE * 10, node_lost(lab)).await,
    }
}

async fn node_lost(lab: &Lab) -> Result<()> {
    let first = lab.private(Setup::new(Kind::Amqp).generation(Generation::Current)).await?;
    let others = [first.start_sibling().await?, first.start_sibling().await?];
    let url = format!("{},{},{}", first.url(), others[0].url(), others[1].url());
    let venue = |protocol| Venue::new(lab, protocol, Kind::Amqp, url.clone()).patient();
    let mut venues = Vec::from(ON_AMQP.map(venue));
    venues.push(venue(Protocol::Moleculer).with("balancer=false"));
    let mut members = Vec::new();
    for venue in &venues {
        let (service, caller) = (serving(lab, venue).await?, venue.join().await?);
        venue.echoes(&*caller, "before").await?;
        members.push((venue, service, caller));
    }
    let (listener, name) = (venues[2].join().await?, lab.unique("alert"));
    let mut alerts = listener.listen(&name, "group").await?;

    first.kill().await?;
    let start = Instant::now();
    try_join_all(members.iter().map(async |(venue, service, caller)| {
        venue.until_served(&**caller).await.map_err(|_| service.failure("serves no more"))?;
        eprintln!(
            "     {} serves again after {:.1?}",
            venue.url().replace(&url, "…"),
            start.elapsed()
        );
        until_logged(service, "queue").await
    }))
    .await?;
    ensure!(start.elapsed() < Duration::from_secs(30), "it took {:?}", start.elapsed());
    let is_heard = async || {
        let _ = members[2].2.emit(Event::new(&name, "{}")).await;
        tokio::time::timeout(Duration::from_secs(1), alerts.next()).await.is_ok()
    };
    until("alerts arrive again", is_heard).await?;

    first.start().await?;
    for (venue, _, caller) in &members {
        venue.echoes(&**caller, "after its return").await?;
    }
    Ok(())
}
