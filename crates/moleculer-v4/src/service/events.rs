//! Queueing events for their handlers.

use std::sync::Arc;

use mesh_core::{Result, kit::Permit, transport::amqp::AckHandle};
use serde_json::Value;

use super::{LocalHandler, context::CallInfo};
use crate::{
    Context,
    node::{Core, new_id},
    wire::{Event, Text},
};

/// One event, shared by the handlers that get it.
struct Delivery {
    core: Arc<Core>,
    sender: Text,
    event: Event,
    /// The last of the handlers to end acknowledges this.
    acker: AckHandle,
}

pub(crate) fn on_event(
    core: &Arc<Core>,
    sender: Text,
    event: Event,
    bytes: usize,
    acker: AckHandle,
) {
    let (delivery, handlers) = Delivery::from_peer(core, sender, event, acker);
    for handler in handlers {
        let permit = handler.queue.try_reserve(bytes);
        delivery.start_or_drop(handler, permit);
    }
    delivery.release();
}

/// Like [`on_event`], but waits for room.
pub(crate) async fn on_queued_event(
    core: &Arc<Core>,
    sender: Text,
    event: Event,
    bytes: usize,
    acker: AckHandle,
) {
    let (delivery, handlers) = Delivery::from_peer(core, sender, event, acker);
    for handler in handlers {
        // Once the node has stopped, the event goes back to its queue.
        let Ok(permit) = handler.queue.reserve(bytes).await else { return };
        delivery.start(handler, permit);
    }
    delivery.release();
}

/// Queues one of this node's events for its own handlers. It fails if any has no room.
pub(crate) fn deliver_locally(core: &Arc<Core>, event: Event) -> Result<()> {
    let handlers = core.services.read().handlers(&event);
    let bytes = event.data.len() + event.meta.len() + event.headers.len();
    let (sender, acker) = (core.id.clone(), AckHandle::default());
    let delivery = Arc::new(Delivery { core: core.clone(), sender, event, acker });
    let (mut failure, mut started) = (None, false);
    for handler in handlers {
        let permit = handler.queue.try_reserve(bytes);
        started |= permit.is_ok();
        failure = failure.or_else(|| permit.as_ref().err().cloned());
        delivery.start_or_drop(handler, permit);
    }
    failure.map_or(Ok(()), |error| Err(error.with_may_have_run(started)))
}

/// Emits one of the node's internal events, such as `$node.connected`, to its own handlers.
pub(crate) fn emit_local(core: &Arc<Core>, name: &'static str, data: impl FnOnce() -> Value) {
    if !core.services.read().listens_to(name, None) {
        return;
    }
    let event = Event {
        id: new_id().1,
        event: Text::from_static(name),
        data: core.codec().payload(&data()).unwrap_or_default(),
        broadcast: true,
        ..Event::default()
    };
    // An event that found no room has been counted and logged.
    let _ = deliver_locally(core, event);
}

impl Delivery {
    fn from_peer(
        core: &Arc<Core>,
        sender: Text,
        event: Event,
        acker: AckHandle,
    ) -> (Arc<Self>, Vec<Arc<LocalHandler>>) {
        if core.registry.read().get_and_mark_caller(&sender).is_none() {
            crate::node::unknown_senders::on_unknown_sender(core, &sender);
        }
        let services = core.services.read();
        let mut handlers = services.handlers(&event);
        if services.is_stopped() {
            handlers.clear();
            core.monitor.refused(&sender, "the node is shutting down");
        } else if handlers.is_empty() && !event.groups.is_empty() {
            core.monitor.refused(&sender, format_args!("nothing listens to {:?}", event.event));
        }
        (Arc::new(Self { core: core.clone(), sender, event, acker }), handlers)
    }

    fn start_or_drop(self: &Arc<Self>, handler: Arc<LocalHandler>, permit: Result<Permit>) {
        match permit {
            Ok(permit) => self.start(handler, permit),
            Err(error) => self.core.monitor.dropped(1, &handler.name, error),
        }
    }

    fn start(self: &Arc<Self>, handler: Arc<LocalHandler>, permit: Permit) {
        let delivery = self.clone();
        permit.submit(move || async move {
            let ctx = delivery.context(&handler);
            // A failure has been counted and logged, and nobody else can be told.
            let _ = handler.run(&ctx, &mut delivery.event.data.clone().into()).await;
            delivery.release();
        });
    }

    fn context(&self, handler: &LocalHandler) -> Context {
        let event = &self.event;
        let info = CallInfo {
            id: event.id.clone(),
            name: event.event.clone(),
            sender: self.sender.clone(),
            level: event.level.max(1),
            request_id: event.request_id.clone(),
            parent_id: event.parent_id.clone(),
            caller: event.caller.clone(),
            tracing: event.tracing,
            event: true,
            broadcast: event.broadcast,
            service: Some(handler.service.clone()),
            ..CallInfo::default()
        };
        Context::new(&self.core, info, event.meta.clone(), event.headers.clone())
    }

    fn release(self: Arc<Self>) {
        if let Some(delivery) = Arc::into_inner(self) {
            delivery.acker.ack();
        }
    }
}
