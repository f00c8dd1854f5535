//! Joining chunks, in bounded memory.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use super::{
    Chunk, Message, json,
    seen::{Digest, Seen},
};
use crate::{Error, ErrorKind, Limits};

/// How many ids of recent messages are remembered, to drop a repeat.
const REMEMBERED_IDS: usize = 65_536;

/// What it costs to hold a chunk, beyond its bytes.
const CHUNK_OVERHEAD: usize = 64;
/// How much of a broken message is quoted.
const MAX_EXCERPT_BYTES: usize = 4096;
/// A longer wait is cut to this, so that it cannot overflow the clock.
const MAX_WAIT: Duration = Duration::from_secs(24 * 3600);

/// Joins chunks into messages. Its methods take the time as an argument.
///
/// Give it each chunk with [`insert`](Self::insert), and call [`expire`](Self::expire) at
/// [`next_expiry`](Self::next_expiry). Chunks may come in any order, and the first copy of each
/// wins. It holds at most [`Limits::reassembly_bytes`], and [`Limits::message_bytes`] for one
/// message. It yields no message twice among the latest 65,536, or
/// [`Limits::queued_messages`] if that is lower.
///
/// The [module](super) has an example.
#[derive(Debug)]
pub struct Assembler {
    wait: Duration,
    limits: Limits,
    partial: HashMap<Digest, Partial>,
    /// The partial messages, by when their latest chunk came.
    ages: BTreeMap<Age, Digest>,
    serial: u64,
    held: usize,
    seen: Seen,
}

/// A message that was given up.
///
/// ```
/// # use std::time::{Duration, Instant};
/// # use dripline::wire::{Assembler, Chunk, Kind, Message, SenderInfo};
/// let alert = Message::new(Kind::Alert, "status", SenderInfo::local("oven"), r#""too hot""#);
/// let first = Chunk::decode(alert.encode("alerts", 4).next().unwrap())?;
///
/// let mut assembler = Assembler::new(Duration::from_secs(1), &Default::default());
/// let now = Instant::now();
/// assert!(matches!(assembler.insert(first, now), Ok(None)));
/// let broken = assembler.expire(now + Duration::from_secs(2)).unwrap();
/// assert_eq!(broken.error.kind(), dripline::ErrorKind::Malformed);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Broken {
    /// Its headers. The payload is the start of what arrived, with each gap filled by `#`.
    pub message: Box<Message>,
    /// Why: `Malformed` if chunks are missing or disagree, `TooLarge`, or `Overloaded`.
    pub error: Error,
}

type Age = (Instant, u64);

#[derive(Debug)]
struct Partial {
    head: Message,
    count: u32,
    /// The chunks before `next`, joined.
    joined: Vec<u8>,
    next: u32,
    /// The chunks that arrived out of order.
    ahead: BTreeMap<u32, Vec<u8>>,
    bytes: usize,
    max_chunk_bytes: usize,
    memory_size: usize,
    age: Age,
}

impl Assembler {
    /// An assembler that gives a message up when no new chunk of it has come for `wait`.
    pub fn new(wait: Duration, limits: &Limits) -> Self {
        Self {
            wait: wait.min(MAX_WAIT),
            limits: limits.clone(),
            partial: HashMap::new(),
            ages: BTreeMap::new(),
            serial: 0,
            held: 0,
            seen: Seen::new(limits.queued_messages.min(REMEMBERED_IDS)),
        }
    }

    /// Takes a chunk, and returns its message if that is now whole.
    pub fn insert(&mut self, chunk: Chunk, now: Instant) -> Result<Option<Message>, Broken> {
        let id = self.seen.digest(&chunk.message.id);
        if self.seen.contains(id) {
            return Ok(None);
        }
        let known = self.remove(id);
        let size = chunk.message.payload.len();
        if known.is_none() && chunk.count == 1 && size <= self.limits.message_bytes {
            self.seen.insert(id);
            return Ok(Some(chunk.message));
        }

        self.serial += 1;
        let (age, count) = ((now, self.serial), chunk.count);
        let mut head = chunk.message;
        let body = std::mem::take(&mut head.payload);
        let mut partial = known.unwrap_or_else(|| Partial::new(head, count, age));
        if count == partial.count && partial.add(chunk.index, &body) {
            partial.age = age;
        }
        if let Err(error) = self.check(&partial, count) {
            self.seen.insert(id);
            return Err(partial.give_up(error));
        }
        if partial.next == partial.count {
            self.seen.insert(id);
            partial.head.payload = json::or_null(partial.joined.into());
            return Ok(Some(partial.head));
        }
        self.held += partial.memory_size;
        self.ages.insert(partial.age, id);
        self.partial.insert(id, partial);
        Ok(None)
    }

