//! A stream between the socket and lapin that works around gaps in lapin.
//!
//! When reading, it [sanitizes](super::sanitize) frames that would make lapin close the connection,
//! acts on the broker's [notices](super::notices), takes out returned messages (lapin would hold
//! them for a publisher confirm), and bounds the unread deliveries. When writing, it measures how
//! much waits for the socket.

use std::{
    collections::HashMap,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use amq_protocol::{
    frame::{AMQPFrame, parse_frame},
    protocol::{AMQPClass, basic},
};
use bytes::{Buf, BytesMut};
use mesh_core::transport::{amqp::Message, budget::InboxBudget};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::{convert, notices, sanitize, socket_state::SocketState};
use crate::{broker_log::BrokerLog, dial::unreachable};

/// The largest frame that is agreed with the broker: RabbitMQ's own default.
pub(super) const FRAME_MAX: usize = 128 * 1024;

/// RabbitMQ can exceed [`FRAME_MAX`] with a header, but not by this much.
const MAX_FRAME: usize = 16 << 20;

/// What the filters of all sessions of a connection share.
pub(super) struct ClientState {
    pub(super) returned: RwLock<Box<dyn Fn(Message) + Send + Sync>>,
    pub(super) budget: InboxBudget,
    pub(super) log: BrokerLog,
}

/// The stream that lapin reads from and writes to.
pub(super) struct FrameFilter {
    socket_state: Arc<SocketState>,
    client_state: Arc<ClientState>,
    raw: BytesMut,
    filtered: BytesMut,
    /// By channel, the message whose frames are being kept from lapin.
    diverted: HashMap<u16, Diverted>,
}

struct Diverted {
    /// The returned message being collected, or `None` if the message is being dropped.
    returned: Option<Message>,
    body: BytesMut,
    missing: u64,
}

impl FrameFilter {
    pub(super) fn new(socket_state: Arc<SocketState>, client_state: Arc<ClientState>) -> Self {
        let (raw, filtered) = (BytesMut::new(), BytesMut::new());
        Self { socket_state, client_state, raw, filtered, diverted: HashMap::new() }
    }

    /// Moves every whole frame from `raw` to `filtered`, unless it is diverted.
    fn filter(&mut self) -> io::Result<()> {
        while let Some(&[kind, c0, c1, s0, s1, s2, s3]) = self.raw.first_chunk() {
            let length = (u32::from_be_bytes([s0, s1, s2, s3]) as usize).saturating_add(8);
            if length > MAX_FRAME || !matches!(kind, 1..=3 | 8) {
                let why = "the server does not speak AMQP 0-9-1 here; does it expect TLS?";
                self.socket_state.failure.lock().get_or_insert(unreachable(why));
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
            (sanitize::METHOD, [0, 60, 0, 60, deliver @ ..]) => {
                if self.admit(channel, deliver) {
                    return false;
                }
                None
            }
            (sanitize::METHOD, [0, 60, 0, 50, ..]) => match parse_frame(frame) {
                Ok((_, AMQPFrame::Method(_, AMQPClass::Basic(basic::AMQPMethod::Return(r))))) => {
                    let mut message = Message::new(r.exchange, r.routing_key, Default::default());
                    message.mandatory = true;
                    Some(message)
                }
                _ => None,
            },
            (sanitize::METHOD, _) => {
                notices::observe(&self.socket_state, &self.client_state.log, frame);
                return false;
            }
            (sanitize::HEADER | sanitize::BODY, _) if self.diverted.contains_key(&channel) => {
                return self.continue_diverted(channel, frame);
            }
            (sanitize::HEADER, [_, _, _, _, size @ ..]) => {
                let body = size.first_chunk().map_or(0, |size| u64::from_be_bytes(*size));
                if let Some(consumer) = self.socket_state.consumers.lock().get(&channel) {
                    consumer.mark_arrived(frame.len() + body.min(u32::MAX.into()) as usize);
                }
                return false;
            }
            _ => return false,
        };
        self.diverted.insert(channel, Diverted { returned, body: BytesMut::new(), missing: 0 });
        true
    }

    /// `deliver` has the arguments of basic.deliver: the consumer's tag, then the delivery's.
    fn admit(&self, channel: u16, deliver: &[u8]) -> bool {
        let tag = deliver.first().and_then(|&length| deliver.get(1 + usize::from(length)..));
        let tag = tag.and_then(|rest| rest.first_chunk()).map_or(0, |tag| u64::from_be_bytes(*tag));
        self.socket_state.consumers.lock().get(&channel).is_none_or(|consumer| consumer.admit(tag))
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
            self.client_state.returned.read()(message);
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
                .socket_state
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
        let written =
            ready!(self.socket_state.poll(1, cx, |socket, cx| socket.poll_write(cx, data)))?;
        self.socket_state.release_unsent(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket_state.poll(1, cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket_state.close_socket();
        Poll::Ready(Ok(()))
    }
}

/// lapin drops its stream whenever it gives a connection up, for missed heartbeats too.
impl Drop for FrameFilter {
    fn drop(&mut self) {
        self.socket_state.close_socket();
    }
}
