//! The stream between the socket and lapin, which makes up for what lapin lacks.
//!
//! Inward it [sanitizes](super::sanitize) frames that lapin would hang up on, takes out returned messages
//! (lapin would hold them for a publisher confirm), and bounds the deliveries that need no
//! acknowledgement. Outward it measures how much waits for the socket.

use std::{
    collections::HashMap,
    io,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use amq_protocol::{
    frame::{AMQPFrame, parse_frame},
    protocol::{AMQPClass, basic},
};
use bytes::{Buf, BytesMut};
use futures_util::task::AtomicWaker;
use mesh_core::{Error, transport::amqp::Message};
use parking_lot::{Mutex, RwLock};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    sync::Notify,
};
use tokio_util::sync::CancellationToken;

use super::{convert, sanitize};
use crate::{
    dial::unreachable,
    reconnect::Dropped,
    socket::{Socket, explain},
};

/// The largest frame that is agreed with the broker: RabbitMQ's own default.
pub(super) const FRAME_MAX: usize = 128 * 1024;

/// Bytes that may wait for the socket before `publish` does.
const OUTGOING_BYTES: usize = 1 << 20;

/// RabbitMQ can exceed [`FRAME_MAX`] with a header, but not by this much.
const LONGEST_FRAME: usize = 16 << 20;

/// What the filters of all sessions of a connection share.
pub(super) struct Hooks {
    pub(super) returned: RwLock<Box<dyn Fn(Message) + Send + Sync>>,
    /// How many unread deliveries a consumer without acknowledgements may have.
    pub(super) capacity: usize,
    pub(super) dropped: Dropped,
}

/// The session's side of a filter.
pub(super) struct Control {
    pub(super) lost: CancellationToken,
    /// The first I/O error, which lapin does not always pass on.
    pub(super) failure: Mutex<Option<Error>>,
    /// The unread deliveries of each channel that has no acknowledgements to bound them.
    pub(super) unread: Mutex<HashMap<u16, Arc<AtomicUsize>>>,
    socket: Mutex<Option<Socket>>,
    wakers: [AtomicWaker; 2],
    unsent: AtomicUsize,
    room: Notify,
}

/// lapin's side of a filter.
pub(super) struct FrameFilter {
    control: Arc<Control>,
    hooks: Arc<Hooks>,
    raw: BytesMut,
    filtered: BytesMut,
    /// By channel, the message whose frames are being kept from lapin.
    diverted: HashMap<u16, Diverted>,
}

struct Diverted {
    /// `None` if it is being dropped.
    returned: Option<Message>,
    body: BytesMut,
    missing: u64,
}

impl Control {
    /// Closes the socket under lapin.
    pub(super) fn cut(&self) {
        self.lost.cancel();
        self.socket.lock().take();
        self.wakers.iter().for_each(AtomicWaker::wake);
    }

    /// Waits until the outgoing buffer has room.
    pub(super) async fn room(&self) {
        while self.unsent.load(Relaxed) >= OUTGOING_BYTES {
            let room = self.room.notified();
            if self.unsent.load(Relaxed) >= OUTGOING_BYTES {
                room.await;
            }
        }
    }

    /// Notes that at least `bytes` are about to be handed to lapin.
    pub(super) fn queued(&self, bytes: usize) {
        self.unsent.fetch_add(bytes, Relaxed);
    }

    /// Notes that `bytes` have left, or have been discarded with their channel.
    pub(super) fn sent(&self, bytes: usize) {
        let before = self.unsent.update(Relaxed, Relaxed, |n| n.saturating_sub(bytes));
        if before >= OUTGOING_BYTES {
            self.room.notify_waiters();
        }
    }

    fn poll<T>(
        &self,
        direction: usize,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut Socket>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.wakers[direction].register(cx.waker());
        let outcome = match &mut *self.socket.lock() {
            Some(socket) => ready!(io(Pin::new(socket), cx)),
            None => Err(io::ErrorKind::ConnectionAborted.into()),
        };
        if let Err(error) = &outcome {
            self.failure.lock().get_or_insert_with(|| explain(error));
            self.lost.cancel();
        }
        Poll::Ready(outcome)
    }
}

impl FrameFilter {
    pub(super) fn new(socket: Socket, hooks: Arc<Hooks>) -> (Self, Arc<Control>) {
        let control = Arc::new(Control {
            lost: CancellationToken::new(),
            failure: Mutex::default(),
            unread: Mutex::default(),
            socket: Mutex::new(Some(socket)),
            wakers: Default::default(),
            unsent: AtomicUsize::new(0),
            room: Notify::new(),
        });
        let filter = Self {
            control: control.clone(),
            hooks,
            raw: BytesMut::new(),
            filtered: BytesMut::new(),
            diverted: HashMap::new(),
        };
        (filter, control)
    }

