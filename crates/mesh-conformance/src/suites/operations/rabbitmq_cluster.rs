//! A RabbitMQ 4 cluster of three that loses the node which holds every queue.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, future::try_join_all};
use mesh_cli::Protocol;
use mesh_core::mesh::Event;
use tokio::time::Instant;

use super::{ON_AMQP, serving, until_logged};
use crate::{
    faults::fixture::ProtocolFixture,
    lab::{Generation, Kind, Lab, MAX_WAIT, Setup, until},
    report::{Direction::Other, Report},
};

const RULE: &str = "a cluster that loses the node in use serves and calls again within 30 s";

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("operations", Generation::Current.label(Kind::Amqp), "cluster");
    let is_asked_for = std::env::var_os("MESH_SLOW_CASES").is_some();
    match Generation::Current.why_missing() {
        Some(reason) => group.skip(RULE, reason),
        None if !is_asked_for => group.skip(RULE, "it is slow; set MESH_SLOW_CASES=1 to run it"),
        None => group.long_case(Other, RULE, MAX_WAIT * 10, node_lost(lab)).await,
    }
}

async fn node_lost(lab: &Lab) -> Result<()> {
    let first = lab.private(Setup::new(Kind::Amqp).generation(Generation::Current)).await?;
    let others = [first.start_sibling().await?, first.start_sibling().await?];
    let url = format!("{},{},{}", first.url(), others[0].url(), others[1].url());
    let fixture = |protocol| {
        ProtocolFixture::new(lab, protocol, Kind::Amqp, url.clone()).with_long_timeouts()
    };
    let mut fixtures = Vec::from(ON_AMQP.map(fixture));
    fixtures.push(fixture(Protocol::Moleculer).with("balancer=false"));
    let mut members = Vec::new();
    for fixture in &fixtures {
        let (service, caller) = (serving(lab, fixture).await?, fixture.join().await?);
        fixture.echoes(&*caller, "before").await?;
        members.push((fixture, service, caller));
    }
    let (listener, name) = (fixtures[2].join().await?, lab.unique("alert"));
    let mut alerts = listener.listen(&name, "group").await?;

    first.kill().await?;
    let start = Instant::now();
    try_join_all(members.iter().map(async |(fixture, service, caller)| {
        fixture.until_served(&**caller).await.map_err(|_| service.failure("serves no more"))?;
        eprintln!(
            "     {} serves again after {:.1?}",
            fixture.url().replace(&url, "…"),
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
    for (fixture, _, caller) in &members {
        fixture.echoes(&**caller, "after its return").await?;
    }
    Ok(())
}
