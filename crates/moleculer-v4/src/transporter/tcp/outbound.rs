//! The connections that this node opens. It writes only to those, and reads nothing from them.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use mesh_core::{Error, ErrorKind, Result, kit::Batching};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufWriter},
    net::{TcpSocket, TcpStream, lookup_host, tcp::WriteHalf},
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};

use super::{options::Address, permits_for};
use crate::wire::{Kind, frame};

/// How many bytes may wait for one peer before senders have to wait.
const BUFFER_BYTES: u32 = 4 << 20;
const WRITE_BYTES: usize = 32 << 10;
const BATCH: usize = 256;

/// The sending end of one connection. When the last one is dropped, the connection is closed
/// after what is queued has been written.
#[derive(Debug)]
pub(super) struct Outbox {
    queue: mpsc::UnboundedSender<Queued>,
    pub shared: Arc<Shared>,
}

/// What an [`Outbox`] shares with its [`Driver`].
#[derive(Debug)]
pub(super) struct Shared {
    room: Arc<Semaphore>,
    abort: Notify,
    /// Set by every packet but gossip and probes.
    used: AtomicBool,
}

/// Moves an outbox's packets to a socket.
pub(super) struct Driver {
    queue: mpsc::UnboundedReceiver<Queued>,
    pub shared: Arc<Shared>,
}

#[derive(Debug)]
struct Queued {
    header: [u8; frame::HEADER_BYTES],
    packet: Bytes,
    _room: OwnedSemaphorePermit,
}

pub(super) fn outbox() -> (Outbox, Driver) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let shared = Arc::new(Shared {
        room: Arc::new(Semaphore::new(BUFFER_BYTES as usize)),
        abort: Notify::new(),
        used: AtomicBool::new(false),
    });
    let outbox = Outbox { queue: sender, shared: shared.clone() };
    let queue = receiver;
    (outbox, Driver { queue, shared })
}

impl Outbox {
    /// Queues a packet, waiting for room. After an error it has not left.
    pub(super) async fn send(&self, kind: Kind, packet: Bytes) -> Result<()> {
        self.shared.used.store(true, Relaxed);
        let room = self.shared.room.clone();
        let room = room.acquire_many_owned(permits_for(&packet, BUFFER_BYTES)).await;
        self.push(kind, packet, room.map_err(|_| lost())?)
    }

    /// Queues a packet if there is room. Gossip that is dropped is made up for by the next.
    pub(super) fn offer(&self, kind: Kind, packet: Bytes) -> Result<()> {
        let room = self.shared.room.clone();
        match room.try_acquire_many_owned(permits_for(&packet, BUFFER_BYTES)) {
            Ok(room) => self.push(kind, packet, room),
            Err(_) => Ok(()),
        }
    }

    /// Waits until all that was queued has been written, or the connection is lost.
    pub(super) async fn flush(&self) {
        let _all_of_it = self.shared.room.acquire_many(BUFFER_BYTES).await;
    }

    /// Ends the connection without writing what is queued.
    pub(super) fn abort(&self) {
        self.shared.abort.notify_one();
    }

    /// Whether [`send`](Self::send) has been called since the last call of this method.
    pub(super) fn take_used(&self) -> bool {
        self.shared.used.swap(false, Relaxed)
    }

    fn push(&self, kind: Kind, packet: Bytes, _room: OwnedSemaphorePermit) -> Result<()> {
        let header = frame::header(kind, packet.len())?;
        let queued = Queued { header, packet, _room };
        self.queue.send(queued).map_err(|_| lost())
    }
}

impl Driver {
    /// Dials, then writes until the outbox is dropped (`Ok`) or the connection fails.
    pub(super) async fn run(
        mut self,
        to: &Address,
        from: IpAddr,
        wait: Duration,
    ) -> io::Result<()> {
        let shared = self.shared.clone();
        let connection = async {
            let mut socket = timeout(wait, dial(to, from)).await??;
            socket.set_nodelay(true)?;
            let (mut reader, writer) = socket.split();
            let mut byte = [0];
            tokio::select! {
                written = self.write(writer) => written?,
                read = reader.read(&mut byte) => {
                    return read.and(Err(io::ErrorKind::ConnectionAborted.into()));
                }
            }
            // The peer closes its end once it has read everything.
            let _closed = timeout(wait, reader.read(&mut byte)).await;
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = connection => outcome,
            () = shared.abort.notified() => Err(io::ErrorKind::TimedOut.into()),
        };
        shared.room.close();
        outcome
    }

    async fn write(&mut self, socket: WriteHalf<'_>) -> io::Result<()> {
        let mut socket = BufWriter::with_capacity(WRITE_BYTES, socket);
        let (mut batch, mut batching) = (Vec::new(), Batching::new());
        while self.queue.recv_many(&mut batch, BATCH).await > 0 {
            batching.ready(|| BUFFER_BYTES as usize - self.shared.room.available_permits()).await;
            batch.extend(std::iter::from_fn(|| self.queue.try_recv().ok()).take(BATCH));
            for queued in &batch {
                socket.write_all(&queued.header).await?;
                socket.write_all(&queued.packet).await?;
            }
            socket.flush().await?;
            batch.clear();
        }
        socket.shutdown().await
    }
}

async fn dial(to: &Address, from: IpAddr) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in lookup_host((to.host.as_str(), to.port)).await? {
        outcome = connect(address, from).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// A peer answers to the address that it sees, so that should be the one this node listens on.
async fn connect(to: SocketAddr, from: IpAddr) -> io::Result<TcpStream> {
    let socket = match to {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    let reaches = from.is_ipv4() == to.is_ipv4() && from.is_loopback() == to.ip().is_loopback();
    if reaches && !from.is_unspecified() {
        socket.bind((from, 0).into())?;
    }
    socket.connect(to).await
}

fn lost() -> Error {
    Error::new(ErrorKind::Disconnected, "the connection to the node is lost")
}
