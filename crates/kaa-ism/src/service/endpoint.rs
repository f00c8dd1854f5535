//! Admitting the messages of a subscription, and passing them to its handler.

use std::sync::Arc;

use mesh_core::{
    Deadline, Error, Result,
    kit::{Permit, Phase, Receive, WorkQueue},
    transport::pubsub::Message,
};
use parking_lot::{Mutex, RwLock};

use super::{Context, handler::Handler};
use crate::{
    catalogue,
    state::ReplicaState,
    wire::{
        Schema,
        subject::{Address, Scope},
    },
};

/// Which messages a subscription admits, and how it runs them.
#[derive(Clone, Debug, Default)]
pub(crate) struct SubscriptionOptions {
    /// The instance in whose name it answers.
    pub(crate) instance: String,
    /// The type of its messages. With `None`, each subject is looked up in the catalogue.
    pub(crate) schema: Option<&'static Schema>,
    pub(crate) ignore_own: bool,
    pub(crate) in_order: bool,
    /// Whether it serves calls. Anything else waits in a queue of its own.
    pub(crate) serves_requests: bool,
    /// Whether another subscription of this replica may have the same pattern.
    pub(crate) allows_duplicate_pattern: bool,
}

pub(crate) struct Endpoint {
    options: Arc<SubscriptionOptions>,
    handler: Handler,
    queue: WorkQueue,
    /// The pattern of the paths that it takes on the replica's own subjects.
    direct_pattern: Option<String>,
}

/// The subscriptions of a replica.
#[derive(Default)]
pub(crate) struct Endpoints {
    direct: RwLock<Vec<Arc<Endpoint>>>,
    /// The patterns that no second subscription may have.
    taken: Mutex<Vec<String>>,
}

/// Takes what arrives on an endpoint's own subscriptions.
struct Subscriber(Arc<ReplicaState>, Arc<Endpoint>);

impl Endpoints {
    pub(crate) fn find_direct(&self, path: &str) -> Option<Arc<Endpoint>> {
        let takes = |endpoint: &&Arc<Endpoint>| {
            let pattern = endpoint.direct_pattern.as_deref();
            pattern.is_some_and(|pattern| mesh_core::transport::pubsub::matches(pattern, path))
        };
        self.direct.read().iter().find(takes).cloned()
    }

    pub(crate) fn clear(&self) {
        // Dropped outside the lock, since a handler may hold the replica's last handle.
        let _handlers = std::mem::take(&mut *self.direct.write());
    }
}

impl Endpoint {
    pub(super) fn new(
        state: &ReplicaState,
        options: Arc<SubscriptionOptions>,
        handler: Handler,
        direct_pattern: Option<String>,
    ) -> Self {
        let scheduler = state.lifecycle.scheduler();
        let queue = match (options.serves_requests, options.in_order) {
            (true, _) => scheduler.request_limiter(),
            (false, true) => scheduler.ordered_queue(1),
            (false, false) => scheduler.ordered_queue(state.settings.limits.running_handlers),
        };
        Self { options, handler, queue, direct_pattern }
    }

    /// Subscribes, and returns once the broker has the subscriptions.
    pub(super) async fn subscribe(
        self,
        state: &Arc<ReplicaState>,
        patterns: &[String],
        group: Option<&str>,
    ) -> Result<()> {
        let exclusive = (group.is_some() || self.direct_pattern.is_some())
            && !self.options.allows_duplicate_pattern;
        let wanted = if exclusive { patterns } else { &[] };
        state.lifecycle.ensure_not_reached(Phase::Stopping)?;
        check_free(&state.endpoints.taken.lock(), wanted)?;
        let mut inboxes = Vec::new();
        for pattern in patterns {
            inboxes.push(state.broker.subscribe(pattern, group).await?);
        }
        let (endpoint, mut taken) = (Arc::new(self), state.endpoints.taken.lock());
        check_free(&taken, wanted)?;
        state
            .lifecycle
            .consume_until_stopping(inboxes, Subscriber(state.clone(), endpoint.clone()))?;
        taken.extend_from_slice(wanted);
        if endpoint.direct_pattern.is_some() {
            state.endpoints.direct.write().push(endpoint);
        }
        Ok(())
    }

    /// Starts a message's handler, or puts it in line. One that finds no room is counted, and
    /// answered with a status if its sender asks for an answer.
    pub(crate) async fn deliver(self: &Arc<Self>, state: &Arc<ReplicaState>, message: Message) {
        let Some(ctx) = self.admit(state, message) else {
            return;
        };
        match self.reserve(state, &ctx) {
            Ok(permit) => {
                let endpoint = self.clone();
                permit.submit(move || (endpoint.handler)(ctx));
            }
            Err(error) => Box::pin(ctx.refuse(&error)).await,
        }
    }

    fn reserve(&self, state: &ReplicaState, ctx: &Context) -> Result<Permit> {
        let (subject, bytes) = (&ctx.message().subject, ctx.message().payload.len());
        let refused = |error: &Error| {
            let why = format_args!("{error} (correlation id {})", ctx.correlation_id());
            state.monitor.refused(subject, why);
        };
        state.settings.limits.check_message(bytes).inspect_err(refused)?;
        state.lifecycle.ensure_not_reached(Phase::Draining).inspect_err(refused)?;
        let Message { reply, headers, .. } = ctx.message();
        let reply_bytes = reply.as_ref().map_or(0, |reply| reply.as_str().len());
        let header_bytes = headers.as_ref().map_or(0, |headers| headers.len());
        let permit =
            self.queue.try_reserve(bytes + subject.as_str().len() + reply_bytes + header_bytes);
        if self.options.serves_requests {
            return permit.inspect_err(refused);
        }
        permit.inspect_err(|error| state.monitor.dropped(1, subject, error))
    }

    /// Reads a message's common fields. One that is turned away is counted, unless it is the
    /// replica's own event.
    fn admit(&self, state: &Arc<ReplicaState>, message: Message) -> Option<Context> {
        let (options, subject) = (&self.options, &message.subject);
        let schema = options.schema_on(subject.as_str());
        let schema = schema.map_err(|error| state.monitor.refused(subject, error)).ok()?;
        let head = state.datum(schema, &message.payload).head(options.ignore_own);
        let head = head.map_err(|error| state.monitor.bad_message(subject, error)).ok()?;
        if head.originator == Some(&state.settings.id) {
            return None;
        }
        let deadline = state.time_left(&message, &head).ok()?.map(Deadline::after);
        let id = head.correlation_id.into();
        Some(Context::new(state, options, schema, message, id, deadline))
    }
}

impl Receive<Message> for Subscriber {
    async fn receive(&mut self, message: Message) {
        self.1.deliver(&self.0, message).await;
    }
}

impl SubscriptionOptions {
    /// Returns the schema of the messages on `subject`. A pattern may be wider than the record's
    /// subjects, so each subject is checked.
    fn schema_on(&self, subject: &str) -> Result<&'static Schema> {
        let Some(schema) = self.schema else {
            return catalogue::find(subject);
        };
        let address = Address::parse(subject)?;
        if schema.template().matches(&address.path, address.scope == Scope::Events) {
            Ok(schema)
        } else {
            Err(Error::invalid(format_args!("{} has no such subject", schema.name())))
        }
    }
}

fn check_free(taken: &[String], wanted: &[String]) -> Result<()> {
    match wanted.iter().find(|pattern| taken.contains(pattern)) {
        None => Ok(()),
        Some(pattern) => Err(Error::invalid(format_args!(
            "{pattern} already has a handler, with which a second would split the messages"
        ))),
    }
}
