//! Keeping a subscription connected: to every nsqd that has its topic, or to any one.

use std::{
    collections::HashSet,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::future::join_all;
use mesh_core::{
    Error, ErrorKind, Result,
    kit::Backoff,
    transport::{
        Inbox, Source, budget,
        nsq::{Address, Mailbox, Message, Subscription},
    },
};
use tokio::{sync::watch, task::JoinSet};

use super::{
    Client,
    consumer::{Consumer, Group},
};
use crate::dial::unreachable;

/// Subscribes on the given nsqds, and on those that nsqlookupd names now or later.
pub(super) async fn on_all(client: &Client, subscription: Subscription) -> Result<Inbox<Message>> {
    let (group, inbox) = open(client, subscription)?;
    let given = &client.shared.directory.given;
    let found = producers(&group).await.unwrap_or_default();
    let nsqds = given.iter().chain(&found);
    let mut joined = join_all(nsqds.map(|nsqd| group.join(nsqd))).await;
    let errors = || joined.iter().filter_map(|joined| joined.as_ref().err());
    let is_down = |e: &Error| matches!(e.kind(), ErrorKind::Unreachable | ErrorKind::Unavailable);
    let none_up = !given.is_empty() && joined.iter().all(Result::is_err);
    let telling = errors().find(|error| !is_down(error));
    if let Some(error) = telling.or(errors().find(|_| none_up)) {
        return Err(error.clone());
    }
    errors().for_each(|error| tracing::warn!("redialling: {error}"));

    let discovered = joined.split_off(given.len()).into_iter().flatten();
    for (nsqd, first) in given.iter().zip(joined) {
        client.spawn(consume_given(group.clone(), nsqd.clone(), first.ok()));
    }
    if client.shared.directory.has_lookupd() {
        client.spawn(follow_lookupd(group, found, discovered.collect()));
    }
    Ok(inbox)
}

/// Subscribes on the first nsqd that answers, and on the next whenever that one is lost.
pub(super) async fn on_one(client: &Client, subscription: Subscription) -> Result<Mailbox> {
    let (group, inbox) = open(client, subscription)?;
    let mut consumer = join_any(&group, None).await?;
    let (attached, nsqd) = watch::channel(Some(consumer.nsqd.clone()));
    client.spawn(async move {
        loop {
            let lost = consumer.nsqd.clone();
            consumer.run().await;
            attached.send_replace(None);
            consumer = match redial(&group, || join_any(&group, Some(&lost))).await {
                Some(consumer) => consumer,
                None => return,
            };
            attached.send_replace(Some(consumer.nsqd.clone()));
        }
    });
    Ok(Mailbox::new(inbox, nsqd))
}

fn open(client: &Client, subscription: Subscription) -> Result<(Arc<Group>, Inbox<Message>)> {
    client.check_open()?;
    let (inbox, messages) = client.shared.budget.channel();
    let group = Arc::new(Group::new(client.shared.clone(), subscription, inbox));
    let mut groups = client.groups.lock();
    groups.retain(|group| group.strong_count() > 0);
    groups.push(Arc::downgrade(&group));
    Ok((group.clone(), Inbox::new(Receiver { group, messages, next: None })))
}

/// Consumes on one nsqd from the URL, and reconnects to it whenever the connection is lost.
async fn consume_given(group: Arc<Group>, nsqd: Address, first: Option<Consumer>) {
    if let Some(consumer) = first {
        consumer.run().await;
    }
    while let Some(consumer) = redial(&group, || group.join(&nsqd)).await {
        consumer.run().await;
    }
}

/// Polls nsqlookupd, and connects to each nsqd that it lists and that has no connection. While no
/// nsqlookupd answers, the last list stands.
async fn follow_lookupd(group: Arc<Group>, mut listed: Vec<Address>, first: Vec<Consumer>) {
    let mut busy: HashSet<_> = first.iter().map(|consumer| consumer.nsqd.clone()).collect();
    let mut connections = JoinSet::new();
    for consumer in first {
        connections.spawn(consume_discovered(group.clone(), consumer.nsqd.clone(), Some(consumer)));
    }
    let interval = group.shared.settings.lookupd_interval;
    let mut pauses = Backoff::new(Duration::from_millis(100), interval);
    let mut failing = false;
    while group.unless_stopped(pauses.sleep()).await.is_some()
        && let Some(answer) = group.unless_stopped(producers(&group)).await
    {
        if let (Err(error), false) = (&answer, failing) {
            tracing::warn!("{error}");
        }
        failing = answer.is_err();
        listed = answer.unwrap_or(listed);
        while let Some(Ok(nsqd)) = connections.try_join_next() {
            busy.remove(&nsqd);
        }
        for nsqd in listed.iter().filter(|nsqd| busy.insert((*nsqd).clone())) {
            connections.spawn(consume_discovered(group.clone(), nsqd.clone(), None));
        }
    }
    while connections.join_next().await.is_some() {}
}

/// Consumes on a discovered nsqd for the life of one connection.
async fn consume_discovered(group: Arc<Group>, nsqd: Address, joined: Option<Consumer>) -> Address {
    let joined = match joined {
        Some(consumer) => Some(Ok(consumer)),
        None => group.unless_stopped(group.join(&nsqd)).await,
    };
    match joined {
        Some(Ok(consumer)) => consumer.run().await,
        Some(Err(error)) => tracing::warn!("{error}"),
        None => {}
    }
    nsqd
}

/// The nsqds that have the topic, apart from the given ones.
async fn producers(group: &Group) -> Result<Vec<Address>> {
    let directory = &group.shared.directory;
    let nodes = directory.discover(Some(&group.subscription.topic)).await?;
    let nsqds = nodes.into_iter().map(|node| node.address);
    Ok(nsqds.filter(|n| !directory.given.contains(n)).collect())
}

/// Tries each nsqd once. The one that was just `lost` is tried last.
async fn join_any(group: &Arc<Group>, lost: Option<&Address>) -> Result<Consumer> {
    let mut candidates = group.shared.directory.candidates().await;
    candidates.sort_by_key(|nsqd| Some(nsqd) == lost);
    let mut telling = unreachable("nsqlookupd knows no nsqd");
    for nsqd in &candidates {
        match group.join(nsqd).await {
            Ok(consumer) => return Ok(consumer),
            Err(error) if telling.kind() == ErrorKind::Unreachable => telling = error,
            Err(_) => {}
        }
    }
    Err(telling)
}

/// Repeats `join` with growing pauses, until it succeeds or the subscription is stopped.
async fn redial<F>(group: &Group, join: impl Fn() -> F) -> Option<Consumer>
where
    F: Future<Output = Result<Consumer>>,
{
    let (mut backoff, mut logged) = (Backoff::default(), false);
    loop {
        group.unless_stopped(backoff.sleep()).await?;
        match group.unless_stopped(join()).await? {
            Ok(consumer) => return Some(consumer),
            Err(_) if std::mem::replace(&mut logged, true) => {}
            Err(error) => tracing::warn!("redialling: {error}"),
        }
    }
}

struct Receiver {
    group: Arc<Group>,
    messages: budget::Receiver<Message>,
    next: Option<Message>,
}

#[async_trait]
impl Source<Message> for Receiver {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.group.poll_next(&mut self.messages, &mut self.next, cx)
    }

    async fn stop(&mut self) {
        self.group.stop();
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.group.stop();
    }
}
