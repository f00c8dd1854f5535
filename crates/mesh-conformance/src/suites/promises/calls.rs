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

use super::{Gate, alone};
use crate::{
    faults::venue::{Venue, echo, number, text},
    lab::{PATIENCE, until},
};

/// 10,000 for each protocol, and 2,000 on each further transporter of Moleculer. They have a thread
/// of their own, so that they do not starve other cases.
pub(super) async fn abandoned(venue: Venue) -> Result<()> {
    let usual = format!("{}://", venue.protocol.schemes()[0]);
    let half = if venue.broker.starts_with(&usual) { 5000 } else { 1000 };
    alone(async move || abandon(venue, half).await).await
}

async fn abandon(venue: Venue, half: usize) -> Result<()> {
    let gate = Gate::default();
    let (service, caller) = (venue.serve(gate.clone()).await?, venue.join().await?);
    let start = |count, timeout| -> JoinSet<_> {
        let call = |_| {
            let (caller, venue) = (caller.clone(), venue.clone());
            async move { caller.call(venue.request("abandoned", timeout)).await }
        };
        (0..count).map(call).collect()
    };
    let mut dropped = start(half, PATIENCE * 3);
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
    venue.until_served(&*caller).await?;
    venue.echoes(&*caller, "new").await?;
    until("no handler runs", async || service.stats().running_handlers == 0).await?;
    assert_eq!(caller.stats().pending_calls, 0);
    Ok(())
}

pub(super) async fn reversed(venue: Venue) -> Result<()> {
    // How many have arrived, and how many have been answered.
    let (counts, protocol) = (Arc::new(watch::Sender::new((0, 0))), venue.protocol);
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
    let (_service, caller) = (venue.serve(handler).await?, venue.join().await?);
    let calls = (0..100).map(async |n| venue.echoes(&*caller, &n.to_string()).await);
    try_join_all(calls).await.map(drop)
}

/// Twenty new members, and ten new services on each.
pub(super) async fn ready(venue: Venue) -> Result<()> {
    let caller = venue.join().await?;
    let lane = async |lane| {
        for member in 0..5 {
            let service = venue.join().await?;
            for round in 0..10 {
                let mut request = venue.request("now", PATIENCE / 2);
                request.target =
                    venue.target_of(&format!("{}-{lane}-{member}-{round}", venue.name));
                service.serve(&request.target, Arc::new(echo)).await?;
                let missed = format!("missed {}", request.target);
                caller.call(request).await.context(missed)?;
            }
            service.shutdown().await;
        }
        anyhow::Ok(())
    };
    try_join_all((0..4).map(lane)).await.map(drop)
}

/// Where a service has only one instance, the calls that it has taken must succeed.
pub(super) async fn graceful(venue: Venue) -> Result<()> {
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
    let leaving = venue.serve(slow(taken.clone())).await?;
    let staying = match venue.has_instances() {
        true => Some(venue.serve(slow(Arc::default())).await?),
        false => None,
    };
    let (caller, mut calls) = (venue.join().await?, JoinSet::new());
    let mut call = || {
        let (venue, caller, text) = (venue.clone(), caller.clone(), calls.len().to_string());
        calls.spawn(async move { venue.echoes(&*caller, &text).await });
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

pub(super) async fn panicking(venue: Venue) -> Result<()> {
    let protocol = venue.protocol;
    let handler = move |request: Request| {
        if text(protocol, &request.payload) == "panic" {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("on purpose"));
        }
        echo(request)
    };
    let (_service, caller) = (venue.serve(handler).await?, venue.join().await?);
    let error =
        caller.call(venue.request("panic", PATIENCE)).await.err().context("it succeeded")?;
    ensure!(
        error.kind() == ErrorKind::Failed && error.is_remote() && error.may_have_run(),
        "{error:?}"
    );
    venue.echoes(&*caller, "next").await
}
