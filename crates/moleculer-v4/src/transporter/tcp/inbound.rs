//! The connections that peers open. This node reads only from those.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use mesh_core::{Error, ErrorKind, Result, transport::Source};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, SemaphorePermit, mpsc},
    time::{Instant, sleep, timeout_at},
};

use super::{
    RawPacket,
    hub::{Hub, PROBE_ID},
    options::{Address, NODE_BUFFER_BYTES},
    permits_for,
};
use crate::wire::{Body, Kind, Packet, frame};

/// How many bytes may wait for the node before reading from peers pauses.
pub(super) const INBOX_BYTES: u32 = 8 << 20;
const READ_BYTES: usize = 32 << 10;
/// The pause after `accept` fails, as it does while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A frame with its inbox permit, or `None` for the end.
pub(super) type Delivery = Option<(RawPacket, Option<OwnedSemaphorePermit>)>;

/// The node's end of its one inbox.
pub(super) struct Deliveries(pub mpsc::UnboundedReceiver<Delivery>);

#[async_trait]
impl Source<RawPacket> for Deliveries {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<RawPacket>> {
        let delivery = self.0.poll_recv(cx);
        delivery.map(|delivery| delivery.flatten().map(|(frame, _room)| frame))
    }

    async fn stop(&mut self) {
        self.0.close();
    }
}

pub(super) async fn accept(hub: Arc<Hub>, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((socket, from)) => match hub.readers.try_reserve() {
                Ok(slot) => slot.spawn(Incoming::new(hub.clone(), from).serve(socket)),
                Err(_) => (hub.monitor).refused(from, "too many connections (known_nodes)"),
            },
            Err(error) => {
                tracing::warn!(%error, "cannot accept a TCP connection");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

struct Incoming {
    hub: Arc<Hub>,
    from: SocketAddr,
    /// The node that sent the hello.
    peer: Option<Arc<str>>,
}

impl Incoming {
    fn new(hub: Arc<Hub>, from: SocketAddr) -> Self {
        let peer = None;
        Self { hub, from, peer }
    }

    async fn serve(mut self, socket: TcpStream) {
        if let Err(error) = self.read(socket).await {
            self.hub.count_refused(self.from, &error);
        }
        self.with_member(|member| member.inbound = member.inbound.saturating_sub(1));
    }

    async fn read(&mut self, mut socket: TcpStream) -> Result<()> {
        let hub = self.hub.clone();
        let hello_due = Instant::now() + hub.silence();
        let mut input = BytesMut::new();
        let mut _held;
        loop {
            if input.capacity() - input.len() < READ_BYTES / 4 {
                input.reserve(READ_BYTES);
            }
            // Between frames a peer may be quiet for any time, but not within one.
            let due = match self.peer {
                None => Some(hello_due),
                Some(_) => (!input.is_empty()).then(|| Instant::now() + hub.silence()),
            };
            let read = socket.read_buf(&mut input);
            let read = match due {
                Some(due) => timeout_at(due, read).await,
                None => Ok(read.await),
            };
            let stalled = |_| Error::malformed("a connection sent no hello, or half a frame");
            if !matches!(read.map_err(stalled)?, Ok(1..)) {
                return Ok(());
            }
            self.with_member(|member| member.last_seen = Instant::now());
            while let Some((kind, bytes)) = frame::split(&mut input, &hub.limits)? {
                // A slice would keep the whole read buffer in memory while the packet waits.
                self.receive(kind, Bytes::copy_from_slice(&bytes)).await?;
            }
            _held = None;
            _held = hold(&hub, input.len())?;
        }
    }

    async fn receive(&mut self, kind: Kind, bytes: Bytes) -> Result<()> {
        let bytes = match self.hub.transmit_pipeline.receive(kind, bytes) {
            Err(error) if kind != Kind::GossipHello => {
                self.hub.monitor.bad_message(self.from, error);
                return Ok(());
            }
            bytes => bytes?,
        };
        let room = self.hub.inbox_room.clone();
        let room = room.acquire_many_owned(permits_for(&bytes, INBOX_BYTES)).await;
        match kind {
            Kind::GossipHello => {
                let hello = self.hub.codec.decode(kind, &bytes);
                self.hello(
                    &hello
                        .inspect_err(|e| self.hub.transmit_pipeline.undecodable(kind, &bytes, e))?,
                )?;
            }
            Kind::GossipRequest | Kind::GossipResponse => {
                if let Err(error) = self.gossip(kind, &bytes, room.ok()) {
                    self.hub.count_refused(self.from, &error);
                }
            }
            Kind::Pong if self.answers_probe(&bytes) => {}
            _ => self.hub.deliver(RawPacket::new(kind, bytes), room.ok()),
        }
        Ok(())
    }

    fn hello(&mut self, packet: &Packet) -> Result<()> {
        let (Body::GossipHello(hello), None) = (&packet.body, &self.peer) else {
            return Ok(());
        };
        let port = u16::try_from(hello.port);
        let address = Address {
            host: self.from.ip().to_canonical().to_string(),
            port: port.map_err(|_| Error::malformed("a hello names a port above 65535"))?,
        };
        (self.hub).update(None, |cluster, now| cluster.handle_hello(packet, address, now))?;
        self.peer = Some(packet.sender.as_str().into());
        Ok(())
    }

    fn gossip(&self, kind: Kind, bytes: &Bytes, room: Option<OwnedSemaphorePermit>) -> Result<()> {
        // Gossip is parsed into tables, which take many times its size.
        let limit = self.hub.options.max_payload.max(NODE_BUFFER_BYTES);
        mesh_core::transport::check_payload(bytes.len(), limit)?;
        let packet = self.hub.codec.decode(kind, bytes)?;
        self.hub.update(room, |cluster, now| match &packet.body {
            Body::GossipRequest(request) => cluster.handle_request(&packet.sender, request, now),
            Body::GossipResponse(response) => cluster.handle_response(response, now),
            _ => Ok(()),
        })
    }

    fn answers_probe(&self, pong: &Bytes) -> bool {
        let body = self.hub.codec.decode(Kind::Pong, pong).map(|pong| pong.body);
        matches!(body, Ok(Body::Pong(pong)) if pong.id == Some(PROBE_ID))
    }

    fn with_member(&self, change: impl FnOnce(&mut super::member::Member)) {
        if let Some(id) = &self.peer {
            self.hub.state.lock().cluster.member(id).map(change);
        }
    }
}

/// Counts an unfinished frame against the limit that all connections share.
fn hold(hub: &Hub, bytes: usize) -> Result<Option<SemaphorePermit<'_>>> {
    if bytes <= READ_BYTES {
        return Ok(None);
    }
    let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
    let held = hub.unfinished_room.try_acquire_many(bytes).map(Some);
    let why = "unfinished frames take too much memory (reassembly_bytes)";
    held.map_err(|_| Error::new(ErrorKind::Overloaded, why))
}