    /// When the next incomplete message is due to be given up.
    pub fn next_expiry(&self) -> Option<Instant> {
        let ((since, _), _) = self.ages.first_key_value()?;
        Some(*since + self.wait)
    }

    /// Gives up one message that is due. Call it until it returns `None`.
    pub fn expire(&mut self, now: Instant) -> Option<Broken> {
        self.next_expiry().filter(|due| *due <= now)?;
        let id = *self.ages.first_key_value()?.1;
        let partial = self.remove(id)?;
        self.seen.insert(id);
        let (arrived, count) = (partial.next as usize + partial.ahead.len(), partial.count);
        let error = Error::malformed(format_args!("only {arrived} of {count} chunks arrived"));
        Some(partial.give_up(error))
    }

    /// The memory held for incomplete messages, roughly.
    pub fn held_bytes(&self) -> usize {
        self.held
    }

    fn remove(&mut self, id: Digest) -> Option<Partial> {
        let partial = self.partial.remove(&id)?;
        self.ages.remove(&partial.age);
        self.held -= partial.memory_size;
        Some(partial)
    }

    fn check(&self, partial: &Partial, count: u32) -> Result<(), Error> {
        if count != partial.count {
            return Err(Error::malformed("the chunks disagree on their count"));
        }
        // A chunk has at least a byte, so a huge count is refused before any more arrive.
        self.limits.check_message(partial.bytes.max(count as usize))?;
        let limit = self.limits.reassembly_bytes;
        if partial.next < count && self.held + partial.memory_size > limit {
            return Err(Error::new(
                ErrorKind::Overloaded,
                format_args!("incomplete messages would exceed {limit} bytes (reassembly_bytes)"),
            ));
        }
        Ok(())
    }
}

impl Partial {
    fn new(head: Message, count: u32, age: Age) -> Self {
        Self {
            memory_size: size_of::<Self>() + head.memory_size(),
            head,
            count,
            joined: Vec::new(),
            next: 0,
            ahead: BTreeMap::new(),
            bytes: 0,
            max_chunk_bytes: 0,
            age,
        }
    }

    /// Adds a chunk, or returns false if it is here already. The bytes are copied, since they may
    /// be a slice that keeps a much larger buffer alive.
    fn add(&mut self, index: u32, body: &[u8]) -> bool {
        if index < self.next || index >= self.count || self.ahead.contains_key(&index) {
            return false;
        }
        self.bytes += body.len();
        self.memory_size += body.len();
        self.max_chunk_bytes = self.max_chunk_bytes.max(body.len());
        if index > self.next {
            self.memory_size += CHUNK_OVERHEAD;
            self.ahead.insert(index, body.to_vec());
            return true;
        }
        self.joined.extend_from_slice(body);
        self.next += 1;
        while let Some(body) = self.ahead.remove(&self.next) {
            self.memory_size -= CHUNK_OVERHEAD;
            self.joined.extend_from_slice(&body);
            self.next += 1;
        }
        true
    }

    fn give_up(mut self, error: Error) -> Broken {
        let gap = vec![b'#'; self.max_chunk_bytes.clamp(1, MAX_EXCERPT_BYTES)];
        let rest = (self.next..self.count).take(MAX_EXCERPT_BYTES);
        let rest = rest.flat_map(|index| self.ahead.get(&index).unwrap_or(&gap));
        let excerpt = self.joined.iter().chain(rest).take(MAX_EXCERPT_BYTES);
        self.head.payload = excerpt.copied().collect();
        Broken { message: Box::new(self.head), error }
    }
}
