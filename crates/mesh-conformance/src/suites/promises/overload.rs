//! A listener that cannot keep up harms nothing else, and what it loses is counted.

use std::{process::Command, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use mesh_cli::Protocol;
use mesh_core::mesh::Mesh;

use crate::{
    faults::fixture::{ProtocolFixture, echo, number, text},
    lab::{Lab, Process, until},
};

/// A member that has reached the service, and whose events do not wait for further discovery.
async fn sender(fixture: &ProtocolFixture) -> Result<Arc<dyn Mesh>> {
    let discovers = fixture.protocol == Protocol::Moleculer;
    let sender =
        if discovers { fixture.with("discovery=0") } else { fixture.clone() }.join().await?;
    fixture.until_served(&*sender).await.map(|()| sender)
}

async fn emit_many(
    fixture: &ProtocolFixture,
    sender: &dyn Mesh,
    count: usize,
    padding: usize,
) -> Result<()> {
    let padding = "x".repeat(padding);
    let events =
        stream::iter(0..count).map(|n| sender.emit(fixture.event(&format!("{n} {padding}"))));
    Ok(events.buffer_unordered(64).try_collect::<()>().await?)
}

/// Whether a slow listener's events wait at the broker, and not in the listener's process.
fn waits_at_broker(fixture: &ProtocolFixture) -> bool {
    matches!(fixture.protocol, Protocol::Postman | Protocol::Dripline)
}

pub(super) async fn backlog(fixture: ProtocolFixture) -> Result<()> {
    const EVENTS: usize = 1000;
    let service = fixture.join_with(|limits| limits.running_handlers = 4).await?;
    let events = fixture.listen(&*service).await?;
    service.serve(&fixture.target(), Arc::new(echo)).await?;
    let sender = sender(&fixture).await?;
    emit_many(&fixture, &*sender, EVENTS, 0).await?;
    for _ in 0..20 {
        fixture.echoes(&*sender, "meanwhile").await?;
    }
    let numbers = events.map(|event| number(&text(fixture.protocol, &event.payload)));
    let mut numbers: Vec<_> = numbers.take(EVENTS).collect().await;
    numbers.sort_unstable();
    ensure!(numbers.into_iter().eq((0..EVENTS as u64).map(Some)), "not every event came once");
    let stats = service.stats();
    ensure!(stats.refused + stats.dropped == 0, "{stats:?}");
    Ok(())
}

/// The stream takes 4 MiB, and the subscription's queue two thirds of one more.
pub(super) async fn exact_count(fixture: ProtocolFixture) -> Result<()> {
    const EVENTS: usize = 400;
    let service = fixture.join_with(|limits| limits.queued_bytes = 1 << 20).await?;
    let mut events = fixture.listen(&*service).await?;
    service.serve(&fixture.target(), Arc::new(echo)).await?;
    let sender = sender(&fixture).await?;
    emit_many(&fixture, &*sender, EVENTS, 16_000).await?;
    let lost = || service.stats().dropped + service.stats().refused;
    if !waits_at_broker(&fixture) {
        until("events are dropped", async || lost() > 0).await?;
    }
    fixture.echoes(&*sender, "meanwhile").await?;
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
async fn stuck(lab: &Lab, fixture: &ProtocolFixture, queued_bytes: usize) -> Result<Process> {
    let service =
        fixture.listening_echo_service(&lab.file("runs", "")?, &lab.file("events", "")?)?;
    let mut capped = Command::new("sh");
    capped.args(["-c", r#"ulimit -d 49152 && exec "$@""#, "sh"]);
    capped.arg(service.get_program()).args(service.get_args());
    capped.args(["--stuck", "--queued-bytes", &queued_bytes.to_string()]);
    lab.spawn(&mut capped)?.ready().await
}

/// The first events fill the stream, so that the rest wait as they were received.
pub(super) async fn small_among_large(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let service = stuck(lab, &fixture, 384 << 20).await?;
    let sender = sender(&fixture).await?;
    emit_many(&fixture, &*sender, 260, 0).await?;
    let large = "x".repeat(600_000);
    for _ in 0..100 {
        let (emitted, called) =
            tokio::join!(sender.emit(fixture.event("0 small")), fixture.echoes(&*sender, &large));
        called.and(emitted.context("emitting")).map_err(|e| service.failure(&format!("{e:#}")))?;
    }
    Ok(())
}

pub(super) async fn large_events(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let service = stuck(lab, &fixture, 8 << 20).await?;
    let sender = sender(&fixture).await?;
    for _ in 0..25 {
        emit_many(&fixture, &*sender, 4, 600_000).await?;
        let called = fixture.echoes(&*sender, "meanwhile").await;
        called.map_err(|error| service.failure(&format!("{error:#}")))?;
    }
    ensure!(service.log().contains("queued_bytes"), "no drop was logged: {}", service.log());
    Ok(())
}
