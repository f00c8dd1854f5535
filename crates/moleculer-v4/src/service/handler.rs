//! Running one handler, with its queue, deadline, bulkhead and fallback.

use std::{future::poll_fn, pin::pin, task::Poll};

use futures_util::{FutureExt, future::Either};
use mesh_core::{
    Error, Result,
    kit::{WorkQueue, catch_panic},
};
use serde_json::json;
use tokio::time::timeout_at;

use super::{action::Fallback, definition::Listener};
use crate::{
    Action, Content, Context, MoleculerError, Service, Visibility, error::BuiltinError,
    middleware::BoxHandler, node::Core, policy::BulkheadState, telemetry::Observer, wire::Text,
};

/// How many calls of one `$node` action run at once. They do not count against `running_handlers`,
/// so that a busy node still reports on itself.
const MAX_INTERNAL_CALLS: usize = 256;

/// The handler of an action or event, with its queue and policies.
pub(crate) struct LocalHandler {
    pub(crate) service: Text,
    pub(crate) visibility: Visibility,
    pub(crate) queue: WorkQueue,
    pub(crate) cancel_at_deadline: bool,
    /// The action's name or the subscription's pattern.
    pub(super) name: String,
    handler: BoxHandler,
    bulkhead: Option<BulkheadState>,
    fallback: Option<Fallback>,
    observer: Option<Box<Observer>>,
}

impl LocalHandler {
    pub(super) fn of_action(core: &Core, service: &Service, action: &Action) -> Result<Self> {
        let (config, scheduler) = (&core.config, core.lifecycle.scheduler());
        let full_name = Text::from(service.full_name());
        let internal = full_name == "$node";
        Ok(Self {
            service: full_name,
            visibility: action.visibility,
            queue: if internal {
                scheduler.dedicated_queue(MAX_INTERNAL_CALLS)
            } else {
                scheduler.request_limiter()
            },
            cancel_at_deadline: action.cancel_at_deadline.unwrap_or(config.cancel_at_deadline),
            name: service.action_name(action),
            handler: config
                .layers
                .action_handler(service, action)?
                .wrapped(&config.action_middleware),
            bulkhead: action.bulkhead.or(config.bulkhead).map(BulkheadState::new),
            fallback: action.fallback.clone(),
            observer: config.layers.action_observer(service, action)?,
        })
    }

    pub(super) fn of_listener(core: &Core, service: &Service, listener: &Listener) -> Self {
        let config = &core.config;
        let own_queue = || core.lifecycle.scheduler().ordered_queue(config.limits.running_handlers);
        Self {
            service: service.full_name().into(),
            visibility: Visibility::default(),
            queue: listener.queue.clone().unwrap_or_else(own_queue),
            cancel_at_deadline: false,
            name: listener.pattern.clone(),
            handler: listener.handler.clone().wrapped(&config.event_middleware),
            bulkhead: config.bulkhead.map(BulkheadState::new),
            fallback: None,
            observer: config.layers.event_observer(service, listener),
        }
    }

    /// Runs the handler, and the fallback if that fails.
    ///
    /// The params are taken from `params`, and rare paths are boxed, to keep the future small.
    pub(crate) fn run(
        &self,
        ctx: &Context,
        params: &mut Content,
    ) -> impl Future<Output = Result<Content>> {
        let Some(observer) = &self.observer else {
            return Either::Left(self.run_unobserved(ctx, params));
        };
        let value = params.value.clone();
        Either::Right(Box::pin(observer.observe(ctx, value, self.run_unobserved(ctx, params))))
    }

    async fn run_unobserved(&self, ctx: &Context, params: &mut Content) -> Result<Content> {
        let outcome = {
            let work = pin!(self.run_until_deadline(ctx, params));
            ctx.core().monitor.handle(&self.name, ctx.request_id(), work).await
        };
        // Drop an upload that the handler never took, since the context may outlive the handler.
        let untaken = (ctx.0.state.lock().stream.take(), params.stream.take());
        drop(untaken);
        match (outcome, &self.fallback) {
            (Err(error), Some(fallback)) => Box::pin(self.fall_back(ctx, fallback, error)).await,
            (outcome, _) => outcome,
        }
    }

    async fn run_until_deadline(&self, ctx: &Context, params: &mut Content) -> Result<Content> {
        let _permit = match &self.bulkhead {
            Some(bulkhead) => {
                let permit = Box::pin(self.before_deadline(ctx, bulkhead.enter())).await?;
                Some(permit.ok_or_else(|| self.bulkhead_full_error(ctx))?)
            }
            None => None,
        };
        let mut work = self.handler.run_boxed(ctx.clone(), std::mem::take(params));
        // Most handlers end at their first poll, and so need no timer.
        let outcome = match poll_fn(|cx| Poll::Ready(work.poll_unpin(cx))).await {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Box::pin(self.before_deadline(ctx, work)).await?,
        };
        outcome.map_err(|error| self.strip_refusal_node_id(error, &ctx.core().id))
    }

    /// Runs `work`, and cancels it at the caller's deadline if `cancel_at_deadline` is set.
    async fn before_deadline<T>(&self, ctx: &Context, work: impl Future<Output = T>) -> Result<T> {
        let Some(deadline) = ctx.deadline().filter(|_| self.cancel_at_deadline) else {
            return Ok(work.await);
        };
        timeout_at(deadline.instant(), work).await.map_err(|_| self.cancelled(ctx))
    }

    async fn fall_back(&self, ctx: &Context, fallback: &Fallback, error: Error) -> Result<Content> {
        let node = &ctx.core().id;
        let has_run = !self.looks_refused(&error, node);
        let outcome = catch_panic(async { fallback(ctx.clone(), error).await }).await;
        let outcome = outcome.inspect_err(|error| ctx.core().monitor.failed(&self.name, error));
        outcome
            .map_err(|error| if has_run { self.strip_refusal_node_id(error, node) } else { error })
    }

    fn bulkhead_full_error(&self, ctx: &Context) -> Error {
        let core = ctx.core();
        let error = BuiltinError::QueueFull.error(&self.name, Some(&core.id));
        core.monitor.refused(ctx.sender(), &error);
        Error::from(error).mark_counted()
    }

    fn cancelled(&self, ctx: &Context) -> Error {
        let core = ctx.core();
        core.monitor.cancelled(1, &self.name, "the caller's deadline passed (cancel_at_deadline)");
        Error::from(BuiltinError::Timeout.error(&self.name, Some(&core.id))).mark_counted()
    }

    /// Keeps a handler's error from being read as "this call did not run".
    /// [`MoleculerError::is_refusal`] gives that reading to a "not found" or "queue full" error
    /// whose data names this action and node. A handler can pass on such an error from a recursive
    /// call, so the `nodeID` is removed.
    fn strip_refusal_node_id(&self, error: Error, node: &str) -> Error {
        if !self.looks_refused(&error, node) {
            return error;
        }
        MoleculerError::from_error(&error, node).with_data(json!({"action": self.name})).into()
    }

    fn looks_refused(&self, error: &Error, node: &str) -> bool {
        error.detail::<MoleculerError>().is_some()
            && MoleculerError::from_error(error, node).is_refusal(&self.name, node)
    }
}
