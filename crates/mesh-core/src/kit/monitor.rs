//! Counters, logs, spans and metrics, the same for every protocol.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::Instrument;

use super::{catch_panic, throttle::Throttle};
use crate::{Error, Result, text::printable};

/// How many of an error's sources are logged.
const MAX_SOURCES: usize = 16;

/// A snapshot of what one client, service or node is doing and has turned away.
///
/// ```
/// fn report(stats: mesh_core::Stats) {
///     println!("{} handlers run, {} messages were dropped", stats.running_handlers, stats.dropped);
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that await a reply now.
    pub pending_calls: usize,
    /// Handlers that are running now.
    pub running_handlers: usize,
    /// Messages that did not decode or broke the protocol.
    pub bad_messages: u64,
    /// Well-formed messages that were refused as expired, not allowed, or over a limit.
    pub refused: u64,
    /// Replies that no call was waiting for.
    pub late_replies: u64,
    /// Messages lost because they came faster than they were handled, or still waited at shutdown.
    pub dropped: u64,
    /// Messages that wait for their handler now.
    pub waiting_messages: usize,
    /// Handlers that returned an error or panicked.
    pub failed_handlers: u64,
    /// Handlers that were cancelled, at their caller's deadline or at shutdown.
    pub cancelled_handlers: u64,
}

/// Counts, logs and traces for one client, service or node.
///
/// [`call`](Self::call) and [`handle`](Self::handle) take a future by value. To spare copying a
/// large one, pass it through [`std::pin::pin!`].
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let monitor = mesh_core::kit::Monitor::new("example");
/// let handler = async { Err::<(), _>(mesh_core::Error::failed("out of stock")) };
/// assert!(monitor.handle("orders.create", "id-1", handler).await.is_err());
/// assert_eq!(monitor.stats(0, 0, 0).failed_handlers, 1);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Monitor {
    protocol: &'static str,
    bad_messages: AtomicU64,
    refused: AtomicU64,
    late_replies: AtomicU64,
    dropped: AtomicU64,
    failed: AtomicU64,
    cancelled: AtomicU64,
    warnings: AtomicU64,
    throttle: Mutex<Throttle>,
    #[cfg(feature = "metrics")]
    meters: super::metrics::Meters,
}

// A panic leaves its counters and its throttle usable.
impl std::panic::RefUnwindSafe for Monitor {}

impl Monitor {
    /// Creates a monitor whose spans and metrics are labelled `protocol`.
    pub fn new(protocol: &'static str) -> Self {
        Self {
            protocol,
            bad_messages: AtomicU64::new(0),
            refused: AtomicU64::new(0),
            late_replies: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            failed: AtomicU64::new(0),
            cancelled: AtomicU64::new(0),
            warnings: AtomicU64::new(0),
            throttle: Mutex::default(),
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
        let span =
            tracing::info_span!("call", protocol = self.protocol, target, id = %Sanitized(id));
        #[cfg(feature = "metrics")]
        let call = self.meters.calls.measure(target, call);
        call.instrument(span)
    }

    /// Runs a handler in a span, measures it, [catches its panic](catch_panic), and counts and
    /// logs its failure.
    pub fn handle<T>(
        &self,
        target: &str,
        id: impl Display,
        handler: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let span =
            tracing::info_span!("handle", protocol = self.protocol, target, id = %Sanitized(id));
        let handler = catch_panic(handler).map(move |mut outcome| {
            if let Err(error) = &mut outcome
                && !error.take_counted()
            {
                self.failed(target, error);
            }
            outcome
        });
        #[cfg(feature = "metrics")]
        let handler = self.meters.handlers.measure(target, handler);
        handler.instrument(span)
    }

    /// Counts and logs a message from `source` that did not decode or broke the protocol.
    pub fn bad_message(&self, source: impl Display, why: impl Display) {
        self.record_discarded(&self.bad_messages, 1, "bad message", &source, &why);
    }

    /// Counts and logs a well-formed message from `source` that was refused.
    pub fn refused(&self, source: impl Display, why: impl Display) {
        self.record_discarded(&self.refused, 1, "refused", &source, &why);
    }

    /// Counts and logs messages for `target` that are lost without an answer.
    pub fn dropped(&self, messages: u64, target: impl Display, why: impl Display) {
        self.record_discarded(&self.dropped, messages, "dropped", &target, &why);
    }

    /// Counts and logs handlers of `target` that were cancelled.
    pub fn cancelled(&self, handlers: u64, target: impl Display, why: impl Display) {
        #[cfg(feature = "metrics")]
        super::metrics::cancelled(self.protocol, handlers);
        self.warn(&self.cancelled, handlers, "cancelled", &target, &why);
    }

    /// Counts and logs the failure of a handler of `target`, with the error's chain of sources.
    pub fn failed(&self, target: impl Display, error: &Error) {
        let mut chain = error.to_string();
        let sources = std::iter::successors(std::error::Error::source(error), |e| (*e).source());
        for source in sources.take(MAX_SOURCES).map(|source| source.to_string()) {
            // Many errors repeat their source in their own message.
            if !chain.contains(&source) {
                chain = format!("{chain}: {source}");
            }
        }
        self.warn(&self.failed, 1, "a handler failed", &target, &chain);
    }

    /// Logs a warning that no counter covers. Repeats are rate-limited.
    pub fn warning(&self, source: impl Display, what: &str, why: impl Display) {
        self.warn(&self.warnings, 1, what, &source, &why);
    }

    /// Counts a reply that no call was waiting for.
    pub fn late_reply(&self) {
        self.late_replies.fetch_add(1, Relaxed);
        tracing::debug!(protocol = self.protocol, "discarded a reply that no call awaits");
    }

    /// Returns the counters, together with the given figures that the monitor does not keep itself.
    pub fn stats(&self, pending_calls: usize, running_handlers: usize, dropped: u64) -> Stats {
        Stats {
            pending_calls,
            running_handlers,
            bad_messages: self.bad_messages.load(Relaxed),
            refused: self.refused.load(Relaxed),
            late_replies: self.late_replies.load(Relaxed),
            dropped: dropped + self.dropped.load(Relaxed),
            waiting_messages: 0,
            failed_handlers: self.failed.load(Relaxed),
            cancelled_handlers: self.cancelled.load(Relaxed),
        }
    }

    fn record_discarded(
        &self,
        count: &AtomicU64,
        messages: u64,
        what: &'static str,
        source: &dyn Display,
        why: &dyn Display,
    ) {
        #[cfg(feature = "metrics")]
        super::metrics::turned_away(self.protocol, what, messages);
        self.warn(count, messages, what, source, why);
    }

    /// Adds to `count` and logs its total. A warning that repeats is logged at the debug level.
    fn warn(
        &self,
        count: &AtomicU64,
        more: u64,
        what: &str,
        from: &dyn Display,
        why: &dyn Display,
    ) {
        let (protocol, total) = (self.protocol, count.fetch_add(more, Relaxed) + more);
        let (source, message) =
            (Sanitized(from).to_string(), format!("{what}: {}", Sanitized(why)));
        if self.throttle.lock().allows(&source, &message, Instant::now()) {
            tracing::warn!(protocol, total, %source, "{message}");
        } else {
            tracing::debug!(protocol, total, %source, "{message}");
        }
    }
}

/// Shows text from the network on one line of bounded length.
struct Sanitized<T>(T);

impl<T: Display> Display for Sanitized<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = self.0.to_string();
        f.write_str(&printable(&text[..text.floor_char_boundary(500)]))
    }
}
