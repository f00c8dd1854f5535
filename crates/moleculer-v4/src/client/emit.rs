//! Sending events.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{
    Error, ErrorKind, Result,
    kit::{self, Phase},
};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::builder::{MessageBuilder, message_setters};
use crate::{
    Context, IntoContent, Payload,
    node::{Core, new_id},
    registry::Recipient,
    routing::RoutingContext,
    service::events,
    telemetry::EmitKind,
    wire::{Body, Event},
};

/// An event that is sent when it is awaited.
///
/// Events are not acknowledged, and one that nobody listens to is not sent at all. An event emitted
/// just after the node started therefore waits until listeners have been discovered.
///
/// Awaiting it queues it for the broker; see [`Node::flush`](crate::Node::flush).
///
/// ```
/// # async fn example(node: moleculer_v4::Node) -> moleculer_v4::Result<()> {
/// node.emit("user.created", "ada").group("mail").meta("tenant", "acme").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "an event is sent only when it is awaited"]
pub struct Emit<'a> {
    builder: MessageBuilder<'a>,
    groups: Vec<String>,
    broadcast: bool,
    local: bool,
}

impl<'a> Emit<'a> {
    message_setters!();

    /// Limits the event to this group. Call it again to add more groups.
    pub fn group(mut self, group: &str) -> Self {
        self.groups.push(group.to_owned());
        self
    }

    /// Limits the event to services on this node, like `broadcastLocal` in Node.js.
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
            builder: MessageBuilder::new(core, parent, event, data),
            groups: Vec::new(),
            broadcast,
            local: false,
        }
    }

    async fn send(mut self) -> Result<()> {
        self.builder.check()?;
        let MessageBuilder { core, ctx, content, .. } = self.builder;
        if content.is_stream() {
            let why = "an event cannot carry a stream";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        core.lifecycle.ensure_not_reached(Phase::Closed)?;
        if let Some(metrics) = &core.config.layers.metrics {
            let how = if self.broadcast { EmitKind::Broadcast } else { EmitKind::Emit };
            metrics
                .count_event(if self.local { EmitKind::LocalBroadcast } else { how }, ctx.name());
        }
        let mut event = packet(&ctx, content.value, self.broadcast);
        if self.local {
            event.groups = self.groups.into_iter().map(Into::into).collect();
            return deliver_here(core, event).await;
        }
        if Instant::now() < core.discovery.complete_at {
            Box::pin(await_discovery(core, ctx.name(), &self.groups)).await;
        } else if core.config.local_peers.is_some() {
            // A test may have started the listener a moment ago.
            core.receivers().info_consumer.catch_up().await;
        }
        if core.transit.balanced && !self.broadcast {
            return to_groups(core, event, &self.groups).await;
        }
        let recipients = {
            let catalog = &core.registry.read().catalog;
            let routing = RoutingContext { ctx: &ctx, params: &event.data };
            if self.broadcast {
                catalog.broadcast_to(ctx.name(), &self.groups)
            } else {
                catalog.emit_to(ctx.name(), &self.groups, routing, Instant::now())
            }
        };
        let grouped = !self.broadcast || !self.groups.is_empty() || core.transit.balanced;
        to_nodes(core, event, recipients, grouped).await
    }
}

mesh_core::explain_into_future!(Emit);

impl<'a> IntoFuture for Emit<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        self.send().inspect(|_| kit::evict_lifo_slot()).boxed()
    }
}

fn packet(ctx: &Context, data: Payload, broadcast: bool) -> Event {
    let (info, (meta, headers)) = (ctx.0.info.clone(), ctx.request_meta_and_headers());
    Event {
        id: info.id,
        event: info.name,
        data: if data.is_undefined() { Payload::NULL } else { data },
        broadcast,
        meta,
        headers,
        level: info.level,
        tracing: info.tracing,
        parent_id: info.parent_id,
        request_id: info.request_id,
        caller: info.caller,
        ..Event::default()
    }
}

/// Waits for half of the discovery time, and up to all of it while no listener is known.
async fn await_discovery(core: &Core, event: &str, groups: &[String]) {
    let (started, complete_at) = (core.discovery.started, core.discovery.complete_at);
    sleep_until(started + (complete_at - started) / 2).await;
    let listens = || core.registry.read().catalog.groups_of(event, groups).pop();
    if timeout_at(complete_at, core.discovery.until(listens)).await.is_err() {
        core.sync_registry().await;
    }
}

/// Tries every recipient, and reports the first failure.
async fn to_nodes(
    core: &Arc<Core>,
    event: Event,
    recipients: Vec<Recipient>,
    grouped: bool,
) -> Result<()> {
    let mut progress = Progress::default();
    for Recipient { peer, groups } in recipients {
        let mut event = progress.copy(&event);
        if grouped {
            event.groups = groups.iter().map(|group| (**group).into()).collect();
        }
        progress.note(if peer.local {
            deliver_here(core, event).await
        } else {
            core.transit.send(&peer.events, peer.version(), Body::Event(event)).await
        });
    }
    progress.finish()
}

async fn to_groups(core: &Arc<Core>, event: Event, only: &[String]) -> Result<()> {
    let groups = core.registry.read().catalog.groups_of(&event.event, only);
    let mut progress = Progress::default();
    for (group, listener) in groups {
        let topic = core.transit.topics.to_group(&group, &event.event, &listener.name)?;
        let mut event = progress.copy(&event);
        event.groups = vec![(*group).into()];
        // A stopping node has unsubscribed, so the broker could not route the event back to it.
        if core.lifecycle.has_reached(Phase::Stopping)
            && core.services.read().listens_to(&event.event, Some(&group))
        {
            progress.note(deliver_here(core, event).await);
            continue;
        }
        let version = listener.peer.lowest_version();
        progress.note(core.transit.send(&topic, version, Body::Event(event)).await);
    }
    progress.finish()
}

async fn deliver_here(core: &Arc<Core>, event: Event) -> Result<()> {
    // Nothing else here yields, and a loop of events would starve their handlers.
    tokio::task::coop::consume_budget().await;
    events::deliver_locally(core, event)
}

/// Collects the outcomes of sending one event to several recipients.
#[derive(Default)]
struct Progress {
    tried: bool,
    sent: bool,
    failure: Option<Error>,
}

impl Progress {
    /// Copies the event for one recipient. Every copy after the first gets a new id.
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
