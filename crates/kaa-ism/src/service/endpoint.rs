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
    member::Member,
    wire::{
        Schema,
        subject::{Address, Scope},
    },
};

/// Which messages a subscription admits, and how it runs them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    /// The instance in whose name it answers.
    pub(crate) instance: String,
    /// The type of its messages. With `None`, each subject is looked up in the catalogue.
    pub(crate) schema: Option<&'static Schema>,
    pub(crate) ignore_own: bool,
    pub(crate) in_order: bool,
    /// Whether it serves calls. Anything else waits in a queue of its own.
    pub(crate) serves_requests: bool,
    /// Whether another subscription of this replica may have the same pattern.
    pub(crate) may_split: bool,
}

pub(crate) struct Endpoint {
    rules: Arc<Rules>,
    handler: Handler,
    queue: WorkQueue,
    /// The pattern of the paths that it takes on the replica's own subjects.
    on_replica: Option<String>,
}

/// The subscriptions of a replica.
#[derive(Default)]
pub(crate) struct Endpoints {
    on_replica: RwLock<Vec<Arc<Endpoint>>>,
    /// The patterns that no second subscription may have.
    taken: Mutex<Vec<String>>,
}

/// Takes what arrives on an endpoint's own subscriptions.
struct Subscriber(Arc<Member>, Arc<Endpoint>);

impl Endpoints {
    pub(crate) fn on_replica(&self, path: &str) -> Option<Arc<Endpoint>> {
        let takes = |endpoint: &&Arc<Endpoint>| {
            let pattern = endpoint.on_replica.as_deref();
            pattern.is_some_and(|pattern| mesh_core::transport::pubsub::matches(pattern, path))
        };
        self.on_replica.read().iter().find(takes).cloned()
    }

    pub(crate) fn clear(&self) {
        // Dropped outside the lock, since a handler may hold the replica's last handle.
        let _handlers = std::mem::take(&mut *self.on_replica.write());
    }
}

impl Endpoint {
    pub(super) fn new(
        member: &Member,
        rules: Arc<Rules>,
        handler: Handler,
        on_replica: Option<String>,
    ) -> Self {
        let scheduler = member.lifecycle.scheduler();
        let queue = match (rules.serves_requests, rules.in_order) {
            (true, _) => scheduler.request_queue(),
            (false, true) => scheduler.ordered(1),
            (false, false) => scheduler.ordered(member.settings.limits.running_handlers),
        };
        Self { rules, handler, queue, on_replica }
    }

    /// Subscribes, and returns once the broker has the subscriptions.
    pub(super) async fn subscribe(
        self,
        member: &Arc<Member>,
        patterns: &[String],
        group: Option<&str>,
    ) -> Result<()> {
        let exclusive = (group.is_some() || self.on_replica.is_some()) && !self.rules.may_split;
        let wanted = if exclusive { patterns } else { &[] };
        member.lifecycle.check_before(Phase::Stopping)?;
        check_free(&member.endpoints.taken.lock(), wanted)?;
        let mut inboxes = Vec::new();
        for pattern in patterns {
            inboxes.push(member.broker.subscribe(pattern, group).await?);
        }
        let (endpoint, mut taken) = (Arc::new(self), member.endpoints.taken.lock());
        check_free(&taken, wanted)?;
        member
            .lifecycle
            .consume_until_stopping(inboxes, Subscriber(member.clone(), endpoint.clone()))?;
        taken.extend_from_slice(wanted);
        if endpoint.on_replica.is_some() {
            member.endpoints.on_replica.write().push(endpoint);
        }
        Ok(())
    }

    /// Starts a message's handler, or puts it in line. One that finds no room is counted, and
    /// answered with a status if its sender asks for an answer.
    pub(crate) async fn deliver(self: &Arc<Self>, member: &Arc<Member>, message: Message) {
        let Some(ctx) = self.admit(member, message) else {
            return;
        };
        match self.reserve(member, &ctx) {
            Ok(permit) => {
                let endpoint = self.clone();
                permit.start(move || (endpoint.handler)(ctx));
            }
            Err(error) => Box::pin(ctx.refuse(&error)).await,
        }
    }

    fn reserve(&self, member: &Member, ctx: &Context) -> Result<Permit> {
        let (subject, bytes) = (&ctx.message().subject, ctx.message().payload.len());
        let refused = |error: &Error| {
            let why = format_args!("{error} (correlation id {})", ctx.correlation_id());
            member.monitor.refused(subject, why);
        };
        member.settings.limits.check_message(bytes).inspect_err(refused)?;
        member.lifecycle.check_before(Phase::Draining).inspect_err(refused)?;
        let Message { reply, headers, .. } = ctx.message();
        let reply_bytes = reply.as_ref().map_or(0, |reply| reply.as_str().len());
        let header_bytes = headers.as_ref().map_or(0, |headers| headers.len());
        let permit =
            self.queue.try_reserve(bytes + subject.as_str().len() + reply_bytes + header_bytes);
        if self.rules.serves_requests {
            return permit.inspect_err(refused);
        }
        permit.inspect_err(|error| member.monitor.dropped(1, subject, error))
    }

    /// Reads a message's common fields. One that is turned away is counted, unless it is the
    /// replica's own event.
    fn admit(&self, member: &Arc<Member>, message: Message) -> Option<Context> {
        let (rules, subject) = (&self.rules, &message.subject);
        let schema = rules.schema_on(subject.as_str());
        let schema = schema.map_err(|error| member.monitor.refused(subject, error)).ok()?;
        let head = member.datum(schema, &message.payload).head(rules.ignore_own);
        let head = head.map_err(|error| member.monitor.bad_message(subject, error)).ok()?;
        if head.originator == Some(&member.settings.id) {
            return None;
        }
        let deadline = member.time_left(&message, &head).ok()?.map(Deadline::after);
        let id = head.correlation_id.into();
        Some(Context::new(member, rules, schema, message, id, deadline))
    }
}

impl Receive<Message> for Subscriber {
    async fn receive(&mut self, message: Message) {
        self.1.deliver(&self.0, message).await;
    }
}

impl Rules {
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
