//! Past each limit comes a clear refusal, and the next valid request is served.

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
    faults::fixture::{ProtocolFixture, echo, text},
    lab::{Lab, MAX_WAIT, Process, until},
};

async fn failure(caller: &dyn Mesh, request: Request) -> Result<Error> {
    caller.call(request).await.err().context("a call past the limit succeeded")
}

fn refusal_count(member: &dyn Mesh) -> u64 {
    let stats = member.stats();
    stats.refused + stats.bad_messages + stats.dropped
}

/// Makes a call that `receiver` must refuse, whether or not the protocol lets it say so.
async fn expect_refusal(caller: &dyn Mesh, request: Request, receiver: &dyn Mesh) -> Result<()> {
    let before = refusal_count(receiver);
    let counted = || until("the refusal is counted", async || refusal_count(receiver) > before);
    tokio::select! {
        failed = failure(caller, request) => failed.and(counted().await),
        counted = counted() => counted,
    }
}

pub(super) async fn message_bytes(fixture: ProtocolFixture) -> Result<()> {
    let (large, gate) = ("x".repeat(100_000), Gate::default());
    gate.open();
    let small = async || fixture.join_with(|limits| limits.message_bytes = 50_000).await;
    let (service, modest, lavish) = (small().await?, small().await?, fixture.join().await?);
    service.serve(&fixture.target(), Arc::new(gate.clone())).await?;
    fixture.echoes(&*modest, &large[..40_000]).await?;

    let error = failure(&*modest, fixture.request(&large, MAX_WAIT)).await?;
    let named = error.to_string().contains("50000");
    ensure!(error.kind() == ErrorKind::TooLarge && !error.may_have_run() && named, "{error:?}");
    expect_refusal(&*lavish, fixture.request(&large, MAX_WAIT), &*service)
        .await
        .context("a large request")?;
    assert_eq!(gate.arrived(), 1);
    // On TCP the refusal is a closed connection, so the nodes have to meet again.
    let next = async |caller: &dyn Mesh| {
        if fixture.is_tcp() {
            fixture.until_served(caller).await
        } else {
            fixture.echoes(caller, "next").await
        }
    };
    next(&*lavish).await?;

    let mut request = fixture.request("short", MAX_WAIT / 2);
    request.target = fixture.target_of(&format!("{}-wordy", fixture.name));
    let reply = Response::new(fixture.request(&large, MAX_WAIT).payload);
    let wordy = Arc::new(move |_| std::future::ready(Ok(reply.clone())));
    service.serve(&request.target, wordy.clone()).await?;
    let error = failure(&*lavish, request.clone()).await?;
    ensure!(
        error.is_remote() && error.may_have_run() && error.kind() != ErrorKind::Timeout,
        "a large reply: {error:?}"
    );
    request.target = fixture.target_of(&format!("{}-lavish", fixture.name));
    lavish.serve(&request.target, wordy).await?;
    let refused = expect_refusal(&*modest, request, &*modest).await;
    refused.context("a reply that is large for the caller")?;
    next(&*modest).await
}

pub(super) async fn pending_calls(fixture: ProtocolFixture) -> Result<()> {
    let gate = Gate::default();
    let (_service, caller) = (
        fixture.serve(gate.clone()).await?,
        fixture.join_with(|limits| limits.pending_calls = 10).await?,
    );
    let allowed =
        futures_util::future::try_join_all((0..10).map(|_| fixture.echoes(&*caller, "allowed")));
    let excess = async {
        gate.until_arrived(10).await?;
        let error = failure(&*caller, fixture.request("excess", MAX_WAIT)).await?;
        let named = error.to_string().contains("pending_calls");
        ensure!(
            error.kind() == ErrorKind::Overloaded && !error.may_have_run() && named,
            "{error:?}"
        );
        gate.open();
        Ok(())
    };
    tokio::try_join!(allowed, excess)?;
    fixture.echoes(&*caller, "next").await?;
    assert_eq!(gate.arrived(), 11);
    Ok(())
}

pub(super) async fn running_handlers(fixture: ProtocolFixture) -> Result<()> {
    let (gate, caller) = (Gate::default(), fixture.join().await?);
    let service = fixture.join_with(|limits| limits.running_handlers = 4).await?;
    service.serve(&fixture.target(), Arc::new(gate.clone())).await?;
    let calls = join_all((0..20).map(|_| caller.call(fixture.request("crowd", MAX_WAIT / 2))));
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
    fixture.echoes(&*caller, "next").await
}

