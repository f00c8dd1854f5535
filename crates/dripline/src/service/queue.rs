//! The queue in which requests and scheduled readings wait to run.

use std::sync::Arc;

use mesh_core::kit::{Lifecycle, Phase, WorkQueue};
use tokio::sync::oneshot;

use super::{Context, endpoint::Mode, running::RunningEndpoint};
use crate::{Client, Error, ErrorKind, Result, sensor::Instrument};

/// The waiting requests of one AMQP queue. Cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct RequestQueue {
    /// Runs one job at a time.
    serial: WorkQueue,
    /// Runs the handlers of concurrent endpoints.
    concurrent: WorkQueue,
    lifecycle: Lifecycle,
}

impl RequestQueue {
    pub(super) fn new(lifecycle: &Lifecycle) -> Self {
        let scheduler = lifecycle.scheduler();
        Self {
            serial: scheduler.ordered(1),
            concurrent: scheduler.request_queue(),
            lifecycle: lifecycle.clone(),
        }
    }

    /// Queues a request. It never waits, since that would delay a `set_condition` behind it.
    pub(super) fn offer(&self, endpoint: &Arc<RunningEndpoint>, context: &Context) -> Result<()> {
        let (hosted, context) = (endpoint.clone(), context.clone());
        let bytes = context.request().memory_size();
        if hosted.endpoint.mode == Mode::Concurrent
            && let Ok(permit) = self.concurrent.try_reserve(bytes)
        {
            permit.start(|| hosted.serve(context));
            return Ok(());
        }
        let queue = self.clone();
        self.serial.try_reserve(bytes)?.start(|| queue.take_turn(hosted, context));
        Ok(())
    }

    /// Queues a scheduled reading, and returns when it has been taken.
    pub(crate) async fn log(&self, instrument: Arc<Instrument>, client: Client) {
        let Ok(permit) = self.serial.reserve(0).await else { return };
        let ((done, finished), lifecycle) = (oneshot::channel::<()>(), self.lifecycle.clone());
        permit.start(|| async move {
            if !lifecycle.has_reached(Phase::Closed) {
                instrument.log_on_schedule(&client).await;
            }
            drop(done);
        });
        let _ = finished.await;
    }

    async fn take_turn(self, hosted: Arc<RunningEndpoint>, context: Context) {
        if self.lifecycle.has_reached(Phase::Closed) {
            let error = Error::new(ErrorKind::Closed, "the service shut down before its turn");
            context.client().connection().monitor.refused(&context.request().routing_key, &error);
            context.reply(Err(error)).await;
        } else if hosted.endpoint.mode != Mode::Concurrent {
            hosted.serve(context).await;
        } else {
            self.start_concurrently(hosted, context).await;
        }
    }

    /// Waits for room among the concurrent handlers.
    async fn start_concurrently(&self, hosted: Arc<RunningEndpoint>, context: Context) {
        tokio::select! {
            biased;
            permit = self.concurrent.reserve(context.request().memory_size()) => {
                if let Ok(permit) = permit {
                    permit.start(|| hosted.serve(context));
                }
            }
            // This job's own bytes may be what fills the budget, and then no room would ever come.
            () = self.concurrent.idle() => hosted.serve(context).await,
        }
    }
}
