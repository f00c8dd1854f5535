//! `mesh emit --channel` and `mesh serve --channel`.

use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use super::fixture::{ChannelFixture, Log, Version, expect};
use crate::{
    lab::{self, Kind, until},
    suites::cli::refusal,
};

/// Runs `mesh VERB URL paid --channel` with NATS as the transporter.
async fn mesh(fixture: &ChannelFixture, verb: &str, options: &str) -> Result<Command> {
    let (transporter, namespace) =
        (fixture.lab.shared(Kind::Nats).await?.url(), &fixture.namespace);
    let url = format!("moleculer+{transporter}?namespace={namespace}{options}");
    let mut command = lab::program("mesh")?;
    command.args([verb, &url, "paid", "--channel"]);
    Ok(command)
}

pub(super) async fn emit_and_serve(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let (lab, options) = (&fixture.lab, format!("&channels={}", fixture.url));
    let mut serve = lab.spawn(&mut mesh(fixture, "serve", &options).await?)?.ready().await?;
    let node = fixture.node_js(Version::V14, json!({"mail": {"paid": {}}})).await?;
    let mut emit = mesh(fixture, "emit", &options).await?;
    lab.output(emit.args([r#"{"id":1}"#, "-H", "user: ada"]), b"").await?.expect(0)?;
    assert_eq!(serve.receive().await?, json!({"id": 1}));
    let seen = [("/payload", json!({"id": 1})), ("/meta/user", "ada".into())];
    expect(&node.wait_for(1).await?[0], &seen)?;
    node.send("paid", json!({"id": 2})).await?;
    assert_eq!(serve.receive().await?, json!({"id": 2}));
    serve.signal("TERM")?;
    serve.finish(b"").await?.expect(0)?;
    refusal(lab.output(&mut mesh(fixture, "emit", "").await?, b"").await?, 2, "channels=")
}

pub(super) async fn killed_consumer(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let options = format!("&channels={}&channel_redeliver_after=1s", fixture.url);
    let mut serve = mesh(fixture, "serve", &options).await?;
    let taken = fixture.lab.file("taken", "")?;
    // The command has a process group of its own, so it must end by itself once `mesh` is killed.
    let stuck = format!("cat > {taken:?}; while kill -0 $PPID 2>/dev/null; do sleep 0.1; done");
    let doomed =
        fixture.lab.spawn(serve.args(["--group", "mail", "--exec", &stuck]))?.ready().await?;
    let channels = fixture.channels().redeliver_after(std::time::Duration::from_secs(1));
    let rust = fixture.rust(channels).start().await?;
    rust.send_to_channel("paid", json!({"id": 1})).await?;
    let read = || serde_json::from_slice::<Value>(&std::fs::read(&taken).ok()?).ok();
    until("the command has the message", async || read() == Some(json!({"id": 1}))).await?;
    doomed.signal("KILL")?;
    let log = Log::default();
    rust.add_service(moleculer_v4::Service::new("mail").channel_with(log.channel("paid"))).await?;
    expect(&log.wait_for(1).await?[0], &[("/payload/id", 1.into())])
}