fn nested(fixture: &ProtocolFixture, depth: usize) -> Request {
    let mut request = fixture.request("", MAX_WAIT);
    request.payload = format!(r#"{{"data":{}{}}}"#, "[".repeat(depth), "]".repeat(depth)).into();
    request
}

/// postman does not look into a payload, and Kaa's records have a fixed depth.
pub(super) async fn nesting(fixture: ProtocolFixture) -> Result<()> {
    let (service, caller) =
        (fixture.join_with(|limits| limits.nesting = 16).await?, fixture.join().await?);
    service.serve(&fixture.target(), Arc::new(echo)).await?;
    if fixture.protocol == Protocol::Postman {
        let request = nested(&fixture, 100_000);
        ensure!(caller.call(request.clone()).await?.payload == request.payload);
        return Ok(());
    }
    if fixture.protocol != Protocol::Kaa {
        caller.call(nested(&fixture, 8)).await?;
        expect_refusal(&*caller, nested(&fixture, 64), &*service).await?;
    }
    let error = failure(&*caller, nested(&fixture, 100_000)).await?;
    let refused = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::TooLarge);
    ensure!(refused && !error.may_have_run(), "{error:?}");
    fixture.echoes(&*caller, "next").await
}

pub(super) async fn known_nodes(fixture: ProtocolFixture) -> Result<()> {
    let member = fixture.join_with(|limits| limits.known_nodes = 10).await?;
    announce(&fixture, 25).await?;
    until("15 are refused", async || member.stats().refused >= 15).await?;
    assert_eq!(member.peers().await?.len(), 10);
    Ok(())
}

/// A service process with small limits, which dies if it needs more than 32 MiB.
pub(super) async fn capped(lab: &Lab, fixture: &ProtocolFixture) -> Result<Process> {
    under_cap(lab, &fixture.echo_service(&lab.file("runs", "")?)?).await
}

async fn under_cap(lab: &Lab, echo_service: &Command) -> Result<Process> {
    let mut capped = Command::new("sh");
    capped.args(["-c", r#"ulimit -d 32768 && exec "$@" --small-limits"#, "sh"]);
    capped.arg(echo_service.get_program()).args(echo_service.get_args());
    lab.spawn(&mut capped)?.ready().await
}

/// Sends a service with small limits more bytes than it has memory: first in requests that are
/// too large, then in more requests than it may run. One that is too deep comes first.
pub(super) async fn flood(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let (mut service, caller) = (capped(lab, &fixture).await?, fixture.join().await?);
    if !matches!(fixture.protocol, Protocol::Postman | Protocol::Kaa) {
        fixture.until_served(&*caller).await?;
        let mut deep = nested(&fixture, 100);
        deep.deadline = Some(Deadline::after(Duration::from_secs(1)));
        failure(&*caller, deep).await?;
    }
    for (bytes, count, at_once) in [(400_000, 64, 16), (40_000, 320, 160)] {
        let sent = "x".repeat(bytes);
        let call = |_| caller.call(fixture.request(&sent, Duration::from_secs(1)));
        let mut calls = stream::iter(0..count).map(call).buffer_unordered(at_once);
        while let Some(ended) = calls.next().await {
            let valid = |reply: Response| {
                bytes < 64 << 10 && text(fixture.protocol, &reply.payload) == sent
            };
            ensure!(ended.ok().is_none_or(valid), "a wrong answer to {bytes} bytes");
        }
    }
    let served = fixture.until_served(&*caller).await;
    served.map_err(|_| service.failure("no longer serves"))?;
    ensure!(service.is_running());
    Ok(())
}

/// A process with small limits makes 10,000 calls that are never answered.
pub(super) async fn flooding_caller(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let answered = AtomicBool::new(false);
    let once = move |request| {
        let again = answered.swap(true, Relaxed);
        async move { if again { std::future::pending().await } else { echo(request).await } }
    };
    let _service = fixture.serve(once).await?;
    let payload = fixture.request(&"x".repeat(1000), MAX_WAIT).payload;
    let mut echo_service = fixture.echo_service(&lab.file("runs", "")?)?;
    under_cap(lab, echo_service.args(["--flood", str::from_utf8(&payload)?])).await.map(drop)
}
