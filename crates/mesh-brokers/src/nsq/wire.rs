//! One socket to an nsqd: frames in, commands out, and heartbeats.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use mesh_core::{Error, Result};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, Interval, MissedTickBehavior},
};

use super::frame::{Commands, Decoder, Frame, is_harmless, not_nsqd, refusal};
use crate::{
    dial::unreachable,
    socket::{Duplex, Socket, from_io_error},
};

const READ_SIZE: usize = 64 << 10;
/// Incoming frames cause outgoing commands. A server that sends without reading is therefore cut
/// off when this much is unsent, besides one message.
const MAX_UNSENT: usize = 16 << 20;
/// nsqd sends a heartbeat in every period, so this many without a byte mean a dead link.
const SILENT_PERIODS: u8 = 3;

pub(super) struct NsqdConnection<S = Socket> {
    pub(super) socket: S,
    /// The commands to send. They are written while [`next`](Self::next) is awaited.
    pub(super) out: Commands,
    input: BytesMut,
    decoder: Decoder,
    max_unsent: usize,
    unflushed: bool,
    periods: Interval,
    silent: u8,
    /// Whether anything has been read. From then on, a reset says nothing about TLS.
    has_read: bool,
}

impl<S: Duplex> NsqdConnection<S> {
    pub(super) fn new(socket: S, heartbeat: Duration, largest_body: usize) -> Self {
        Self {
            socket,
            out: Commands::default(),
            input: BytesMut::new(),
            decoder: Decoder::new(largest_body),
            max_unsent: largest_body.saturating_add(MAX_UNSENT),
            unflushed: false,
            periods: ticker(heartbeat),
            silent: 0,
            has_read: false,
        }
    }

    /// Waits for the next frame that is neither a heartbeat nor a harmless error. Dropping the
    /// future loses nothing.
    pub(super) async fn next(&mut self) -> Result<Frame> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    /// Waits for the response to the one command that is outstanding.
    pub(super) async fn response(&mut self) -> Result<Bytes> {
        match self.next().await? {
            Frame::Response(response) => Ok(response),
            Frame::Error(error) => Err(refusal(&error)),
            _ => Err(not_nsqd()),
        }
    }

    /// Sends what is left and waits for nsqd to hang up, by which time it has read everything.
    /// Closing at once would reset the connection if a frame is unread, and lose the last commands.
    pub(super) async fn finish(mut self) {
        let sent = self.socket.write_all_buf(&mut self.out.0).await;
        if sent.is_ok() && self.socket.shutdown().await.is_ok() {
            // However it ends, the socket is closed next.
            let _ = tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await;
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame>> {
        loop {
            match self.decoder.decode(&mut self.input)? {
                Some(Frame::Response(text)) if text == "_heartbeat_" => {
                    self.out.line(format_args!("NOP"));
                }
                Some(Frame::Error(text)) if is_harmless(&text) => {
                    tracing::debug!("{}", refusal(&text));
                }
                Some(frame) => return Poll::Ready(Ok(frame)),
                None => ready!(self.poll_socket(cx))?,
            }
        }
    }

    /// Writes what it can, and is ready once it has read something.
    fn poll_socket(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if let Poll::Ready(Err(_)) = self.poll_send(cx) {
            // nsqd says why before it hangs up, and that is still to be read.
            self.out.0.clear();
        }
        if self.input.capacity() - self.input.len() < READ_SIZE / 16 {
            self.input.reserve(READ_SIZE);
        }
        if self.out.0.len() > self.max_unsent {
            return Poll::Ready(Err(unreachable("nsqd has stopped reading")));
        }
        let read = pin!(self.socket.read_buf(&mut self.input)).poll(cx);
        if let Poll::Ready(read) = read {
            self.silent = 0;
            let has_read = std::mem::replace(&mut self.has_read, true);
            return Poll::Ready(match read {
                Ok(0) => Err(unreachable("nsqd closed the connection")),
                Ok(_) => Ok(()),
                Err(error) if has_read => Err(unreachable(error)),
                Err(error) => Err(from_io_error(&error)),
            });
        }
        while self.silent < SILENT_PERIODS {
            ready!(self.periods.poll_tick(cx));
            self.silent += 1;
        }
        Poll::Ready(Err(self.silence()))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        while !self.out.0.is_empty() {
            if ready!(pin!(self.socket.write_buf(&mut self.out.0)).poll(cx))? == 0 {
                return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into()));
            }
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn silence(&self) -> Error {
        let period = self.periods.period();
        unreachable(format_args!("nsqd missed its heartbeats, due every {period:?}"))
    }
}

/// Ticks every `period` from now on, and does not catch up after this process has been stalled.
pub(super) fn ticker(period: Duration) -> Interval {
    let mut ticker = tokio::time::interval_at(Instant::now() + period, period);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticker
}
