//! Reply subjects, and matching what arrives on them to calls.
//!
//! A request names Kaa's usual reply subject, `kaa.v1.replica.{id}.{protocol}.{type}`, whenever its
//! [`SharedSubjectTracker`] allows. Otherwise it names one of its own, with `~{serial}` before the
//! type.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use foldhash::HashMap;
use mesh_core::{
    Error, ErrorKind, Result,
    kit::Pending,
    transport::pubsub::{Message, Subject},
};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::tracker::{ClaimOptions, Key, Outcome, SharedSubjectTracker};
use crate::{
    state::ReplicaState,
    wire::{
        Schema,
        datum::{Datum, Head},
        subject::Scope,
    },
};

pub(crate) struct Calls {
    /// Each call's tag is the key that its response must have. The table's key is the same, except
    /// for a call on a private subject, which is found by that subject.
    pub(super) pending: Pending<Key, Message, Key>,
    subjects: RwLock<HashMap<&'static str, Arc<ReplySubject>>>,
    serial: AtomicU64,
    replica: String,
    limit: usize,
}

/// The reply subject of one type of response.
pub(crate) struct ReplySubject {
    number: u32,
    schema: &'static Schema,
    subject: Subject,
    tracker: Mutex<SharedSubjectTracker>,
}

/// One message's use of a reply subject. Drop the call's `ReplyFuture` first, since dropping the
/// claim frees the key for another call.
pub(super) struct Claim<'a> {
    calls: &'a Calls,
    reply_to: &'a ReplySubject,
    serial: u64,
    /// A private reply subject, if it was not safe to use the shared one.
    private: Option<Subject>,
    /// Its key in the pending table.
    pub(super) key: Key,
    /// The key that its response must have.
    pub(super) response_key: Key,
    pub(super) outcome: Outcome,
}

/// The kind of a key. It follows the reply subject's number in the key's bytes.
#[derive(Clone, Copy)]
enum KeyKind {
    Correlation,
    PrivateSubject,
    NoResponse,
}

impl Calls {
    pub(crate) fn new(replica: &str, limit: usize) -> Self {
        Self {
            pending: Pending::new(limit),
            subjects: RwLock::default(),
            serial: AtomicU64::new(1),
            replica: replica.to_owned(),
            limit,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn close(&self) {
        self.pending.close();
    }

    pub(crate) fn known_subject(&self, path: &str) -> Option<Arc<ReplySubject>> {
        self.subjects.read().get(path).cloned()
    }

    /// Returns the subject on which this replica receives `schema`, for a message that awaits
    /// nothing.
    pub(crate) fn register_unawaited(&self, schema: &'static Schema) -> Result<Subject> {
        let reply_to = self.subject_for(schema)?;
        reply_to.tracker.lock().add_unawaited(Instant::now());
        Ok(reply_to.subject.clone())
    }

    /// Handles a "no responders" notice from NATS on this reply subject.
    pub(crate) fn on_no_responders(&self, reply_to: &ReplySubject, serial: Option<u64>) {
        match serial {
            Some(serial) => {
                self.fail_no_responders([reply_to.key_for_serial(KeyKind::PrivateSubject, serial)])
            }
            None => {
                let mut tracker = reply_to.tracker.lock();
                self.fail_no_responders(tracker.notice(Instant::now()));
            }
        }
    }

    pub(super) fn subject_for(&self, schema: &'static Schema) -> Result<Arc<ReplySubject>> {
        let reply_to = match self.known_subject(schema.template().as_str()) {
            Some(reply_to) => reply_to,
            None => self.add_subject(schema)?,
        };
        if reply_to.schema != schema {
            return Err(Error::invalid(format_args!(
                "{schema:?} and {:?} are both expected on {}",
                reply_to.schema, reply_to.subject
            )));
        }
        Ok(reply_to)
    }

    /// Claims a reply subject for a message. `response_key` is the key of its response, if it
    /// awaits one.
    pub(super) fn claim<'a>(
        &'a self,
        reply_to: &'a ReplySubject,
        response_key: Option<&Key>,
        options: ClaimOptions,
    ) -> Result<Claim<'a>> {
        let serial = self.serial.fetch_add(1, Relaxed);
        let response_key = response_key
            .cloned()
            .unwrap_or_else(|| reply_to.key_for_serial(KeyKind::NoResponse, serial));
        let shared = reply_to.tracker.lock().claim(&response_key, serial, options, Instant::now());
        let (key, private) = if shared {
            (response_key.clone(), None)
        } else {
            let subject = self.private_subject(reply_to, serial)?;
            (reply_to.key_for_serial(KeyKind::PrivateSubject, serial), Some(subject))
        };
        Ok(Claim {
            calls: self,
            reply_to,
            serial,
            private,
            key,
            response_key,
            outcome: Outcome::Settled,
        })
    }

