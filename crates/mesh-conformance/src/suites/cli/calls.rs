//! `call`, `serve` and `bench`.

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use serde_json::Value;

use super::{MeshFixture, mesh, refusal};
use crate::{
    lab::{Kind, Setup, free_port, until},
    report::{Direction::Other, Group},
};

pub(super) async fn run(fixture: &MeshFixture, group: &Group) {
    group.case(Other, "a payload comes from an argument, stdin or a file", echo(fixture)).await;
    group.case(Other, "--reply answers with its text", reply(fixture)).await;
    group.case(Other, "--exec gets the payload on stdin only", exec(fixture)).await;
    group.case(Other, "a remote error is one line and status 1", remote_error(fixture)).await;
    group.case(Other, "an unknown target is one line and status 3", unknown(fixture)).await;
    group.case(Other, "a refused connection is one line and status 3", refused(fixture)).await;
    group.case(Other, "Ctrl-C lets a running request finish", drain(fixture)).await;
    group.case(Other, "bench reports, and serve counts its calls", bench(fixture)).await;
    if fixture.kind != Kind::Nsq {
        group.case(Other, "a wrong password is status 3 and is not shown", password(fixture)).await;
    }
    match fixture.protocol {
        Protocol::Postman => {
            group.case(Other, "binary passes untouched", binary(fixture, "")).await
        }
        _ => group.case(Other, "JSON as people save it is read or placed", saved(fixture)).await,
    }
    if fixture.protocol == Protocol::Ensq {
        group.case(Other, "binary passes untouched", binary(fixture, "?encoding=binary")).await;
    }
}

async fn echo(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--echo"]).await?;
    let payload = fixture.payload("grüß");
    assert_eq!(fixture.echoed(fixture.run("call", &[&target, &payload]).await?)?, "grüß");
    let file = format!("@{}", fixture.lab.file("p.json", &payload)?.display());
    assert_eq!(fixture.echoed(fixture.run("call", &[&target, &file]).await?)?, "grüß");
    let mut from_stdin = mesh(&["call", &fixture.url, &target, "-", "--json"])?;
    let output = fixture.lab.output(&mut from_stdin, payload.as_bytes()).await?.expect(0)?;
    let line: Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!(line["payload"][fixture.protocol.echo_field()], "grüß");
    Ok(())
}

async fn saved(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--echo"]).await?;
    let call = async |bytes: Vec<u8>| {
        let file = format!("@{}", fixture.lab.file("p.json", bytes)?.display());
        fixture.run("call", &[&target, &file]).await
    };
    let text = format!("\u{feff}{}\r\n", fixture.payload("é"));
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(fixture.echoed(call(utf16).await?)?, "é");
    assert_eq!(fixture.echoed(call(text.into()).await?)?, "é");
    refusal(call(b"\r\n".into()).await?, 2, "p.json: it is empty")?;
    refusal(call(b"{\r\n \"a\": }".into()).await?, 2, "line 2 column 7")?;
    refusal(call(b"\"caf\xe9\"".into()).await?, 2, "p.json: line 1, column 5")
}

async fn binary(fixture: &MeshFixture, options: &str) -> Result<()> {
    let (url, target) = (format!("{}{options}", fixture.url), fixture.target());
    let _service =
        fixture.lab.spawn(&mut mesh(&["serve", &url, &target, "--echo"])?)?.ready().await?;
    let bytes: Vec<u8> = [0xFF, 0xFE].into_iter().chain(0..=255).chain(*b"\r\n").collect();
    let output = fixture.lab.output(&mut mesh(&["call", &url, &target, "-"])?, &bytes).await?;
    assert_eq!(output.expect(0)?.stdout, bytes);
    Ok(())
}

async fn reply(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--reply", &fixture.payload("fixed")]).await?;
    assert_eq!(
        fixture.echoed(fixture.run("call", &[&target, &fixture.payload("a")]).await?)?,
        "fixed"
    );
    Ok(())
}

async fn exec(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--exec", "sed s/old/new/"]).await?;
    let output = fixture.run("call", &[&target, &fixture.payload("old $(exit 1)'; `id`")]).await?;
    assert_eq!(fixture.echoed(output)?, "new $(exit 1)'; `id`");
    Ok(())
}

