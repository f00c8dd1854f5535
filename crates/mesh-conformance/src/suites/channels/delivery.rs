//! What a Rust consumer and sender promise, on each broker.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use anyhow::{Result, ensure};
use moleculer_v4::{Channel, Context, Error, ErrorKind, Service};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::fixture::{ChannelFixture, Log, expect, ids};
use crate::lab::{Kind, Lab, Setup, until};

/// A handler that notes each message, and ends when `gate` lets it.
fn gated(log: &Log, gate: &Arc<Semaphore>, max: &Arc<AtomicUsize>) -> Channel {
    let (log, gate, max, running) =
        (log.clone(), gate.clone(), max.clone(), Arc::new(AtomicUsize::new(0)));
    Channel::new("paid", move |ctx: Context, payload: Value| {
        let (gate, running) = (gate.clone(), running.clone());
        max.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
        log.note(&ctx, payload);
        async move {
            gate.acquire().await.map_err(Error::failed)?.forget();
            running.fetch_sub(1, SeqCst);
            Ok(())
        }
    })
}

pub(super) async fn in_flight(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let (log, gate, max) = (Log::default(), Arc::new(Semaphore::new(0)), Arc::default());
    let rust = fixture.consumer("mail", gated(&log, &gate, &max).max_in_flight(3)).await?;
    for id in 0..12 {
        rust.send_to_channel("paid", json!({"id": id})).await?;
    }
    for begun in 3..=12 {
        log.wait_for(begun).await?;
        gate.add_permits(1);
    }
    assert_eq!((max.load(SeqCst), ids(&log.entries())), (3, Vec::from_iter(0..12)));
    Ok(())
}

pub(super) async fn failures(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let log = Log::default();
    let noted = log.clone();
    let handler = move |ctx: Context, how: String| {
        noted.note(&ctx, how.as_str().into());
        let is_retry = ctx.headers().get("x-redelivered-count").is_some();
        async move {
            match how.as_str() {
                "panic" => std::panic::resume_unwind(Box::new("it broke")),
                "once" if is_retry => Ok(()),
                _ => Err(Error::failed("it broke")),
            }
        }
    };
    let channel = Channel::new("paid", handler).dead_letters("FAILED_MESSAGES");
    let rust = fixture.consumer("mail", channel).await?;
    let (dead, _reader) = fixture.dead_letters().await?;
    for payload in [json!("once"), json!("error"), json!("panic"), json!(5)] {
        rust.send_to_channel("paid", payload).header("tenant", "north").await?;
    }
    let mut letters = dead.wait_for(3).await?;
    letters.sort_by_key(|letter| letter["payload"].to_string());
    assert_eq!(
        json!(Vec::from_iter(letters.iter().map(|it| &it["payload"]))),
        json!(["error", "panic", 5])
    );
    expect(&letters[0], &[("/headers/tenant", "north".into())])?;
    let counts = |how: &str| -> Value {
        let tries = log.entries().into_iter().filter(|entry| entry["payload"] == how);
        tries.map(|entry| entry["headers"]["x-redelivered-count"].clone()).collect()
    };
    assert_eq!(counts("once"), json!([null, 1]));
    assert_eq!([counts("error"), counts("panic")], [json!([null, 1, 2]), json!([null, 1, 2])]);

    // Without dead letters a message is counted as it is dropped, and the next one is handled.
    let other = Log::default();
    let dropping = fixture.consumer("sms", other.channel("sent").max_retries(0)).await?;
    rust.send_to_channel("sent", json!({"id": 1, "fail": true})).await?;
    rust.send_to_channel("sent", json!({"id": 2})).await?;
    assert_eq!((ids(&other.wait_for(2).await?), dropping.stats().dropped), (vec![1, 2], 1));
    Ok(())
}

