//! Moleculer's own spans and metrics, in the forms that its Node.js nodes give them.

#[cfg(any(feature = "zipkin", feature = "otlp"))]
mod collector;
mod export;
mod metrics;
#[cfg(feature = "otlp")]
mod otlp;
mod series;
mod settings;
mod span;
mod tracer;
#[cfg(feature = "zipkin")]
mod zipkin;

use std::sync::Arc;

use mesh_core::Result;
pub(crate) use metrics::{EmitKind, Filter, Metrics, Timer};
pub use settings::Tracing;
pub(crate) use span::Subject;
pub(crate) use tracer::{SpanOptions, Tracer};

use crate::{Content, Context, Payload};

/// Records the runs of one handler.
pub(crate) struct Observer {
    subject: Arc<Subject>,
    tracer: Option<(Arc<Tracer>, SpanOptions)>,
    metrics: Option<Arc<Metrics>>,
}

impl Observer {
    /// Returns `None` if there is nothing to record, so that the handler has no overhead.
    pub(crate) fn new(
        subject: Subject,
        tracer: Option<(Arc<Tracer>, SpanOptions)>,
        metrics: Option<Arc<Metrics>>,
    ) -> Option<Box<Self>> {
        let is_needed = tracer.is_some() || metrics.is_some();
        is_needed.then(|| Box::new(Self { subject: Arc::new(subject), tracer, metrics }))
    }

    /// Records `run`, which is the handler with its timeout and fallback.
    pub(crate) async fn observe(
        &self,
        ctx: &Context,
        params: Payload,
        run: impl Future<Output = Result<Content>>,
    ) -> Result<Content> {
        let subject = &self.subject;
        let tracer = self.tracer.as_ref();
        let span = tracer.and_then(|(tracer, options)| tracer.start(subject, options, ctx, params));
        let timer = self.metrics.as_ref().map(|metrics| metrics.start_handler(subject, ctx));
        let outcome = run.await;
        if let Some(timer) = timer {
            timer.finish(outcome.as_ref().err());
        }
        if let Some(span) = span {
            span.finish(&outcome);
        }
        outcome
    }
}