async fn remote_error(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--exec", "exit 7"]).await?;
    refusal(fixture.run("call", &[&target, &fixture.payload("a")]).await?, 1, "remote error")?;
    let output =
        fixture.run("call", &[&target, &fixture.payload("a"), "--json"]).await?.expect(1)?;
    let error = &serde_json::from_slice::<Value>(&output.stdout)?["error"];
    assert_eq!((&error["kind"], &error["remote"]), (&"failed".into(), &true.into()), "{error}");
    Ok(())
}

async fn unknown(fixture: &MeshFixture) -> Result<()> {
    let target = fixture.target();
    let output = fixture.run("call", &[&target, &fixture.payload("a"), "--timeout", "2s"]).await?;
    refusal(output, 3, target.split('.').next().unwrap_or_default())
}

async fn refused(fixture: &MeshFixture) -> Result<()> {
    let url =
        format!("{}+{}://127.0.0.1:{}", fixture.protocol, fixture.kind.scheme(), free_port()?);
    let output = fixture.lab.output(&mut mesh(&["call", &url, &fixture.target()])?, b"").await?;
    refusal(output, 3, "connection refused")
}

async fn password(fixture: &MeshFixture) -> Result<()> {
    let guarded = Setup::new(Kind::Nats).config("authorization { user: guest, password: guest }");
    let server = match fixture.kind {
        Kind::Nats => fixture.lab.private(guarded).await?.into(),
        kind => fixture.lab.shared(kind).await?,
    };
    let login = server.url().replace("://", "://guest:${SECRET}@");
    let mut call = mesh(&["call", &format!("{}+{login}", fixture.protocol), &fixture.target()])?;
    call.env("SECRET", "hunter2");
    refusal(fixture.lab.output(&mut call, b"").await?, 3, "login refused")?;
    let loud = fixture.lab.output(call.args(["-vvv", "--json"]), b"").await?.expect(3)?;
    ensure!(!(loud.text() + &loud.stderr).contains("hunter2"), "{loud:?}");
    Ok(())
}

async fn drain(fixture: &MeshFixture) -> Result<()> {
    let folder = fixture.lab.folder("drain")?;
    let script = format!(
        "cd {}; touch started; until [ -e go ]; do sleep 0.02; done; cat",
        folder.display()
    );
    let (mut service, target) = fixture.serve(&["--exec", &script]).await?;
    let payload = fixture.payload("last");
    let caller =
        fixture.lab.spawn(&mut mesh(&["call", &fixture.url, &target, &payload, "-t", "60s"])?)?;
    until("the command runs", async || folder.join("started").exists()).await?;
    service.signal("INT")?;
    std::fs::write(folder.join("go"), "")?;
    assert_eq!(fixture.echoed(caller.finish(b"").await?)?, "last");
    assert_eq!(service.wait().await?.code(), Some(0), "{}", service.log());
    Ok(())
}

async fn bench(fixture: &MeshFixture) -> Result<()> {
    let port = free_port()?.to_string();
    let (_service, target) = fixture.serve(&["--echo", "--metrics", &port]).await?;
    let output =
        fixture.run("bench", &[&target, "-n", "200", "-c", "8", "--size", "64", "--json"]).await?;
    let line: Value = serde_json::from_slice(&output.expect(0)?.stdout)?;
    assert_eq!((&line["calls"], &line["errors"]), (&200.into(), &0.into()));
    let figure = |name| line[name].as_f64().context(name);
    ensure!(figure("req_per_s")? > 0.0 && figure("p50_us")? <= figure("p99_us")?, "{line}");

    let mut curl = std::process::Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", &format!("http://127.0.0.1:{port}/metrics")]);
    let page = fixture.lab.output(&mut curl, b"").await?.expect(0)?.text();
    // The first call of a bench is not measured.
    let counted =
        |line: &str| line.starts_with("mesh_handled_total{") && line.ends_with("\"ok\"} 201");
    ensure!(page.lines().any(counted) && page.contains("mesh_handler_seconds_bucket"), "{page}");
    Ok(())
}
