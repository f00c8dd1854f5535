//! Past each limit comes a clear refusal, and the next sound request is served.

use std::{
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, future::join_all, stream};
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Error, ErrorKind,
    mesh::{Mesh, Request, Response},
};

use super::{Gate, scale::announce};
use crate::{
    faults::venue::{Venue, echo, text},
    lab::{Lab, PATIENCE, Process, until},
};

async fn failure(caller: &dyn Mesh, request: Request) -> Result<Error> {
    caller.call(request).await.err().context("a call past the limit succeeded")
}

fn turned_away(member: &dyn Mesh) -> u64 {
    let stats = member.stats();
    stats.refused + stats.bad_messages + stats.dropped
}

/// Makes a call that `judge` must turn away, whether or not the protocol lets it say so.
async fn unwelcome(caller: &dyn Mesh, request: Request, judge: &dyn Mesh) -> Result<()> {
    let before = turned_away(judge);
    let counted = || until("the refusal is counted", async || turned_away(judge) > before);
    tokio::select! {
        failed = failure(caller, request) => failed.and(counted().await),
        counted = counted() => counted,
    }
}

pub(super) async fn message_bytes(venue: Venue) -> Result<()> {
    let (large, gate) = ("x".repeat(100_000), Gate::default());
    gate.open();
    let small = async || venue.join_with(|limits| limits.message_bytes = 50_000).await;
    let (service, modest, lavish) = (small().await?, small().await?, venue.join().await?);
    service.serve(&venue.target(), Arc::new(gate.clone())).await?;
    venue.echoes(&*modest, &large[..40_000]).await?;

    let error = failure(&*modest, venue.request(&large, PATIENCE)).await?;
    let named = error.to_string().contains("50000");
    ensure!(error.kind() == ErrorKind::TooLarge && !error.may_have_run() && named, "{error:?}");
    unwelcome(&*lavish, venue.request(&large, PATIENCE), &*service)
        .await
        .context("a large request")?;
    assert_eq!(gate.arrived(), 1);
    // On TCP the refusal is a closed connection, so the nodes have to meet again.
    let next = async |caller: &dyn Mesh| match venue.is_tcp() {
        true => venue.until_served(caller).await,
        false => venue.echoes(caller, "next").await,
    };
    next(&*lavish).await?;

    let mut request = venue.request("short", PATIENCE / 2);
    request.target = venue.target_of(&format!("{}-wordy", venue.name));
    let reply = Response::new(venue.request(&large, PATIENCE).payload);
    let wordy = Arc::new(move |_| std::future::ready(Ok(reply.clone())));
    service.serve(&request.target, wordy.clone()).await?;
    let error = failure(&*lavish, request.clone()).await?;
    ensure!(
        error.is_remote() && error.may_have_run() && error.kind() != ErrorKind::Timeout,
        "a large reply: {error:?}"
    );
    request.target = venue.target_of(&format!("{}-lavish", venue.name));
    lavish.serve(&request.target, wordy).await?;
    let refused = unwelcome(&*modest, request, &*modest).await;
    refused.context("a reply that is large for the caller")?;
    next(&*modest).await
}

pub(super) async fn pending_calls(venue: Venue) -> Result<()> {
    let gate = Gate::default();
    let (_service, caller) = (
        venue.serve(gate.clone()).await?,
        venue.join_with(|limits| limits.pending_calls = 10).await?,
    );
    let allowed =
        futures_util::future::try_join_all((0..10).map(|_| venue.echoes(&*caller, "allowed")));
    let excess = async {
        gate.until_arrived(10).await?;
        let error = failure(&*caller, venue.request("excess", PATIENCE)).await?;
        let named = error.to_string().contains("pending_calls");
        ensure!(
            error.kind() == ErrorKind::Overloaded && !error.may_have_run() && named,
            "{error:?}"
        );
        gate.open();
        Ok(())
    };
    tokio::try_join!(allowed, excess)?;
    venue.echoes(&*caller, "next").await?;
    assert_eq!(gate.arrived(), 11);
    Ok(())
}

pub(super) async fn running_handlers(venue: Venue) -> Result<()> {
    let (gate, caller) = (Gate::default(), venue.join().await?);
    let service = venue.join_with(|limits| limits.running_handlers = 4).await?;
    service.serve(&venue.target(), Arc::new(gate.clone())).await?;
    let calls = join_all((0..20).map(|_| caller.call(venue.request("crowd", PATIENCE / 2))));
    let watch = async {
        let full = gate.until_arrived(4).await;
        // Time for a fifth to start, if it were allowed to.
        tokio::time::sleep(Duration::from_millis(300)).await;
        let running = gate.arrived();
        gate.open();
        full.map(|()| running)
    };
    let (ended, running) = tokio::join!(calls, watch);
    assert_eq!(running?, 4);
    let refusals: Vec<_> = ended.into_iter().filter_map(Result::err).collect();
    for error in &refusals {
        ensure!(
            matches!(error.kind(), ErrorKind::Overloaded | ErrorKind::Unavailable),
            "{error:?}"
        );
    }
    assert_eq!(gate.arrived() + refusals.len(), 20);
    venue.echoes(&*caller, "next").await
}

