//! Running a node's packet hooks, and explaining the packets that it cannot read.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use mesh_core::{Error, ErrorKind, Limits, Result};
use parking_lot::Mutex;

use super::{Appearance, Options, PacketHook};
use crate::wire::{Kind, Serializer};

/// A step that a packet passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Serializer,
    Custom,
    Compression,
    Encryption,
}

/// The hooks of one node.
pub(crate) struct Pipeline {
    /// The hooks, in the order in which an outgoing packet passes them.
    stages: Vec<(Stage, Arc<dyn PacketHook>)>,
    serializer: Serializer,
    limits: Limits,
    unreadable: AtomicU64,
    /// The warnings that have been logged. There are only about a dozen possible texts.
    advice: Mutex<Vec<String>>,
}

impl Pipeline {
    pub(crate) fn new(options: &Options, serializer: Serializer, limits: &Limits) -> Self {
        Self {
            stages: options.stages(),
            serializer,
            limits: limits.clone(),
            unreadable: AtomicU64::new(0),
            advice: Mutex::default(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.stages.is_empty()
    }

    /// The largest packet that is sure to take at most `limit` bytes after the hooks.
    pub(crate) fn room_within(&self, limit: usize) -> usize {
        self.stages.iter().fold(limit, |room, (_, hook)| room.saturating_sub(hook.overhead()))
    }

    pub(crate) fn send(&self, kind: Kind, mut packet: Bytes) -> Result<Bytes> {
        for (_, hook) in &self.stages {
            packet =
                catch_panic(|| hook.send(kind, packet)).map_err(|e| e.with_may_have_run(false))?;
        }
        Ok(packet)
    }

    pub(crate) fn receive(&self, kind: Kind, mut packet: Bytes) -> Result<Bytes> {
        for (stage, hook) in self.stages.iter().rev() {
            let received =
                catch_panic(|| hook.receive(kind, packet.clone(), self.limits.message_bytes));
            packet = received.inspect_err(|error| self.diagnose(*stage, kind, &packet, error))?;
        }
        Ok(packet)
    }

    /// Looks for the reason why the serializer refused a packet that has passed the hooks.
    pub(crate) fn undecodable(&self, kind: Kind, packet: &Bytes, error: &Error) {
        self.diagnose(Stage::Serializer, kind, packet, error);
    }

    /// Logs a warning about the cluster's settings, unless the same one was logged before.
    pub(crate) fn advise(&self, advice: String) {
        let mut given = self.advice.lock();
        if !given.contains(&advice) {
            tracing::warn!("{advice}");
            given.push(advice);
        }
    }

    /// The latest warning about the cluster's settings.
    pub(crate) fn advice(&self) -> Option<String> {
        self.advice.lock().last().cloned()
    }

    fn diagnose(&self, failed: Stage, kind: Kind, packet: &Bytes, error: &Error) {
        if error.kind() != ErrorKind::Malformed || failed == Stage::Custom {
            return;
        }
        // Trying every serializer is slow, so in a flood only a sample is looked at.
        let count = self.unreadable.fetch_add(1, Relaxed);
        if (count < 100 || count.is_multiple_of(100))
            && let Some(advice) = self.advice_for(failed, Appearance::of(kind, packet))
        {
            self.advise(advice);
        }
    }

    fn advice_for(&self, failed: Stage, appearance: Option<Appearance>) -> Option<String> {
        use Appearance::{Compressed, Encrypted, EncryptedThenCompressed, Plain};
        let has = |wanted| self.stages.iter().any(|(stage, _)| *stage == wanted);
        let (compresses, encrypts) = (has(Stage::Compression), has(Stage::Encryption));
        let advice = match (failed, appearance) {
            (Stage::Encryption, Some(Plain(_) | Compressed(None))) => {
                "packets look unencrypted: remove the option encryption_key_file"
            }
            (Stage::Compression, Some(Plain(_))) => {
                "packets look uncompressed: remove the option compression"
            }
            (Stage::Compression, Some(Encrypted)) if encrypts && self.encrypts_first() => {
                "packets look compressed and then encrypted: remove the option encrypt_first"
            }
            (Stage::Encryption, Some(EncryptedThenCompressed)) if !self.encrypts_first() => {
                return Some(EncryptedThenCompressed.advice());
            }
            (Stage::Encryption, _) | (_, Some(Encrypted) | None) if encrypts => {
                "packets do not decrypt: check encryption_key_file, encryption_iv and \
                 encryption_algorithm"
            }
            (_, Some(Plain(Serializer::Json))) if self.serializer == Serializer::JsonExt => {
                return None;
            }
            (_, Some(Plain(other))) if other == self.serializer => return None,
            (_, Some(Compressed(None))) if compresses => return None,
            (_, appearance) => return appearance.map(Appearance::advice),
        };
        Some(advice.to_owned())
    }

    fn encrypts_first(&self) -> bool {
        matches!(self.stages[..], [.., (Stage::Encryption, _), (Stage::Compression, _)])
    }
}

impl fmt::Debug for Pipeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.stages.iter().map(|(stage, _)| stage)).finish()
    }
}

/// Catches a hook's panic, so that it loses one packet and not the task that reads them all.
fn catch_panic(hook: impl FnOnce() -> Result<Bytes>) -> Result<Bytes> {
    let outcome = catch_unwind(AssertUnwindSafe(hook));
    outcome.unwrap_or_else(|_| Err(Error::failed("a packet hook panicked")))
}
