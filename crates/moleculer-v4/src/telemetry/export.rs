//! The spans that wait for one exporter, and sending them in batches.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use mesh_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::{settings::Destination, span::Span};
use crate::Node;

/// The event that carries spans.
pub(super) const EVENT: &str = "$tracing.spans";

/// The most that waits for an exporter. Further spans are dropped and counted.
const QUEUE_BYTES: usize = 16 << 20;

/// The size of a batch, which is sent as soon as it is full.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Exporter {
    sink: Sink,
    queue: Mutex<Queue>,
    batch_is_full: Notify,
    /// Held while sending, so that a flush also waits for the batch that is on its way.
    sending: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
enum Sink {
    Event,
    #[cfg(any(feature = "zipkin", feature = "otlp"))]
    Collector(Box<super::collector::Collector>),
}

#[derive(Debug, Default)]
struct Queue {
    spans: VecDeque<Arc<Span>>,
    bytes: usize,
}

impl Exporter {
    pub(super) fn new(destination: &Destination) -> Result<Self> {
        let sink = match destination {
            Destination::Event => Sink::Event,
            #[cfg(feature = "zipkin")]
            Destination::Zipkin(url) => {
                Sink::Collector(super::zipkin::collector(url.expose())?.into())
            }
            #[cfg(feature = "otlp")]
            Destination::Otlp(url) => Sink::Collector(super::otlp::collector(url.expose())?.into()),
            #[cfg(not(feature = "zipkin"))]
            Destination::Zipkin(_url) => return Err(needs_feature("zipkin")),
            #[cfg(not(feature = "otlp"))]
            Destination::Otlp(_url) => return Err(needs_feature("otlp")),
        };
        Ok(Self { sink, queue: Mutex::default(), batch_is_full: Notify::new(), sending: ().into() })
    }

    pub(super) fn push(&self, node: &Node, span: Arc<Span>) {
        let mut queue = self.queue.lock();
        if queue.bytes + span.bytes() > QUEUE_BYTES {
            drop(queue);
            return node.core.monitor.dropped(1, "a span exporter", "16 MiB of spans are waiting");
        }
        queue.bytes += span.bytes();
        queue.spans.push_back(span);
        if queue.bytes >= BATCH_BYTES {
            self.batch_is_full.notify_one();
        }
    }

    pub(super) async fn run(&self, node: &Node, interval: Duration) {
        let interval = interval.clamp(Duration::from_millis(10), Duration::from_secs(3600));
        let mut was_failing = false;
        loop {
            let _ = timeout(interval, self.batch_is_full.notified()).await;
            let sent = self.send_queued(node).await;
            if let Err(error) = &sent {
                if !was_failing {
                    tracing::warn!(%error, "cannot export spans, and keeps them for the next try");
                }
                sleep(interval).await;
            }
            was_failing = sent.is_err();
        }
    }

    pub(super) async fn flush(&self, node: &Node) {
        if let Err(error) = self.send_queued(node).await {
            let spans = self.queue.lock().spans.len() as u64;
            node.core.monitor.dropped(spans, "a span exporter", error);
        }
    }

    /// Sends the queued spans. If a later try may succeed, it fails and keeps them.
    async fn send_queued(&self, node: &Node) -> Result<()> {
        let _sending = self.sending.lock().await;
        let mut left = self.queue.lock().spans.len();
        while left > 0 {
            let batch =
                self.queue.lock().next_batch(BATCH_BYTES.min(node.core.transit.max_packet() / 2));
            match self.send(node, &batch).await {
                Ok(()) => {}
                Err(error) if is_temporary(&error) => return Err(error),
                Err(error) => {
                    node.core.monitor.dropped(batch.len() as u64, "a span exporter", error)
                }
            }
            let mut queue = self.queue.lock();
            queue.spans.drain(..batch.len());
            queue.bytes -= batch.iter().map(|span| span.bytes()).sum::<usize>();
            left = left.saturating_sub(batch.len());
        }
        Ok(())
    }

    async fn send(&self, node: &Node, batch: &[Arc<Span>]) -> Result<()> {
        match &self.sink {
            Sink::Event => node.emit(EVENT, Vec::from_iter(batch.iter().map(|span| &**span))).await,
            #[cfg(any(feature = "zipkin", feature = "otlp"))]
            Sink::Collector(collector) => collector.post(batch).await,
        }
    }
}

impl Queue {
    /// The oldest spans that fit in `room`, and at least one.
    fn next_batch(&self, room: usize) -> Vec<Arc<Span>> {
        let mut used = 0;
        let fits = |span: &&Arc<Span>| {
            let is_first = used == 0;
            used += span.bytes();
            is_first || used <= room
        };
        self.spans.iter().take_while(fits).cloned().collect()
    }
}

fn is_temporary(error: &Error) -> bool {
    use ErrorKind::{Disconnected, Overloaded, Timeout, Unavailable, Unreachable};
    matches!(error.kind(), Disconnected | Overloaded | Timeout | Unavailable | Unreachable)
}

#[cfg(not(all(feature = "zipkin", feature = "otlp")))]
fn needs_feature(feature: &str) -> Error {
    Error::new(
        ErrorKind::Unsupported,
        format_args!("this exporter needs the cargo feature {feature:?}"),
    )
}
