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
            serial: scheduler.ordered_queue(1),
            concurrent: scheduler.request_limiter(),
            lifecycle: lifecycle.clone(),
        }
    }

    /// Queues a request. It never waits, since that would delay a `set_condition` behind it.
    pub(super) fn offer(&self, endpoint: &Arc<RunningEndpoint>, context: &Context) -> Result<()> {
        let (running, context) = (endpoint.clone(), context.clone());
        let bytes = context.request().memory_size();
        if running.endpoint.mode == Mode::Concurrent
            && let Ok(permit) = self.concurrent.try_reserve(bytes)
        {
            permit.submit(|| running.serve(context));
            return Ok(());
        }
        let queue = self.clone();
        self.serial.try_reserve(bytes)?.submit(|| queue.take_turn(running, context));
        Ok(())
    }

    /// Queues a scheduled reading, and returns when it has been taken.
    pub(crate) async fn log(&self, instrument: Arc<Instrument>, client: Client) {
        let Ok(permit) = self.serial.reserve(0).await else { return };
        let ((done, finished), lifecycle) = (oneshot::channel::<()>(), self.lifecycle.clone());
        permit.submit(|| async move {
            if !lifecycle.has_reached(Phase::Closed) {
                instrument.log_on_schedule(&client).await;
            }
            drop(done);
        });
        let _ = finished.await;
    }

    async fn take_turn(self, running: Arc<RunningEndpoint>, context: Context) {
        if self.lifecycle.has_reached(Phase::Closed) {
            let error = Error::new(ErrorKind::Closed, "the service shut down before its turn");
            context.client().connection().monitor.refused(&context.request().routing_key, &error);
            context.reply(Err(error)).await;
        } else if running.endpoint.mode != Mode::Concurrent {
            running.serve(context).await;
        } else {
            self.start_concurrently(running, context).await;
        }
    }

    /// Waits for room among the concurrent handlers.
    async fn start_concurrently(&self, running: Arc<RunningEndpoint>, context: Context) {
        tokio::select! {
            biased;
            permit = self.concurrent.reserve(context.request().memory_size()) => {
                if let Ok(permit) = permit {
                    permit.submit(|| running.serve(context));
                }
            }
            // The request still holds its permit from `serial`. If those bytes fill the budget, a
            // second permit would never come, so it runs here instead.
            () = self.concurrent.idle() => running.serve(context).await,
        }
    }
}
