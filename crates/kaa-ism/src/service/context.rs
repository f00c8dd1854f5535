//! What a handler knows about its message, and how it answers.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use mesh_core::{Deadline, Error, ErrorKind, Result, kit, transport::pubsub};

use super::SubscriptionOptions;
use crate::{
    KaaError, Message, Replica,
    state::ReplicaState,
    wire::{
        Record, Schema, Subject, Writer,
        datum::Datum,
        json::{self, Strictness},
        schema::Role,
        stamp::Stamp,
        subject::{Address, Scope},
    },
};

/// A longer `reasonPhrase` is cut, so that an error always fits a message.
const MAX_REASON_BYTES: usize = 4096;

tokio::task_local! {
    /// The message that this task is handling.
    static HANDLING: Context;
}

/// The message that a handler was called for. Cheap to clone.
///
/// The handler runs in a `tracing` span that has the correlation id, and whatever it sends carries
/// that id. So does what it [spawns](Self::spawn); any other task must pass the id on by itself.
///
/// ```
/// use kaa_ism::{Context, Result, catalogue::esp::{ClientData, ExtensionData}};
///
/// async fn handle(ctx: Context, data: ClientData) -> Result<ExtensionData> {
///     println!("{} asks for {}", ctx.correlation_id(), data.resource_path);
///     ctx.pin(); // The gateway sends the rest of the session to this replica.
///     Ok(ExtensionData::default())
/// }
/// ```
#[derive(Clone)]
pub struct Context(Arc<Delivery>);

struct Delivery {
    replica: Replica,
    options: Arc<SubscriptionOptions>,
    schema: &'static Schema,
    message: pubsub::Message,
    correlation_id: Box<str>,
    deadline: Option<Deadline>,
    pinned: AtomicBool,
    answered: AtomicBool,
}

impl Context {
    /// The replica that received the message. This handle does not keep it running.
    pub fn replica(&self) -> &Replica {
        &self.0.replica
    }

    /// Where the message was sent.
    pub fn subject(&self) -> Subject {
        Subject::checked(self.0.message.subject.clone()).expect("checked on admission")
    }

    /// Where the sender wants an answer. It need not be a Kaa subject.
    pub fn reply_to(&self) -> Option<&str> {
        self.0.message.reply.as_ref().map(pubsub::Subject::as_str)
    }

    /// The message's correlation id.
    pub fn correlation_id(&self) -> &str {
        &self.0.correlation_id
    }

    /// When the message expires, if it does.
    pub fn deadline(&self) -> Option<Deadline> {
        self.0.deadline
    }