    /// Moves every whole frame from `raw` to `filtered`, unless it is diverted.
    fn filter(&mut self) -> io::Result<()> {
        while let Some(&[kind, c0, c1, s0, s1, s2, s3]) = self.raw.first_chunk() {
            let length = (u32::from_be_bytes([s0, s1, s2, s3]) as usize).saturating_add(8);
            if length > LONGEST_FRAME || !matches!(kind, 1..=3 | 8) {
                let why = "the server does not speak AMQP 0-9-1 here; does it expect TLS?";
                self.control.failure.lock().get_or_insert(unreachable(why));
                return Err(io::Error::new(io::ErrorKind::InvalidData, why));
            }
            if self.raw.len() < length {
                break;
            }
            let mut frame = self.raw.split_to(length);
            sanitize::frame(&mut frame);
            if !self.divert(u16::from_be_bytes([c0, c1]), &frame) {
                self.filtered.unsplit(frame);
            }
        }
        Ok(())
    }

    /// True if the frame belongs to a message that lapin is not to see.
    fn divert(&mut self, channel: u16, frame: &[u8]) -> bool {
        let returned = match (frame[0], &frame[7..]) {
            (sanitize::METHOD, [0, 60, 0, 60, ..]) if self.overflows(channel) => None,
            (sanitize::METHOD, [0, 60, 0, 50, ..]) => match parse_frame(frame) {
                Ok((_, AMQPFrame::Method(_, AMQPClass::Basic(basic::AMQPMethod::Return(r))))) => {
                    let mut message = Message::new(r.exchange, r.routing_key, Default::default());
                    message.mandatory = true;
                    Some(message)
                }
                _ => None,
            },
            (sanitize::HEADER | sanitize::BODY, _) => {
                return self.continue_diverted(channel, frame);
            }
            _ => return false,
        };
        self.diverted.insert(channel, Diverted { returned, body: BytesMut::new(), missing: 0 });
        true
    }

    fn overflows(&self, channel: u16) -> bool {
        let unread = self.control.unread.lock();
        let Some(unread) = unread.get(&channel) else {
            return false;
        };
        let full = unread.load(Relaxed) >= self.hooks.capacity;
        match full {
            true => self.hooks.dropped.count(),
            false => drop(unread.fetch_add(1, Relaxed)),
        }
        full
    }

    fn continue_diverted(&mut self, channel: u16, frame: &[u8]) -> bool {
        let Some(diverted) = self.diverted.get_mut(&channel) else {
            return false;
        };
        if frame[0] == sanitize::BODY {
            let chunk = &frame[7..frame.len() - 1];
            diverted.missing = diverted.missing.saturating_sub(chunk.len() as u64);
            if diverted.returned.is_some() {
                diverted.body.extend_from_slice(chunk);
            }
        } else if let Ok((_, AMQPFrame::Header(_, header))) = parse_frame(frame) {
            diverted.missing = header.body_size;
            if let Some(message) = &mut diverted.returned {
                convert::read_properties(message, &header.properties);
            }
        }
        if diverted.missing == 0
            && let Some(Diverted { returned: Some(mut message), body, .. }) =
                self.diverted.remove(&channel)
        {
            message.body = body.freeze();
            self.hooks.returned.read()(message);
        }
        true
    }
}

impl AsyncRead for FrameFilter {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filter = self.get_mut();
        while filter.filtered.is_empty() {
            // Letting go of the empty buffer lets `raw` reuse the allocation that they share.
            filter.filtered = BytesMut::new();
            filter.raw.reserve(32 * 1024);
            let read = filter
                .control
                .poll(0, cx, |mut socket, cx| pin!(socket.read_buf(&mut filter.raw)).poll(cx));
            if ready!(read)? == 0 {
                return Poll::Ready(Ok(()));
            }
            filter.filter()?;
        }
        let length = filter.filtered.len().min(out.remaining());
        out.put_slice(&filter.filtered[..length]);
        filter.filtered.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for FrameFilter {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(self.control.poll(1, cx, |socket, cx| socket.poll_write(cx, data)))?;
        self.control.sent(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.control.poll(1, cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.control.cut();
        Poll::Ready(Ok(()))
    }
}

/// lapin drops its stream whenever it gives a connection up, for missed heartbeats too.
impl Drop for FrameFilter {
    fn drop(&mut self) {
        self.control.cut();
    }
}
