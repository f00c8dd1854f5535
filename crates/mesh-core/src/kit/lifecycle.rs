//! The tasks of a client, service or node, and its shutdown.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot, watch},
    time::timeout_at,
};

use super::{Consumer, Monitor, Receive, Scheduler, stop_signal, task::Tasks};
use crate::{Deadline, Error, ErrorKind, Limits, Result, transport::Inbox};

/// The longest that one step which needs the broker holds up a shutdown.
const BROKER_TIMEOUT: Duration = Duration::from_secs(5);

/// The scheduler, consumers and background tasks of one client, service or node, called the
/// owner below. It is cheap to clone.
///
/// The handle that a program holds calls [`abort_unless_stopping`](Self::abort_unless_stopping)
/// when its last clone is dropped.
///
/// ```
/// use std::sync::Arc;
///
/// use mesh_core::{Limits, kit::{Lifecycle, Monitor}, transport::pubsub::Message};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> mesh_core::Result<()> {
/// let limits = Limits::default();
/// let broker = mesh_core::mem::pubsub("lifecycle", &limits);
/// let lifecycle = Lifecycle::new(&limits, Arc::new(Monitor::new("example")));
///
/// let (queue, inbox) = (lifecycle.scheduler().ordered_queue(1), broker.subscribe("jobs", None).await?);
/// lifecycle.consume_until_stopping(vec![inbox], move |job: Message| match queue.try_reserve(job.payload.len()) {
///     Ok(permit) => permit.submit(|| async move { println!("{job:?}") }),
///     Err(error) => eprintln!("dropped a job: {error}"),
/// })?;
///
/// let stopping = lifecycle.clone();
/// lifecycle.shutdown(async move {
///     stopping.drain().await;
///     broker.close().await;
/// }).await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Lifecycle(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    scheduler: Scheduler,
    limits: Limits,
    phase: AtomicU8,
    phase_changed: Notify,
    tasks: Mutex<Tasks>,
    /// The consumers of requests and events.
    intake: Mutex<Vec<Consumer>>,
    /// Each of these two channels is closed when the task that drains or shuts down has ended.
    drained: OnceLock<watch::Receiver<()>>,
    shut_down: OnceLock<watch::Receiver<()>>,
}

/// How far a client, service or node has come in stopping.
///
/// ```
/// use std::sync::Arc;
/// use mesh_core::kit::{Lifecycle, Monitor, Phase};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let lifecycle = Lifecycle::new(&Default::default(), Arc::new(Monitor::new("example")));
/// lifecycle.enter(Phase::Stopping);
/// assert!(lifecycle.has_reached(Phase::Running) && !lifecycle.has_reached(Phase::Draining));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Phase {
    /// It is serving normally.
    Running,
    /// It is telling the broker and its peers to send no more, and serves what is on its way.
    Stopping,
    /// It takes nothing new, and finishes what it has taken.
    Draining,
    /// It runs no more handlers.
    Closed,
}

impl Lifecycle {
    /// Creates the lifecycle on the current tokio runtime.
    pub fn new(limits: &Limits, monitor: Arc<Monitor>) -> Self {
        Self(Arc::new(Inner {
            scheduler: Scheduler::new(limits, monitor),
            limits: limits.clone(),
            phase: AtomicU8::new(Phase::Running as u8),
            phase_changed: Notify::new(),
            tasks: Mutex::default(),
            intake: Mutex::default(),
            drained: OnceLock::new(),
            shut_down: OnceLock::new(),
        }))
    }

    /// Returns the scheduler that runs the owner's handlers.
    pub fn scheduler(&self) -> &Scheduler {
        &self.0.scheduler
    }

