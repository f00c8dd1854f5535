//! Our replica as a gateway, with the peer as an extension.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context as _, Result};
use futures_util::future::try_join_all;
use kaa_ism::{
    ErrorKind, Layout, Limits, Session,
    catalogue::{
        cip::CommandInvocationRequest,
        esp::{ClientData, ExtensionData},
    },
};
use mesh_core::mesh::Request;
use serde_json::{Value, json};

use super::{
    fixture::{KaaFixture, MANY, collector},
    peer_calls::extension,
};
use crate::{
    lab::MAX_WAIT,
    report::{Direction::WeCall, Group},
};

pub(super) async fn run(fixture: &KaaFixture<'_>, group: &Group) {
    group
        .case(
            WeCall,
            "a request has the common fields and the replica's reply subject",
            request(fixture),
        )
        .await;
    group.case(WeCall, "a status outside 2xx is a remote error", status(fixture)).await;
    group.case(WeCall, "a queue group shares an instance's requests", queue_group(fixture)).await;
    group
        .case(
            WeCall,
            "a session is pinned, and falls back when its replica is gone",
            affinity(fixture),
        )
        .await;
    group
        .case(WeCall, "a response of another type arrives by substitution", substitution(fixture))
        .await;
    group.case(WeCall, "the peer drops our expired message", expiry(fixture)).await;
    group
        .case(
            WeCall,
            "concurrent calls with one correlation id get their own responses",
            shared_id(fixture),
        )
        .await;
    group
        .case(WeCall, "command results are matched without the correlation id", commands(fixture))
        .await;
    group
        .case(
            WeCall,
            "a 503 that names no call spares the live call",
            unattributed_503(fixture, false),
        )
        .await;
    group
        .case(
            WeCall,
            "a subscriber on kaa.v1.> spares the live call too",
            unattributed_503(fixture, true),
        )
        .await;
    group.case(WeCall, "a strict older peer reads the older layout", older_layout(fixture)).await;
    group.case(WeCall, "the adapter calls with JSON", adapter(fixture)).await;
}

fn data(path: &str) -> ClientData {
    ClientData::default().app_version_name("v1").resource_path(path).payload(vec![0, 255])
}

async fn request(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = fixture.pair().await?;
    let answer = ours.call(&peer.instance, &data("/é").request_id(7)).await?;
    assert_eq!((answer.request_id, answer.payload), (Some(7), Some(vec![0, 255].into())));
    let seen = peer.next().await?;
    assert_eq!(seen["reply"], format!("kaa.v1.replica.{}.esp.ExtensionData", ours.id()));
    let expected = json!({
        "correlationId": answer.correlation_id, "timestamp": seen["fields"]["timestamp"],
        "timeout": 60_000, "appVersionName": "v1", "endpointId": null, "resourcePath": "/é",
        "requestId": 7, "payload": {"hex": "00ff"}, "configName": null,
    });
    assert_eq!((&seen["fields"], &seen["expired"]), (&expected, &json!(false)));
    Ok(())
}

async fn status(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, peer) = fixture.pair().await?;
    let error = ours.call(&peer.instance, &data("/missing")).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.code(), error.is_remote()),
        (ErrorKind::NotFound, Some(404), true)
    );
    assert_eq!(error.to_string(), "no such resource");
    Ok(())
}

async fn queue_group(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, first) = fixture.pair().await?;
    let second = fixture.peer(&first.instance).await?;
    let mut served = BTreeSet::new();
    for _ in 0..MANY {
        served.extend(ours.call(&first.instance, &data("/")).await?.extension_instance_name);
    }
    assert_eq!((served, ours.stats().late_replies), ([first.id, second.id].into(), 0));
    Ok(())
}

async fn affinity(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, first) = fixture.pair().await?;
    let session = Session::new(&first.instance);
    ours.call(&session, &data("/pin")).await?;
    let second = fixture.peer(&first.instance).await?;
    for _ in 0..MANY {
        let answer = ours.call(&session, &data("/")).await?;
        assert_eq!(answer.extension_instance_name.as_ref(), Some(&first.id));
    }
    first.stop().await?;
    let answer = ours.call(&session, &data("/pin")).await?;
    assert_eq!(answer.extension_instance_name.as_ref(), Some(&second.id));
    assert_eq!(session.replica(), Some(second.id));
    Ok(())
}

/// Here both ends are ours, since it is our shutdown that must not return early.
pub(super) async fn handover(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, instance) = (fixture.ours(&fixture.name()).await?, fixture.name());
    let (session, mut holder) = (Session::new(&instance), extension(fixture, &instance).await?);
    ours.call(&session, &data("/pin")).await?;
    for _ in 0..MANY {
        let next = extension(fixture, &instance).await?;
        std::mem::replace(&mut holder, next).shutdown().await;
        ours.call(&session, &data("/pin")).await?;
        assert_eq!(session.replica().as_deref(), Some(holder.id()));
    }
    Ok(())
}

