//! The contract of [`Amqp`].

use anyhow::Result;
use bytes::Bytes;
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        LinkState,
        amqp::{Amqp, Exchange, ExchangeKind, Field, Message, Queue},
    },
};
use tokio::sync::mpsc;

use super::{BrokerFixture, cases, next, refusal, rest};
use crate::{lab::until, report::Group};

pub(super) async fn contract(group: &Group, fixture: impl Fn() -> BrokerFixture) {
    cases! { group, fixture();
        "properties, typed headers and a long body arrive unchanged" => properties,
        "exchanges route by key or to all, in order" => routing,
        "a mandatory message that reaches no queue comes back" => returns,
        "prefetch holds deliveries back, and a dropped receipt requeues" => prefetch,
        "acknowledgements reach the broker before a close" => acknowledging,
        "stopping loses nothing" => stopping,
        "dropping an inbox requeues what it had not yielded" => dropping,
        "counting consumers creates nothing" => counting,
        "a refused declaration or message fails alone" => refusals,
        "an inbox is bounded in bytes: the excess waits at the broker, or is counted" => flood,
    }
}

/// A queue that outlives its consumers for a while.
pub(super) fn queue(name: &str, prefetch: Option<u16>) -> Queue {
    let mut queue = Queue::new(name);
    queue.prefetch = prefetch;
    queue.arguments = vec![("x-expires".into(), Field::I32(120_000))];
    queue
}

pub(super) async fn send(
    amqp: &dyn Amqp,
    queue: &str,
    body: impl Into<Bytes>,
) -> mesh_core::Result<()> {
    amqp.publish(Message::new("", queue, body.into())).await
}

async fn count_to(amqp: &dyn Amqp, queue: &str, count: usize) -> Result<()> {
    for n in 0..count {
        send(amqp, queue, n.to_string()).await?;
    }
    Ok(amqp.flush().await?)
}

/// Empties a queue of which there is no other consumer.
async fn left_in(fixture: &BrokerFixture, name: &str) -> Result<Vec<Bytes>> {
    let amqp = fixture.amqp().await?;
    let mut inbox = amqp.consume(queue(name, None)).await?;
    send(&*amqp, name, "end").await?;
    let mut bodies = Vec::new();
    loop {
        match next(&mut inbox).await?.message.body {
            end if end == "end" => return Ok(bodies),
            body => bodies.push(body),
        }
    }
}

async fn properties(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, None)).await?;
    let bare = Message::new("", &name, Bytes::new());
    let mut full = Message::new("", &name, (0..1 << 20).map(|n| (n % 251) as u8).collect());
    full.content_type = Some("a/b".into());
    full.content_encoding = Some("é".into());
    full.correlation_id = Some("c".repeat(255));
    full.reply_to = Some(String::new());
    full.message_id = Some("m".into());
    (full.delivery_mode, full.expiration) = (Some(2), Some(600_000));
    let fields = [
        Field::Void,
        Field::Bool(true),
        Field::I32(-1),
        Field::U32(u32::MAX),
        Field::I64(i64::MIN),
        Field::F64(0.1),
        Field::Timestamp(7),
        Field::Text(Bytes::from_static(b"\xFF")),
        Field::Bytes("x".into()),
        Field::Array(vec![Field::Table(vec![("k".into(), Field::text("v"))])]),
    ];
    full.headers = ('a'..).map(String::from).zip(fields).collect();
    for message in [bare, full] {
        amqp.publish(message.clone()).await?;
        let delivery = next(&mut inbox).await?;
        assert_eq!(delivery.message.headers, message.headers);
        assert!(delivery.message == message && !delivery.redelivered);
    }
    Ok(())
}

