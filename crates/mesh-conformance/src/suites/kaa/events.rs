//! Events and their acknowledgements, in both directions.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use kaa_ism::{
    Layout, Limits, Value,
    catalogue::{
        elce::RegisteredEvent,
        tstp::{DataPoint, TimeSeriesEvent},
    },
    wire::Record,
};
use mesh_core::transport::pubsub::Subject;
use serde_json::json;

use super::fixture::{KaaFixture, MANY, collector};
use crate::{
    lab::until,
    report::{
        Direction::{PeerCalls, WeCall},
        Group,
    },
};

const SERIES: &str = "endpoint.data-collection.data-points-received";

pub(super) async fn run(fixture: &KaaFixture<'_>, group: &Group) {
    group
        .case(WeCall, "an event names its originator, who can ignore it", own_events(fixture))
        .await;
    group
        .case(
            WeCall,
            "an event collects no acknowledgement, or one from each receiver",
            acknowledgements(fixture),
        )
        .await;
    group.case(PeerCalls, "an event reaches one replica, or every replica", fan_out(fixture)).await;
    group
        .case(
            PeerCalls,
            "the eight value types arrive on a series named a.b",
            series(fixture, "TimeSeriesEvent", Layout::CURRENT),
        )
        .await;
    group
        .case(
            PeerCalls,
            "so they do in the layout without ingestion times",
            series(fixture, "OlderTimeSeriesEvent", Layout::before(2024, 11)),
        )
        .await;
}

pub(super) async fn large_headers(fixture: &KaaFixture<'_>) -> Result<()> {
    let (mut limits, originator) = (Limits::default(), fixture.name());
    limits.queued_bytes = 100 << 10;
    let replica = fixture.builder(&fixture.name()).limits(limits).start().await?;
    replica.listen(|_, _: RegisteredEvent| std::future::pending()).await?;

    let nats = mesh_brokers::pubsub(fixture.url.as_str().into(), &Limits::default()).await?;
    let to = Subject::new(format!("kaa.v1.events.{originator}.endpoint.lifecycle.registered"))?;
    let (event, padding) =
        (RegisteredEvent::default().encode(Layout::CURRENT), "x".repeat(30 << 10));
    for sent in 1..=10 {
        nats.publish_with_headers(&to, None, &[("Padding", &padding)], event.clone()).await?;
        let is_counted = async || {
            let stats = replica.stats();
            stats.running_handlers as u64 + stats.dropped == sent
        };
        until("the event is taken or dropped", is_counted).await?;
    }
    assert_eq!(replica.stats().running_handlers, 2);
    Ok(())
}

fn values() -> BTreeMap<String, Value> {
    let values = [
        ("boolean", Value::Boolean(true)),
        ("int", Value::Int(1)),
        ("long", Value::Long(1)),
        ("float", Value::Float(1.0)),
        ("double", Value::Double(1.0)),
        ("string", Value::String("1".into())),
        ("bytes", Value::Bytes("1".into())),
        ("null", Value::Null),
    ];
    values.map(|(arm, value)| (arm.to_owned(), value)).into()
}

fn values_in_json() -> serde_json::Value {
    json!({
        "boolean": true, "int": 1, "long": 1, "float": 1.0, "double": 1.0, "string": "1",
        "bytes": {"hex": "31"}, "null": null,
    })
}

fn registered(originator: &str) -> serde_json::Value {
    json!({"appVersionName": "v1", "endpointId": "e", "originatorReplicaId": originator})
}

async fn own_events(fixture: &KaaFixture<'_>) -> Result<()> {
    let ((ours, mut peer), (handler, mut seen)) =
        (fixture.pair().await?, collector::<RegisteredEvent>());
    let subject = format!("kaa.v1.events.{}.endpoint.lifecycle.registered", ours.instance());
    peer.listen(&subject, "RegisteredEvent").await?;
    ours.listen(handler).from(ours.instance()).ignore_own().in_order().await?;
    ours.emit(&RegisteredEvent::default()).await?;
    assert_eq!(peer.next().await?["fields"]["originatorReplicaId"], ours.id());
    peer.send(&subject, None, "RegisteredEvent", registered("sibling")).await?;
    assert_eq!(seen.recv().await.context("no event")?.1.originator_replica_id, "sibling");
    Ok(())
}

