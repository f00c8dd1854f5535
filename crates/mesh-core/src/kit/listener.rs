//! Turning the calls of an event handler into a stream, for [`Mesh::listen`](crate::mesh::Mesh).

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt, stream::BoxStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{Lifecycle, Phase};
use crate::mesh::Event;

/// The capacity of a stream. Further events wait in the subscription's queue, under its limits.
const BUFFER_BYTES: usize = 4 << 20;
const BUFFER_EVENTS: usize = 256;

type Item = (Event, Option<OwnedSemaphorePermit>);

/// Internal: the sending end of an [`event_stream`]. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct EventSink {
    events: mpsc::WeakUnboundedSender<Item>,
    room: Arc<Semaphore>,
    lifecycle: Lifecycle,
}

struct Events {
    events: mpsc::UnboundedReceiver<Item>,
    lifecycle: Lifecycle,
}

/// Internal: creates a stream of events, which ends once its lifecycle has closed and all were
/// read.
///
/// To keep their order, feed it from a queue that runs one job at a time.
pub fn event_stream(lifecycle: &Lifecycle) -> (EventSink, BoxStream<'static, Event>) {
    let ((sender, events), lifecycle) = (mpsc::unbounded_channel(), lifecycle.clone());
    let room = Arc::new(Semaphore::new(BUFFER_BYTES));
    let sink = EventSink { events: sender.downgrade(), room, lifecycle: lifecycle.clone() };
    lifecycle.spawn(async move { sender.closed().await });
    (sink, Events { events, lifecycle }.boxed())
}

impl EventSink {
    /// Adds an event, waiting for room in the stream. During a shutdown it does not wait, so that a
    /// slow reader cannot hold that up.
    pub async fn send(&self, event: Event) {
        let bytes = event.payload.len().clamp(BUFFER_BYTES / BUFFER_EVENTS, BUFFER_BYTES);
        let room = tokio::select! {
            biased;
            room = self.room.clone().acquire_many_owned(bytes as u32) => room.ok(),
            () = self.lifecycle.reached(Phase::Draining) => None,
        };
        // Nobody needs an event once the stream has been dropped.
        if let Some(events) = self.events.upgrade() {
            let _ = events.send((event, room));
        }
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.events.poll_recv(cx).map(|item| item.map(|(event, _)| event))
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        let unread = self.events.len() as u64;
        if unread > 0 {
            let monitor = self.lifecycle.scheduler().monitor();
            monitor.dropped(unread, "a stream of events", "it was dropped before they were read");
        }
    }
}