async fn routing(fixture: BrokerFixture) -> Result<()> {
    let (amqp, topic, fanout) =
        (fixture.amqp().await?, fixture.name("topic"), fixture.name("fanout"));
    amqp.declare_exchange(Exchange::new(&topic, ExchangeKind::Topic, false)).await?;
    amqp.declare_exchange(Exchange::new(&fanout, ExchangeKind::Fanout, false)).await?;
    let mut bound = queue(&fixture.name("q"), None);
    bound.bindings = vec![
        (topic.clone(), "a.#".into()),
        (topic.clone(), "*.b".into()),
        (fanout.clone(), String::new()),
    ];
    let mut inbox = amqp.consume(bound).await?;
    let other = fixture.amqp().await?;
    for (exchange, key) in
        [(&topic, "a"), (&topic, "ab"), (&topic, "a.b"), (&topic, "x.y.b"), (&fanout, "z")]
    {
        other.publish(Message::new(exchange, key, Bytes::new())).await?;
    }
    for (exchange, key) in [(&topic, "a"), (&topic, "a.b"), (&fanout, "z")] {
        let message = next(&mut inbox).await?.message;
        assert_eq!((&message.exchange, &*message.routing_key), (exchange, key));
    }
    Ok(())
}

async fn returns(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let (returned, mut returns) = mpsc::unbounded_channel();
    amqp.on_return(Box::new(move |message| drop(returned.send(message))));
    let _inbox = amqp.consume(queue(&name, None)).await?;
    let mut lost = Vec::new();
    for (n, size) in [0, 5, 300_000].into_iter().enumerate() {
        let mut message = Message::new("", fixture.name("nowhere"), vec![7; size].into());
        amqp.publish(message.clone()).await?;
        (message.mandatory, message.correlation_id) = (true, Some(n.to_string()));
        amqp.publish(message.clone()).await?;
        lost.push(message.clone());
        message.routing_key = name.clone();
        amqp.publish(message).await?;
    }
    amqp.flush().await?;
    assert!(std::iter::from_fn(|| returns.try_recv().ok()).eq(lost));
    Ok(())
}

async fn prefetch(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(1))).await?;
    count_to(&*amqp, &name, 2).await?;
    // Had the second been sent already, it would come before the first comes again.
    drop(next(&mut inbox).await?);
    for (body, redelivered) in [("0", true), ("1", false)] {
        let delivery = next(&mut inbox).await?;
        assert_eq!((delivery.message.body, delivery.redelivered), (body.into(), redelivered));
        delivery.receipt.ack();
    }
    Ok(())
}

async fn acknowledging(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(200))).await?;
    count_to(&*amqp, &name, 200).await?;
    let mut receipts = Vec::new();
    for _ in 0..200 {
        receipts.push(next(&mut inbox).await?.receipt);
    }
    let unacknowledged = receipts.remove(7);
    receipts.into_iter().for_each(|receipt| receipt.ack());
    amqp.close().await;
    assert!(inbox.next().await.is_none());
    assert_eq!(refusal(send(&*amqp, &name, "").await), Some(ErrorKind::Closed));
    let other = fixture.amqp().await?;
    until("the consumer has gone", async || other.consumers(&name).await.ok() == Some(Some(0)))
        .await?;
    assert_eq!(left_in(&fixture, &name).await?, ["7"]);
    drop(unacknowledged);
    Ok(())
}

async fn stopping(fixture: BrokerFixture) -> Result<()> {
    for prefetch in [None, Some(100)] {
        let (amqp, name) = (fixture.amqp().await?, fixture.name(&format!("{prefetch:?}")));
        let mut inbox = amqp.consume(queue(&name, prefetch)).await?;
        count_to(&*amqp, &name, 300).await?;
        inbox.stop().await;
        assert_eq!(amqp.consumers(&name).await?, Some(0));
        let taken =
            rest(&mut inbox).await.into_iter().map(|delivery| delivery.receipt.ack()).count();
        amqp.close().await;
        assert_eq!(taken + left_in(&fixture, &name).await?.len(), 300);
    }
    Ok(())
}