async fn acknowledgements(fixture: &KaaFixture<'_>) -> Result<()> {
    let (ours, mut first) = fixture.pair().await?;
    let points = vec![DataPoint::default().timestamp(5).values(values())];
    let event = TimeSeriesEvent::default().time_series_name("a.b").data_points(points);
    assert_eq!(ours.emit(&event).acknowledgements().await?, []);

    let mut second = fixture.peer(&fixture.name()).await?;
    for peer in [&mut first, &mut second] {
        peer.listen(&format!("kaa.v1.events.{}.{SERIES}.>", ours.instance()), "TimeSeriesEvent")
            .await?;
    }
    let acknowledgements = ours.emit(&event).first_acknowledgements(2).await?;
    let expected = json!([{"ingestionTimestamp": 0, "timestamp": 5, "values": values_in_json()}]);
    assert_eq!(first.next().await?["fields"]["dataPoints"], expected);
    let receivers: BTreeSet<_> =
        acknowledgements.into_iter().filter_map(|a| a.reason_phrase).collect();
    assert_eq!(receivers, [first.id, second.id].into());
    Ok(())
}

async fn fan_out(fixture: &KaaFixture<'_>) -> Result<()> {
    let (first, mut peer) = fixture.pair().await?;
    let replicas = [fixture.ours(first.instance()).await?, first];
    let ((shared, once), (each, everywhere)) =
        (collector::<RegisteredEvent>(), collector::<RegisteredEvent>());
    for replica in &replicas {
        replica.listen(shared.clone()).await?;
        replica.listen(each.clone()).every_replica().await?;
    }
    let subject = format!("kaa.v1.events.{}.endpoint.lifecycle.registered", peer.instance);
    for subject in [subject.clone(), subject + ".extra"].iter().cycle().take(MANY) {
        peer.send(subject, None, "RegisteredEvent", registered("py")).await?;
    }
    until("the events have come", async || everywhere.len() >= 2 * MANY).await?;
    for replica in &replicas {
        replica.shutdown().await;
    }
    assert_eq!((once.len(), everywhere.len()), (MANY, 2 * MANY));
    Ok(())
}

async fn series(fixture: &KaaFixture<'_>, record: &str, layout: Layout) -> Result<()> {
    let (mut peer, (handler, mut seen)) =
        (fixture.peer(&fixture.name()).await?, collector::<TimeSeriesEvent>());
    let ours = fixture.builder(&fixture.name()).layout(layout).start().await?;
    ours.listen(handler).from(&peer.instance).await?;
    let mut tagged = values_in_json();
    for (arm, value) in tagged.as_object_mut().into_iter().flatten() {
        *value = json!({"arm": arm, "value": value});
    }
    let event = json!({
        "appVersionName": "v1", "endpointId": "e", "timeSeriesName": "a.b",
        "dataPoints": [{"ingestionTimestamp": 0, "timestamp": 5, "values": tagged}],
    });
    let (subject, reply) = (
        format!("kaa.v1.events.{}.{SERIES}.a.b", peer.instance),
        peer.own("tstp.TimeSeriesProcessed"),
    );
    peer.send(&subject, Some(&reply), record, event).await?;
    let (_, event) = seen.recv().await.context("no event")?;
    assert_eq!(event.data_points, [DataPoint::default().timestamp(5).values(values())]);
    let acknowledgement = &peer.next().await?["fields"];
    assert_eq!(
        (&acknowledgement["statusCode"], &acknowledgement["correlationId"]),
        (&json!(200), &json!("from-python"))
    );
    Ok(())
}
