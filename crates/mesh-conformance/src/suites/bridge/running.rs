//! A bridge's bounds, refusals and recovery.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, ErrorKind, Limits,
    mesh::{Mesh, Request, Response},
};
use tokio::sync::{Semaphore, mpsc};

use super::{MeshFixture, mesh, route, start};
use crate::{
    lab::{Kind, Lab, MAX_WAIT, Setup, until},
    report::{Direction::Other, Report},
    suites::cli::refusal,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("mesh bridge", "all", "itself");
    group.case(Other, "a loop is refused before connecting", looping(lab)).await;
    group.case(Other, "a file saved by Windows is read", windows(lab)).await;
    let rule = "--check finds what needs no connection, and prints timeouts with their unit";
    group.case(Other, rule, super::checking::finds_mistakes(lab)).await;
    group.case(Other, "concurrency is bounded", bounded(lab)).await;
    group.case(Other, "only listed headers cross, and paths are kept", headers(lab)).await;
    group.case(Other, "either broker may restart", restarts(lab)).await;
}

async fn looping(lab: &Lab) -> Result<()> {
    let (a, b) = (("moleculer+nats://127.0.0.1:1", "a.b"), ("ensq+nsq://127.0.0.1:1", "c"));
    let file = lab.file("bridge.toml", route(a, b) + &route(b, a))?;
    refusal(lab.output(mesh(&["bridge"])?.arg(file), b"").await?, 2, "the routes form a loop")
}

async fn windows(lab: &Lab) -> Result<()> {
    let text = route(("kaa+nats://u:${SECRET}@h", "a.cdtp.request"), ("ensq+nsq://${HOST}", "d"));
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let file = lab
        .file("bridge.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())?;
    let mut check = mesh(&["bridge", "--check"])?;
    let output = lab.output(check.arg(file).env("SECRET", "p@/:").env("HOST", "n"), b"").await?;
    let expected = "serve kaa+nats://h a.cdtp.request -> call ensq+nsq://n d\n";
    assert_eq!(output.expect(0)?.text(), expected);
    Ok(())
}

async fn bounded(lab: &Lab) -> Result<()> {
    let fixture = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let member = mesh_cli::join(&fixture.url, Limits::default()).await?;
    let (gate, (entered, mut entries)) = (Arc::new(Semaphore::new(0)), mpsc::unbounded_channel());
    let held = gate.clone();
    let handler = move |_| {
        let (held, _) = (held.clone(), entered.send(()));
        async move { held.acquire().await.map(|_| Response::new("1")).map_err(mesh_core::Error::failed) }
    };
    member.serve("back.slow", Arc::new(handler)).await?;
    let routes =
        route((&fixture.url, "front.slow"), (&fixture.url, "back.slow")) + "concurrency = 2\n";
    let _bridge = start(lab, &routes).await?;
    let third = async {
        entries.recv().await.and(entries.recv().await).context("the service has gone")?;
        let refused = call(&member, "front.slow", Duration::from_millis(500)).await;
        gate.add_permits(3);
        ensure!(refused.is_err() && entries.try_recv().is_err(), "a third call got through");
        Ok(())
    };
    let slow = || call(&member, "front.slow", MAX_WAIT);
    let (first, second, third) = tokio::join!(slow(), slow(), third);
    first.and(second)?;
    member.shutdown().await;
    third
}

async fn headers(lab: &Lab) -> Result<()> {
    let fixture = MeshFixture::new(lab, Protocol::Postman).await?;
    let (front, back) = (fixture.target(), fixture.target());
    let member = mesh_cli::join(&fixture.url, Limits::default()).await?;
    let describe = async |request: Request| {
        let mut names: Vec<_> =
            request.headers.iter().map(|(name, _)| name.to_lowercase()).collect();
        names.sort();
        Ok(Response::new(format!(
            "{} {} {}",
            request.method.unwrap_or_default(),
            request.target,
            names.join(",")
        )))
    };
    member.serve(&back, Arc::new(describe)).await?;
    let routes = route((&fixture.url, &front), (&fixture.url, &format!("{back}/v2")));
    let _bridge = start(lab, &(routes + "headers = [\"X-Tenant\"]\n")).await?;
    let mut request = Request::new(format!("{front}/items?x=1"), "a,b");
    request.method = Some("PUT".into());
    let headers = [("x-tenant", "7"), ("Cookie", "private"), ("Content-Type", "text/csv")];
    request.headers = headers.map(|(name, value)| (name.into(), value.into())).into();
    let seen = String::from_utf8(member.call(request).await?.payload.into())?;
    ensure!(seen.starts_with(&format!("PUT {back}/v2/items?x=1 ")), "{seen}");
    ensure!(
        seen.contains("content-type") && seen.contains("x-tenant") && !seen.contains("cookie"),
        "{seen}"
    );
    member.shutdown().await;
    Ok(())
}

async fn restarts(lab: &Lab) -> Result<()> {
    let near = lab.private(Setup::new(Kind::Nats)).await?;
    let far = lab.private(Setup::new(Kind::Nsq)).await?;
    let (near_url, far_url) = (format!("moleculer+{}", near.url()), format!("ensq+{}", far.url()));
    let _service = lab.spawn(&mut mesh(&["serve", &far_url, "back", "--echo"])?)?.ready().await?;
    let _bridge = start(lab, &route((&near_url, "front.echo"), (&far_url, "back"))).await?;
    let member = mesh_cli::join(&near_url, Limits::default()).await?;
    let attempt = || call(&member, "front.echo", Duration::from_secs(1));
    until("a call crosses", async || attempt().await.is_ok()).await?;

    far.kill().await?;
    let is_unavailable =
        |error: mesh_core::Error| error.is_remote() && error.kind() == ErrorKind::Unavailable;
    until("the outage is reported", async || attempt().await.is_err_and(is_unavailable)).await?;
    far.start().await?;
    until("a call crosses after the far restart", async || attempt().await.is_ok()).await?;

    near.kill().await?;
    near.start().await?;
    until("a call crosses after the near restart", async || attempt().await.is_ok()).await?;
    member.shutdown().await;
    Ok(())
}

async fn call(
    member: &Arc<dyn Mesh>,
    target: &str,
    timeout: Duration,
) -> mesh_core::Result<Response> {
    let mut request = Request::new(target, "{}");
    request.deadline = Some(Deadline::after(timeout));
    member.call(request).await
}
