//! Reassembling incoming streams. It does no I/O and reads no clock.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use mesh_core::{Error, ErrorKind, Limits, Result};
use tokio::{sync::mpsc, time::Instant};

use super::{RawStream, bytes_of, reorder::Reorder};
use crate::wire::{Kind, Payload};

/// What a stream and a chunk cost beside their bytes, so that empty ones are bounded too.
const STREAM_COST: usize = 4096;
const CHUNK_COST: usize = 128;

/// How long a missing packet is waited for, and a stream that nobody reads is remembered.
const GAP_TIMEOUT: Duration = Duration::from_secs(30);

/// Identifies a stream. `kind` distinguishes an upload from a download.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StreamId {
    pub(crate) kind: Kind,
    pub(crate) sender: Box<str>,
    pub(crate) id: Box<str>,
}

/// What one packet of a stream means.
#[derive(Debug)]
pub(crate) enum StreamPacket {
    Open { objects: bool },
    Chunk(Payload),
    End,
    Failure(Error),
}

#[derive(Debug)]
pub(crate) struct Assembly {
    streams: HashMap<StreamId, Incoming>,
    total: Arc<AtomicUsize>,
    limits: Limits,
}

type Item = (StreamPacket, Reservation);

#[derive(Debug)]
struct Incoming {
    reorder: Reorder<Item>,
    /// The channel to the reader, or `None` once the stream has failed or its reader has gone. The
    /// entry then stays so that the remaining packets are not mistaken for a new stream.
    to_reader: Option<mpsc::UnboundedSender<Item>>,
    /// The reader's end, which is handed out when the opening packet arrives.
    reader: Option<mpsc::UnboundedReceiver<Item>>,
    objects: bool,
    last_seen: bool,
    moved: Instant,
    cost: Reservation,
}

/// Bytes that count against one stream's limit and that of all streams, until dropped.
#[derive(Debug)]
struct Reservation {
    bytes: usize,
    stream: Arc<AtomicUsize>,
    total: Arc<AtomicUsize>,
}

impl Assembly {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self { streams: HashMap::new(), total: Arc::default(), limits: limits.clone() }
    }

    pub(crate) fn len(&self) -> usize {
        self.streams.len()
    }

    pub(crate) fn contains(&self, id: &StreamId) -> bool {
        self.streams.contains_key(id)
    }

    /// Takes packet number `seq`, whose frame has `bytes`. The opening one yields the stream.
    /// An error says what was refused; a stream's reader gets it too.
    pub(crate) fn push(
        &mut self,
        id: StreamId,
        seq: u32,
        piece: StreamPacket,
        bytes: usize,
        now: Instant,
    ) -> Result<Option<RawStream>> {
        if !self.contains(&id) {
            let cost = STREAM_COST + 2 * (id.sender.len() + id.id.len());
            if self.total.load(Relaxed) + cost > self.limits.reassembly_bytes {
                return Err(overflow(self.limits.reassembly_bytes, "reassembly_bytes"));
            }
            let cost = Reservation::new(cost, &Arc::default(), &self.total);
            self.streams.insert(id.clone(), Incoming::new(cost, now));
        }
        let Some(stream) = self.streams.get_mut(&id) else {
            return Ok(None);
        };
        let outcome = stream.push(seq, piece, bytes, &self.limits, now);
        if stream.last_seen && stream.to_reader.is_none() && stream.reader.is_none() {
            self.streams.remove(&id);
        }
        outcome
    }

    /// Fails and forgets each stream for whose sender `lost` returns true.
    pub(crate) fn fail(&mut self, lost: impl Fn(&str) -> bool, error: &Error) {
        let gone = self.streams.extract_if(|id, _| lost(&id.sender));
        gone.for_each(|(_, mut stream)| stream.fail(error.clone()));
    }

    /// Fails and forgets the streams that have made no progress for `idle`. The wait is shorter if
    /// a packet is known to be missing, or if nobody reads the stream.
    pub(crate) fn sweep(&mut self, idle: Duration, now: Instant) {
        self.streams.retain(|_, stream| {
            let read = stream.to_reader.as_ref().is_some_and(|to| !to.is_closed());
            let (limit, why) = if read && !stream.reorder.has_gap() {
                (idle, "the stream's sender has gone silent")
            } else {
                (idle.min(GAP_TIMEOUT), "a packet of the stream was lost")
            };
            let alive = now - stream.moved < limit;
            if !alive {
                stream.fail(Error::new(ErrorKind::Timeout, why));
            }
            alive
        });
    }
}