pub(super) async fn slow_handler(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let (log, mut nodes) = (Log::default(), Vec::new());
    for _ in 0..2 {
        let channels = fixture.channels().redeliver_after(Duration::from_secs(3)).max_in_flight(2);
        let mail = Service::new("mail").channel_with(log.channel("paid"));
        nodes.push(fixture.rust(channels).service(mail).start().await?);
    }
    nodes[0].send_to_channel("paid", json!({"id": 1, "millis": 60_000})).await?;
    log.wait_for(1).await?;
    // There is nothing to wait for but the time after which it would be redelivered.
    tokio::time::sleep(Duration::from_millis(4500)).await;
    assert_eq!(ids(&log.entries()), [1]);
    Ok(())
}

pub(super) async fn stopping(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let (log, gate, max) = (Log::default(), Arc::new(Semaphore::new(0)), Arc::default());
    let first = fixture.consumer("mail", gated(&log, &gate, &max).max_in_flight(2)).await?;
    let sender = fixture.rust(fixture.channels()).start().await?;
    for id in 0..10 {
        sender.send_to_channel("paid", json!({"id": id})).await?;
    }
    log.wait_for(2).await?;
    let mut stop = std::pin::pin!(first.shutdown());
    let early = tokio::time::timeout(Duration::from_millis(500), &mut stop).await;
    ensure!(early.is_err(), "the node stopped while its handlers were running");
    gate.add_permits(10);
    stop.await;
    sender.send_to_channel("paid", json!({"id": 10})).await?;
    let _second = fixture.consumer("mail", log.channel("paid")).await?;
    assert_eq!(ids(&log.wait_for(11).await?), Vec::from_iter(0..11));
    Ok(())
}

pub(super) async fn unstored(fixture: &ChannelFixture, (): ()) -> Result<()> {
    let log = Log::default();
    let small = moleculer_v4::Channels::new(format!("{}?max_payload=1000", fixture.url));
    let mail = Service::new("mail").channel_with(log.channel("paid"));
    let rust = fixture.rust(small).service(mail).start().await?;
    let refusal = async |channel, payload: String| {
        let error = rust.send_to_channel(channel, payload).await.err();
        error.map(|error| (error.kind(), error.may_have_run()))
    };
    // Redis makes the stream, and keeps the message in it.
    let nobody = (fixture.kind != Kind::Redis).then_some((ErrorKind::NotFound, false));
    assert_eq!(refusal("unheard", "a".into()).await, nobody);
    assert_eq!(refusal("paid", "a".repeat(1000)).await, Some((ErrorKind::TooLarge, false)));
    assert_eq!(refusal("paid\r\nx", "a".into()).await, Some((ErrorKind::Invalid, false)));
    if fixture.kind == Kind::Amqp {
        use mesh_core::transport::amqp::{Exchange, ExchangeKind};
        let broker = mesh_brokers::amqp(fixture.url.as_str().into(), &Default::default()).await?;
        let name = format!("{}.unbound", fixture.namespace);
        broker.declare_exchange(Exchange::new(name, ExchangeKind::Fanout, true)).await?;
        assert_eq!(refusal("unbound", "a".into()).await, nobody);
    }
    assert_eq!(refusal("paid", "last".into()).await, None);
    expect(&log.wait_for(1).await?[0], &[("/payload", "last".into())])
}

pub(super) async fn lost_data(lab: &Lab, kind: Kind) -> Result<()> {
    let store = lab.folder("store")?;
    let jetstream = format!("jetstream {{ store_dir: {store:?} }}");
    let setup = Setup::new(kind).config(if kind == Kind::Nats { &jetstream } else { "" });
    let server = lab.private(setup).await?;
    let (fixture, log) = (ChannelFixture::new(lab, &server), Log::default());
    let rust = fixture.consumer("mail", log.channel("paid")).await?;
    server.kill().await?;
    until("the loss is noticed", async || !rust.is_connected()).await?;
    let error = rust.send_to_channel("paid", json!({"id": 0})).await.err();
    assert_eq!(error.map(|error| error.kind()), Some(ErrorKind::Disconnected));
    std::fs::remove_dir_all(&store)?;
    server.start().await?;
    let arrives = async || {
        let _not_yet = rust.send_to_channel("paid", json!({"id": 1})).await;
        !log.entries().is_empty()
    };
    until("a message arrives again", arrives).await
}
