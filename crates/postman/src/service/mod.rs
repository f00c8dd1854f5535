//! Serving: taking requests from a service's two queues, and stopping.

mod handler;
mod job;
mod requeue;

use std::sync::Arc;

pub use handler::{Context, ServiceFn, service_fn};
pub(crate) use handler::{Handler, from_tower};
use job::Job;
use mesh_core::{
    Deadline,
    kit::{Task, Workers},
    transport::{
        Inbox,
        amqp::{Delivery, Queue},
    },
};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use uuid::Uuid;

use crate::{
    Error, ErrorKind, Result,
    instance::Shared,
    wire::{check_service_id, names::Naming},
};

/// The serving half of an instance.
pub(crate) struct Server {
    shared: Arc<Shared>,
    workers: Workers,
    /// `None` once stopping has begun.
    intakes: Mutex<Option<Vec<Intake>>>,
    stopped: OnceCell<()>,
}

/// The task that reads one queue.
struct Intake {
    stop: Arc<Notify>,
    task: Task,
}

/// One request queue of a served id.
struct Source {
    shared: Arc<Shared>,
    service: String,
    queue: String,
    /// Tells this consumer from the other instances, on requests that it returns.
    mark: String,
    handler: Handler,
}

/// The means to stop serving one id. Dropping it does nothing.
pub(crate) struct Served(Vec<Arc<Notify>>);

impl Served {
    pub(crate) fn stop(&self) {
        self.0.iter().for_each(|stop| stop.notify_one());
    }
}

impl Server {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self {
            workers: Workers::new(shared.limits.running_handlers),
            shared,
            intakes: Mutex::new(Some(Vec::new())),
            stopped: OnceCell::new(),
        }
    }

    /// Consumes both the Go sidecar's queue for `service` and the specification's.
    pub(crate) async fn serve(&self, service: &str, handler: Handler) -> Result<Served> {
        check_service_id(service)?;
        let closed = || Error::new(ErrorKind::Closed, "this instance has stopped serving");
        self.intakes.lock().as_ref().ok_or_else(closed)?;
        let mut consumers = Vec::new();
        for naming in Naming::ALL {
            let source = Source {
                shared: self.shared.clone(),
                service: service.to_owned(),
                queue: naming.request_queue(service),
                mark: Uuid::new_v4().simple().to_string(),
                handler: handler.clone(),
            };
            let inbox = self.shared.amqp.consume(self.queue(&source.queue)).await?;
            consumers.push((Arc::new(source), inbox));
        }
        let mut intakes = self.intakes.lock();
        let intakes = intakes.as_mut().ok_or_else(closed)?;
        let stops = consumers.into_iter().map(|(source, inbox)| {
            let stop = Arc::new(Notify::new());
            let intake = take_requests(source, inbox, self.workers.clone(), stop.clone());
            intakes.push(Intake { stop: stop.clone(), task: Task::spawn(intake) });
            stop
        });
        Ok(Served(stops.collect()))
    }

    pub(crate) fn running(&self) -> usize {
        self.workers.running()
    }

    pub(crate) async fn stop(&self) {
        self.stopped.get_or_init(|| self.drain()).await;
    }

    async fn drain(&self) {
        let grace = Deadline::after(self.shared.limits.shutdown_grace);
        let intakes = self.intakes.lock().take().unwrap_or_default();
        intakes.iter().for_each(|intake| intake.stop.notify_one());
        for Intake { task, .. } in intakes {
            // Past the grace the task is dropped, which returns what it holds to the queue.
            let _ = tokio::time::timeout_at(grace.instant(), task.join()).await;
        }
        self.workers.drain(grace.remaining()).await;
    }

    /// The broker refuses an instance whose flags differ from those that the Go sidecar declares.
    fn queue(&self, name: &str) -> Queue {
        let limits = &self.shared.limits;
        let handlers = limits.running_handlers.try_into().unwrap_or(u16::MAX);
        let mut queue = Queue::new(name);
        queue.durable = true;
        queue.auto_delete = true;
        queue.prefetch = Some(limits.prefetch.min(handlers).max(1));
        queue
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.workers.cancel();
    }
}

async fn take_requests(
    source: Arc<Source>,
    mut inbox: Inbox<Delivery>,
    workers: Workers,
    stop: Arc<Notify>,
) {
    let mut stop = std::pin::pin!(stop.notified());
    let mut stopping = false;
    loop {
        let delivery = tokio::select! {
            biased;
            () = &mut stop, if !stopping => {
                stopping = true;
                inbox.stop().await;
                continue;
            }
            delivery = inbox.next() => delivery,
        };
        let Some(delivery) = delivery else { return };
        // The caller's time runs while the request waits for room.
        let job = Job::new(source.clone(), delivery.message);
        let Ok(slot) = workers.reserve().await else {
            return;
        };
        slot.start(job.run(delivery.receipt));
    }
}
