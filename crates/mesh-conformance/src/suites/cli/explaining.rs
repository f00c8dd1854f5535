//! What `mesh` tells of a mesh: `describe`, `ping`, `top`, `/health`, and `watch` on a terminal.

use std::process::Command;

use anyhow::{Result, ensure};
use mesh_cli::Protocol;
use serde_json::Value;

use super::{MeshFixture, mesh, observing::line_with};
use crate::{
    lab::{Kind, Lab, Process, Setup, free_port, until},
    report::{Direction::Other, Group},
};

pub(super) async fn run(fixture: &MeshFixture, group: &Group) {
    group.case(Other, "ping and describe find a service", ping_and_describe(fixture)).await;
    if !matches!(fixture.protocol, Protocol::Postman | Protocol::Ensq) {
        let rule = "on a terminal, watch shows one line for each call, with its outcome";
        group.case(Other, rule, watch_calls(fixture)).await;
        group.case(Other, "top counts calls and errors by target", top(fixture)).await;
    }
}

async fn ping_and_describe(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--echo"]).await?;
    let pinged = fixture.run("ping", &["-t", "30s"]).await?.expect(0)?.text();
    ensure!(pinged.contains("s\n") && pinged.contains('\t'), "{pinged}");
    let (status, expected) = match fixture.protocol {
        Protocol::Moleculer => (0, "instances"),
        Protocol::Postman => (0, "instances  1"),
        Protocol::Dripline => (0, "service"),
        Protocol::Ensq => (2, "lookupd"),
        Protocol::Kaa => (0, "array of string"),
    };
    let described = fixture.run("describe", &[&target]).await?.expect(status)?;
    ensure!((described.text() + &described.stderr).contains(expected), "{described:?}");
    Ok(())
}

/// A service that fails for the payload `fail`, and the pattern that matches only its calls.
async fn fallible(fixture: &MeshFixture) -> Result<(Process, String, String)> {
    let (service, target) = fixture.serve(&["--exec", "grep -v fail"]).await?;
    let pattern = match fixture.protocol {
        Protocol::Dripline => target.replace(".echo", ".#"),
        _ => target.clone(),
    };
    Ok((service, target, pattern))
}

async fn call_twice(fixture: &MeshFixture, target: &str) -> Result<()> {
    fixture.run("call", &[target, &fixture.payload("marker\u{1b}[2J")]).await?.expect(0)?;
    fixture.run("call", &[target, &fixture.payload("fail")]).await?.expect(1).map(drop)
}

async fn watch_calls(fixture: &MeshFixture) -> Result<()> {
    let (_service, target, pattern) = fallible(fixture).await?;
    let program = mesh(&[])?.get_program().to_string_lossy().into_owned();
    let line =
        format!("stty cols 200 rows 50; '{program}' watch '{}' '{pattern}' -n 2", fixture.url);
    let mut script = Command::new("script");
    let mut watcher =
        fixture.lab.spawn(script.args(["-qec", &line, "/dev/null"]).env("NO_COLOR", "1"))?;
    line_with(&mut watcher, "mesh: watching").await?;
    call_twice(fixture, &target).await?;
    for (outcome, text) in [("ok", r"marker\u001b[2J"), ("error", "fail")] {
        let line = watcher.line().await?;
        let words: Vec<_> = line.split_whitespace().collect();
        ensure!(words[1] == outcome && words[2].parse::<f64>()? > 0.0, "{line}");
        ensure!(line.contains(&target) && line.contains(text) && line.contains('→'), "{line}");
        ensure!(line.chars().count() <= 200 && !line.contains(char::is_control), "{line:?}");
    }
    Ok(())
}

async fn top(fixture: &MeshFixture) -> Result<()> {
    let (_service, target, pattern) = fallible(fixture).await?;
    let mut top = fixture.lab.spawn(&mut mesh(&["top", &fixture.url, &pattern, "--json"])?)?;
    until("it watches", async || top.log().contains("mesh: watching") || !top.is_running()).await?;
    call_twice(fixture, &target).await?;
    let row: Value = serde_json::from_str(&line_with(&mut top, "\"total\":2").await?)?;
    ensure!(row["target"].as_str().is_some_and(|name| name.ends_with(&target)), "{row}");
    ensure!(row["errors"] == 1 && row["p99_ms"].as_f64() > Some(0.0), "{row}");
    Ok(())
}

pub(super) async fn health(lab: &Lab) -> Result<()> {
    let server = lab.private(Setup::new(Kind::Nats)).await?;
    let (url, port) = (format!("moleculer+{}?wait=true", server.url()), free_port()?.to_string());
    let says = async |expected: &str| {
        let is_said = async || {
            let mut curl = Command::new("curl");
            curl.args(["-s", "--noproxy", "*", "-w", " %{http_code}"]);
            let page = lab.output(curl.arg(format!("http://127.0.0.1:{port}/health")), b"").await;
            page.is_ok_and(|page| page.text() == expected)
        };
        until(&format!("/health says {expected}"), is_said).await
    };
    server.kill().await?;
    let _service = lab.spawn(&mut mesh(&["serve", &url, "a.b", "--echo", "--metrics", &port])?)?;
    says(r#"{"status":"starting"} 503"#).await?;
    server.start().await?;
    says(r#"{"status":"ok"} 200"#).await?;
    server.kill().await?;
    says(r#"{"status":"disconnected"} 503"#).await
}
