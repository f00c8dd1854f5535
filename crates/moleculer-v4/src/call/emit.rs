//! Sending events.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Error, ErrorKind, Result};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    draft::{Draft, draft_setters},
    route::shard_key,
};
use crate::{
    Context, IntoContent, Payload, Shard,
    node::{Core, new_id},
    registry::Recipient,
    wire::{Body, Event},
};

/// An event that is sent when it is awaited.
///
/// Nothing acknowledges an event, and one that nobody listens to is not sent at all. So that none
/// is lost to discovery, an event sent just after the node started waits for that.
#[derive(Debug)]
#[must_use = "an event is sent only when it is awaited"]
pub struct Emit<'a> {
    draft: Draft<'a>,
    groups: Vec<String>,
    broadcast: bool,
    local: bool,
}

impl<'a> Emit<'a> {
    draft_setters!();

    /// Reaches only this group, and any other that is named.
    pub fn group(mut self, group: &str) -> Self {
        self.groups.push(group.to_owned());
        self
    }

    /// Reaches only services on this node: `broadcastLocal` in Node.
    pub fn local(mut self) -> Self {
        self.local = true;
        self
    }

    pub(crate) fn new(
        core: &'a Arc<Core>,
        parent: Option<&'a Context>,
        event: &str,
        data: impl IntoContent,
        broadcast: bool,
    ) -> Self {
        Self {
            draft: Draft::new(core, parent, event, data),
            groups: Vec::new(),
            broadcast,
            local: false,
        }
    }

    async fn send(self) -> Result<()> {
        let core = self.draft.core;
        let (_, ctx, content) = self.draft.finish()?;
        if content.is_stream() {
            let why = "an event cannot carry a stream";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        core.check_open()?;
        let mut event = packet(&ctx, content.value, self.broadcast);
        if self.local {
            event.groups = self.groups.into_iter().map(Into::into).collect();
            return deliver_here(core, event).await;
        }
        if Instant::now() < core.discovered_at {
            Box::pin(await_discovery(core, ctx.name(), &self.groups)).await;
        }
        if core.balanced && !self.broadcast {
            return to_groups(core, event, &self.groups).await;
        }
        let recipients = {
            let catalog = &core.registry.read().catalog;
            let key = |shard: &Shard| shard_key(shard, &ctx, &event.data);
            match self.broadcast {
                true => catalog.broadcast_to(ctx.name(), &self.groups),
                false => catalog.emit_to(ctx.name(), &self.groups, &key, Instant::now()),
            }
        };
        let grouped = !self.broadcast || !self.groups.is_empty() || core.balanced;
        to_nodes(core, event, recipients, grouped).await
    }
}

impl<'a> IntoFuture for Emit<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        self.send().boxed()
    }
}

fn packet(ctx: &Context, data: Payload, broadcast: bool) -> Event {
    let (head, (meta, headers)) = (ctx.0.head.clone(), ctx.outgoing());
    Event {
        id: head.id,
        event: head.name,
        data: if data.is_undefined() { Payload::NULL } else { data },
        broadcast,
        meta,
        headers,
        level: head.level,
        tracing: head.tracing,
        parent_id: head.parent_id,
        request_id: head.request_id,
        caller: head.caller,
        ..Event::default()
    }
}

/// Gives every node half of the discovery time to answer, and a first listener all of it.
async fn await_discovery(core: &Core, event: &str, groups: &[String]) {
    sleep_until(core.discovered_at - core.discovery_time / 2).await;
    let listens = || core.registry.read().catalog.groups_of(event, groups).pop();
    if timeout_at(core.discovered_at, core.until(listens)).await.is_err() {
        core.catch_up().await;
    }
}

/// Tries every recipient, and reports the first failure.
async fn to_nodes(
    core: &Arc<Core>,
    event: Event,
    recipients: Vec<Recipient>,
    grouped: bool,
) -> Result<()> {
    let mut outcome = Outcome::default();
    for Recipient { peer, groups } in recipients {
        let mut event = outcome.copy(&event);
        if grouped {
            event.groups = groups.iter().map(|group| (**group).into()).collect();
        }
        outcome.note(match peer.local {
            true => deliver_here(core, event).await,
            false => (core.send(&peer.events, peer.version(), Body::Event(event))).await,
        });
    }
    outcome.finish()
}

async fn to_groups(core: &Arc<Core>, event: Event, only: &[String]) -> Result<()> {
    let groups = core.registry.read().catalog.groups_of(&event.event, only);
    let mut outcome = Outcome::default();
    for (group, listener) in groups {
        let topic = core.topics.to_group(&group, &event.event, &listener.name)?;
        let mut event = outcome.copy(&event);
        event.groups = vec![(*group).into()];
        let version = listener.peer.lowest_version();
        outcome.note(core.send(&topic, version, Body::Event(event)).await);
    }
    outcome.finish()
}

async fn deliver_here(core: &Arc<Core>, event: Event) -> Result<()> {
    // Nothing else here yields, and a loop of events would starve their handlers.
    tokio::task::coop::consume_budget().await;
    core.deliver(&core.id, event, None)
}

/// How the packets of one event fared.
#[derive(Default)]
struct Outcome {
    tried: bool,
    sent: bool,
    failure: Option<Error>,
}

impl Outcome {
    /// Each packet has an id of its own.
    fn copy(&self, event: &Event) -> Event {
        let mut event = event.clone();
        if self.tried {
            event.id = new_id().1;
        }
        event
    }

    fn note(&mut self, result: Result<()>) {
        self.tried = true;
        self.sent |= result.as_ref().err().is_none_or(Error::may_have_run);
        self.failure = self.failure.take().or(result.err());
    }

    fn finish(self) -> Result<()> {
        let failure = self.failure.map(|e| e.with_may_have_run(self.sent));
        failure.map_or(Ok(()), Err)
    }
}
