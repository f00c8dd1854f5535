//! Running a channel's handler: bounded, with retries and dead letters, on any adapter.

use std::{future::pending, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use mesh_core::{
    Deadline, ErrorKind, Result,
    kit::{Backoff, Monitor, Task, WorkQueue},
};
use tokio::{
    sync::{oneshot, watch},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    adapter::{AckHandle, Delivery, Reader, Subscription},
    message::Message,
};

/// The longest that one step of settling a message, or of leaving a group, waits for the broker.
const BROKER_TIMEOUT: Duration = Duration::from_secs(5);

/// Handles a message after this many earlier tries, and counts and logs a failure.
pub(super) type Handle =
    Box<dyn Fn(Result<Message>, u32) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// A running consumer. Dropping it cancels its handlers, whose messages are delivered again.
#[derive(Debug)]
pub(super) struct Consumer {
    stop: watch::Sender<bool>,
    task: Task,
    pub(super) queue: WorkQueue,
}

/// What a consumer does with each message.
pub(super) struct Policy {
    pub(super) subscription: Arc<Subscription>,
    pub(super) handle: Handle,
    pub(super) queue: WorkQueue,
    pub(super) max_tries: u32,
    pub(super) retry_delay: Duration,
    pub(super) shutdown_grace: Duration,
    pub(super) monitor: Arc<Monitor>,
}

/// The ways to settle a message at the broker.
#[derive(Clone, Copy, Debug)]
enum Step {
    Ack,
    Retry,
    DeadLetter,
}

impl Consumer {
    /// Starts a consumer, which takes its first message once `is_open` is true.
    pub(super) fn spawn(
        reader: Box<dyn Reader>,
        policy: Policy,
        mut is_open: watch::Receiver<bool>,
    ) -> Self {
        let ((stop, stopped), queue) = (watch::channel(false), policy.queue.clone());
        let task = Task::spawn(async move {
            let stopped = Stop(stopped);
            tokio::select! {
                biased;
                _ = is_open.wait_for(|open| *open) => {}
                () = stopped.requested() => return,
            }
            run(reader, Arc::new(policy), stopped).await;
        });
        Self { stop, task, queue }
    }

    /// Takes no more messages, finishes those that were taken within `shutdown_grace`, and leaves.
    pub(super) async fn stop(self) {
        self.stop.send_replace(true);
        self.task.join().await;
    }
}

#[derive(Clone)]
struct Stop(watch::Receiver<bool>);

impl Stop {
    async fn requested(&self) {
        let mut requested = self.0.clone();
        let _dropped = requested.wait_for(|stop| *stop).await;
    }

    /// Sleeps, and returns false if a stop cut that short.
    async fn sleep(&self, time: Duration) -> bool {
        timeout(time, self.requested()).await.is_err()
    }
}

async fn run(mut reader: Box<dyn Reader>, policy: Arc<Policy>, stop: Stop) {
    let mut running = JoinSet::new();
    let consume = async {
        let (mut stopping, mut ended) = (false, false);
        loop {
            let room = usize::from(policy.subscription.max_in_flight).saturating_sub(running.len());
            tokio::select! {
                biased;
                () = stop.requested(), if !stopping => {
                    stopping = true;
                    let _ = timeout(BROKER_TIMEOUT, reader.stop()).await;
                }
                Some(_) = running.join_next() => {}
                taken = reader.next(room), if room > 0 && !ended => {
                    ended = taken.is_none();
                    for delivery in taken.into_iter().flatten() {
                        running.spawn(policy.clone().process(delivery, stop.clone()));
                    }
                }
                else => return,
            }
        }
    };
    let grace = async {
        stop.requested().await;
        sleep(policy.shutdown_grace).await;
    };
    tokio::select! {
        () = consume => {}
        () = grace => {}
    }
    if !running.is_empty() {
        let why = "they outlasted shutdown_grace; their messages will be delivered again";
        policy.monitor.cancelled(running.len() as u64, &policy.subscription.channel, why);
    }
    running.shutdown().await;
    let _ = timeout(BROKER_TIMEOUT, reader.leave()).await;
}

impl Policy {
    /// Handles and settles one delivery. A message is given up only after it fails here, however
    /// often it was delivered before, since earlier consumers may have been killed.
    async fn process(self: Arc<Self>, delivery: Delivery, stop: Stop) {
        let Delivery { message, earlier_tries, mut acker } = delivery;
        let tries = earlier_tries.saturating_add(1);
        let attempt = async {
            let outcome = self.run_handler(message, earlier_tries).await?;
            if outcome.is_err() && tries < self.max_tries {
                stop.sleep(self.retry_delay).await;
            }
            Some(outcome)
        };
        let outcome = tokio::select! {
            outcome = attempt => outcome,
            never = keep_alive(&*acker) => never,
        };
        let channel = &self.subscription.channel;
        let steps: &[Step] = match outcome {
            None => &[],
            Some(Ok(())) => &[Step::Ack],
            Some(Err(_)) if tries < self.max_tries => &[Step::Retry],
            Some(Err(error)) if self.subscription.dead_letters.is_some() => {
                self.monitor.refused(channel, error.context("moved to the dead letters"));
                &[Step::DeadLetter, Step::Ack]
            }
            Some(Err(error)) => {
                let why = error.context("its last try failed, and dead letters are off");
                self.monitor.dropped(1, channel, why);
                &[Step::Ack]
            }
        };
        for &step in steps {
            if !self.settle(&mut *acker, step, &stop).await {
                return;
            }
        }
    }

    /// Runs the handler as one of the node's jobs, so that keep-alives go on even if it blocks.
    /// Returns `None` if the node cancelled it.
    async fn run_handler(
        &self,
        message: Result<Message>,
        earlier_tries: u32,
    ) -> Option<Result<()>> {
        let bytes = message.as_ref().map_or(0, |message| message.payload.len());
        let permit = self.queue.reserve(bytes).await.ok()?;
        let (handler, (mut report, outcome)) =
            ((self.handle)(message, earlier_tries), oneshot::channel());
        permit.submit(|| async move {
            tokio::select! {
                outcome = handler => drop(report.send(outcome)),
                () = report.closed() => {}
            }
        });
        outcome.await.ok()
    }

    /// Repeats a step until the broker takes it. Returns false if it gave up, in which case the
    /// broker delivers the message again.
    async fn settle(&self, acker: &mut dyn AckHandle, step: Step, stop: &Stop) -> bool {
        let (mut backoff, mut is_logged) = (Backoff::default(), false);
        loop {
            let work = match (step, &self.subscription.dead_letters) {
                (Step::DeadLetter, Some(to)) => acker.dead_letter(to),
                (Step::Retry, _) => acker.retry(),
                _ => acker.ack(),
            };
            let Err(error) = Deadline::after(BROKER_TIMEOUT).run("the broker", work).await else {
                return true;
            };
            let is_down = matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Closed);
            if !is_down && !std::mem::replace(&mut is_logged, true) {
                let channel = &self.subscription.channel;
                tracing::warn!(channel, ?step, %error, "cannot settle a message; trying on");
            }
            if (is_down && acker.ends_with_connection()) || !stop.sleep(backoff.pause()).await {
                return false;
            }
        }
    }
}

/// Keeps the message from being given to another consumer, for as long as this is polled.
async fn keep_alive<T>(acker: &dyn AckHandle) -> T {
    let Some(interval) = acker.keep_alive_interval() else { return pending().await };
    loop {
        sleep(interval.max(Duration::from_millis(10))).await;
        acker.keep_alive().await;
    }
}
