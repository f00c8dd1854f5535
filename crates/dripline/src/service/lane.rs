//! The line in which requests and scheduled readings wait for their turn.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use mesh_core::kit::{Task, Workers};
use tokio::sync::{mpsc, oneshot};

use super::{
    Context,
    endpoint::Mode,
    hosted::Hosted,
    phase::{Phase, Progress},
};
use crate::{Client, Error, ErrorKind, Limits, sensor::Instrument};

/// The way into a line. The line ends once all of these are dropped and it is empty.
#[derive(Clone, Debug)]
pub(crate) struct Lane {
    jobs: mpsc::Sender<Job>,
    /// The memory held by waiting requests.
    bytes: Arc<AtomicUsize>,
    most_bytes: usize,
}

#[derive(Debug)]
enum Job {
    Request(Arc<Hosted>, Context, usize),
    /// The sender is dropped when the reading is done.
    Log(Arc<Instrument>, Client, oneshot::Sender<()>),
}

struct Runner {
    jobs: mpsc::Receiver<Job>,
    bytes: Arc<AtomicUsize>,
    workers: Workers,
}

impl Lane {
    /// Starts a line. `workers` run the handlers of its concurrent endpoints.
    pub(super) fn start(limits: &Limits, workers: Workers, progress: Progress) -> (Self, Task) {
        let (sender, jobs) = mpsc::channel(limits.queued_messages.clamp(1, 1 << 24));
        let lane =
            Self { jobs: sender, bytes: Arc::default(), most_bytes: limits.reassembly_bytes };
        let runner = Runner { jobs, bytes: lane.bytes.clone(), workers };
        (lane, Task::spawn(runner.run(progress)))
    }

    /// Puts a request in line. It never waits: that would hold up a `set_condition` behind it.
    pub(super) fn offer(&self, endpoint: &Arc<Hosted>, context: &Context) -> Result<(), Error> {
        let full = |bound: &str| {
            let message = format_args!("too many requests wait for their turn ({bound})");
            Error::new(ErrorKind::Overloaded, message)
        };
        let (weight, held) = (context.request().weight(), self.bytes.load(Relaxed));
        if held > 0 && held + weight > self.most_bytes {
            return Err(full("reassembly_bytes"));
        }
        let place = self.jobs.try_reserve();
        let place = place.map_err(|_| full("queued_messages"))?;
        self.bytes.fetch_add(weight, Relaxed);
        place.send(Job::Request(endpoint.clone(), context.clone(), weight));
        Ok(())
    }

    /// Takes a scheduled reading in its turn, and returns when that is done.
    pub(crate) async fn log(&self, instrument: Arc<Instrument>, client: Client) {
        let (done, finished) = oneshot::channel();
        // Either error means that the job is over.
        let _ = self.jobs.send(Job::Log(instrument, client, done)).await;
        let _ = finished.await;
    }
}

impl Runner {
    async fn run(mut self, progress: Progress) {
        tokio::select! {
            biased;
            () = self.work() => return,
            () = progress.reached(Phase::Overdue) => {}
        }
        while let Ok(job) = self.jobs.try_recv() {
            if let Job::Request(_, context, _) = job {
                let error = Error::new(ErrorKind::Closed, "the service shut down before its turn");
                let monitor = &context.client().bus().monitor;
                monitor.refused(&context.request().routing_key, &error);
                context.reply(Err(error)).await;
            }
        }
    }

    async fn work(&mut self) {
        while let Some(job) = self.jobs.recv().await {
            match job {
                Job::Request(hosted, context, weight) => {
                    self.bytes.fetch_sub(weight, Relaxed);
                    if hosted.endpoint.mode != Mode::Concurrent {
                        hosted.serve(context).await;
                    } else if let Ok(slot) = self.workers.reserve().await {
                        slot.spawn(async move { hosted.serve(context).await });
                    }
                }
                Job::Log(instrument, client, _done) => instrument.log_on_schedule(&client).await,
            }
        }
    }
}
