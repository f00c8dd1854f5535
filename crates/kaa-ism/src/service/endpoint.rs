//! Subscriptions at work: admitting messages and giving them to handlers.

use std::sync::Arc;

use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    kit::Task,
    transport::{Inbox, pubsub::Message},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use super::{Context, handler::Handler};
use crate::{
    catalogue,
    member::{Member, Pace},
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
    /// `None` looks each message up in the catalogue.
    pub(crate) schema: Option<&'static Schema>,
    pub(crate) ignore_own: bool,
    pub(crate) in_order: bool,
}

pub(crate) struct Endpoint {
    pub(super) rules: Arc<Rules>,
    pub(super) handler: Handler,
    /// The pattern of the paths that it takes on the replica's own subjects.
    pub(super) on_replica: Option<String>,
}

/// The subscriptions of a replica.
#[derive(Default)]
pub(crate) struct Endpoints {
    on_replica: RwLock<Vec<Arc<Endpoint>>>,
    intake: Mutex<Intake>,
}

#[derive(Default)]
struct Intake {
    readers: Vec<Reader>,
    closed: bool,
}

struct Reader {
    /// The pattern, if no second subscription may have it.
    exclusive: Option<String>,
    /// Dropped to stop it.
    _running: oneshot::Sender<()>,
    task: Task,
}

impl Endpoints {
    pub(crate) fn on_replica(&self, path: &str) -> Option<Arc<Endpoint>> {
        let takes = |endpoint: &&Arc<Endpoint>| {
            let pattern = endpoint.on_replica.as_deref();
            pattern.is_some_and(|pattern| mesh_core::transport::pubsub::matches(pattern, path))
        };
        self.on_replica.read().iter().find(takes).cloned()
    }

    /// Unsubscribes, and returns once all that was on its way has been given to handlers.
    pub(crate) async fn stop(&self) {
        let tasks: Vec<_> = self.close().into_iter().map(|reader| reader.task).collect();
        for task in tasks {
            task.join().await;
        }
    }

    pub(crate) fn clear(&self) {
        let handlers = std::mem::take(&mut *self.on_replica.write());
        drop((handlers, self.close()));
    }

    fn close(&self) -> Vec<Reader> {
        let mut intake = self.intake.lock();
        intake.closed = true;
        std::mem::take(&mut intake.readers)
    }
}

impl Intake {
    fn check(&self, patterns: &[String], exclusive: bool) -> Result<()> {
        if self.closed {
            return Err(Error::new(ErrorKind::Closed, "the replica has shut down"));
        }
        let mut taken = self.readers.iter().filter_map(|reader| reader.exclusive.as_ref());
        match taken.find(|taken| exclusive && patterns.contains(taken)) {
            None => Ok(()),
            Some(pattern) => Err(Error::invalid(format_args!(
                "{pattern} already has a handler, with which a second would split the messages"
            ))),
        }
    }
}

impl Member {
    /// Subscribes, and returns once the broker has the subscriptions.
    pub(super) async fn subscribe(
        self: &Arc<Self>,
        endpoint: Endpoint,
        patterns: &[String],
        group: Option<&str>,
    ) -> Result<()> {
        let exclusive = group.is_some() || endpoint.on_replica.is_some();
        self.endpoints.intake.lock().check(patterns, exclusive)?;
        let mut inboxes = Vec::new();
        for pattern in patterns {
            inboxes.push((pattern, self.bus.subscribe(pattern, group).await?));
        }
        let endpoint = Arc::new(endpoint);
        let mut intake = self.endpoints.intake.lock();
        intake.check(patterns, exclusive)?;
        if endpoint.on_replica.is_some() {
            self.endpoints.on_replica.write().push(endpoint.clone());
        }
        for (pattern, inbox) in inboxes {
            let (_running, stop) = oneshot::channel();
            let task = Task::spawn(self.clone().take_in(endpoint.clone(), inbox, stop));
            intake.readers.push(Reader {
                exclusive: exclusive.then(|| pattern.clone()),
                _running,
                task,
            });
        }
        Ok(())
    }

    /// Starts a handler. When too many are running, an event waits and a message is refused.
    /// Either is refused if it is too large.
    pub(crate) async fn deliver(self: &Arc<Self>, endpoint: &Endpoint, message: Message) {
        let Some(ctx) = self.admit(&endpoint.rules, message) else {
            return;
        };
        let size = ctx.message().payload.len();
        let slot = match self.settings.limits.check_message(size) {
            Ok(()) if ctx.schema().is_event() => self.workers.reserve().await,
            fits => fits.and_then(|()| self.workers.try_reserve()),
        };
        match slot {
            Ok(_slot) if endpoint.rules.in_order => (endpoint.handler)(ctx).await,
            Ok(slot) => slot.start((endpoint.handler)(ctx)),
            Err(error) => {
                let why = format!("{error} (correlation id {})", ctx.correlation_id());
                self.monitor.refused(&ctx.message().subject, why);
                ctx.refuse(&error).await;
            }
        }
    }

    /// Reads a message's common fields. One that is turned away is counted, unless it is the
    /// replica's own event.
    pub(crate) fn admit(self: &Arc<Self>, rules: &Arc<Rules>, message: Message) -> Option<Context> {
        let subject = &message.subject;
        let schema = rules.schema_on(subject.as_str());
        let schema = schema.map_err(|error| self.monitor.refused(subject, error)).ok()?;
        let head = self.datum(schema, &message.payload).head(rules.ignore_own);
        let head = head.map_err(|error| self.monitor.bad_message(subject, error)).ok()?;
        if head.originator == Some(&self.settings.id) {
            return None;
        }
        let deadline = self.time_left(&message, &head).ok()?.map(Deadline::after);
        let id = head.correlation_id.into();
        Some(Context::new(self, rules, schema, message, id, deadline))
    }

    async fn take_in(
        self: Arc<Self>,
        endpoint: Arc<Endpoint>,
        mut inbox: Inbox<Message>,
        mut stop: oneshot::Receiver<()>,
    ) {
        let (mut stopped, mut pace) = (false, Pace::default());
        loop {
            tokio::select! {
                biased;
                _ = &mut stop, if !stopped => {
                    stopped = true;
                    inbox.stop().await;
                }
                message = inbox.next() => match message {
                    Some(message) => {
                        self.deliver(&endpoint, message).await;
                        pace.step().await;
                    }
                    None => return,
                },
            }
        }
    }
}

impl Rules {
    /// A pattern may be wider than the record's subjects, so each subject is checked.
    fn schema_on(&self, subject: &str) -> Result<&'static Schema> {
        let Some(schema) = self.schema else {
            return catalogue::find(subject);
        };
        let address = Address::parse(subject)?;
        match schema.template().matches(&address.path, address.scope == Scope::Events) {
            true => Ok(schema),
            false => Err(Error::invalid(format_args!("{} has no such subject", schema.name()))),
        }
    }
}