async fn substitution(fixture: &KaaFixture<'_>) -> Result<()> {
    let ((ours, peer), (handler, mut seen)) = (fixture.pair().await?, collector::<ClientData>());
    ours.receive(handler).await?;
    ours.send(&peer.instance, &data("/substitute"))
        .reply_to::<ExtensionData>()
        .correlation_id("c")
        .await?;
    let (ctx, answer) = seen.recv().await.context("no answer")?;
    assert_eq!(ctx.subject().as_str(), format!("kaa.v1.replica.{}.esp.ClientData", ours.id()));
    assert_eq!(answer.correlation_id, "c");
    Ok(())
}

async fn expiry(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut peer) = fixture.pair().await?;
    ours.send(&peer.instance, &data("/").timestamp(1).timeout(1000)).await?;
    ours.send(&peer.instance, &data("/")).expires_in(MAX_WAIT * 5).await?;
    assert_eq!(peer.next().await?["expired"], true);
    let fresh = peer.next().await?;
    assert_eq!((&fresh["expired"], &fresh["fields"]["timeout"]), (&json!(false), &json!(300_000)));
    Ok(())
}

async fn shared_id(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, peer) = fixture.pair().await?;
    let requests: Vec<_> =
        (0..20).map(|n| data("/").request_id(n).correlation_id("trace")).collect();
    let answers =
        try_join_all(requests.iter().map(|r| ours.call(&peer.instance, r).into_future())).await?;
    assert!(answers.iter().map(|answer| answer.request_id).eq((0..20).map(Some)));
    Ok(())
}

async fn commands(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, peer) = fixture.pair().await?;
    let command = CommandInvocationRequest::default().endpoint_id("e").command_type("reboot");
    let commands: Vec<_> = (0..20).map(|n| command.clone().command_id(n)).collect();
    let results =
        try_join_all(commands.iter().map(|c| ours.call(&peer.instance, c).into_future())).await?;
    assert!(results.iter().map(|result| result.command_id).eq(0..20));
    assert_eq!(results[0].correlation_id, "unrelated");
    Ok(())
}

/// The peer holds its answer back until the other call has been sent and its notice has come.
async fn unattributed_503(fixture: &KaaFixture<'_>, watched: bool) -> Result<()> {
    let (ours, mut peer) = fixture.pair().await?;
    let monitor = kaa_ism::adapter::join((&fixture.url).into(), Limits::default()).await?;
    let _watch = if watched { Some(monitor.watch(None).await?) } else { None };
    let (instance, request) = (peer.instance.clone(), data("/silent"));
    let (live, missing) = tokio::join!(ours.call(&instance, &request).into_future(), async {
        let held = peer.next().await?;
        let wait = if watched { Duration::from_millis(200) } else { MAX_WAIT };
        let missing = ours.call("nobody", &request).timeout(wait).into_future();
        let (missing, answered) = tokio::join!(biased; missing, async {
            ours.flush().await?;
            let mut answer = held["fields"].clone();
            answer["statusCode"] = 200.into();
            peer.send(held["reply"].as_str().context("no reply subject")?, None, "ExtensionData", answer).await
        });
        answered.map(|()| missing)
    });
    assert_eq!(live?.resource_path, "/silent");
    let error = missing?.unwrap_err();
    let expected = if watched { ErrorKind::Timeout } else { ErrorKind::NotFound };
    assert_eq!(
        (error.kind(), error.may_have_run(), ours.stats().bad_messages),
        (expected, watched, 0)
    );
    monitor.shutdown().await;
    Ok(())
}

async fn older_layout(fixture: &KaaFixture<'_>) -> Result<()> {
    let ((current, mut peer), old_service) = (fixture.pair().await?, fixture.name());
    peer.listen(&format!("kaa.v1.service.{old_service}.>"), "OlderClientData").await?;
    let older = fixture.builder(&fixture.name()).layout(Layout::before(2026, 1)).start().await?;
    older.send(&old_service, &data("/old")).await?;
    assert_eq!(peer.next().await?["fields"]["resourcePath"], "/old");
    current.send(&old_service, &data("/new")).await?;
    assert!(peer.next().await.unwrap_err().to_string().contains("bytes follow"));
    Ok(())
}

async fn adapter(fixture: &KaaFixture<'_>) -> Result<()> {
    let peer = fixture.peer(&fixture.name()).await?;
    let mesh = kaa_ism::adapter::join((&fixture.url).into(), Limits::default()).await?;
    let payload = json!({"appVersionName": "v1", "resourcePath": "/", "payload": {"text": "hi"}});
    let mut request =
        Request::new(format!("{}.esp.ClientData", peer.instance), payload.to_string());
    request.deadline = Some(kaa_ism::Deadline::after(MAX_WAIT));
    let answer: Value = serde_json::from_slice(&mesh.call(request).await?.payload)?;
    assert_eq!((&answer["payload"], &answer["statusCode"]), (&json!("6869"), &json!(200)));
    Ok(())
}
