//! `demo`, `decode`, `watch`, `emit` and `list`.

use anyhow::{Result, ensure};
use mesh_cli::Protocol;
use serde_json::{Value, json};

use super::{MeshFixture, mesh, refusal};
use crate::{
    lab::{Lab, Process, until},
    report::{Direction::Other, Group},
};

pub(super) async fn run(fixture: &MeshFixture, group: &Group) {
    let lacked: &[&str] = match fixture.protocol {
        Protocol::Postman => &["watch", "list"],
        Protocol::Ensq => &["emit", "list"],
        Protocol::Kaa => &["list"],
        Protocol::Moleculer | Protocol::Dripline => &[],
    };
    for verb in lacked {
        group.case(Other, &format!("{verb} says why it cannot"), lacking(fixture, verb)).await;
    }
    if !lacked.contains(&"watch") {
        group.case(Other, "watch shows a call, escaped, and takes nothing", watch(fixture)).await;
    }
    if !lacked.contains(&"watch") && !lacked.contains(&"emit") {
        group
            .case(Other, "watch shows what emit sent, and ends with its pipe", emit(fixture))
            .await;
    }
    if !lacked.contains(&"list") {
        group.case(Other, "list shows a service", list(fixture)).await;
    }
}

pub(super) async fn demo(lab: &Lab) -> Result<()> {
    let output = lab.output(&mut mesh(&["demo", "--json"])?, b"").await?.expect(0)?;
    let lines =
        output.text().lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    let replies: Vec<_> = lines.iter().map(|line| line["payload"].clone()).collect();
    assert_eq!(
        replies[..4],
        [json!(8), json!({"total": 42}), json!({"value_raw": 300.0}), json!("HELLO")]
    );
    assert_eq!(replies[4]["filterIds"], json!(["all-lamps"]));
    ensure!(lines.iter().all(|line| line["messages"][1]["hex"].is_string()), "{lines:?}");
    Ok(())
}

pub(super) async fn decode(lab: &Lab) -> Result<()> {
    let packet = br#"{"ver":"4","sender":"node-b","cpu":12}"#;
    let args = ["decode", "moleculer", "--topic", "MOL.HEARTBEAT"];
    let raw = lab.output(&mut mesh(&args)?, packet).await?.expect(0)?;
    let message: Value = serde_json::from_slice(&raw.stdout)?;
    assert_eq!((&message["sender"], message["cpu"].as_f64()), (&json!("node-b"), Some(12.0)));
    let from_hex = lab.output(mesh(&args)?.args(["--hex", &hex::encode(packet)]), b"").await?;
    assert_eq!(from_hex.expect(0)?.stdout, raw.stdout);
    refusal(lab.output(&mut mesh(&args)?, b"{\"ver\"").await?, 2, "error")
}

pub(super) async fn usage(lab: &Lab) -> Result<()> {
    let run = async |args: &[&str]| lab.output(&mut mesh(args)?, b"").await;
    refusal(run(&["list", "moleculer+nast://127.0.0.1"]).await?, 2, "\"moleculer+nats\"?")?;
    refusal(run(&["list", "moleculer+mem://a?namespce=x"]).await?, 2, "\"namespace\"?")?;
    refusal(
        run(&["list", "moleculer+mem://a"]).await?,
        3,
        r#"namespace (""), serializer (json) and protocol version"#,
    )?;
    let misplaced =
        run(&["list", "kaa+mem://a", "kaa+nats://u:hunter2@127.0.0.1"]).await?.expect(2)?;
    ensure!(!misplaced.stderr.contains("hunter2"), "{}", misplaced.stderr);
    let bare = run(&[]).await?.expect(2)?.stderr;
    ensure!(bare.contains("://[user:password@]host"), "{bare}");
    let foreign = run(&["sub", "moleculer+mem://a", "user.>", "-n", "0"]).await?.expect(0)?.stderr;
    ensure!(foreign.contains("did you mean \"user.**\"?"), "{foreign}");
    ensure!(run(&["completions", "bash"]).await?.expect(0)?.text().contains("--correlation-id"));
    Ok(())
}

async fn lacking(fixture: &MeshFixture, verb: &str) -> Result<()> {
    let args: &[&str] = if verb == "emit" { &["event"] } else { &[] };
    refusal(fixture.run(verb, args).await?, 2, &format!("cannot {verb}"))
}

async fn watch(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--echo"]).await?;
    let mut watcher = watcher(fixture, &target).await?;
    let text = "marker\u{1b}[2J\u{9b}";
    assert_eq!(
        fixture.echoed(fixture.run("call", &[&target, &fixture.payload(text)]).await?)?,
        text
    );
    let line = line_with(&mut watcher, "marker").await?;
    ensure!(
        line.contains(r"marker\u001b[2J\u009b") && !line.contains(char::is_control),
        "{line:?}"
    );
    watcher.signal("INT")?;
    assert_eq!(watcher.wait().await?.code(), Some(0), "{}", watcher.log());
    Ok(())
}

async fn emit(fixture: &MeshFixture) -> Result<()> {
    let (name, payload) = super::super::bridge::event(fixture, "marker");
    // Moleculer sends an event only to nodes that listen for it.
    let listener = mesh_cli::join(&fixture.url, Default::default()).await?;
    let _events = listener.listen(&name, "tests").await?;
    let mut watcher = watcher(fixture, &name).await?;
    fixture.run("emit", &[&name, &payload]).await?.expect(0)?;
    line_with(&mut watcher, "marker").await?;
    watcher.close_stdout();
    fixture.run("emit", &[&name, &payload]).await?.expect(0)?;
    assert_eq!(watcher.wait().await?.code(), Some(0), "{}", watcher.log());
    listener.shutdown().await;
    Ok(())
}

async fn list(fixture: &MeshFixture) -> Result<()> {
    let (_service, target) = fixture.serve(&["--echo"]).await?;
    let name = target.split('.').next().unwrap_or_default();
    let table = fixture.run("list", &[]).await?.expect(0)?.text();
    ensure!(table.lines().any(|row| row.split('\t').count() == 5 && row.contains(name)), "{table}");
    if fixture.protocol == Protocol::Moleculer {
        let misspelt = target.replace("echo", "ehco");
        refusal(fixture.run("call", &[&misspelt]).await?, 3, &format!("did you mean {target:?}?"))?;
    }
    Ok(())
}

/// Starts `mesh watch`. NSQ has no wildcards, so there it watches the one topic.
async fn watcher(fixture: &MeshFixture, topic: &str) -> Result<Process> {
    let mut command = mesh(&["watch", &fixture.url])?;
    command.args((fixture.protocol == Protocol::Ensq).then_some(topic));
    let mut process = fixture.lab.spawn(&mut command)?;
    until("it watches", async || process.log().contains("mesh: watching") || !process.is_running())
        .await?;
    Ok(process)
}

pub(super) async fn line_with(process: &mut Process, text: &str) -> Result<String> {
    loop {
        let line = process.line().await?;
        if line.contains(text) {
            return Ok(line);
        }
    }
}