    /// Returns a reply subject that no other message has.
    pub(super) fn new_private_subject(&self, schema: &'static Schema) -> Result<Subject> {
        self.private_subject(&*self.subject_for(schema)?, self.serial.fetch_add(1, Relaxed))
    }

    fn private_subject(&self, reply_to: &ReplySubject, serial: u64) -> Result<Subject> {
        let (protocol, name) =
            reply_to.schema.template().as_str().split_once('.').unwrap_or_default();
        Scope::Replica.subject(&self.replica, &format!("{protocol}.~{serial}.{name}"))
    }

    fn add_subject(&self, schema: &'static Schema) -> Result<Arc<ReplySubject>> {
        let path = schema.template().fixed(None)?;
        let subject = Scope::Replica.subject(&self.replica, path)?;
        let mut subjects = self.subjects.write();
        let number = subjects.len() as u32;
        let tracker = Mutex::new(SharedSubjectTracker::new(self.limit, Instant::now()));
        let reply_to = ReplySubject { number, schema, subject, tracker };
        Ok(subjects.entry(path).or_insert(Arc::new(reply_to)).clone())
    }

    /// Fails calls that had no subscriber. For keys from a tracker, hold its lock, so that none is
    /// claimed again meanwhile.
    fn fail_no_responders(&self, keys: impl IntoIterator<Item = Key>) {
        for key in keys {
            let refusal = Error::new(ErrorKind::NotFound, "nobody subscribes to it");
            self.pending.complete(&key, Err(refusal));
        }
    }
}

impl ReplySubject {
    /// Returns the key that pairs a request with its response on this reply subject.
    pub(super) fn match_key(&self, datum: Datum<'_>, head: &Head<'_>) -> Result<Vec<u8>> {
        let mut key = self.key(KeyKind::Correlation);
        datum.match_key(self.schema, head, &mut key)?;
        Ok(key)
    }

    /// See [`SharedSubjectTracker::withhold`].
    pub(super) fn withhold(&self, key: &Key) -> bool {
        self.tracker.lock().withhold(key, Instant::now())
    }

    pub(super) fn has_notices(&self) -> bool {
        self.tracker.lock().has_notices()
    }

    fn key_for_serial(&self, kind: KeyKind, serial: u64) -> Key {
        let mut key = self.key(kind);
        key.extend(serial.to_le_bytes());
        key.into()
    }

    fn key(&self, kind: KeyKind) -> Vec<u8> {
        let mut key = Vec::with_capacity(48);
        key.extend(self.number.to_le_bytes());
        key.push(kind as u8);
        key
    }
}

impl Claim<'_> {
    pub(super) async fn publish(
        &mut self,
        state: &ReplicaState,
        to: &Subject,
        payload: &Bytes,
    ) -> Result<()> {
        // This is set first, because the message may have left if this future is dropped.
        self.outcome = Outcome::Abandoned;
        let reply = self.private.as_ref().unwrap_or(&self.reply_to.subject);
        let sent = state.publish(to, Some(reply), payload).await;
        sent.inspect_err(|_| self.outcome = Outcome::Settled)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if self.private.is_none() {
            let mut tracker = self.reply_to.tracker.lock();
            let refused = tracker.release(&self.key, self.serial, self.outcome, Instant::now());
            self.calls.fail_no_responders(refused);
        }
    }
}

impl ReplicaState {
    /// Hands a message to the call that awaits it, or returns it if there is none.
    pub(crate) fn take_reply(
        &self,
        reply_to: &ReplySubject,
        serial: Option<u64>,
        message: Message,
    ) -> Option<Message> {
        let datum = self.datum(reply_to.schema, &message.payload);
        let read = datum.head(false).and_then(|head| Ok((reply_to.match_key(datum, &head)?, head)));
        let (match_key, head) =
            read.map_err(|e| self.monitor.bad_message(&message.subject, e)).ok()?;
        self.time_left(&message, &head).ok()?;
        let private = serial.map(|serial| reply_to.key_for_serial(KeyKind::PrivateSubject, serial));
        let key = private.as_deref().unwrap_or(&match_key);
        let pending = &self.calls.pending;
        if pending.with_tag(key, |response_key| **response_key == *match_key) != Some(true) {
            return Some(message);
        }
        let fits = (self.settings.limits.check_message(message.payload.len()))
            .map_err(|error| error.context("the response").with_may_have_run(true))
            .inspect_err(|error| self.monitor.refused(&message.subject, error));
        if !pending.complete(key, fits.map(|()| message)) {
            self.monitor.late_reply();
        }
        None
    }
}
