//! Broadcasts and their acknowledgements.

use std::{collections::BTreeMap, time::Duration};

use kaa_ism::{
    Context, Error, ErrorKind, Layout, Replica, Value,
    catalogue::{
        cdtp::ConfigApplied,
        dstp::DataSamplesEvent,
        efe::EndpointFilterDeletedEvent,
        elce, tle,
        tstp::{DataPoint, TimeSeriesEvent},
    },
    wire::Filter,
};
use tokio::time::{Instant, sleep};

use crate::support::{TestBroker, collector, idle};

#[tokio::test(start_paused = true)]
async fn an_instance_gets_an_event_once_or_at_every_replica() {
    let net = TestBroker::new();
    let ((shared, once), (each, everywhere)) = (collector(), collector());
    let replicas = [net.replica("svc", "a").await, net.replica("svc", "b").await];
    for replica in &replicas {
        replica.listen::<tle::UpdatedEvent, _, _>(shared.clone()).await.unwrap();
        replica.listen::<tle::UpdatedEvent, _, _>(each.clone()).every_replica().await.unwrap();
    }
    assert_eq!(replicas[0].listen(shared).await.unwrap_err().kind(), ErrorKind::Invalid);
    let event = tle::UpdatedEvent::default();
    replicas[0].emit(&event).await.unwrap();
    replicas[0].emit(&event).extra("eu.west").await.unwrap();
    idle().await;
    assert_eq!((once.len(), everywhere.len()), (2, 4));
}

#[tokio::test(start_paused = true)]
async fn only_a_replicas_own_events_are_ignored() {
    let net = TestBroker::new();
    let (own, sibling) = (net.replica("svc", "a").await, net.replica("svc", "b").await);
    let (handler, mut seen) = collector::<ConfigApplied>();
    own.listen(handler).ignore_own().in_order().await.unwrap();
    let event = ConfigApplied::default();
    own.emit(&event).await.unwrap();
    sibling.emit(&event).await.unwrap();
    net.put("kaa.v1.events.svc.endpoint.config.applied", None, &event).await;
    idle().await;
    let originators: Vec<_> =
        std::iter::from_fn(|| seen.try_recv().ok()).map(|(_, e)| e.originator_replica_id).collect();
    assert_eq!(originators, [Some("b".into()), None]);
}