fn nested(venue: &Venue, depth: usize) -> Request {
    let mut request = venue.request("", PATIENCE);
    request.payload = format!(r#"{{"data":{}{}}}"#, "[".repeat(depth), "]".repeat(depth)).into();
    request
}

/// postman does not look into a payload, and Kaa's records have a fixed depth.
pub(super) async fn nesting(venue: Venue) -> Result<()> {
    let (service, caller) =
        (venue.join_with(|limits| limits.nesting = 16).await?, venue.join().await?);
    service.serve(&venue.target(), Arc::new(echo)).await?;
    if venue.protocol == Protocol::Postman {
        let request = nested(&venue, 100_000);
        ensure!(caller.call(request.clone()).await?.payload == request.payload);
        return Ok(());
    }
    if venue.protocol != Protocol::Kaa {
        caller.call(nested(&venue, 8)).await?;
        unwelcome(&*caller, nested(&venue, 64), &*service).await?;
    }
    let error = failure(&*caller, nested(&venue, 100_000)).await?;
    let refused = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::TooLarge);
    ensure!(refused && !error.may_have_run(), "{error:?}");
    venue.echoes(&*caller, "next").await
}

pub(super) async fn known_nodes(venue: Venue) -> Result<()> {
    let member = venue.join_with(|limits| limits.known_nodes = 10).await?;
    announce(&venue, 25).await?;
    until("15 are refused", async || member.stats().refused >= 15).await?;
    assert_eq!(member.peers().await?.len(), 10);
    Ok(())
}

/// A service process with small limits, which dies if it needs more than 32 MiB.
pub(super) async fn capped(lab: &Lab, venue: &Venue) -> Result<Process> {
    under_cap(lab, &venue.witness(&lab.file("runs", "")?)?).await
}

async fn under_cap(lab: &Lab, witness: &Command) -> Result<Process> {
    let mut capped = Command::new("sh");
    capped.args(["-c", r#"ulimit -d 32768 && exec "$@" --tight"#, "sh"]);
    capped.arg(witness.get_program()).args(witness.get_args());
    lab.spawn(&mut capped)?.ready().await
}

/// Sends a service with small limits more bytes than it has memory: first in requests that are
/// too large, then in more requests than it may run. One that is too deep comes first.
pub(super) async fn flood(lab: &Lab, venue: Venue) -> Result<()> {
    let (mut service, caller) = (capped(lab, &venue).await?, venue.join().await?);
    if !matches!(venue.protocol, Protocol::Postman | Protocol::Kaa) {
        venue.until_served(&*caller).await?;
        let mut deep = nested(&venue, 100);
        deep.deadline = Some(Deadline::after(Duration::from_secs(1)));
        failure(&*caller, deep).await?;
    }
    for (bytes, count, at_once) in [(400_000, 64, 16), (40_000, 320, 160)] {
        let sent = "x".repeat(bytes);
        let call = |_| caller.call(venue.request(&sent, Duration::from_secs(1)));
        let mut calls = stream::iter(0..count).map(call).buffer_unordered(at_once);
        while let Some(ended) = calls.next().await {
            let sound =
                |reply: Response| bytes < 64 << 10 && text(venue.protocol, &reply.payload) == sent;
            ensure!(ended.ok().is_none_or(sound), "a wrong answer to {bytes} bytes");
        }
    }
    let served = venue.until_served(&*caller).await;
    served.map_err(|_| service.failure("no longer serves"))?;
    ensure!(service.is_running());
    Ok(())
}

/// A process with small limits makes 10,000 calls that are never answered.
pub(super) async fn pressing(lab: &Lab, venue: Venue) -> Result<()> {
    let answered = AtomicBool::new(false);
    let once = move |request| {
        let again = answered.swap(true, Relaxed);
        async move { if again { std::future::pending().await } else { echo(request).await } }
    };
    let _service = venue.serve(once).await?;
    let payload = venue.request(&"x".repeat(1000), PATIENCE).payload;
    let mut witness = venue.witness(&lab.file("runs", "")?)?;
    under_cap(lab, witness.args(["--press", str::from_utf8(&payload)?])).await.map(drop)
}
