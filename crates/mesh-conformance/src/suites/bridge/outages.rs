//! Events that wait for a destination's broker, and the routes beside them.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use mesh_cli::Protocol;
use mesh_core::mesh::{Event, Request, Response};
use tokio::time::Instant;

use super::{
    MeshFixture,
    fixture::{Bridge, Listener, event_route, heard, node, send, sender},
    route,
};
use crate::{
    lab::{Kind, Lab, Server, Setup, until},
    report::{Direction::Other, Report},
};

const KAA_EVENT: &str = "far.tenant.lifecycle.updated";

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("mesh bridge", "all", "itself");
    let rule = "10,400 events that wait on one route hold up neither the others nor a stop";
    group.case(Other, rule, independence(lab)).await;
    let rule = "an event's timeout counts from its arrival, and drops are counted and logged";
    group.case(Other, rule, expiry(lab)).await;
    group.case(Other, "queue_bytes bounds a route's queue", bounded(lab)).await;
    let rule = "held events wait for a Kaa listener to reconnect";
    group.case(Other, rule, kaa_restart(lab)).await;
    let group = report.group("mesh bridge", "all", "Moleculer 0.14");
    let rule = "held events arrive after a quick restart of the far broker";
    group.case(Other, rule, moleculer_restart(lab)).await;
}

/// A Moleculer mesh, and a route from its event `in` to a NATS server of the route's own.
async fn route_to(
    lab: &Lab,
    protocol: Protocol,
    out: &str,
) -> Result<(MeshFixture, Server, String)> {
    let near = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let far = lab.private(Setup::new(Kind::Nats)).await?;
    let route = event_route((&near.url, "in"), (&format!("{protocol}+{}", far.url()), out));
    Ok((near, far, route))
}

/// Kills `far`, and waits until the bridge has noticed: what it sends before that is in doubt.
async fn take_down(far: &Server, bridge: &Bridge) -> Result<()> {
    far.kill().await?;
    until("the bridge redials", async || bridge.process.log().contains("redialling")).await
}

async fn independence(lab: &Lab) -> Result<()> {
    let (near, far, stuck) = route_to(lab, Protocol::Kaa, KAA_EVENT).await?;
    let healthy = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let listener = Listener::start(&healthy.url, "out").await?;
    let service = mesh_cli::join(&healthy.url, Default::default()).await?;
    service.serve("back.echo", Arc::new(async |r: Request| Ok(Response::new(r.payload)))).await?;
    let routes = [
        stuck + "timeout = \"10m\"\n",
        event_route((&near.url, "other"), (&healthy.url, "out")),
        route((&near.url, "front.echo"), (&healthy.url, "back.echo")),
    ];
    let mut bridge = Bridge::start(lab, &routes.concat()).await?;
    let member = sender(&near.url, "in", 1).await?;
    take_down(&far, &bridge).await?;
    try_join_all((0..104).map(|_| send(&member, "in", 0..100))).await?;
    bridge.reaches(1, [0, 0, 0, 10_400]).await?;

    send(&member, "other", 0..100).await?;
    listener.gets_each_once(100).await?;
    for _ in 0..20 {
        assert_eq!(member.call(Request::new("front.echo", "[1]")).await?.payload, "[1]");
    }
    let start = Instant::now();
    bridge.stop().await?;
    ensure!(start.elapsed() < Duration::from_secs(25), "the stop waited out its grace of 30 s");
    let log = bridge.process.log();
    ensure!(log.contains("route 1: 0 passed, 0 failed, 10400 dropped"), "{log}");
    ensure!(log.lines().count() < 100 && !log.contains("route 2"), "{log}");
    Ok(())
}

async fn expiry(lab: &Lab) -> Result<()> {
    let (near, far, route) = route_to(lab, Protocol::Kaa, KAA_EVENT).await?;
    let bridge = Bridge::start(lab, &(route + "timeout = \"1s\"\n")).await?;
    let member = sender(&near.url, "in", 1).await?;
    take_down(&far, &bridge).await?;
    send(&member, "in", 0..100).await?;
    // If each event waited its second in turn, this would time out.
    bridge.reaches(1, [0, 0, 100, 0]).await?;
    let log = bridge.process.log();
    ensure!(log.contains("could not be sent within 1s") && log.contains("route 1"), "{log}");
    Ok(())
}

async fn bounded(lab: &Lab) -> Result<()> {
    let (near, far, route) = route_to(lab, Protocol::Kaa, KAA_EVENT).await?;
    let bridge =
        Bridge::start(lab, &(route + "timeout = \"10m\"\nqueue_bytes = 1_050_000\n")).await?;
    let member = sender(&near.url, "in", 1).await?;
    take_down(&far, &bridge).await?;
    for _ in 0..25 {
        member.emit(Event::new("in", format!("\"{}\"", "x".repeat(100_000)))).await?;
    }
    bridge.reaches(1, [0, 0, 15, 10]).await?;
    ensure!(
        bridge.process.log().contains("queue_bytes"),
        bridge.process.failure("did not say why")
    );
    Ok(())
}

async fn kaa_restart(lab: &Lab) -> Result<()> {
    let (near, far, route) = route_to(lab, Protocol::Kaa, KAA_EVENT).await?;
    let bridge = Bridge::start(lab, &(route + "timeout = 60\n")).await?;
    let listener = Listener::start(&format!("kaa+{}", far.url()), KAA_EVENT).await?;
    let member = sender(&near.url, "in", 1).await?;
    take_down(&far, &bridge).await?;
    send(&member, "in", 0..100).await?;
    bridge.reaches(1, [0, 0, 0, 100]).await?;
    far.start().await?;
    assert_eq!(listener.take(100).await?, Vec::from_iter(0..100));
    Ok(())
}

/// Node.js redials after 2 seconds, long after the bridge.
async fn moleculer_restart(lab: &Lab) -> Result<()> {
    let (near, far, route) = route_to(lab, Protocol::Moleculer, "heard.it").await?;
    let mut listener = node(lab, &format!("moleculer+{}", far.url())).await?;
    let bridge = Bridge::start(lab, &(route + "timeout = 60\n")).await?;
    let member = sender(&near.url, "in", 1).await?;
    let numbered = |n| member.emit(Event::new("in", format!("{{\"n\":{n}}}")));
    numbered(0).await?;
    bridge.reaches(1, [1, 0, 0, 0]).await?;
    take_down(&far, &bridge).await?;
    for n in 1..=100 {
        numbered(n).await?;
    }
    far.start().await?;
    let numbers = heard(&mut listener, 101).await?.into_iter().map(|event| event["n"].clone());
    assert_eq!(Vec::from_iter(numbers), Vec::from_iter(0..=100));
    bridge.reaches(1, [101, 0, 0, 0]).await
}
