//! The peer as a gateway, with our replicas as an extension.

use std::collections::BTreeSet;

use anyhow::{Context as _, Result};
use kaa_ism::{
    Context, KaaError, Replica, Session,
    catalogue::esp::{ClientData, ExtensionData},
};
use serde_json::{Value, json};

use super::fixture::{KaaFixture, MANY, Peer, collector};
use crate::report::{Direction::PeerCalls, Group};

pub(super) async fn run(fixture: &KaaFixture<'_>, group: &Group) {
    group
        .case(
            PeerCalls,
            "a response echoes the request's ids, and an error is a status",
            response(fixture),
        )
        .await;
    group.case(PeerCalls, "our replicas share the instance's requests", queue_group(fixture)).await;
    group
        .case(PeerCalls, "a pinning response keeps the session at one replica", affinity(fixture))
        .await;
    group
        .case(PeerCalls, "a push goes to the pinned replica, then to its instance", pushes(fixture))
        .await;
    group
        .case(
            PeerCalls,
            "substitution changes a replica subject and no other",
            substitution(fixture),
        )
        .await;
    group
        .case(
            PeerCalls,
            "an expired or broken request is dropped, and an old one served",
            expiry(fixture),
        )
        .await;
    group
        .case(PeerCalls, "a request without the appended field is served", older_layout(fixture))
        .await;
}

pub(super) async fn extension(fixture: &KaaFixture<'_>, instance: &str) -> Result<Replica> {
    let replica = fixture.ours(instance).await?;
    let answer = |ctx: Context, request: ClientData| async move {
        match request.resource_path.as_str() {
            "/missing" => return Err(KaaError::new(404, "no such resource").into()),
            "/pin" => ctx.pin(),
            _ => {}
        }
        Ok(ExtensionData::default().payload(request.payload).reason_phrase(ctx.replica().id()))
    };
    replica.serve(answer).await?;
    Ok(replica)
}

async fn pair(fixture: &KaaFixture<'_>) -> Result<(Replica, Peer)> {
    Ok((extension(fixture, &fixture.name()).await?, fixture.peer(&fixture.name()).await?))
}

fn data(path: &str) -> Value {
    json!({
        "appVersionName": "v1", "endpointId": "e", "resourcePath": path, "requestId": 7,
        "payload": {"hex": "00ff"}, "configName": null,
    })
}

fn subject(ours: &Replica) -> String {
    format!("kaa.v1.service.{}.esp.ClientData", ours.instance())
}

async fn post(peer: &mut Peer, subject: &str, record: &str, fields: Value) -> Result<()> {
    let reply = peer.own("esp.ExtensionData");
    peer.send(subject, Some(&reply), record, fields).await
}

async fn ask(peer: &mut Peer, subject: &str, path: &str) -> Result<Value> {
    post(peer, subject, "ClientData", data(path)).await?;
    peer.next().await
}

async fn response(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = pair(fixture).await?;
    for (path, payload, status, reason) in [
        ("/json", json!({"hex": "00ff"}), 200, ours.id()),
        ("/missing", Value::Null, 404, "no such resource"),
    ] {
        let seen = ask(&mut peer, &subject(&ours), path).await?;
        assert_eq!(
            (&seen["subject"], &seen["reply"]),
            (&json!(peer.own("esp.ExtensionData")), &Value::Null)
        );
        let expected = json!({
            "correlationId": "from-python", "timestamp": seen["fields"]["timestamp"], "timeout": 0,
            "appVersionName": "v1", "extensionInstanceName": ours.instance(), "endpointId": "e",
            "resourcePath": path, "requestId": 7, "payload": payload, "statusCode": status,
            "reasonPhrase": reason,
        });
        assert_eq!(seen["fields"], expected);
    }
    Ok(())
}

/// The replicas that answer requests on `subject`, each of which must be answered once.
async fn answerers(peer: &mut Peer, subject: &str) -> Result<BTreeSet<String>> {
    let mut replicas = BTreeSet::new();
    for path in (0..MANY).map(|n| format!("/{n}")) {
        let seen = ask(peer, subject, &path).await?;
        assert_eq!(seen["fields"]["resourcePath"], path);
        replicas.extend(seen["fields"]["reasonPhrase"].as_str().map(String::from));
    }
    Ok(replicas)
}

async fn queue_group(fixture: &KaaFixture<'_>) -> Result<()> {
    let (first, mut peer) = pair(fixture).await?;
    let second = extension(fixture, first.instance()).await?;
    assert_eq!(
        answerers(&mut peer, &subject(&first)).await?,
        [first.id().into(), second.id().into()].into()
    );
    Ok(())
}

async fn affinity(fixture: &KaaFixture<'_>) -> Result<()> {
    let (first, mut peer) = pair(fixture).await?;
    let pinned = ask(&mut peer, &subject(&first), "/pin").await?;
    let pin = format!("kaa.v1.replica.{}.esp.ClientData", first.id());
    assert_eq!(pinned["reply"], pin);
    let _second = extension(fixture, first.instance()).await?;
    assert_eq!(answerers(&mut peer, &pin).await?, [first.id().into()].into());
    Ok(())
}

async fn pushes(fixture: &KaaFixture<'_>) -> Result<()> {
    let ((ours, mut first), (handler, mut seen)) =
        (fixture.pair().await?, collector::<ClientData>());
    let mut second = fixture.peer(&first.instance).await?;
    ours.receive(handler).await?;
    post(&mut first, &subject(&ours), "ClientData", data("/")).await?;
    let (session, push) = (Session::new(&first.instance), ExtensionData::default());
    session.follow(&seen.recv().await.context("no request")?.0);

    ours.send(&session, &push).await?;
    assert_eq!(first.next().await?["subject"], first.own("esp.ExtensionData"));
    first.stop().await?;
    ours.send(&session, &push).await?;
    assert_eq!(
        second.next().await?["subject"],
        format!("kaa.v1.service.{}.esp.ExtensionData", second.instance)
    );
    Ok(())
}

async fn substitution(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = fixture.pair().await?;
    ours.receive(|ctx: Context, data: ClientData| async move { ctx.reply(&data).await }).await?;
    assert_eq!(ask(&mut peer, &subject(&ours), "/").await?["subject"], peer.own("esp.ClientData"));

    let inbox = format!("_INBOX.{}.1", peer.id);
    peer.listen(&inbox, "ClientData").await?;
    peer.send(&subject(&ours), Some(&inbox), "ClientData", data("/")).await?;
    assert_eq!(peer.next().await?["subject"], inbox);
    Ok(())
}

async fn expiry(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = pair(fixture).await?;
    post(&mut peer, &subject(&ours), "TimeSeriesProcessed", json!({"statusCode": 200})).await?;
    for (path, timeout) in [("/expired", 1000), ("/old", 0)] {
        let mut fields = data(path);
        (fields["timestamp"], fields["timeout"]) = (0.into(), timeout.into());
        post(&mut peer, &subject(&ours), "ClientData", fields).await?;
    }
    assert_eq!(peer.next().await?["fields"]["resourcePath"], "/old");
    ours.shutdown().await;
    assert_eq!((ours.stats().refused, ours.stats().bad_messages), (1, 1));
    Ok(())
}

async fn older_layout(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = pair(fixture).await?;
    post(&mut peer, &subject(&ours), "OlderClientData", data("/")).await?;
    assert_eq!(peer.next().await?["fields"]["statusCode"], 200);
    Ok(())
}