    /// Starts a task, such as a heartbeat, that is cancelled when the owner closes.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let task = self.scheduler().runtime().spawn(work);
        if !self.0.tasks.lock().add(task.abort_handle()) {
            task.abort();
        }
    }

    /// Starts a task, such as a schedule, that is cancelled when the owner begins to stop.
    pub fn spawn_while_running(&self, work: impl Future<Output = ()> + Send + 'static) {
        let lifecycle = self.clone();
        self.spawn(async move {
            tokio::select! {
                biased;
                () = lifecycle.reached(Phase::Stopping) => {}
                () = work => {}
            }
        });
    }

    /// Runs `work` in a task of its own, so dropping the returned future only stops the waiting.
    /// The work is cancelled only when the owner closes.
    pub fn run_detached<T: Send + 'static, F>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (sender, outcome) = oneshot::channel();
        self.spawn(work.map(|outcome| drop(sender.send(outcome))));
        outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(closed())))
    }

    /// Reads requests or events until [`stop_intake`](Self::stop_intake).
    ///
    /// # Errors
    ///
    /// Fails as `Closed` if the owner has begun to stop.
    pub fn consume_until_stopping<T: Send + 'static>(
        &self,
        inboxes: Vec<Inbox<T>>,
        receiver: impl Receive<T>,
    ) -> Result<Consumer> {
        let mut intake = self.0.intake.lock();
        self.ensure_not_reached(Phase::Stopping)?;
        let consumer = self.consume_until_closed(inboxes, receiver);
        intake.retain(|consumer| !consumer.has_ended());
        intake.push(consumer.clone());
        Ok(consumer)
    }

    /// Reads messages that handlers need while they finish, such as replies, until the owner
    /// closes.
    pub fn consume_until_closed<T: Send + 'static>(
        &self,
        inboxes: Vec<Inbox<T>>,
        receiver: impl Receive<T>,
    ) -> Consumer {
        let (consumer, work) = Consumer::new(inboxes, receiver, self.0.limits.queued_messages);
        self.spawn(work);
        consumer
    }

    /// Returns whether the owner is in `phase` or past it.
    pub fn has_reached(&self, phase: Phase) -> bool {
        self.0.phase.load(SeqCst) >= phase as u8
    }

    /// Fails as `Closed` if the owner [has reached](Self::has_reached) `phase`.
    pub fn ensure_not_reached(&self, phase: Phase) -> Result<()> {
        if self.has_reached(phase) {
            return Err(closed());
        }
        Ok(())
    }

    /// Waits until the owner [has reached](Self::has_reached) `phase`.
    pub async fn reached(&self, phase: Phase) {
        loop {
            let changed = self.0.phase_changed.notified();
            if self.has_reached(phase) {
                return;
            }
            changed.await;
        }
    }

    /// Moves on to `phase`, unless the owner is past it.
    pub fn enter(&self, phase: Phase) {
        self.0.phase.fetch_max(phase as u8, SeqCst);
        self.0.phase_changed.notify_waiters();
    }

    /// Returns the end of a [`shutdown_grace`](Limits::shutdown_grace) that begins now.
    pub fn new_grace_deadline(&self) -> Deadline {
        Deadline::after(self.0.limits.shutdown_grace)
    }

    /// Stops the consumers of requests and events. Returns once they have processed the messages in
    /// flight, or at the end of `grace`. Dropping the future after its first poll only stops the
    /// waiting.
    pub async fn stop_intake(&self, grace: Deadline) {
        self.enter(Phase::Stopping);
        let stopping: Vec<_> = self.0.intake.lock().iter().map(Consumer::stop).collect();
        let _ = timeout_at(grace.instant(), join_all(stopping)).await;
    }

    /// Stops taking requests and events, and waits for the handlers until the grace period ends. It
    /// runs once, in a task of its own, so dropping the future only stops the waiting.
    pub async fn drain(&self) {
        let lifecycle = self.clone();
        let steps = async move {
            let grace = lifecycle.new_grace_deadline();
            lifecycle.stop_intake(grace).await;
            lifecycle.enter(Phase::Draining);
            lifecycle.scheduler().drain(grace).await;
        };
        self.once(&self.0.drained, steps).await;
    }

    /// Runs the protocol's `steps` of shutting down, and then cancels whatever is left.
    ///
    /// Only the first call's steps run. They run in a task of their own, so dropping this future
    /// only stops the waiting. Every call waits for them, except one from a handler of the owner:
    /// the steps wait for that handler, so it returns at once.
    pub async fn shutdown(&self, steps: impl Future<Output = ()> + Send + 'static) {
        let lifecycle = self.clone();
        let steps = async move {
            // The panic hook has reported a panic, and the owner must close all the same.
            let _ = AssertUnwindSafe(steps).catch_unwind().await;
            lifecycle.abort();
        };
        self.once(&self.0.shut_down, steps).await;
    }

    /// Waits for Ctrl-C or SIGTERM, or for the owner to close by itself, and then awaits
    /// `shutdown`. A second signal ends that wait. Dropping the future before a signal leaves the
    /// member running.
    pub async fn run_until_signal(&self, shutdown: impl Future<Output = ()>) {
        tokio::select! {
            () = stop_signal() => tracing::info!("shutting down; a second signal stops at once"),
            () = self.reached(Phase::Closed) => {}
        }
        tokio::select! {
            biased;
            () = stop_signal() => tracing::warn!("not waiting for the shutdown to end"),
            () = shutdown => {}
        }
    }

    /// Makes a user's shutdown hook count as a handler, so that a call of
    /// [`shutdown`](Self::shutdown) inside it returns at once instead of waiting for itself.
    pub fn as_handler<F: Future>(&self, hook: F) -> impl Future<Output = F::Output> + use<F> {
        self.scheduler().enter(hook)
    }

    /// Runs a shutdown step that needs the broker. It gives up after five seconds, and only logs a
    /// failure.
    pub async fn best_effort(&self, what: &str, step: impl Future<Output = Result<()>>) {
        if let Err(error) = Deadline::after(BROKER_TIMEOUT).run("the broker", step).await {
            tracing::debug!(%error, "could not {what}");
        }
    }

    /// Cancels everything, unless a shutdown has begun, and returns whether it did. Call it when
    /// the program drops its last handle.
    pub fn abort_unless_stopping(&self) -> bool {
        let abrupt = self.0.shut_down.get().is_none();
        if abrupt {
            self.abort();
        }
        abrupt
    }

    fn abort(&self) {
        self.enter(Phase::Closed);
        let tasks = {
            let mut tasks = self.0.tasks.lock();
            tasks.close();
            tasks.take()
        };
        // Consumers go first, or a cancelled request would come straight back from the broker.
        tasks.abort();
        self.scheduler().cancel();
    }

    async fn once(
        &self,
        cell: &OnceLock<watch::Receiver<()>>,
        steps: impl Future<Output = ()> + Send + 'static,
    ) {
        let mut ended = cell
            .get_or_init(|| {
                self.enter(Phase::Stopping);
                let (running, ended) = watch::channel(());
                self.scheduler().runtime().spawn(steps.map(|()| drop(running)));
                ended
            })
            .clone();
        if !self.scheduler().is_current() {
            // Nothing is ever sent, so this returns when the sender is dropped.
            let _ = ended.changed().await;
        }
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "this end has shut down")
}
