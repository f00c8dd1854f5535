//! Below the limits, cost grows linearly with size and number.
//!
//! Cost is the processor time of one thread that runs everything, which a busy machine hardly
//! changes. Ten times the work may cost up to 35 times as much: quadratic growth would be 100.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mesh_core::{Deadline, ErrorKind, Limits, mesh::Request, transport::pubsub::Subject};
use serde_json::{Map, json};
use tokio::task::JoinSet;

use super::on_own_thread;
use crate::faults::fixture::{ProtocolFixture, echo};

pub(super) async fn calls(fixture: ProtocolFixture) -> Result<()> {
    on_own_thread(async move || {
        let (_service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
        fixture.echoes(&*caller, "warm").await?;
        let bytes = async |bytes| {
            for _ in 0..3 {
                fixture.echoes(&*caller, &"x".repeat(bytes)).await?;
            }
            Ok(())
        };
        grows_linearly(&format!("{} bytes", fixture.protocol), 90_000, bytes).await?;
        let shared = Arc::new((fixture.clone(), caller.clone()));
        let at_once = async |count| {
            let call = |shared: Arc<(ProtocolFixture, Arc<_>)>| async move {
                shared.0.echoes(&*shared.1, "x").await
            };
            let calls: JoinSet<_> = std::iter::repeat_n(shared.clone(), count).map(call).collect();
            calls.join_all().await.into_iter().collect()
        };
        grows_linearly(&format!("{} calls at once", fixture.protocol), 500, at_once).await
    })
    .await
}

pub(super) async fn nodes(fixture: ProtocolFixture) -> Result<()> {
    on_own_thread(async move || {
        let learn = async |count| {
            let member = fixture.join().await?;
            announce(&fixture, count).await?;
            assert_eq!(member.peers().await?.len(), count);
            // A call to an action that is known is sent, and nobody answers it.
            let mut last = Request::new(format!("service{}.action49", count - 1), "");
            last.deadline = Some(Deadline::after(std::time::Duration::from_millis(20)));
            let kind = member.call(last).await.err().map(|error| error.kind());
            assert_eq!(kind, Some(ErrorKind::Timeout));
            member.shutdown().await;
            Ok(())
        };
        grows_linearly("moleculer nodes", 100, learn).await
    })
    .await
}

/// Announces Moleculer nodes with 50 actions each: half their own, and half offered by all.
pub(super) async fn announce(fixture: &ProtocolFixture, count: usize) -> Result<()> {
    let bus = mesh_brokers::pubsub((&fixture.broker).into(), &Limits::default()).await?;
    let subject = Subject::new(format!("MOL-{}.INFO", fixture.name))?;
    let service = |name: &str, actions: std::ops::Range<usize>| {
        let names = actions.map(|n| format!("{name}.action{n}"));
        let actions: Map<_, _> =
            names.map(|name| (name.clone(), json!({ "name": name }))).collect();
        json!({ "name": name, "fullName": name, "actions": actions, "events": {} })
    };
    for node in 0..count {
        let services = [service("common", 0..25), service(&format!("service{node}"), 25..50)];
        let id = format!("node{node}");
        let info =
            json!({ "ver": "4", "sender": id, "instanceID": id, "seq": 1, "services": services });
        bus.publish(&subject, None, info.to_string().into()).await?;
    }
    Ok(())
}

async fn grows_linearly(
    what: &str,
    usual: usize,
    work: impl AsyncFn(usize) -> Result<()>,
) -> Result<()> {
    let mut costs = Vec::new();
    for amount in [usual, usual * 10] {
        let before = thread_milliseconds().await?;
        work(amount).await?;
        costs.push(thread_milliseconds().await? - before);
    }
    let figures =
        format!("{what}: {usual} cost {:.1} ms, ten times that {:.1} ms", costs[0], costs[1]);
    eprintln!("     {figures}");
    // Below a few milliseconds, the first figure is mostly noise.
    ensure!(costs[1] <= 35.0 * costs[0].max(4.0), "{figures}");
    Ok(())
}

async fn thread_milliseconds() -> Result<f64> {
    // The kernel brings the figure up to date when the thread sleeps.
    tokio::time::sleep(std::time::Duration::from_millis(2)).await;
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat")?;
    Ok(figures.split(' ').next().context("no figures")?.parse::<f64>()? / 1e6)
}
