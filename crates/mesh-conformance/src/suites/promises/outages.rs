//! Brokers that restart, links that break, and services that are killed.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures_util::{FutureExt, StreamExt, future::try_join_all};
use mesh_cli::Protocol;
use mesh_core::{ErrorKind, Limits, mesh::Request};
use tokio::time::{Instant, sleep, timeout};

use super::{Gate, group};
use crate::{
    faults::{
        self, Timing,
        cluster::FaultCluster,
        fixture::{ProtocolFixture, echo},
        schedule::{self, Fault},
    },
    lab::{Kind, Lab, MAX_WAIT, Setup, free_port, until},
    relay::{Break, Flow, Relay},
    report::{Direction::Other, Report},
};

/// The time limit of a case with a fault cluster.
const LONG: Duration = MAX_WAIT.saturating_mul(15);

pub(super) async fn run(
    lab: &Lab,
    report: &Report,
    kind: Kind,
    protocols: &[Protocol],
) -> Result<()> {
    let server = lab.shared(kind).await?;
    let each = protocols.iter().map(async |&protocol| {
        let (group, fixture) = (group(report, protocol, kind), || {
            ProtocolFixture::new(lab, protocol, kind, server.url()).with_long_timeouts()
        });
        if fixture().redelivers() {
            let rule = "a request whose instance is killed is served by another";
            group.case(Other, rule, killed(lab, fixture())).await;
            let rule = "a request that is refused on its second delivery may have run";
            group.case(Other, rule, redelivered(fixture(), server.port())).await;
        }
        if matches!(protocol, Protocol::Moleculer | Protocol::Dripline) {
            let rule = "no burst of stale heartbeats follows an outage";
            group.case(Other, rule, heartbeats(fixture(), server.port())).await;
        }
        if kind == Kind::Nats {
            let rule = "calls go on when the server in use, of a cluster of three, is killed";
            group.case(Other, rule, cluster(lab, fixture())).await;
        }
    });
    futures_util::future::join_all(each).await;
    let group = report.group("promises", kind.label(), "faults");
    let rule = match kind {
        Kind::Amqp => "after three restarts each queue has its consumers once, and a lock holds",
        _ => "every instance serves again after each of three restarts",
    };
    group.long_case(Other, rule, LONG, restarts(lab, report, kind, protocols)).await;
    short_run(lab, report, Some(kind), protocols).await;
    let deploy = async {
        let mut cluster = FaultCluster::new(lab, Some(kind), protocols).await?;
        cluster.run(&[Fault::Overload, Fault::RollingRestart], 600).await?;
        let rule = "overload and a rolling restart lose no call and no event";
        faults::check_histories(&cluster, report, rule, Timing::Patient).map(drop)
    };
    group.long_case(Other, "every instance serves after a rolling restart", LONG, deploy).await;
    // A case that failed may have left it stopped.
    server.start().await
}

async fn restarts(lab: &Lab, report: &Report, kind: Kind, protocols: &[Protocol]) -> Result<()> {
    let mut cluster = FaultCluster::new(lab, Some(kind), protocols).await?;
    let url = lab.shared(kind).await?.url();
    let lockable = ProtocolFixture::new(lab, Protocol::Dripline, kind, url.clone());
    let mut locked = None;
    if kind == Kind::Amqp {
        let (service, caller) = (lockable.serve(echo).await?, lockable.join().await?);
        let mut lock = Request::new(format!("{}.lock", lockable.name), "");
        lock.method = Some("cmd".into());
        caller.call(lock).await?;
        locked = Some((service, caller));
    }
    cluster.run(&[Fault::BrokerKilled, Fault::BrokerStopped, Fault::BrokerKilled], 1500).await?;
    faults::check_histories(
        &cluster,
        report,
        "calls under three restarts keep every rule",
        Timing::Patient,
    )?;
    // On the other brokers a second subscription shows in the history, as a request run twice.
    let Some((_service, caller)) = locked else {
        return Ok(());
    };
    let call = async || caller.call(lockable.request("locked out", Duration::from_secs(2))).await;
    until("the lock refuses a call", async || {
        call().await.is_err_and(|e| e.kind() == ErrorKind::Denied)
    })
    .await?;
    let amqp = mesh_brokers::amqp(url.into(), &Limits::default()).await?;
    for fixture in cluster.workloads.iter().map(|workload| &workload.traffic.fixture) {
        let (queue, instances) = match fixture.protocol {
            Protocol::Moleculer => (format!("MOL-{}.REQ.one", fixture.name), 1),
            Protocol::Postman => (format!("postman.req.{}", fixture.name), 2),
            // The broker tells nobody else about an exclusive queue.
            _ => continue,
        };
        let exact = async || amqp.consumers(&queue).await.ok() == Some(Some(instances));
        until(&format!("{queue} has {instances} consumers"), exact).await?;
    }
    Ok(())
}

