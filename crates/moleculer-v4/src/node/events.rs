//! Running event handlers.

use std::sync::Arc;

use futures_util::FutureExt;
use mesh_core::{Error, ErrorKind, Result, kit::Workers, text, transport::amqp::Receipt};
use serde_json::Value;
use tokio::{
    sync::mpsc::{self, error::TrySendError},
    task::{coop, yield_now},
};

use super::{Core, LocalHandler, new_id};
use crate::{
    Context,
    context::Head,
    wire::{Event, Payload, Text},
};

/// One event for one handler.
pub(super) struct Job {
    handler: Arc<LocalHandler>,
    ctx: Context,
    data: Payload,
    /// Acknowledged by the last of the event's handlers to end.
    receipt: Option<Arc<Receipt>>,
}

/// Starts each handler here, so that they start in order, and moves it to a task of its own only
/// once it has to wait.
pub(super) async fn run(workers: Workers, mut jobs: mpsc::Receiver<Job>) {
    while let Some(job) = jobs.recv().await {
        let Ok(slot) = workers.reserve().await else {
            return;
        };
        if !coop::has_budget_remaining() {
            yield_now().await;
        }
        let mut work = Box::pin(job.run());
        if work.as_mut().now_or_never().is_none() {
            slot.spawn(work);
        }
    }
}

impl Job {
    async fn run(self) {
        if let Err(error) = self.handler.run(&self.ctx, self.data.into()).await {
            let (event, error) = (text::printable(self.ctx.name()), error.to_string());
            let (service, error) = (&self.handler.service, text::printable(&error));
            tracing::warn!(%service, %event, %error, "an event handler failed");
        }
        release(self.receipt);
    }
}

impl Core {
    pub(super) fn on_event(self: &Arc<Self>, sender: &Text, event: Event, receipt: Receipt) {
        self.note_sender(sender);
        let receipt = self.transporter.has_queues().then(|| Arc::new(receipt));
        let delivered = match self.is_refusing() {
            true => Err(Error::new(ErrorKind::Closed, "the node is shutting down")),
            false => self.deliver(sender, event, receipt.as_ref()),
        };
        if let Err(error) = delivered {
            self.monitor.refused(sender, error);
        }
        release(receipt);
    }

    /// Queues an event for the handlers on this node.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        sender: &Text,
        event: Event,
        receipt: Option<&Arc<Receipt>>,
    ) -> Result<()> {
        let handlers = self.local.read().handlers(&event);
        let head = Head {
            id: event.id,
            name: event.event,
            sender: sender.clone(),
            level: event.level.max(1),
            request_id: event.request_id,
            parent_id: event.parent_id,
            caller: event.caller,
            tracing: event.tracing,
            broadcast: event.broadcast,
            ..Head::default()
        };
        for (earlier, handler) in handlers.into_iter().enumerate() {
            let head = Head { service: Some(handler.service.clone()), ..head.clone() };
            let job = Job {
                ctx: Context::new(self, head, event.meta.clone(), event.headers.clone()),
                data: event.data.clone(),
                receipt: receipt.cloned(),
                handler,
            };
            if let Err(TrySendError::Full(_)) = self.jobs.try_send(job) {
                let why = "too many events are waiting for their handlers (queued_messages)";
                return Err(Error::new(ErrorKind::Overloaded, why).with_may_have_run(earlier > 0));
            }
        }
        Ok(())
    }

    /// Raises one of the node's own events, such as `$node.connected`.
    pub(super) fn raise(self: &Arc<Self>, name: &'static str, data: impl FnOnce() -> Value) {
        if !self.local.read().listens_to(name) {
            return;
        }
        let event = Event {
            id: new_id().1,
            event: Text::from_static(name),
            data: self.codec().payload(&data()).unwrap_or_default(),
            broadcast: true,
            ..Event::default()
        };
        if let Err(error) = self.deliver(&self.id, event, None) {
            self.monitor.refused(name, error);
        }
    }
}

fn release(receipt: Option<Arc<Receipt>>) {
    if let Some(receipt) = receipt.and_then(Arc::into_inner) {
        receipt.ack();
    }
}
