//! Serving: taking requests from a service's two queues.

mod handler;
mod job;
mod requeue;

use std::sync::Arc;

pub use handler::{Context, ServiceFn, service_fn};
pub(crate) use handler::{Handler, from_tower};
use job::Job;
use mesh_core::{
    kit::{Consumer, Phase, Receive, WorkQueue},
    transport::amqp::{Delivery, Queue},
};
use uuid::Uuid;

use crate::{
    Limits, Result,
    instance::Shared,
    wire::{check_service_id, names::QueueNameScheme},
};

/// One request queue of a served id.
struct ServedQueue {
    shared: Arc<Shared>,
    service: String,
    name: String,
    /// Identifies this consumer on the requests that it returns to the queue.
    consumer_id: String,
    handler: Handler,
}

/// Takes the requests of one queue.
struct RequestReceiver {
    served: Arc<ServedQueue>,
    handlers: WorkQueue,
}

/// The handle that stops serving one id. Dropping it does nothing.
pub(crate) struct ServeHandle(Vec<Consumer>);

impl ServeHandle {
    pub(crate) fn stop(&self) {
        self.0.iter().for_each(|consumer| drop(consumer.stop()));
    }
}

/// Consumes both the Go sidecar's queue for `service` and the specification's.
pub(crate) async fn serve(
    shared: &Arc<Shared>,
    service: &str,
    handler: Handler,
    handlers: WorkQueue,
) -> Result<ServeHandle> {
    check_service_id(service)?;
    shared.lifecycle.ensure_not_reached(Phase::Stopping)?;
    let mut opened = Vec::new();
    for scheme in QueueNameScheme::ALL {
        let served = Arc::new(ServedQueue {
            shared: shared.clone(),
            service: service.to_owned(),
            name: scheme.request_queue(service),
            consumer_id: Uuid::new_v4().simple().to_string(),
            handler: handler.clone(),
        });
        let inbox = shared.amqp.consume(declaration(&served.name, &shared.limits)).await?;
        opened.push((inbox, RequestReceiver { served, handlers: handlers.clone() }));
    }
    let consume =
        |(inbox, requests)| shared.lifecycle.consume_until_stopping(vec![inbox], requests);
    opened.into_iter().map(consume).collect::<Result<_>>().map(ServeHandle)
}

impl Receive<Delivery> for RequestReceiver {
    async fn receive(&mut self, delivery: Delivery) {
        let bytes = delivery.message.body.len();
        // The caller's time runs while the request waits for room.
        let job = Job::new(self.served.clone(), delivery.message);
        // Once the instance has stopped, the request goes back to its queue.
        if let Ok(permit) = self.handlers.reserve(bytes).await {
            permit.submit(|| job.run(delivery.receipt));
        }
    }
}

/// `queue.declare` fails if `durable` or `auto_delete` differ from the Go sidecar's.
fn declaration(name: &str, limits: &Limits) -> Queue {
    let handlers = limits.running_handlers.try_into().unwrap_or(u16::MAX);
    let mut queue = Queue::new(name);
    queue.durable = true;
    queue.auto_delete = true;
    queue.prefetch = Some(limits.prefetch.min(handlers).max(1));
    queue
}