#[tokio::test(start_paused = true)]
async fn values_keep_their_types_and_a_dotted_series_is_delivered() {
    let net = TestBroker::new();
    let replica = net.replica("svc", "a").await;
    let ((any, mut all), (one, only_a)) =
        (collector::<TimeSeriesEvent>(), collector::<TimeSeriesEvent>());
    replica.listen(any).await.unwrap();
    replica.listen(one).only("a").every_replica().await.unwrap();
    let values = [
        Value::Boolean(true),
        Value::Int(1),
        Value::Long(1),
        Value::Float(1.0),
        Value::Double(1.0),
        Value::String("1".into()),
        Value::Bytes("1".into()),
        Value::Null,
    ];
    let values: BTreeMap<_, _> = ('a'..).map(String::from).zip(values).collect();
    let event = TimeSeriesEvent::default()
        .time_series_name("a.b")
        .data_points(vec![DataPoint::default().values(values)]);
    replica.emit(&event).await.unwrap();
    idle().await;
    let (ctx, got) = all.try_recv().unwrap();
    assert!(ctx.subject().as_str().ends_with(".data-points-received.a.b"));
    assert_eq!((got.data_points, got.timeout), (event.data_points.clone(), 0));
    assert!(only_a.is_empty());
    for name in ["", "a b", "a.*", "a..b"] {
        let error = replica.emit(&event.clone().time_series_name(name)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_collects_no_acknowledgement_or_many() {
    let net = TestBroker::new();
    let (source, event, start) =
        (net.replica("dcx", "s").await, DataSamplesEvent::default(), Instant::now());
    assert_eq!(source.emit(&event).acknowledgements().await.unwrap(), []);
    assert_eq!(start.elapsed(), Duration::ZERO);

    let (good, bad) = (net.replica("good", "g").await, net.replica("bad", "b").await);
    good.listen(|_, _: DataSamplesEvent| async { Ok(()) }).await.unwrap();
    bad.listen(|_, _: DataSamplesEvent| async { Err(Error::invalid("not JSON")) }).await.unwrap();
    assert_eq!(source.emit(&event).first_acknowledgements(1).await.unwrap().len(), 1);
    assert_eq!(start.elapsed(), Duration::ZERO);

    let all = source.emit(&event).acknowledgements().await.unwrap();
    let all: BTreeMap<_, _> =
        all.iter().map(|a| (&*a.receiver_service_instance_name, a.status_code)).collect();
    assert_eq!(all, [("bad", 400), ("good", 200)].into());
    assert_eq!(source.stats().pending_calls, 0);
}

#[tokio::test(start_paused = true)]
async fn filters_choose_by_originator_token_or_wildcard() {
    let net = TestBroker::new();
    let (epr, listener) = (net.replica("epr", "e").await, net.replica("svc", "a").await);
    let (by_id, mut deleted) = collector::<EndpointFilterDeletedEvent>();
    listener.listen(by_id).from("epr").only("f1").await.unwrap();
    let (any, mut lifecycle) = collector();
    let filter = Filter::events("*.endpoint.lifecycle.*").unwrap();
    let handler = move |ctx: Context| any(ctx.clone(), ctx.is::<elce::UnregisteredEvent>());
    listener.listen_any(filter, handler).await.unwrap();

    for (source, id) in [(&epr, "f2"), (&listener, "f1"), (&epr, "f1")] {
        source.emit(&EndpointFilterDeletedEvent::default().filter_id(id)).await.unwrap();
    }
    epr.emit(&tle::UnregisteredEvent::default()).await.unwrap();
    epr.emit(&elce::UnregisteredEvent::default().endpoint_id("e1")).await.unwrap();
    idle().await;
    assert_eq!((deleted.len(), lifecycle.len()), (1, 1));
    assert_eq!(
        deleted.try_recv().unwrap().0.subject().as_str(),
        "kaa.v1.events.epr.endpoint-filter.f1.deleted"
    );
    let (ctx, is_unregistered) = lifecycle.try_recv().unwrap();
    assert!(is_unregistered && ctx.record::<tle::UnregisteredEvent>().is_err());
    assert_eq!(ctx.record::<elce::UnregisteredEvent>().unwrap().endpoint_id, "e1");
}

#[tokio::test(start_paused = true)]
async fn in_order_waits_for_each_handler() {
    let net = TestBroker::new();
    let (replica, (done, mut seen)) = (net.replica("svc", "a").await, collector());
    let slow_first = move |ctx, event: tle::UpdatedEvent| {
        let done = done.clone();
        async move {
            sleep(Duration::from_secs(event.tenant_id.len() as u64)).await;
            done(ctx, event.tenant_id).await
        }
    };
    replica.listen(slow_first).in_order().await.unwrap();
    for tenant in ["long", "s"] {
        replica.emit(&tle::UpdatedEvent::default().tenant_id(tenant)).await.unwrap();
    }
    assert_eq!(seen.recv().await.unwrap().1, "long");
}

#[tokio::test(start_paused = true)]
async fn a_layout_can_be_set_for_one_record() {
    let net = TestBroker::new();
    let old =
        Replica::builder(&net.url, "old").layout_of::<TimeSeriesEvent>(Layout::before(2024, 11));
    let (old, mut tap) = (old.start().await.unwrap(), net.tap(">").await);
    let (handler, mut seen) = collector::<TimeSeriesEvent>();
    old.listen(handler).await.unwrap();
    let point = DataPoint::default().ingestion_timestamp(9).timestamp(3);
    old.emit(&TimeSeriesEvent::default().time_series_name("t").data_points(vec![point]))
        .await
        .unwrap();
    assert!(tap.next().await.unwrap().payload.ends_with(b"\x02t\x02\x06\x00\x00"));
    assert_eq!(seen.recv().await.unwrap().1.data_points, [DataPoint::default().timestamp(3)]);
}
