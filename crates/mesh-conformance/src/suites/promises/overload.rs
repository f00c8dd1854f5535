//! A listener that cannot keep up harms nothing else, and what it loses is counted.

use std::{process::Command, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use mesh_cli::Protocol;
use mesh_core::mesh::Mesh;

use crate::{
    faults::venue::{Venue, echo, number, text},
    lab::{Lab, Process, until},
};

/// A member that has reached the service, and whose events do not wait for further discovery.
async fn sender(venue: &Venue) -> Result<Arc<dyn Mesh>> {
    let discovers = venue.protocol == Protocol::Moleculer;
    let sender = if discovers { venue.with("discovery=0") } else { venue.clone() }.join().await?;
    venue.until_served(&*sender).await.map(|()| sender)
}

async fn emit_many(venue: &Venue, sender: &dyn Mesh, count: usize, padding: usize) -> Result<()> {
    let padding = "x".repeat(padding);
    let events =
        stream::iter(0..count).map(|n| sender.emit(venue.event(&format!("{n} {padding}"))));
    Ok(events.buffer_unordered(64).try_collect::<()>().await?)
}

/// Whether a slow listener's events wait at the broker, and not in the listener's process.
fn waits_at_broker(venue: &Venue) -> bool {
    matches!(venue.protocol, Protocol::Postman | Protocol::Dripline)
}

pub(super) async fn backlog(venue: Venue) -> Result<()> {
    const EVENTS: usize = 1000;
    let service = venue.join_with(|limits| limits.running_handlers = 4).await?;
    let events = venue.listen(&*service).await?;
    service.serve(&venue.target(), Arc::new(echo)).await?;
    let sender = sender(&venue).await?;
    emit_many(&venue, &*sender, EVENTS, 0).await?;
    for _ in 0..20 {
        venue.echoes(&*sender, "meanwhile").await?;
    }
    let numbers = events.map(|event| number(&text(venue.protocol, &event.payload)));
    let mut numbers: Vec<_> = numbers.take(EVENTS).collect().await;
    numbers.sort_unstable();
    ensure!(numbers.into_iter().eq((0..EVENTS as u64).map(Some)), "not every event came once");
    let stats = service.stats();
    ensure!(stats.refused + stats.dropped == 0, "{stats:?}");
    Ok(())
}

/// The stream takes 4 MiB, and the subscription's queue two thirds of one more.
pub(super) async fn exact_count(venue: Venue) -> Result<()> {
    const EVENTS: usize = 400;
    let service = venue.join_with(|limits| limits.queued_bytes = 1 << 20).await?;
    let mut events = venue.listen(&*service).await?;
    service.serve(&venue.target(), Arc::new(echo)).await?;
    let sender = sender(&venue).await?;
    emit_many(&venue, &*sender, EVENTS, 16_000).await?;
    let lost = || service.stats().dropped + service.stats().refused;
    if !waits_at_broker(&venue) {
        until("events are dropped", async || lost() > 0).await?;
    }
    venue.echoes(&*sender, "meanwhile").await?;
    let mut handled = 0;
    until("every event is handled or counted", async || {
        while let Some(Some(_)) = futures_util::FutureExt::now_or_never(events.next()) {
            handled += 1;
        }
        handled + lost() >= EVENTS as u64
    })
    .await?;
    service.shutdown().await;
    handled += events.count().await as u64;
    assert_eq!(handled + lost(), EVENTS as u64);
    Ok(())
}

/// A service that handles no event, and dies if it needs more than 48 MiB.
async fn stuck(lab: &Lab, venue: &Venue, queued_bytes: usize) -> Result<Process> {
    let service = venue.listening_witness(&lab.file("runs", "")?, &lab.file("events", "")?)?;
    let mut capped = Command::new("sh");
    capped.args(["-c", r#"ulimit -d 49152 && exec "$@""#, "sh"]);
    capped.arg(service.get_program()).args(service.get_args());
    capped.args(["--stuck", "--queued-bytes", &queued_bytes.to_string()]);
    lab.spawn(&mut capped)?.ready().await
}

/// The first events fill the stream, so that the rest wait as they were received.
pub(super) async fn small_among_large(lab: &Lab, venue: Venue) -> Result<()> {
    let service = stuck(lab, &venue, 384 << 20).await?;
    let sender = sender(&venue).await?;
    emit_many(&venue, &*sender, 260, 0).await?;
    let large = "x".repeat(600_000);
    for _ in 0..100 {
        let (emitted, called) =
            tokio::join!(sender.emit(venue.event("0 small")), venue.echoes(&*sender, &large));
        called.and(emitted.context("emitting")).map_err(|e| service.failure(&format!("{e:#}")))?;
    }
    Ok(())
}

pub(super) async fn large_events(lab: &Lab, venue: Venue) -> Result<()> {
    let service = stuck(lab, &venue, 8 << 20).await?;
    let sender = sender(&venue).await?;
    for _ in 0..25 {
        emit_many(&venue, &*sender, 4, 600_000).await?;
        let called = venue.echoes(&*sender, "meanwhile").await;
        called.map_err(|error| service.failure(&format!("{error:#}")))?;
    }
    ensure!(service.log().contains("queued_bytes"), "no drop was logged: {}", service.log());
    Ok(())
}
