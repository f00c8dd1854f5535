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
    consumer::{Consumer, SubscriptionState},
};
use crate::dial::unreachable;

/// Subscribes on the given nsqds, and on those that nsqlookupd names now or later.
pub(super) async fn on_all(client: &Client, subscription: Subscription) -> Result<Inbox<Message>> {
    let (parent, inbox) = open(client, subscription)?;
    let given = &client.shared.directory.given;
    let found = producers(&parent).await.unwrap_or_default();
    let nsqds = given.iter().chain(&found);
    let mut connected = join_all(nsqds.map(|nsqd| parent.connect(nsqd))).await;
    let errors = || connected.iter().filter_map(|connected| connected.as_ref().err());
    let is_down = |e: &Error| matches!(e.kind(), ErrorKind::Unreachable | ErrorKind::Unavailable);
    let none_up = !given.is_empty() && connected.iter().all(Result::is_err);
    let best_error = errors().find(|error| !is_down(error));
    if let Some(error) = best_error.or(errors().find(|_| none_up)) {
        return Err(error.clone());
    }
    errors().for_each(|error| tracing::warn!("redialling: {error}"));

    let discovered = connected.split_off(given.len()).into_iter().flatten();
    for (nsqd, first) in given.iter().zip(connected) {
        client.spawn(consume_given(parent.clone(), nsqd.clone(), first.ok()));
    }
    if client.shared.directory.has_lookupd() {
        client.spawn(follow_lookupd(parent, found, discovered.collect()));
    }
    Ok(inbox)
}

/// Subscribes on the first nsqd that answers, and on the next whenever that one is lost.
pub(super) async fn on_one(client: &Client, subscription: Subscription) -> Result<Mailbox> {
    let (parent, inbox) = open(client, subscription)?;
    let mut consumer = connect_any(&parent, None).await?;
    let (attached, nsqd) = watch::channel(Some(consumer.nsqd.clone()));
    client.spawn(async move {
        loop {
            let lost = consumer.nsqd.clone();
            consumer.run().await;
            attached.send_replace(None);
            consumer = match redial(&parent, || connect_any(&parent, Some(&lost))).await {
                Some(consumer) => consumer,
                None => return,
            };
            attached.send_replace(Some(consumer.nsqd.clone()));
        }
    });
    Ok(Mailbox::new(inbox, nsqd))
}

fn open(
    client: &Client,
    subscription: Subscription,
) -> Result<(Arc<SubscriptionState>, Inbox<Message>)> {
    client.check_open()?;
    let (inbox, messages) = client.shared.budget.channel();
    let parent = Arc::new(SubscriptionState::new(client.shared.clone(), subscription, inbox));
    let mut subscriptions = client.subscriptions.lock();
    subscriptions.retain(|parent| parent.strong_count() > 0);
    subscriptions.push(Arc::downgrade(&parent));
    Ok((parent.clone(), Inbox::new(Receiver { parent, messages, next: None })))
}

/// Consumes on one nsqd from the URL, and reconnects to it whenever the connection is lost.
async fn consume_given(parent: Arc<SubscriptionState>, nsqd: Address, first: Option<Consumer>) {
    if let Some(consumer) = first {
        consumer.run().await;
    }
    while let Some(consumer) = redial(&parent, || parent.connect(&nsqd)).await {
        consumer.run().await;
    }
}

/// Polls nsqlookupd, and connects to each nsqd that it lists and that has no connection. While no
/// nsqlookupd answers, the last list stands.
async fn follow_lookupd(
    parent: Arc<SubscriptionState>,
    mut listed: Vec<Address>,
    first: Vec<Consumer>,
) {
    let mut busy: HashSet<_> = first.iter().map(|consumer| consumer.nsqd.clone()).collect();
    let mut connections = JoinSet::new();
    for consumer in first {
        connections.spawn(consume_discovered(
            parent.clone(),
            consumer.nsqd.clone(),
            Some(consumer),
        ));
    }
    let interval = parent.shared.settings.lookupd_interval;
    let mut pauses = Backoff::new(Duration::from_millis(100), interval);
    let mut failing = false;
    while parent.unless_stopped(pauses.sleep()).await.is_some()
        && let Some(answer) = parent.unless_stopped(producers(&parent)).await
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
            connections.spawn(consume_discovered(parent.clone(), nsqd.clone(), None));
        }
    }
    while connections.join_next().await.is_some() {}
}

/// Consumes on a discovered nsqd for the life of one connection.
async fn consume_discovered(
    parent: Arc<SubscriptionState>,
    nsqd: Address,
    connected: Option<Consumer>,
) -> Address {
    let connected = match connected {
        Some(consumer) => Some(Ok(consumer)),
        None => parent.unless_stopped(parent.connect(&nsqd)).await,
    };
    match connected {
        Some(Ok(consumer)) => consumer.run().await,
        Some(Err(error)) => tracing::warn!("{error}"),
        None => {}
    }
    nsqd
}

/// The nsqds that have the topic, apart from the given ones.
async fn producers(parent: &SubscriptionState) -> Result<Vec<Address>> {
    let directory = &parent.shared.directory;
    let nodes = directory.discover(Some(&parent.subscription.topic)).await?;
    let nsqds = nodes.into_iter().map(|node| node.address);
    Ok(nsqds.filter(|n| !directory.given.contains(n)).collect())
}

/// Tries each nsqd once. The one that was just `lost` is tried last.
async fn connect_any(parent: &Arc<SubscriptionState>, lost: Option<&Address>) -> Result<Consumer> {
    let mut candidates = parent.shared.directory.candidates().await;
    candidates.sort_by_key(|nsqd| Some(nsqd) == lost);
    let mut best_error = unreachable("nsqlookupd knows no nsqd");
    for nsqd in &candidates {
        match parent.connect(nsqd).await {
            Ok(consumer) => return Ok(consumer),
            Err(error) if best_error.kind() == ErrorKind::Unreachable => best_error = error,
            Err(_) => {}
        }
    }
    Err(best_error)
}

/// Repeats `connect` with growing pauses, until it succeeds or the subscription is stopped.
async fn redial<F>(parent: &SubscriptionState, connect: impl Fn() -> F) -> Option<Consumer>
where
    F: Future<Output = Result<Consumer>>,
{
    let (mut backoff, mut logged) = (Backoff::default(), false);
    loop {
        parent.unless_stopped(backoff.sleep()).await?;
        match parent.unless_stopped(connect()).await? {
            Ok(consumer) => return Some(consumer),
            Err(_) if std::mem::replace(&mut logged, true) => {}
            Err(error) => tracing::warn!("redialling: {error}"),
        }
    }
}

struct Receiver {
    parent: Arc<SubscriptionState>,
    messages: budget::Receiver<Message>,
    next: Option<Message>,
}

#[async_trait]
impl Source<Message> for Receiver {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.parent.poll_next(&mut self.messages, &mut self.next, cx)
    }

    async fn stop(&mut self) {
        self.parent.stop();
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.parent.stop();
    }
}
