//! One handler at work, with its queue, deadline, bulkhead and fallback.

use std::pin::pin;

use mesh_core::{
    Error, Result,
    kit::{WorkQueue, catch_panic},
};
use serde_json::json;
use tokio::time::timeout_at;

use super::{action::Fallback, definition::Listener};
use crate::{
    Action, Content, Context, MoleculerError, Next, Service, Visibility, error::BuiltinError,
    node::Core, policy::BulkheadState, telemetry::Observer, wire::Text,
};

/// How many calls of one `$node` action run at once. They take no place of `running_handlers`, so
/// that a busy node still reports on itself.
const MAX_INTERNAL_CALLS: usize = 256;

/// The handler of an action or of an event, with all that surrounds it.
pub(crate) struct LocalHandler {
    pub(crate) service: Text,
    pub(crate) visibility: Visibility,
    pub(crate) queue: WorkQueue,
    pub(crate) cancel_at_deadline: bool,
    /// The action's name or the subscription's pattern.
    pub(super) name: String,
    handler: Next,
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
                scheduler.reserved(MAX_INTERNAL_CALLS)
            } else {
                scheduler.requests()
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
        let own_queue = || core.lifecycle.scheduler().ordered(config.limits.running_handlers);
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
    pub(crate) async fn run(&self, ctx: &Context, params: Content) -> Result<Content> {
        let Some(observer) = &self.observer else { return self.run_unobserved(ctx, params).await };
        Box::pin(observer.observe(ctx, params.value.clone(), self.run_unobserved(ctx, params)))
            .await
    }

    async fn run_unobserved(&self, ctx: &Context, params: Content) -> Result<Content> {
        let node = &ctx.core().id;
        let work = pin!(async {
            let _turn = match &self.bulkhead {
                Some(bulkhead) => Some(bulkhead.enter().await.ok_or_else(|| self.full(ctx))?),
                None => None,
            };
            let outcome = self.handler.run(ctx.clone(), params).await;
            outcome.map_err(|error| self.mark_as_run(error, node))
        });
        let timed = pin!(async {
            let Some(deadline) = ctx.deadline().filter(|_| self.cancel_at_deadline) else {
                return work.await;
            };
            let outcome = timeout_at(deadline.instant(), work).await;
            outcome.unwrap_or_else(|_| Err(self.cancelled(ctx)))
        });
        let monitor = &ctx.core().monitor;
        let outcome = monitor.handle(&self.name, ctx.request_id(), timed).await;
        // The context may outlive the handler, and an upload that it never took must not.
        let _untaken = ctx.0.state.lock().stream.take();
        match (outcome, &self.fallback) {
            (Err(error), Some(fallback)) => {
                let outcome = catch_panic(async { fallback(ctx.clone(), error).await }).await;
                outcome.inspect_err(|error| monitor.failed(&self.name, error))
            }
            (outcome, _) => outcome,
        }
    }

    fn full(&self, ctx: &Context) -> Error {
        let core = ctx.core();
        let error = BuiltinError::QueueFull.error(&self.name, Some(&core.id));
        core.monitor.refused(ctx.sender(), &error);
        Error::from(error).counted()
    }

    fn cancelled(&self, ctx: &Context) -> Error {
        let core = ctx.core();
        core.monitor.cancelled(1, &self.name, "the caller's deadline passed (cancel_at_deadline)");
        Error::from(BuiltinError::Timeout.error(&self.name, Some(&core.id))).counted()
    }

    /// A handler that calls its own action may be refused, and return that error. Its caller must
    /// not take it for a refusal of the outer call, which did run.
    fn mark_as_run(&self, error: Error, node: &str) -> Error {
        if error.detail::<MoleculerError>().is_none() {
            return error;
        }
        let sent = MoleculerError::of(&error, node);
        if !sent.is_refusal(&self.name, node) {
            return error;
        }
        sent.with_data(json!({"action": self.name})).into()
    }
}
