//! The bounds on every queue and table.

use std::time::Duration;

use crate::{Error, ErrorKind, Result};

const MIB: usize = 1 << 20;

/// The bounds of one client, service or node. Each protocol uses those that apply to it.
///
/// ```
/// let mut limits = mesh_core::Limits::default();
/// limits.running_handlers = 16;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The largest message sent or accepted. Defaults to 64 MiB. A lower limit at the broker still
    /// applies.
    pub message_bytes: usize,
    /// How deeply values from the network may nest. Defaults to 128.
    pub nesting: usize,
    /// How many calls may await a reply. Defaults to 50,000. The next fails as
    /// [`ErrorKind::Overloaded`].
    pub pending_calls: usize,
    /// How many requests are handled at once. Defaults to 10,000. Further ones wait at the broker
    /// or are refused. Each subscription may also handle this many events at once.
    pub running_handlers: usize,
    /// How many unacknowledged requests are taken from one AMQP queue or NSQ topic. Defaults to
    /// 256.
    pub prefetch: u16,
    /// How many messages of each subscription may wait for a handler. Defaults to 1,048,576. With a
    /// broker that cannot be told to pause, the excess is dropped, logged and counted in
    /// [`Stats`](crate::Stats).
    pub queued_messages: usize,
    /// How many bytes of received messages may wait for a handler or be handled. Defaults to 384
    /// MiB. One action or subscription takes at most two thirds of what the others leave.
    pub queued_bytes: usize,
    /// How many bytes are held for messages whose other chunks have not arrived. Defaults to 256
    /// MiB.
    pub reassembly_bytes: usize,
    /// How many unread bytes are held for one stream. Defaults to 64 MiB.
    pub stream_buffer_bytes: usize,
    /// How many other nodes, services or sessions are remembered. Defaults to 10,000.
    pub known_nodes: usize,
    /// How long shutdown waits for running handlers before cancelling them. Defaults to 30 seconds.
    pub shutdown_grace: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: 64 * MIB,
            nesting: 128,
            pending_calls: 50_000,
            running_handlers: 10_000,
            prefetch: 256,
            queued_messages: 1 << 20,
            queued_bytes: 384 * MIB,
            reassembly_bytes: 256 * MIB,
            stream_buffer_bytes: 64 * MIB,
            known_nodes: 10_000,
            shutdown_grace: Duration::from_secs(30),
        }
    }
}

impl Limits {
    /// Refuses a message of `bytes` that is over [`message_bytes`](Self::message_bytes).
    pub fn check_message(&self, bytes: usize) -> Result<()> {
        if bytes <= self.message_bytes {
            return Ok(());
        }
        let limit = self.message_bytes;
        Err(Error::new(
            ErrorKind::TooLarge,
            format_args!("a message of {bytes} bytes is over the limit of {limit} (message_bytes)"),
        ))
    }
}