async fn dropping(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(10))).await?;
    count_to(&*amqp, &name, 3).await?;
    let held = next(&mut inbox).await?;
    drop(inbox);
    let mut successor = amqp.consume(queue(&name, None)).await?;
    let mut bodies =
        [next(&mut successor).await?, next(&mut successor).await?].map(|d| d.message.body);
    bodies.sort();
    assert_eq!(bodies, ["1", "2"]);
    drop(held);
    assert_eq!(next(&mut successor).await?.message.body, "0");
    Ok(())
}

async fn counting(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    assert_eq!([amqp.consumers(&name).await?, amqp.consumers(&name).await?], [None, None]);
    let mut brief = Queue::new(&name);
    brief.auto_delete = true;
    let inboxes = [amqp.consume(brief.clone()).await?, amqp.consume(brief).await?];
    assert_eq!([amqp.consumers(&name).await?, amqp.consumers("").await?], [Some(2), None]);
    drop(inboxes);
    until("the queue has gone", async || matches!(amqp.consumers(&name).await, Ok(None))).await
}

async fn refusals(fixture: BrokerFixture) -> Result<()> {
    use ErrorKind::{Denied, Invalid, NotFound, TooLarge};
    let (amqp, other, name) = (fixture.amqp().await?, fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(1))).await?;
    let mut private = Queue::new(fixture.name("private"));
    private.exclusive = true;
    let _held = other.consume(private.clone()).await?;
    assert_eq!(refusal(amqp.consume(private).await), Some(Denied));
    assert_eq!(refusal(amqp.consume(Queue::new(&name)).await), Some(Invalid));
    assert_eq!(refusal(amqp.consume(Queue::new("q".repeat(256))).await), Some(Invalid));
    // The broker's account of this refusal is cut short in the middle of a character. RabbitMQ 4
    // miscounts the bytes in cutting, and closes the connection of any client, so it gets ASCII.
    let version = amqp.server_info().and_then(|info| info.version).unwrap_or_default();
    let letter = if version.starts_with("4.") { "ee" } else { "é" };
    for padding in ["", "x"] {
        let mut unbound = queue(&fixture.name("unbound"), None);
        unbound.bindings = vec![(padding.to_owned() + &letter.repeat(125), String::new())];
        assert_eq!(refusal(amqp.consume(unbound).await), Some(NotFound));
    }
    let exchange = |durable| Exchange::new(fixture.name("x"), ExchangeKind::Topic, durable);
    amqp.declare_exchange(exchange(false)).await?;
    assert_eq!(refusal(amqp.declare_exchange(exchange(true)).await), Some(Invalid));
    let astray = Message::new(fixture.name("missing"), "", Bytes::new());
    assert_eq!(refusal(amqp.publish(astray).await), Some(NotFound));
    assert_eq!(refusal(send(&*amqp, &"k".repeat(256), "").await), Some(Invalid));
    assert_eq!(refusal(send(&*amqp, &name, vec![0; amqp.max_payload() + 1]).await), Some(TooLarge));
    send(&*amqp, &name, "fine").await?;
    assert_eq!(next(&mut inbox).await?.message.body, "fine");
    assert_eq!(*amqp.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn flood(fixture: BrokerFixture) -> Result<()> {
    let mut limits = Limits::default();
    limits.queued_bytes = 200_000;
    for prefetch in [None, Some(100)] {
        let amqp = mesh_brokers::amqp((&fixture.url).into(), &limits).await?;
        let name = fixture.name(&format!("{prefetch:?}"));
        let mut inbox = amqp.consume(queue(&name, prefetch)).await?;
        for n in 0..50 {
            send(&*amqp, &name, vec![n; 10_000]).await?;
        }
        amqp.flush().await?;
        let expected = if prefetch.is_some() { 50 } else { 10 };
        until("the rest are counted", async || amqp.dropped() == 50 - expected).await?;
        let mut read = std::collections::HashMap::new();
        for _ in 0..expected {
            let delivery = next(&mut inbox).await?;
            assert!(read.insert(delivery.message.body[0], delivery.receipt).is_none());
        }
        assert_eq!(amqp.dropped(), 50 - expected);
    }
    Ok(())
}
