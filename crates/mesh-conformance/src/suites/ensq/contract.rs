//! What every implementation of [`Nsq`] does, in memory or over TCP.

use std::{collections::HashSet, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::{StreamExt, future::try_join_all};
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        Inbox, LinkState,
        nsq::{Address, AllowList, Message, Name, Nsq, Subscription},
    },
};
use tokio::time::Instant;

use super::{client, failure, receive, rules, subscribe};
use crate::report::Group;

pub(super) async fn run(group: &Group, url: &str) {
    rules! { group, Other, (url);
        "a topic keeps its backlog for the first channel, and each channel gets a copy" => channels,
        "consumers of a channel share it, each up to its prefetch" => sharing,
        "a dropped or requeued message comes again, until its attempts are used up" => attempts,
        "stopping loses nothing" => stopping,
        "closing hands back what is unfinished, and ends everything" => closing,
        "pipelined publishes all arrive, once each" => pipelining,
        "a body over a limit is refused when sent and dropped when received" => sizes,
        "only a known or allowed nsqd is admitted" => admission,
    }
}

/// A connection, its nsqd, and a topic that nobody else uses.
struct BrokerFixture {
    nsq: Arc<dyn Nsq>,
    nsqd: Address,
    topic: Name,
}

impl BrokerFixture {
    async fn new(url: &str) -> Result<Self> {
        let (nsq, probe) = (client(url).await?, Name::new("probe#ephemeral")?);
        let mailbox = nsq.subscribe_one(Subscription::new(probe, probe, 1)).await?;
        let nsqd = mailbox.nsqd.borrow().clone();
        Ok(Self {
            nsqd: nsqd.context("the mailbox is on no nsqd")?,
            topic: Name::new(format!("t{}", fastrand::u64(..)))?,
            nsq,
        })
    }

    async fn publish(&self, body: impl Into<Bytes>) -> mesh_core::Result<()> {
        self.nsq.publish(&self.nsqd, &self.topic, body.into()).await
    }

    async fn read(&self, channel: &str, prefetch: u16) -> Result<Inbox<Message>> {
        subscribe(&*self.nsq, self.topic.as_str(), channel, prefetch).await
    }
}

async fn take(inbox: &mut Inbox<Message>) -> Result<Bytes> {
    let message = receive(inbox).await?;
    message.receipt.finish();
    Ok(message.body)
}

async fn channels(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    fixture.publish("early").await?;
    let mut first = fixture.read("first", 1).await?;
    assert_eq!(take(&mut first).await?, "early");
    let mut second = fixture.read("second", 1).await?;
    fixture.publish("late").await?;
    assert_eq!([take(&mut first).await?, take(&mut second).await?], ["late"; 2]);
    Ok(())
}

async fn sharing(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    let mut first = fixture.read("c", 2).await?;
    try_join_all(["a", "b", "c", "d"].map(|body| fixture.publish(body))).await?;
    let (one, two) = (receive(&mut first).await?, receive(&mut first).await?);
    let mut second = fixture.read("c", 1).await?;
    let three = receive(&mut second).await?;
    one.receipt.finish();
    let mut bodies = [one.body, two.body, three.body, take(&mut first).await?];
    bodies.sort();
    assert_eq!(bodies, ["a", "b", "c", "d"]);
    Ok(())
}

async fn attempts(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    let mut subscription = Subscription::new(fixture.topic, Name::new("c")?, 1);
    subscription.max_attempts = 3;
    let mut inbox = fixture.nsq.subscribe(subscription).await?;
    fixture.publish("poison").await?;
    assert_eq!(receive(&mut inbox).await?.attempts, 1);
    let (second, start) = (receive(&mut inbox).await?, Instant::now());
    second.receipt.requeue(Duration::from_millis(300));
    assert_eq!((second.attempts, receive(&mut inbox).await?.attempts), (2, 3));
    assert!(start.elapsed() >= Duration::from_millis(290));
    for _ in 0..2 {
        fixture.publish("next").await?;
        assert_eq!(take(&mut inbox).await?, "next");
    }
    assert_eq!(fixture.nsq.dropped(), 1);
    Ok(())
}