pub(super) async fn short_run(
    lab: &Lab,
    report: &Report,
    broker: Option<Kind>,
    protocols: &[Protocol],
) {
    let run = async {
        let deck = schedule::draw(schedule::salt(broker)).take(schedule::KINDS);
        let schedule: Vec<_> = deck.filter(|fault| !fault.needs_broker()).collect();
        let mut cluster = FaultCluster::new(lab, broker, protocols).await?;
        cluster.run(&schedule, 2400).await?;
        let rule = "calls under broken links and killed services keep every rule";
        faults::check_histories(&cluster, report, rule, Timing::Patient).map(drop)
    };
    let group = report.group("promises", broker.map_or("TCP", Kind::label), "faults");
    group.long_case(Other, "a short run meets every other fault", LONG, run).await;
}

async fn killed(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let fixture = match fixture.protocol {
        // Otherwise a request waits in the queue of the node that the caller chose.
        Protocol::Moleculer => fixture.with("balancer=false"),
        _ => fixture,
    };
    let (runs, caller) = (lab.file("runs", "")?, fixture.join().await?);
    let doomed = lab.spawn(fixture.echo_service(&runs)?.arg("--stall"))?.ready().await?;
    let take_over = async {
        until("it has the request", async || std::fs::read(&runs).is_ok_and(|runs| runs == b"7\n"))
            .await?;
        let successor = fixture.serve(echo).await?;
        doomed.signal("KILL").map(|()| successor)
    };
    tokio::try_join!(fixture.echoes(&*caller, "7"), take_over).map(drop)
}

/// The broker takes the request back while it still holds the service's only handler.
async fn redelivered(fixture: ProtocolFixture, port: u16) -> Result<()> {
    let (relay, gate) = (Relay::start(port).await?, Gate::default());
    let mut relayed = fixture.via(relay.url(fixture.kind.scheme()));
    if fixture.protocol == Protocol::Ensq {
        relayed = relayed.with("allow_reply_to=127.0.0.1");
    }
    let service = relayed.join_with(|limits| limits.running_handlers = 1).await?;
    service.serve(&fixture.target(), Arc::new(gate.clone())).await?;
    let caller = fixture.join().await?;
    let cut = async {
        gate.until_arrived(1).await?;
        relay.end(Break::Cut);
        std::future::pending().await
    };
    // The other protocols keep the request waiting for a handler.
    let (kind, time) = match fixture.protocol {
        Protocol::Moleculer => (ErrorKind::Overloaded, MAX_WAIT),
        _ => (ErrorKind::Timeout, Duration::from_secs(3)),
    };
    let error = tokio::select! {
        ended = caller.call(fixture.request("held", time)) => ended.err(),
        failed = cut => return failed,
    };
    ensure!(error.as_ref().is_some_and(|e| e.kind() == kind && e.may_have_run()), "{error:?}");
    gate.open();
    fixture.until_served(&*caller).await
}

async fn heartbeats(fixture: ProtocolFixture, port: u16) -> Result<()> {
    const PERIOD: Duration = Duration::from_millis(100);
    let (relay, observer) = (Relay::start(port).await?, fixture.join().await?);
    let (pattern, option) = match fixture.protocol {
        Protocol::Dripline => (Some(format!("heartbeat.{}", fixture.name)), "heartbeat_interval"),
        _ => (None, "heartbeat"),
    };
    let sightings = observer.watch(pattern.as_deref()).await?.sightings;
    let mut beats = sightings
        .filter(|seen| std::future::ready(seen.topic.to_lowercase().contains("heartbeat")));
    let beating = fixture
        .via(relay.url(fixture.kind.scheme()))
        .with(format!("{option}={}ms", PERIOD.as_millis()));
    let _service = beating.serve(echo).await?;
    timeout(MAX_WAIT, beats.next()).await?.context("no heartbeat")?;
    relay.set(Flow::Frozen);
    relay.end(Break::Reset);
    sleep(PERIOD * 20).await;
    while tokio::task::unconstrained(beats.next()).now_or_never().flatten().is_some() {}
    let back = Instant::now();
    relay.set(Flow::Clear);
    assert_eq!(timeout(MAX_WAIT, beats.take(12).count()).await?, 12);
    // A slow machine can only make fresh heartbeats take longer.
    ensure!(back.elapsed() >= PERIOD * 6, "twelve heartbeats came within {:?}", back.elapsed());
    Ok(())
}

async fn cluster(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let ports = [free_port()?, free_port()?, free_port()?];
    let routes = ports.map(|port| format!("\"nats://127.0.0.1:{port}\"")).join(",");
    let member = |port| {
        let config =
            format!("cluster {{ name: lab, listen: \"127.0.0.1:{port}\", routes: [{routes}] }}");
        lab.private(Setup::new(Kind::Nats).config(config))
    };
    let servers = try_join_all(ports.map(member)).await?;
    let through = |order: [usize; 3]| fixture.via(order.map(|n| servers[n].url()).join(","));
    // Both begin on the first server, and then move to different ones.
    let (_service, caller) =
        (through([0, 1, 2]).serve(echo).await?, through([0, 2, 1]).join().await?);
    fixture.echoes(&*caller, "before").await?;
    servers[0].kill().await?;
    fixture.until_served(&*caller).await?;
    for n in 0..100 {
        fixture.echoes(&*caller, &n.to_string()).await?;
    }
    Ok(())
}