impl Incoming {
    fn new(cost: Reservation, now: Instant) -> Self {
        let (to_reader, reader) = mpsc::unbounded_channel();
        Self {
            reorder: Reorder::new(),
            to_reader: Some(to_reader),
            reader: Some(reader),
            objects: false,
            last_seen: false,
            moved: now,
            cost,
        }
    }

    fn push(
        &mut self,
        seq: u32,
        piece: StreamPacket,
        bytes: usize,
        limits: &Limits,
        now: Instant,
    ) -> Result<Option<RawStream>> {
        self.last_seen |= matches!(piece, StreamPacket::End | StreamPacket::Failure(_));
        let opened = match piece {
            StreamPacket::Open { objects } => {
                self.reader.take().map(|reader| raw_stream(objects, reader))
            }
            _ => None,
        };
        if self.to_reader.as_ref().is_none_or(|to| to.is_closed()) {
            self.moved = now;
            self.abandon();
            return Ok(opened);
        }
        if !self.reorder.has_gap() {
            self.moved = now;
        }
        self.reorder.push(seq.into(), (piece, self.hold(bytes)));
        while let Some((piece, held)) = self.reorder.pop() {
            self.moved = now;
            self.pass_on(piece, held);
        }
        match self.check(limits) {
            Err(error) if self.to_reader.is_some() => {
                self.fail(error.clone());
                opened.map(Some).ok_or(error)
            }
            _ => Ok(opened),
        }
    }

    fn pass_on(&mut self, piece: StreamPacket, held: Reservation) {
        let last = matches!(piece, StreamPacket::End | StreamPacket::Failure(_));
        let item = match piece {
            StreamPacket::Open { objects } => return self.objects = objects,
            // Decoded here, since JSON takes up to four times the room of the bytes.
            StreamPacket::Chunk(chunk) if !self.objects => match bytes_of(&chunk) {
                Ok(bytes) => {
                    let held = self.hold(bytes.len() + held.bytes.saturating_sub(chunk.len()));
                    (StreamPacket::Chunk(Payload::buffer(bytes)), held)
                }
                Err(error) => return self.fail(error),
            },
            piece => (piece, held),
        };
        let taken = (self.to_reader.as_ref()).is_some_and(|to| to.send(item).is_ok());
        if last || !taken {
            self.abandon();
        }
    }

    fn check(&self, limits: &Limits) -> Result<()> {
        if self.cost.stream.load(Relaxed) - self.cost.bytes > limits.stream_buffer_bytes {
            return Err(overflow(limits.stream_buffer_bytes, "stream_buffer_bytes"));
        }
        if self.cost.total.load(Relaxed) > limits.reassembly_bytes {
            return Err(overflow(limits.reassembly_bytes, "reassembly_bytes"));
        }
        Ok(())
    }

    fn hold(&self, bytes: usize) -> Reservation {
        Reservation::new(bytes + CHUNK_COST, &self.cost.stream, &self.cost.total)
    }

    fn fail(&mut self, error: Error) {
        let item = (StreamPacket::Failure(error.with_may_have_run(true)), self.hold(0));
        if let Some(to_reader) = &self.to_reader {
            // A reader that has gone needs no error.
            let _ = to_reader.send(item);
        }
        self.abandon();
    }

    fn abandon(&mut self) {
        self.to_reader = None;
        self.reorder = Reorder::new();
    }
}

impl Reservation {
    fn new(bytes: usize, stream: &Arc<AtomicUsize>, total: &Arc<AtomicUsize>) -> Self {
        stream.fetch_add(bytes, Relaxed);
        total.fetch_add(bytes, Relaxed);
        Self { bytes, stream: stream.clone(), total: total.clone() }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.stream.fetch_sub(self.bytes, Relaxed);
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

/// Makes a stream of the reader's end. Only the sender's own last packet ends it cleanly.
fn raw_stream(objects: bool, reader: mpsc::UnboundedReceiver<Item>) -> RawStream {
    let chunks = stream::unfold(Some(reader), |reader| async {
        let mut reader = reader?;
        let error = match reader.recv().await.map(|(piece, _)| piece) {
            Some(StreamPacket::Chunk(chunk)) => return Some((Ok(chunk), Some(reader))),
            Some(StreamPacket::End) => return None,
            Some(StreamPacket::Failure(error)) => error,
            _ => Error::new(ErrorKind::Closed, "this end shut down during the stream")
                .with_may_have_run(true),
        };
        Some((Err(error), None))
    });
    let chunks = chunks.fuse().boxed();
    RawStream { objects, chunks }
}

fn overflow(limit: usize, name: &str) -> Error {
    Error::new(
        ErrorKind::Overloaded,
        format_args!("more than {limit} bytes of streams are waiting to be read ({name})"),
    )
}