async fn stopping(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    let mut inbox = fixture.read("c", 10).await?;
    try_join_all((0..100).map(|n| fixture.publish(n.to_string()))).await?;
    let mut seen = HashSet::from([take(&mut inbox).await?]);
    inbox.stop().await;
    let mut held = Vec::new();
    while let Some(message) = inbox.next().await {
        assert!(seen.insert(message.body));
        held.push(message.receipt);
    }
    assert!(held.len() <= 10, "{} came after the stop", held.len());
    held.into_iter().for_each(|receipt| receipt.finish());
    let mut successor = fixture.read("c", 10).await?;
    while seen.len() < 100 {
        assert!(seen.insert(take(&mut successor).await?));
    }
    Ok(())
}

async fn closing(url: &str) -> Result<()> {
    let (fixture, other) = (BrokerFixture::new(url).await?, client(url).await?);
    let mut inbox = fixture.read("c", 1).await?;
    fixture.publish("finished").await?;
    take(&mut inbox).await?;
    fixture.publish("unfinished").await?;
    let _held = receive(&mut inbox).await?;
    fixture.nsq.close().await;
    assert_eq!((inbox.count().await, *fixture.nsq.link().borrow()), (0, LinkState::Closed));
    assert_eq!(failure(fixture.publish("x").await, "closed"), (ErrorKind::Closed, false));
    assert!(fixture.read("c", 1).await.is_err());
    let again = receive(&mut subscribe(&*other, fixture.topic.as_str(), "c", 1).await?).await?;
    assert_eq!((&again.body[..], again.attempts), (&b"unfinished"[..], 2));
    Ok(())
}

async fn pipelining(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    let body = |n: usize| Bytes::from(format!("{n} {}", "x".repeat(n % 7 * n % 900)));
    let mut expected: HashSet<_> = (0..6000).map(body).collect();
    try_join_all(expected.iter().map(|body| fixture.publish(body.clone()))).await?;
    let mut inbox = fixture.read("c", 5000).await?;
    while !expected.is_empty() {
        assert!(expected.remove(&take(&mut inbox).await?));
    }
    Ok(())
}

async fn sizes(url: &str) -> Result<()> {
    let fixture = BrokerFixture::new(url).await?;
    let largest = fixture.nsq.max_payload();
    assert_eq!(failure(fixture.publish("").await, "empty"), (ErrorKind::Invalid, false));
    let over = fixture.publish(vec![0; largest + 1]).await;
    assert_eq!(failure(over, "1048576"), (ErrorKind::TooLarge, false));

    let mut limits = Limits::default();
    limits.message_bytes = 1000;
    let modest = mesh_brokers::nsq(url.into(), &limits).await?;
    let mut choosy = subscribe(&*modest, fixture.topic.as_str(), "choosy", 1).await?;
    let mut any = fixture.read("any", 1).await?;
    fixture.publish(vec![7; largest]).await?;
    assert!(take(&mut any).await? == vec![7; largest]);
    fixture.publish(vec![8; 1000]).await?;
    assert_eq!((take(&mut choosy).await?, modest.dropped()), (vec![8; 1000].into(), 1));
    Ok(())
}

async fn admission(url: &str) -> Result<()> {
    let (BrokerFixture { nsq, nsqd, .. }, nobody) =
        (BrokerFixture::new(url).await?, AllowList::default());
    assert_eq!(nsq.admit(&nsqd.host, nsqd.port, &nobody).await?, nsqd);
    let other = Address::new(&nsqd.host, nsqd.port + 1);
    let refused = nsq.admit(&other.host, other.port, &nobody).await;
    assert_eq!(failure(refused, &other.to_string()), (ErrorKind::Denied, false));
    let allowed = other.to_string().parse()?;
    assert_eq!(nsq.admit(&other.host, other.port, &allowed).await?, other);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::report::Report;

    #[tokio::test]
    async fn the_in_memory_nsqd_keeps_the_contract() {
        let report = Report::new("");
        super::run(&report.group("ensq", "in memory", "-"), "mem://contract").await;
        assert_eq!(report.totals(), [8, 0, 0], "{}", report.render());
    }
}
