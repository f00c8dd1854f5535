//! Counters, logs, spans and metrics, the same for every protocol.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use tracing::Instrument;

use super::catch_panic;
use crate::{Result, text::printable};

/// A snapshot of what one client, service or node is doing and has turned away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that await a reply now.
    pub pending_calls: usize,
    /// Handlers that are running now.
    pub running_handlers: usize,
    /// Messages that did not decode or broke the protocol.
    pub bad_messages: u64,
    /// Sound messages turned away: expired, not allowed, or over a limit.
    pub refused: u64,
    /// Replies that no call was waiting for.
    pub late_replies: u64,
    /// Messages lost because they came faster than they were read.
    pub dropped: u64,
}

/// Counts, logs and traces for one client, service or node.
///
/// Each wrapper moves the future that it is given, so pass a large one through [`std::pin::pin!`].
#[derive(Debug)]
pub struct Monitor {
    protocol: &'static str,
    bad_messages: AtomicU64,
    refused: AtomicU64,
    late_replies: AtomicU64,
    #[cfg(feature = "metrics")]
    meters: super::metrics::Meters,
}

impl Monitor {
    /// A monitor whose spans and metrics are labelled `protocol`.
    pub fn new(protocol: &'static str) -> Self {
        Self {
            protocol,
            bad_messages: AtomicU64::new(0),
            refused: AtomicU64::new(0),
            late_replies: AtomicU64::new(0),
            #[cfg(feature = "metrics")]
            meters: super::metrics::Meters::new(protocol),
        }
    }

    /// Runs an outgoing call in a span, and measures it. `target` becomes a metric label, so leave
    /// out paths and ids.
    pub fn call<T>(
        &self,
        target: &str,
        id: impl Display,
        call: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let span = tracing::info_span!("call", protocol = self.protocol, target, id = %Safe(id));
        #[cfg(feature = "metrics")]
        let call = self.meters.calls.measure(target, call);
        call.instrument(span)
    }

    /// Runs a handler in a span, measures it, and [catches its panic](catch_panic).
    pub fn handle<T>(
        &self,
        target: &str,
        id: impl Display,
        handler: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let span = tracing::info_span!("handle", protocol = self.protocol, target, id = %Safe(id));
        let handler = catch_panic(handler);
        #[cfg(feature = "metrics")]
        let handler = self.meters.handlers.measure(target, handler);
        handler.instrument(span)
    }

    /// Counts and logs a message from `source` that did not decode or broke the protocol.
    pub fn bad_message(&self, source: impl Display, why: impl Display) {
        self.turn_away(&self.bad_messages, "bad message", &source, &why);
    }

    /// Counts and logs a sound message from `source` that was turned away.
    pub fn refused(&self, source: impl Display, why: impl Display) {
        self.turn_away(&self.refused, "refused", &source, &why);
    }

    /// Counts a reply that no call was waiting for.
    pub fn late_reply(&self) {
        self.late_replies.fetch_add(1, Relaxed);
        tracing::debug!(protocol = self.protocol, "discarded a reply that no call awaits");
    }

    /// The counters, with the figures that the caller's table, workers and connection keep.
    pub fn stats(&self, pending_calls: usize, running_handlers: usize, dropped: u64) -> Stats {
        Stats {
            pending_calls,
            running_handlers,
            bad_messages: self.bad_messages.load(Relaxed),
            refused: self.refused.load(Relaxed),
            late_replies: self.late_replies.load(Relaxed),
            dropped,
        }
    }

    fn turn_away(
        &self,
        count: &AtomicU64,
        what: &'static str,
        source: &dyn Display,
        why: &dyn Display,
    ) {
        let (protocol, total) = (self.protocol, count.fetch_add(1, Relaxed) + 1);
        #[cfg(feature = "metrics")]
        super::metrics::turned_away(protocol, what);
        // A flood must not fill the disk: past the first hundred, one in a thousand is a warning.
        if total <= 100 || total.is_multiple_of(1000) {
            tracing::warn!(protocol, total, source = %Safe(source), "{what}: {}", Safe(why));
        } else {
            tracing::debug!(protocol, total, source = %Safe(source), "{what}: {}", Safe(why));
        }
    }
}

/// Shows text from the network on one line of bounded length.
struct Safe<T>(T);

impl<T: Display> Display for Safe<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = self.0.to_string();
        f.write_str(&printable(&text[..text.floor_char_boundary(500)]))
    }
}
