//! Encoding, addressing and sending a message of any type.

use std::{borrow::Cow, pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use mesh_core::{
    Deadline, ErrorKind, Result,
    kit::{self, TimeLimit},
    transport::pubsub::{Message, Subject},
};
use uuid::{Uuid, fmt::Hyphenated};

use super::{
    Session,
    replies::ReplySubject,
    session::pinned_subject,
    tracker::{ClaimOptions, Key, Outcome},
};
use crate::{
    Context,
    state::{ReplicaState, millis},
    wire::{
        Avro, Schema, Writer, json,
        schema::Role,
        stamp::Stamp,
        subject::{Scope, tokens},
    },
};

pub(crate) struct OutgoingMessage<'a> {
    pub(super) state: &'a ReplicaState,
    schema: &'static Schema,
    body: Body<'a>,
    to: To<'a>,
    pub(crate) correlation_id: Option<&'a str>,
    pub(crate) time: TimeLimit,
    pub(super) lifetime: Option<Duration>,
    pub(super) variant: Option<&'a str>,
    pub(super) extra: Option<&'a str>,
    pub(super) reply_as: Option<&'static Schema>,
}

#[derive(Clone, Copy)]
pub(crate) enum Body<'a> {
    Typed(&'a dyn Encode),
    Json(&'a [u8]),
}

/// The part of [`Avro`] that can be a trait object, so that the rest is compiled only once.
pub(crate) trait Encode: Sync {
    fn encode(&self, writer: &mut Writer<'_>);
}

impl<T: Avro> Encode for T {
    fn encode(&self, writer: &mut Writer<'_>) {
        self.write(writer);
    }
}

#[derive(Clone, Debug)]
pub(crate) enum To<'a> {
    Named(Scope, &'a str),
    Session(&'a Session),
    Subject(Subject),
}

type NewId = [u8; Hyphenated::LENGTH];

/// A message that has been encoded and addressed.
struct Encoded {
    payload: Bytes,
    /// The subject to publish on, unless a session is pinned to a replica.
    subject: Subject,
    /// For a pinned session, the replica's reply subject and the subject to publish on there.
    pinned: Option<Box<(Subject, Subject)>>,
    /// The correlation id that was generated for it. A record's own id takes precedence.
    new_id: Option<NewId>,
    deadline: Deadline,
}

impl<'a> OutgoingMessage<'a> {
    pub(crate) fn new(
        state: &'a ReplicaState,
        schema: &'static Schema,
        body: Body<'a>,
        to: To<'a>,
    ) -> Self {
        Self {
            state,
            schema,
            body,
            to,
            correlation_id: None,
            time: TimeLimit::default(),
            lifetime: None,
            variant: None,
            extra: None,
            reply_as: None,
        }
    }

    /// Sends a request, and passes the response's payload to `decode`.
    pub(crate) async fn call<T>(
        &self,
        response: &'static Schema,
        decode: impl FnOnce(&Bytes) -> Result<T>,
    ) -> Result<T> {
        let (state, encoded) = (self.state, self.prepare(true)?);
        let reply_to = state.calls.subject_for(response)?;
        let (id, response_key, options) = self.match_key(&encoded, &reply_to, response)?;
        let call = pin!(async {
            let exchange = pin!(async {
                if let Some((pin, subject)) = encoded.pinned.as_deref() {
                    let exclusive = ClaimOptions { exclusive: true, ..options };
                    match Box::pin(self.request(
                        &encoded,
                        subject,
                        &reply_to,
                        &response_key,
                        exclusive,
                    ))
                    .await
                    {
                        Err(error) if error.kind() == ErrorKind::NotFound => self.unpin(pin),
                        ended => return ended,
                    }
                }
                self.request(&encoded, &encoded.subject, &reply_to, &response_key, options).await
            });
            let reply = encoded.deadline.run(encoded.initial_subject(), exchange).await;
            self.update_pin(&encoded, response, &reply);
            let reply = reply?;
            decode(&reply.payload).inspect_err(|error| {
                if error.kind() == ErrorKind::Malformed {
                    state.undecodable(&reply, id, error);
                }
            })
        });
        state.monitor.call(self.schema.template().as_str(), id, call).await
    }

    /// Sends a message or an event that awaits no response.
    pub(crate) async fn post(&self) -> Result<()> {
        let (state, encoded) = (self.state, self.prepare(false)?);
        let reply_as = match self.to {
            To::Session(session) => {
                self.reply_as.or(self.schema.response()).or(session.last_received())
            }
            _ => self.reply_as,
        };
        let post = async {
            let is_key_in_use =
                reply_as.map_or(Ok(false), |answer| self.withhold_key(&encoded, answer))?;
            if let Some((pin, subject)) = encoded.pinned.as_deref() {
                let reply_to = state.calls.subject_for(reply_as.unwrap_or(self.schema))?;
                if self.publish_checked(&encoded, subject, &reply_to).await? {
                    return Ok(());
                }
                self.unpin(pin);
            }
            let reply = match reply_as {
                Some(answer) if is_key_in_use => Some(state.calls.new_private_subject(answer)?),
                Some(answer) => Some(state.calls.register_unawaited(answer)?),
                None => None,
            };
            state.publish(&encoded.subject, reply.as_ref(), &encoded.payload).await
        };
        let id = state.datum(self.schema, &encoded.payload).head(false)?.correlation_id;
        let post = encoded.deadline.run(encoded.initial_subject(), post);
        state.monitor.call(self.schema.template().as_str(), id, post).await?;
        kit::evict_lifo_slot();
        Ok(())
    }

    /// Sends an event, and gathers acknowledgements until there are `enough` or time is up.
    pub(super) async fn gather<T>(
        &self,
        response: &'static Schema,
        enough: usize,
        decode: impl Fn(&Bytes) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (state, encoded) = (self.state, self.prepare(false)?);
        let reply_to = state.calls.subject_for(response)?;
        let (id, response_key, options) = self.match_key(&encoded, &reply_to, response)?;
        let max_replies = state.settings.limits.known_nodes;
        let gather = async {
            let mut claim = state.calls.claim(&reply_to, Some(&response_key), options)?;
            let mut replies = state.calls.pending.register_many(
                claim.key.clone(),
                response_key.clone(),
                max_replies,
            )?;
            let publish = claim.publish(state, &encoded.subject, &encoded.payload);
            encoded.deadline.run(encoded.initial_subject(), publish).await?;
            let mut gathered = Vec::new();
            while gathered.len() < enough.min(max_replies) {
                let reply =
                    match tokio::time::timeout_at(encoded.deadline.instant(), replies.next()).await
                    {
                        Ok(Ok(reply)) => reply,
                        Ok(Err(error)) if error.kind() == ErrorKind::TooLarge => continue,
                        Ok(Err(error)) if error.kind() != ErrorKind::NotFound => return Err(error),
                        _ => break,
                    };
                claim.outcome = Outcome::MoreMayCome;
                let decoded =
                    decode(&reply.payload).inspect_err(|e| state.undecodable(&reply, id, e));
                gathered.extend(decoded.ok());
            }
            Ok(gathered)
        };
        state.monitor.call(self.schema.template().as_str(), id, gather).await
    }

    async fn request(
        &self,
        encoded: &Encoded,
        to: &Subject,
        reply_to: &ReplySubject,
        response_key: &Key,
        options: ClaimOptions,
    ) -> Result<Message> {
        let calls = &self.state.calls;
        let mut claim = calls.claim(reply_to, Some(response_key), options)?;
        let reply_future = calls.pending.register(claim.key.clone(), response_key.clone())?;
        claim.publish(self.state, to, &encoded.payload).await?;
        let reply = reply_future.await.map_err(|error| error.context(to))?;
        claim.outcome = Outcome::Settled;
        Ok(reply)
    }

    /// Sends a message and waits for the broker. Returns false if NATS reports that nobody
    /// subscribes.
    async fn publish_checked(
        &self,
        encoded: &Encoded,
        to: &Subject,
        reply_to: &ReplySubject,
    ) -> Result<bool> {
        let calls = &self.state.calls;
        let mut claim =
            calls.claim(reply_to, None, ClaimOptions { key_is_new: true, exclusive: true })?;
        let reply_future = calls.pending.register(claim.key.clone(), claim.response_key.clone())?;
        claim.publish(self.state, to, &encoded.payload).await?;
        self.state.flush_and_catch_up().await.map_err(|error| error.with_may_have_run(true))?;
        if !reply_to.has_notices() {
            claim.outcome = Outcome::Settled;
        }
        let outcome = tokio::task::unconstrained(reply_future).now_or_never();
        Ok(!matches!(outcome, Some(Err(error)) if error.kind() == ErrorKind::NotFound))
    }

    fn prepare(&self, expires_with_deadline: bool) -> Result<Encoded> {
        let state = self.state;
        let deadline = self.time.start(state.settings.timeout);
        let wait = deadline.remaining();
        if wait.is_zero() {
            deadline.check(self.schema.name())?;
        }
        let (payload, new_id) =
            self.encode(self.lifetime.or(expires_with_deadline.then_some(wait)))?;
        let (subject, pinned) = self.address(&payload)?;
        Ok(Encoded { payload, subject, pinned: pinned.map(Box::new), new_id, deadline })
    }

    /// Returns the payload, and the correlation id if one was generated.
    fn encode(&self, lifetime: Option<Duration>) -> Result<(Bytes, Option<NewId>)> {
        let handling = Context::current();
        let chosen = self.correlation_id.filter(|id| !id.is_empty());
        let inherited = handling.as_ref().map(Context::correlation_id).filter(|id| !id.is_empty());
        let mut buffer = [0; Hyphenated::LENGTH];
        let (id, made_up) = match chosen.or(inherited) {
            Some(id) => (id, false),
            None => (&*Uuid::new_v4().hyphenated().encode_lower(&mut buffer), true),
        };
        let round_up = Duration::from_nanos(999_999);
        let stamp = Stamp {
            override_id: chosen.is_some(),
            timeout: lifetime.map_or(0, |time| millis(time.saturating_add(round_up)).max(1)),
            ..self.state.stamp(id)
        };
        let mut writer = Writer::new(self.state.layout(self.schema), Some(&stamp));
        let payload = match self.body {
            Body::Json(text) => json::read(self.schema, text, json::Strictness::Exact, writer)?,
            Body::Typed(record) => {
                record.encode(&mut writer);
                writer.finish()
            }
        };
        self.state.settings.limits.check_message(payload.len())?;
        Ok((payload, made_up.then_some(buffer)))
    }

    fn address(&self, payload: &[u8]) -> Result<(Subject, Option<(Subject, Subject)>)> {
        let (scope, name, pin) = match &self.to {
            To::Subject(subject) => return Ok((subject.clone(), None)),
            To::Named(scope, name) => (*scope, *name, None),
            To::Session(session) => (Scope::Service, session.instance(), session.pin()),
        };
        let datum = self.state.datum(self.schema, payload);
        let mut path = self.schema.template().path(datum, self.variant)?;
        if let Some(extra) = self.extra {
            path = Cow::Owned([&path, tokens("a token", extra)?].join("."));
        }
        let pinned = pin.map(|pin| pinned_subject(&pin, &path).map(|subject| (pin, subject)));
        Ok((scope.subject(name, &path)?, pinned.transpose()?))
    }

    /// Returns the correlation id, the key of the expected response, and the options for claiming
    /// the reply subject.
    fn match_key<'s>(
        &self,
        encoded: &'s Encoded,
        reply_to: &ReplySubject,
        response: &Schema,
    ) -> Result<(&'s str, Key, ClaimOptions)> {
        let datum = self.state.datum(self.schema, &encoded.payload);
        let head = datum.head(false)?;
        let is_new = encoded.new_id.is_some_and(|id| id == head.correlation_id.as_bytes());
        let options = ClaimOptions {
            key_is_new: is_new && !response.has(Role::CorrelationKey),
            exclusive: false,
        };
        Ok((head.correlation_id, reply_to.match_key(datum, &head)?.into(), options))
    }

    /// Keeps the `answer` to a one-way message from being taken for that of a later call. Returns
    /// whether an open call already waits for the same key.
    fn withhold_key(&self, encoded: &Encoded, answer: &'static Schema) -> Result<bool> {
        let reply_to = self.state.calls.subject_for(answer)?;
        // A message that lacks the fields of the key cannot have them copied into its answer.
        let Ok((_, key, options)) = self.match_key(encoded, &reply_to, answer) else {
            return Ok(false);
        };
        Ok(!options.key_is_new && reply_to.withhold(&key))
    }

    /// Moves a session to the replica that answered, or away from one that seems to be gone.
    fn update_pin(&self, encoded: &Encoded, response: &'static Schema, reply: &Result<Message>) {
        let To::Session(session) = self.to else {
            return;
        };
        let is_503 = |reply: &Message| {
            matches!(self.state.datum(response, &reply.payload).status(), Ok((503, _)))
        };
        match reply {
            Ok(reply) if !is_503(reply) => session.record_received(response, reply.reply.as_ref()),
            Err(error) if error.kind() != ErrorKind::Timeout => {}
            _ => encoded.pinned.as_deref().into_iter().for_each(|(pin, _)| session.unpin_from(pin)),
        }
    }

    fn unpin(&self, pin: &Subject) {
        if let To::Session(session) = self.to {
            tracing::debug!(%pin, "the session's replica is gone; sending to its instance");
            session.unpin_from(pin);
        }
    }
}

impl Encoded {
    fn initial_subject(&self) -> &str {
        self.pinned.as_deref().map_or(&self.subject, |(_, subject)| subject).as_str()
    }
}

impl std::fmt::Debug for OutgoingMessage<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {:?}", self.schema.name(), self.to)
    }
}
