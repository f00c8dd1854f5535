//! Reading inboxes, and handing each message to the protocol's code.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::StreamExt;
use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::coop,
};

use super::task::yield_to_run_queue;
use crate::transport::Inbox;

/// How many messages are taken from one inbox before other inboxes and tasks get their turn.
/// Yielding lets the writer task send the replies so far, so that the peer can work while the rest
/// is read.
const BATCH: usize = 32;

/// What a [`Consumer`] does with each message. Every `FnMut(T)` implements it.
///
/// ```
/// use mesh_core::{kit::{Receive, WorkQueue}, transport::amqp::Delivery};
///
/// struct Jobs(WorkQueue);
///
/// impl Receive<Delivery> for Jobs {
///     async fn receive(&mut self, job: Delivery) {
///         if let Ok(permit) = self.0.reserve(job.message.body.len()).await {
///             permit.submit(|| async move { job.receipt.ack() });
///         }
///     }
/// }
/// ```
pub trait Receive<T>: Send + 'static {
    /// Takes one message, and never waits for its handler. No other message is read meanwhile, so
    /// await here only where a prefetch limit gives backpressure.
    ///
    /// On a single-threaded runtime, a request's handler runs here up to its first wait.
    fn receive(&mut self, message: T) -> impl Future<Output = ()> + Send;
}

impl<T, F: FnMut(T) + Send + 'static> Receive<T> for F {
    fn receive(&mut self, message: T) -> impl Future<Output = ()> + Send {
        self(message);
        std::future::ready(())
    }
}

/// The handle of a task that reads inboxes. It is cheap to clone; dropping it does nothing.
///
/// A [`Lifecycle`](super::Lifecycle) starts and owns the task.
///
/// ```
/// use std::sync::{Arc, mpsc};
/// use mesh_core::{kit::{Lifecycle, Monitor}, transport::pubsub::Subject};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::pubsub("consumer-example", &Default::default());
/// let lifecycle = Lifecycle::new(&Default::default(), Arc::new(Monitor::new("example")));
/// let (inbox, (sender, received)) = (broker.subscribe("jobs", None).await?, mpsc::channel());
/// let consumer = lifecycle.consume_until_closed(vec![inbox], move |job| drop(sender.send(job)));
///
/// broker.publish(&Subject::new("jobs")?, None, "resize".into()).await?;
/// consumer.catch_up().await;
/// assert_eq!(received.try_recv()?.payload, "resize");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Consumer {
    catch_ups: mpsc::Sender<oneshot::Sender<()>>,
    stop: Arc<Notify>,
}

struct Reader<T, R> {
    inboxes: Vec<Inbox<T>>,
    /// The inbox to try first.
    next_index: usize,
    receiver: R,
}

impl Consumer {
    /// Returns once the task has processed the messages that had arrived before this call.
    pub async fn catch_up(&self) {
        let (report, done) = oneshot::channel();
        // A task that has ended has nothing left to read.
        if self.catch_ups.send(report).await.is_ok() {
            let _ = done.await;
        }
    }

    /// Tells the broker to send no more. The future ends once the messages in flight have been
    /// processed. Dropping it only stops the waiting.
    pub fn stop(&self) -> impl Future<Output = ()> + Send + use<> {
        self.stop.notify_one();
        let task = self.catch_ups.clone();
        async move { task.closed().await }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.catch_ups.is_closed()
    }

    /// Returns the handle, and the future that its task must run. A catch-up reads at most
    /// `backlog` messages from each inbox, so that it ends even under a flood.
    pub(super) fn new<T: Send + 'static>(
        inboxes: Vec<Inbox<T>>,
        receiver: impl Receive<T>,
        backlog: usize,
    ) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let ((catch_ups, mut catch_up_requests), stop) =
            (mpsc::channel(BATCH), Arc::new(Notify::new()));
        let consumer = Self { catch_ups, stop: stop.clone() };
        let work = async move {
            let mut reader = Reader { inboxes, next_index: 0, receiver };
            let (mut stop, mut stopped) = (std::pin::pin!(stop.notified()), false);
            loop {
                tokio::select! {
                    biased;
                    () = &mut stop, if !stopped => {
                        stopped = true;
                        reader.stop().await;
                    }
                    Some(report) = catch_up_requests.recv() => {
                        for index in 0..reader.inboxes.len() {
                            reader.read(index, backlog).await;
                        }
                        let _ = report.send(());
                    }
                    message = poll_fn(|cx| reader.poll_next(cx)) => match message {
                        Some(message) => reader.read_batch(message).await,
                        None => return,
                    },
                }
            }
        };
        (consumer, work)
    }
}

impl<T, R: Receive<T>> Reader<T, R> {
    /// Polls the inboxes from `next_index` on, and leaves `next_index` at the one that has a
    /// message. Returns `None` once all have ended.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        for _ in 0..self.inboxes.len() {
            self.next_index %= self.inboxes.len();
            match self.inboxes[self.next_index].poll_next_unpin(cx) {
                Poll::Ready(Some(message)) => return Poll::Ready(Some(message)),
                Poll::Ready(None) => drop(self.inboxes.remove(self.next_index)),
                Poll::Pending => self.next_index += 1,
            }
        }
        if self.inboxes.is_empty() { Poll::Ready(None) } else { Poll::Pending }
    }

    async fn read_batch(&mut self, first: T) {
        self.receiver.receive(first).await;
        if self.read(self.next_index, BATCH - 1).await {
            yield_to_run_queue().await;
        }
        self.next_index += 1;
    }

    /// Reads up to `max` messages that have arrived. Returns true if there may be more.
    async fn read(&mut self, index: usize, max: usize) -> bool {
        for _ in 0..max {
            let Some(message) = self.inboxes[index].try_next() else {
                return false;
            };
            self.receiver.receive(message).await;
            coop::consume_budget().await;
        }
        true
    }

    async fn stop(&mut self) {
        futures_util::future::join_all(self.inboxes.iter_mut().map(Inbox::stop)).await;
    }
}
