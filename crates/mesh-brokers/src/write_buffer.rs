//! The bytes that wait for a socket, for the clients that write their own: NATS, Redis and MQTT.

use std::{
    convert::Infallible,
    io,
    pin::Pin,
    task::{Context, Waker},
};

use bytes::BytesMut;
use mesh_core::kit::Batching;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::Notify,
};

/// How many bytes may be unsent before `publish` has to wait.
const MAX_UNSENT: usize = 1 << 20;

/// Commands are appended here, and all that have gathered leave in one write.
#[derive(Default)]
pub(crate) struct WriteBuffer {
    buffer: Mutex<BytesMut>,
    filled: Notify,
    emptied: Notify,
}

/// Makes a last write when it is dropped, so that batching does not lose the messages of a program
/// that publishes and then drops its connection.
struct Writer<'a, S: AsyncWrite + Unpin> {
    write_buffer: &'a WriteBuffer,
    socket: S,
    /// Whether a batch may be partly written, so that nothing can follow it.
    is_writing: bool,
}

impl<S: AsyncWrite + Unpin> Drop for Writer<'_, S> {
    fn drop(&mut self) {
        let (queued, cx) =
            (self.write_buffer.buffer.lock(), &mut Context::from_waker(Waker::noop()));
        if !self.is_writing && !queued.is_empty() {
            // The connection is closing, so there is nobody to tell of a failure.
            let _ = Pin::new(&mut self.socket).poll_write(cx, &queued);
        }
    }
}

impl WriteBuffer {
    pub(crate) fn is_full(&self) -> bool {
        self.buffer.lock().len() >= MAX_UNSENT
    }

    /// Waits until the buffer has room for a message.
    pub(crate) async fn wait_for_capacity(&self) {
        // Without this, a publisher in a loop would never yield and would starve the writer.
        tokio::task::coop::consume_budget().await;
        while self.is_full() {
            let emptied = self.emptied.notified();
            if self.is_full() {
                emptied.await;
            }
        }
    }

    /// Lets `write` append to the buffer, under its lock.
    pub(crate) fn push<T>(&self, write: impl FnOnce(&mut BytesMut) -> T) -> T {
        let mut buffer = self.buffer.lock();
        let (was_empty, outcome) = (buffer.is_empty(), write(&mut buffer));
        drop(buffer);
        if was_empty {
            self.filled.notify_one();
        }
        outcome
    }

    /// Like [`push`](Self::push), unless the buffer is full. Returns whether `write` was called.
    #[cfg(any(feature = "nats", feature = "redis"))]
    pub(crate) fn try_push(&self, write: impl FnOnce(&mut BytesMut)) -> bool {
        self.push(|buffer| (buffer.len() < MAX_UNSENT).then(|| write(buffer)).is_some())
    }

    /// Writes for as long as it is polled. If the future is dropped, what is queued is still
    /// offered to the socket, once and without waiting.
    ///
    /// It stays pending when the socket fails. A server says why before it hangs up, so the session
    /// must end only when its reader does.
    pub(crate) async fn write_to(&self, socket: impl AsyncWrite + Unpin) -> Infallible {
        if let Err(error) = self.write_until_failure(socket).await {
            tracing::debug!(%error, "could not write to the broker");
        }
        std::future::pending().await
    }

    async fn write_until_failure(&self, socket: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut writer = Writer { write_buffer: self, socket, is_writing: false };
        let (mut batch, mut batching) = (BytesMut::new(), Batching::new());
        loop {
            self.filled.notified().await;
            batching.ready(|| self.buffer.lock().len()).await;
            std::mem::swap(&mut batch, &mut self.buffer.lock());
            if batch.len() >= MAX_UNSENT {
                self.emptied.notify_waiters();
            }
            writer.is_writing = true;
            writer.socket.write_all(&batch).await?;
            writer.socket.flush().await?;
            writer.is_writing = false;
            batch.clear();
            if batch.capacity() > 4 * MAX_UNSENT {
                batch = BytesMut::new();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn what_is_queued_is_written_when_the_writer_is_dropped() {
        let (write_buffer, mut socket) = (WriteBuffer::default(), Vec::new());
        let mut writing = Box::pin(write_buffer.write_to(&mut socket));
        assert!((&mut writing).now_or_never().is_none());
        write_buffer.push(|out| out.extend_from_slice(b"last"));
        drop(writing);
        assert_eq!(socket, b"last");
    }
}
