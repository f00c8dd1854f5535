//! Rust and Node.js on the same channels.

use anyhow::{Result, ensure};
use moleculer_v4::{Context, Service};
use serde_json::{Value, json};

use super::fixture::{ChannelFixture, Log, Version, expect, ids};
use crate::lab::{Kind, until};

fn order() -> Value {
    json!({"id": 7, "items": ["größe", null, 1.5]})
}

/// What a handler must see of a message that the action `sender.send` sent.
fn expect_context(entry: &Value, parent: &Value, version: Version) -> Result<()> {
    expect(
        entry,
        &[
            ("/channel", "order.paid".into()),
            ("/payload", order()),
            ("/headers/Tenant-Id", "north".into()),
            ("/meta", json!({"user": {"name": "Zoë"}})),
            ("/requestID", "request-1".into()),
            ("/parentID", parent.clone()),
            ("/level", 2.into()),
            ("/caller", "sender".into()),
        ],
    )?;
    if version == Version::V15 {
        expect(entry, &[("/headers/hop", 5.into())])?;
    }
    Ok(())
}

pub(super) async fn to_node_js(fixture: &ChannelFixture, version: Version) -> Result<()> {
    let node = fixture.node_js(version, json!({"mail": {"order.paid": {}}})).await?;
    let sender = Service::new("sender").action("send", |ctx: Context, (): ()| async move {
        ctx.send_to_channel("order.paid", order()).header("Tenant-Id", "north").await?;
        Ok(ctx.id().to_owned())
    });
    let rust = fixture.rust(fixture.channels()).service(sender).start().await?;
    let call = rust.call("sender.send", ()).meta("user", json!({"name": "Zoë"})).header("hop", 5);
    let parent: Value = call.request_id("request-1").tracing(true).await?;
    let entry = node.wait_for(1).await?.remove(0);
    expect_context(&entry, &parent, version)?;
    expect(&entry, &[("/tracing", true.into())])?;

    rust.send_to_channel("order.paid", "bare").await?;
    let bare = [("/payload", "bare".into()), ("/level", 1.into()), ("/meta", json!({}))];
    expect(&node.wait_for(2).await?[1], &bare)
}

pub(super) async fn from_node_js(fixture: &ChannelFixture, version: Version) -> Result<()> {
    let log = Log::default();
    let _rust = fixture.consumer("mail", log.channel("order.paid")).await?;
    let node = fixture.node_js(version, json!({})).await?;
    let sent = node.ask(json!({
        "command": "sendFromAction",
        "params": {"channel": "order.paid", "payload": order(), "headers": {"Tenant-Id": "north"}},
        "options": {"meta": {"user": {"name": "Zoë"}}, "requestID": "request-1", "headers": {"hop": 5}},
    }));
    let parent = sent.await?["parentID"].take();
    expect_context(&log.wait_for(1).await?[0], &parent, version)?;

    node.send("order.paid", "bare".into()).await?;
    let bare = [("/payload", "bare".into()), ("/level", 1.into()), ("/meta", json!({}))];
    expect(&log.wait_for(2).await?[1], &bare)
}

/// Rust makes the group of one channel, and Node.js that of the other.
pub(super) async fn shared_group(fixture: &ChannelFixture, version: Version) -> Result<()> {
    let (mail, audit) = (Log::default(), Log::default());
    let rust = fixture.consumer("v2.mail", mail.channel("rust.first")).await?;
    let services = json!({"v2.mail": {"rust.first": {}, "node.first": {}}});
    let node = fixture.node_js(version, services).await?;
    let late = mail.channel("node.first").group("v2.mail");
    rust.add_service(Service::new("late").channel_with(late)).await?;
    let both = Service::new("audit").channel_with(audit.channel("rust.first"));
    rust.add_service(both.channel_with(audit.channel("node.first"))).await?;

    let mut sent = 0;
    for channel in ["rust.first", "node.first"] {
        let has_some = |log: Vec<Value>| log.iter().any(|entry| entry["channel"] == channel);
        while !(has_some(mail.entries()) && has_some(node.entries().await?)) {
            ensure!(sent < 400, "one side of the group gets nothing from {channel}");
            rust.send_to_channel(channel, json!({"id": sent, "millis": 5})).await?;
            node.send(channel, json!({"id": sent + 1, "millis": 5})).await?;
            sent += 2;
            audit.wait_for(sent).await?;
        }
    }
    let shared = async || Ok::<_, anyhow::Error>([mail.entries(), node.entries().await?].concat());
    until("the group has all", async || shared().await.is_ok_and(|all| all.len() >= sent)).await?;
    let all = Vec::from_iter(0..sent as u64);
    assert_eq!(ids(&shared().await?), all);
    assert_eq!(ids(&audit.entries()), all);
    Ok(())
}

pub(super) async fn shared_failures(fixture: &ChannelFixture, version: Version) -> Result<()> {
    const MESSAGES: u64 = 6;
    // Node.js tries a message once too often if it claims it before it looks for the ones to give
    // up.
    let redis = json!({"minIdleTime": 3000, "processingAttemptsInterval": 100});
    let options = json!({"deadLettering": {"enabled": true}, "redis": redis});
    let node = fixture.node_js(version, json!({"mail": {"paid": options}})).await?;
    let log = Log::default();
    let rust =
        fixture.consumer("mail", log.channel("paid").dead_letters("FAILED_MESSAGES")).await?;
    let (dead, _reader) = fixture.dead_letters().await?;
    for id in 0..MESSAGES {
        rust.send_to_channel("paid", json!({"id": id, "fail": true})).await?;
    }
    let all_dead = || (0..MESSAGES).all(|id| ids(&dead.entries()).contains(&id));
    until("every message is a dead letter", async || all_dead()).await?;
    let channel = format!("{}.paid", fixture.namespace);
    for letter in dead.entries() {
        let origin = [
            ("/headers/x-original-channel", channel.as_str().into()),
            ("/headers/x-original-group", "mail".into()),
        ];
        expect(&letter, &origin)?;
        ensure!(letter["headers"]["x-original-id"].is_string() == (fixture.kind == Kind::Redis));
    }
    let tries =
        async || Ok::<_, anyhow::Error>(ids(&[log.entries(), node.entries().await?].concat()));
    let thrice: Vec<_> = (0..MESSAGES).flat_map(|id| [id; 3]).collect();
    until("each was tried", async || tries().await.is_ok_and(|all| all.len() >= thrice.len()))
        .await?;
    assert_eq!(tries().await?, thrice);
    Ok(())
}
