//! The connection on which one nsqd is published to. Publishes do not wait for one another.

use std::{collections::VecDeque, future::poll_fn, sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_core::{
    Error, ErrorKind, Result,
    kit::{Backoff, Batching},
    transport::nsq::{Address, Name},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{
    Shared,
    frame::{Frame, not_nsqd, refusal},
    handshake::Role,
    wire::NsqdConnection,
};

/// How many publishes may be queued. Further ones wait for room.
pub(super) const QUEUED: usize = 1024;
/// No further publish is written while this many, or this many bytes, are unanswered.
const MAX_UNANSWERED: usize = 4096;
const MAX_UNANSWERED_BYTES: usize = 4 << 20;
/// The most that is gathered into one MPUB.
const MAX_BATCH_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Publish {
    pub(super) topic: Name,
    pub(super) body: Bytes,
    pub(super) done: oneshot::Sender<Result<()>>,
}

impl Publish {
    fn end(self, outcome: Result<()>) {
        // The caller may have stopped waiting.
        let _ = self.done.send(outcome);
    }
}

pub(super) struct Publisher {
    shared: Arc<Shared>,
    nsqd: Address,
    queue: mpsc::Receiver<Publish>,
    /// The publishes that were taken from the queue but not yet written, oldest first.
    unsent: Vec<Publish>,
}

/// What has been written on one connection and awaits nsqd's answer.
#[derive(Default)]
struct Window {
    publishes: VecDeque<Publish>,
    /// How many publishes each command holds.
    commands: VecDeque<usize>,
    bytes: usize,
    /// The largest body that nsqd has accepted. Only bodies up to this size are batched, because
    /// nsqd does not tell its limit and one message over it would fail a whole batch.
    largest_accepted: usize,
}

impl Publisher {
    pub(super) fn new(shared: Arc<Shared>, nsqd: Address, queue: mpsc::Receiver<Publish>) -> Self {
        Self { shared, nsqd, queue, unsent: Vec::new() }
    }

    /// Runs until the queue is closed and empty. An nsqd from the URL is always reconnected to, and
    /// any other only when there is something to publish.
    pub(super) async fn run(mut self, mut connection: Option<NsqdConnection>) {
        let is_configured = self.shared.directory.given.contains(&self.nsqd);
        let mut backoff = Backoff::default();
        let mut failure: Option<(Error, Instant)> = None;
        loop {
            if let Some(connection) = connection.take() {
                let connected = self.shared.connected();
                match self.serve(connection).await {
                    Ok(()) => return,
                    Err(error) => connected.lost(&self.nsqd, &error),
                }
                (backoff, failure) = (Backoff::default(), None);
            }
            if self.unsent.is_empty() {
                let pause = is_configured.then(|| backoff.pause());
                if !self.wait(pause, failure.as_ref()).await {
                    return;
                }
            }
            let settings = &self.shared.settings;
            let handshake = settings.handshake(&self.nsqd, Role::Publisher);
            match settings.attempt(&self.nsqd, handshake).await {
                Ok((opened, _)) => connection = Some(opened),
                Err(error) => failure = Some(self.refuse_all(&error)),
            }
        }
    }

    /// Waits until the pause ends or a publish arrives. A publish that comes right after a
    /// `failure` gets that error instead. Returns false once the queue is closed.
    async fn wait(&mut self, pause: Option<Duration>, failure: Option<&(Error, Instant)>) -> bool {
        let mut pause_over = std::pin::pin!(tokio::time::sleep(pause.unwrap_or_default()));
        loop {
            let publish = tokio::select! {
                publish = self.queue.recv() => publish,
                () = &mut pause_over, if pause.is_some() => return true,
            };
            match (publish, failure) {
                (None, _) => return false,
                (Some(publish), Some((error, until))) if Instant::now() < *until => {
                    publish.end(Err(error.clone()));
                }
                (Some(publish), _) => {
                    self.unsent.push(publish);
                    return true;
                }
            }
        }
    }

    /// Fails the publishes that waited for a failed dial. Returns their error, and until when later
    /// ones get it too.
    fn refuse_all(&mut self, error: &Error) -> (Error, Instant) {
        let (error, hold_off) = match error.kind() {
            ErrorKind::Unreachable => (Error::new(ErrorKind::Disconnected, error), 100),
            _ => (error.clone().with_may_have_run(false), 1000),
        };
        let queued = std::iter::from_fn(|| self.queue.try_recv().ok()).take(QUEUED);
        for publish in self.unsent.drain(..).chain(queued) {
            publish.end(Err(error.clone()));
        }
        (error, Instant::now() + Duration::from_millis(hold_off))
    }

    /// Takes in what the other ready tasks are about to publish, so that it leaves in one write.
    async fn gather(&mut self, batching: &mut Batching) {
        poll_fn(|cx| {
            let room = QUEUED.saturating_sub(self.unsent.len());
            self.unsent.extend(std::iter::from_fn(|| self.queue.try_recv().ok()).take(room));
            batching.poll_ready(cx, self.unsent.iter().map(|publish| publish.body.len()).sum())
        })
        .await;
    }

    async fn serve(&mut self, mut connection: NsqdConnection) -> Result<()> {
        let mut window = Window::default();
        let (mut open, mut batching) = (true, Batching::new());
        let error = loop {
            window.write(&mut self.unsent, &mut connection);
            if !open && window.publishes.is_empty() {
                connection.finish().await;
                return Ok(());
            }
            let has_room = open && self.unsent.is_empty();
            // The queue comes first, so that all that is ready leaves in one write.
            let frame = tokio::select! {
                biased;
                taken = self.queue.recv_many(&mut self.unsent, QUEUED), if has_room => {
                    open = taken > 0;
                    self.gather(&mut batching).await;
                    continue;
                }
                frame = connection.next() => frame,
            };
            match frame {
                Ok(Frame::Response(_)) if window.answer(&Ok(())) => {}
                Ok(Frame::Error(error)) => {
                    // nsqd read no further, so the rest can go on the next connection.
                    let error = refusal(&error);
                    window.answer(&Err(error.clone()));
                    self.unsent.splice(..0, window.publishes);
                    return Err(error);
                }
                Ok(_) => break not_nsqd(),
                Err(error) => break error,
            }
        };
        let why = format_args!("lost the connection to {}: {error}", self.nsqd);
        let unknown = Error::new(ErrorKind::Disconnected, why).with_may_have_run(true);
        while window.answer(&Err(unknown.clone())) {}
        Err(error)
    }
}

impl Window {
    /// Writes as many of `unsent` as there is room for, neighbours on one topic as one command.
    fn write(&mut self, unsent: &mut Vec<Publish>, connection: &mut NsqdConnection) {
        if unsent.is_empty() || self.is_full() {
            return;
        }
        // A call that has already ended must not run.
        unsent.retain(|publish| !publish.done.is_closed());
        let mut rest = &unsent[..];
        while let Some(first) = rest.first()
            && !self.is_full()
        {
            let mut room = MAX_BATCH_BYTES;
            let fits = |next: &&Publish| {
                room = room.saturating_sub(4 + next.body.len());
                next.topic == first.topic && next.body.len() <= self.largest_accepted && room > 0
            };
            let batch;
            (batch, rest) = rest.split_at(rest.iter().take_while(fits).count().max(1));
            let bodies = batch.iter().map(|publish| &publish.body);
            self.bytes += bodies.clone().map(Bytes::len).sum::<usize>();
            self.commands.push_back(batch.len());
            connection.out.publish(&first.topic, bodies);
        }
        let written = unsent.len() - rest.len();
        self.publishes.extend(unsent.drain(..written));
    }

    fn is_full(&self) -> bool {
        self.publishes.len() >= MAX_UNANSWERED || self.bytes >= MAX_UNANSWERED_BYTES
    }

    /// Completes the publishes of the oldest command. Returns false if there is none.
    fn answer(&mut self, outcome: &Result<()>) -> bool {
        let Some(count) = self.commands.pop_front() else {
            return false;
        };
        for publish in self.publishes.drain(..count) {
            self.bytes -= publish.body.len();
            self.largest_accepted = self.largest_accepted.max(publish.body.len());
            publish.end(outcome.clone());
        }
        true
    }
}
