//! Each call ends once, with its own reply.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use mesh_core::{ErrorKind, mesh::Request};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use super::{Gate, on_own_thread};
use crate::{
    faults::fixture::{ProtocolFixture, echo, number, text},
    lab::{MAX_WAIT, until},
};

/// Abandons 10,000 calls for each protocol, and 2,000 on each further transporter of Moleculer.
/// They have a thread of their own, so that they do not starve other cases.
pub(super) async fn abandoned(fixture: ProtocolFixture) -> Result<()> {
    let usual = format!("{}://", fixture.protocol.schemes()[0]);
    let half = if fixture.broker.starts_with(&usual) { 5000 } else { 1000 };
    on_own_thread(async move || abandon(fixture, half).await).await
}

async fn abandon(fixture: ProtocolFixture, half: usize) -> Result<()> {
    let gate = Gate::default();
    let (service, caller) = (fixture.serve(gate.clone()).await?, fixture.join().await?);
    let start = |count, timeout| -> JoinSet<_> {
        let call = |_| {
            let (caller, fixture) = (caller.clone(), fixture.clone());
            async move { caller.call(fixture.request("abandoned", timeout)).await }
        };
        (0..count).map(call).collect()
    };
    let mut dropped = start(half, MAX_WAIT * 3);
    until("all are pending", async || caller.stats().pending_calls == half).await?;
    gate.until_arrived(1).await?;
    for ended in start(half, Duration::from_millis(500)).join_all().await {
        let error = ended.err().context("a call was answered")?;
        ensure!(error.kind() == ErrorKind::Timeout, "{error:?}");
    }
    dropped.shutdown().await;
    assert_eq!(caller.stats().pending_calls, 0);
    gate.open();
    until("late replies are counted", async || caller.stats().late_replies > 0).await?;
    fixture.until_served(&*caller).await?;
    fixture.echoes(&*caller, "new").await?;
    until("no handler runs", async || service.stats().running_handlers == 0).await?;
    assert_eq!(caller.stats().pending_calls, 0);
    Ok(())
}

pub(super) async fn reversed(fixture: ProtocolFixture) -> Result<()> {
    // How many have arrived, and how many have been answered.
    let (counts, protocol) = (Arc::new(watch::Sender::new((0, 0))), fixture.protocol);
    let handler = move |request: Request| {
        let (counts, own) = (counts.clone(), number(&text(protocol, &request.payload)));
        async move {
            counts.send_modify(|(arrived, _)| *arrived += 1);
            let turn = |&(arrived, answered): &(u64, u64)| {
                arrived == 100 && own == 99_u64.checked_sub(answered)
            };
            drop(counts.subscribe().wait_for(turn).await);
            counts.send_modify(|(_, answered)| *answered += 1);
            echo(request).await
        }
    };
    let (_service, caller) = (fixture.serve(handler).await?, fixture.join().await?);
    let calls = (0..100).map(async |n| fixture.echoes(&*caller, &n.to_string()).await);
    try_join_all(calls).await.map(drop)
}

/// Twenty new members, and ten new services on each.
pub(super) async fn ready(fixture: ProtocolFixture) -> Result<()> {
    let caller = fixture.join().await?;
    let workload = async |workload| {
        for member in 0..5 {
            let service = fixture.join().await?;
            for round in 0..10 {
                let mut request = fixture.request("now", MAX_WAIT / 2);
                request.target =
                    fixture.target_of(&format!("{}-{workload}-{member}-{round}", fixture.name));
                service.serve(&request.target, Arc::new(echo)).await?;
                let missed = format!("missed {}", request.target);
                caller.call(request).await.context(missed)?;
            }
            service.shutdown().await;
        }
        anyhow::Ok(())
    };
    try_join_all((0..4).map(workload)).await.map(drop)
}

/// Where a service has only one instance, the calls that it has taken must succeed.
pub(super) async fn graceful(fixture: ProtocolFixture) -> Result<()> {
    let slow = |taken: Arc<AtomicUsize>| {
        move |request| {
            taken.fetch_add(1, Relaxed);
            async {
                sleep(Duration::from_secs(2)).await;
                echo(request).await
            }
        }
    };
    let taken = Arc::new(AtomicUsize::new(0));
    let leaving = fixture.serve(slow(taken.clone())).await?;
    let staying = if fixture.has_instances() {
        Some(fixture.serve(slow(Arc::default())).await?)
    } else {
        None
    };
    let (caller, mut calls) = (fixture.join().await?, JoinSet::new());
    let mut call = || {
        let (fixture, caller, text) = (fixture.clone(), caller.clone(), calls.len().to_string());
        calls.spawn(async move { fixture.echoes(&*caller, &text).await });
    };
    let leave = async {
        until("the instance is busy", async || taken.load(Relaxed) >= 20).await?;
        leaving.shutdown().await;
        sleep(Duration::from_millis(100)).await;
        anyhow::Ok(())
    };
    let load = async {
        for _ in 0..if staying.is_some() { usize::MAX } else { 20 } {
            call();
            sleep(Duration::from_millis(10)).await;
        }
        std::future::pending().await
    };
    tokio::select! { left = leave => left?, () = load => {} }
    calls.join_all().await.into_iter().collect()
}

pub(super) async fn panicking(fixture: ProtocolFixture) -> Result<()> {
    let protocol = fixture.protocol;
    let handler = move |request: Request| {
        if text(protocol, &request.payload) == "panic" {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("on purpose"));
        }
        echo(request)
    };
    let (_service, caller) = (fixture.serve(handler).await?, fixture.join().await?);
    let error =
        caller.call(fixture.request("panic", MAX_WAIT)).await.err().context("it succeeded")?;
    ensure!(
        error.kind() == ErrorKind::Failed && error.is_remote() && error.may_have_run(),
        "{error:?}"
    );
    fixture.echoes(&*caller, "next").await
}