    /// The schema of the message.
    pub fn schema(&self) -> &'static Schema {
        self.0.schema
    }

    /// Whether the message is an `R`.
    pub fn is<R: Record>(&self) -> bool {
        self.0.schema == R::SCHEMA
    }

    /// The message, which must be an `R`.
    pub fn record<R: Record>(&self) -> Result<R> {
        if !self.is::<R>() {
            let (found, wanted) = (self.0.schema, R::SCHEMA);
            return Err(Error::invalid(format_args!("the message has {found:?}, not {wanted:?}")));
        }
        R::decode(&self.0.message.payload, self.state().layout(R::SCHEMA))
    }

    /// The message as JSON text, passwords and tokens included.
    pub fn to_json(&self) -> Result<Bytes> {
        json::write(self.datum(), json::Secrets::Shown)
    }

    /// Pins the session to this replica: the answer names it as its reply subject, which asks the
    /// sender to send further messages here.
    pub fn pin(&self) {
        self.0.pinned.store(true, Relaxed);
    }

    /// Answers at once, or later from a clone. A type other than the paired response replaces the
    /// last token of a replica's reply subject; any other reply subject is used as it is.
    pub async fn reply<M: Message>(&self, answer: &M) -> Result<()> {
        let Some(mut to) = self.0.message.reply.clone() else {
            return Err(Error::invalid("the message names no reply subject"));
        };
        let to_replica = Address::parse(to.as_str()).is_ok_and(|to| to.scope == Scope::Replica);
        if to_replica && self.0.schema.response() != Some(M::SCHEMA) {
            let (_, last) = M::SCHEMA.template().fixed(None)?.rsplit_once('.').unwrap_or_default();
            to = Subject::checked(to)?.with_last_token(last)?.into_inner();
        }
        self.publish(&to, self.encode(answer)).await.inspect(|()| kit::evict_lifo_slot())
    }

    /// Runs `work` in the background, where what it sends carries this message's correlation id. It
    /// outlives the handler, and a shutdown waits for it.
    ///
    /// # Errors
    ///
    /// Fails as `Overloaded` if there is no room within `queued_bytes`, and `Closed` after
    /// shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        self.state().lifecycle.scheduler().spawn(HANDLING.scope(self.clone(), work))
    }

    pub(super) fn new(
        state: &Arc<ReplicaState>,
        options: &Arc<SubscriptionOptions>,
        schema: &'static Schema,
        message: pubsub::Message,
        correlation_id: Box<str>,
        deadline: Option<Deadline>,
    ) -> Self {
        Self(Arc::new(Delivery {
            replica: Replica::borrowing(state.clone()),
            options: options.clone(),
            schema,
            message,
            correlation_id,
            deadline,
            pinned: false.into(),
            answered: false.into(),
        }))
    }

    pub(crate) fn current() -> Option<Self> {
        HANDLING.try_with(Self::clone).ok()
    }

    pub(crate) fn message(&self) -> &pubsub::Message {
        &self.0.message
    }

    /// Checks that all of the message decodes.
    pub(crate) fn check(&self) -> Result<()> {
        self.to_json().map(drop)
    }

    pub(crate) fn undecodable(&self, error: &Error) {
        self.state().undecodable(&self.0.message, self.correlation_id(), error);
    }

    /// Whether the message expired while it was queued. If so, it is counted.
    pub(super) fn expired_while_waiting(&self) -> bool {
        let waited = self.0.deadline.filter(|_| !self.0.options.serves_requests);
        let skew = self.state().settings.clock_skew;
        let expired = waited.is_some_and(|deadline| deadline.instant().elapsed() > skew);
        if expired {
            self.state().monitor.refused(&self.0.message.subject, "it expired before its turn");
        }
        expired
    }

    pub(super) fn failed(&self, error: &Error) {
        self.state().monitor.failed(self.0.schema.template().as_str(), error);
    }

    pub(super) fn run<T>(
        &self,
        handler: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let (monitor, target) = (&self.state().monitor, self.0.schema.template().as_str());
        HANDLING.scope(self.clone(), monitor.handle(target, self.correlation_id(), handler))
    }

    /// Encodes an answer to the message.
    pub(crate) fn encode<M: Record>(&self, answer: &M) -> Bytes {
        let stamp = self.stamp();
        let mut writer = Writer::new(self.state().layout(M::SCHEMA), Some(&stamp));
        answer.write(&mut writer);
        writer.finish()
    }

    /// Builds the response from JSON, with `error` as its status. Returns `None` if there is no
    /// response type, no reply subject, or no status field for the error.
    pub(crate) fn response_from_json(
        &self,
        text: &[u8],
        error: Option<&Error>,
    ) -> Result<Option<Bytes>> {
        let can_say = |response: &&Schema| error.is_none() || response.has(Role::Status);
        let response = self.0.schema.response().filter(can_say);
        let (Some(response), Some(_)) = (response, &self.0.message.reply) else {
            return Ok(None);
        };
        let status = error.map(KaaError::from_error);
        let status = status.as_ref().map(|status| {
            let reason = status.reason_phrase.as_deref().unwrap_or_default();
            (status.status_code, &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)])
        });
        let stamp = Stamp { status, ..self.stamp() };
        let writer = Writer::new(self.state().layout(response), Some(&stamp));
        json::read(response, text, Strictness::Overlay, writer).map(Some)
    }

    /// The acknowledgement of an event that was handled, unless the handler sent its own.
    pub(crate) fn acknowledgement(&self, outcome: Result<()>) -> Result<Option<Bytes>> {
        outcome?;
        if self.0.answered.load(Relaxed) { Ok(None) } else { self.response_from_json(b"", None) }
    }

    /// Sends a handler's answer or error.
    pub(crate) async fn send_result(&self, answer: Result<Option<Bytes>>) {
        let error = match answer {
            Ok(answer) => match self.respond(answer).await {
                Ok(()) => return,
                Err(error) if error.kind() == ErrorKind::TooLarge => {
                    self.failed(&error);
                    error
                }
                Err(error) => {
                    let subject = &self.0.message.subject;
                    return self.state().monitor.warning(subject, "an answer was not sent", error);
                }
            },
            Err(error) => error,
        };
        Box::pin(self.refuse(&error)).await;
    }

    /// Answers with the status of `error`, which has been logged, if that is possible.
    pub(super) async fn refuse(&self, error: &Error) {
        if let Ok(answer) = self.response_from_json(b"", Some(error))
            && !self.0.answered.load(Relaxed)
            && let Err(error) = self.respond(answer).await
        {
            self.state().monitor.warning(&self.0.message.subject, "an answer was not sent", error);
        }
    }

    async fn respond(&self, answer: Option<Bytes>) -> Result<()> {
        match (&self.0.message.reply, answer) {
            (Some(to), Some(payload)) => self.publish(to, payload).await,
            _ => Ok(()),
        }
    }

    async fn publish(&self, to: &pubsub::Subject, payload: Bytes) -> Result<()> {
        let state = self.state();
        state.settings.limits.check_message(payload.len())?;
        let pin = self.0.pinned.load(Relaxed) && !self.0.schema.is_event();
        let reply = pin.then(|| state.calls.register_unawaited(self.0.schema)).transpose()?;
        state.publish(to, reply.as_ref(), &payload).await?;
        self.0.answered.store(true, Relaxed);
        Ok(())
    }

    fn stamp(&self) -> Stamp<'_> {
        Stamp {
            override_id: true,
            instance: &self.0.options.instance,
            request: Some(self.datum()),
            ..self.state().stamp(self.correlation_id())
        }
    }

    fn datum(&self) -> Datum<'_> {
        self.state().datum(self.0.schema, &self.0.message.payload)
    }

    fn state(&self) -> &ReplicaState {
        &self.0.replica.state
    }
}

// Without the payload, which may hold a password.
impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("subject", &self.0.message.subject)
            .field("reply_to", &self.reply_to())
            .field("correlation_id", &self.correlation_id())
            .finish_non_exhaustive()
    }
}
