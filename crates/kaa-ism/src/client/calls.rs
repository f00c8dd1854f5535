//! Reply subjects, and matching what arrives on them to calls.
//!
//! A request names Kaa's usual reply subject, `kaa.v1.replica.{id}.{protocol}.{type}`, whenever its
//! [`Ledger`] allows. Otherwise it names one of its own, with `~{serial}` before the type.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use foldhash::HashMap;
use mesh_core::{
    Error, ErrorKind, Result,
    kit::Pending,
    transport::pubsub::{Message, PubSub, Subject},
};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::ledger::{Key, Ledger, Need, Outcome};
use crate::{
    member::Member,
    wire::{
        Schema,
        datum::{Datum, Head},
        subject::Scope,
    },
};

pub(crate) struct Calls {
    /// Each call's tag is the key that its response must have.
    pub(super) pending: Pending<Key, Message, Key>,
    lanes: RwLock<HashMap<&'static str, Arc<Lane>>>,
    serial: AtomicU64,
    replica: String,
    limit: usize,
}

/// The reply subject of one type of response.
pub(crate) struct Lane {
    number: u32,
    schema: &'static Schema,
    subject: Subject,
    ledger: Mutex<Ledger>,
}

/// One message's use of a lane. Its entry in the pending table must be dropped first.
pub(super) struct Claim<'a> {
    calls: &'a Calls,
    lane: &'a Lane,
    serial: u64,
    /// The subject of its own, if it could not share the lane's.
    private: Option<Subject>,
    /// Its place in the pending table.
    pub(super) key: Key,
    /// What its response must carry.
    pub(super) wanted: Key,
    pub(super) outcome: Outcome,
}

/// What follows a lane's number in a key.
#[derive(Clone, Copy)]
enum Marker {
    Pairing,
    PrivateSubject,
    NoResponse,
}

impl Calls {
    pub(crate) fn new(replica: &str, limit: usize) -> Self {
        Self {
            pending: Pending::new(limit),
            lanes: RwLock::default(),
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

    pub(crate) fn known_lane(&self, path: &str) -> Option<Arc<Lane>> {
        self.lanes.read().get(path).cloned()
    }

    /// The subject on which this replica receives `schema`, for a message that awaits nothing.
    pub(crate) fn reply_subject(&self, schema: &'static Schema) -> Result<Subject> {
        let lane = self.lane(schema)?;
        lane.ledger.lock().stray(Instant::now());
        Ok(lane.subject.clone())
    }

    /// Takes note of NATS's word that a message which named this reply subject had no subscriber.
    pub(crate) fn notice(&self, lane: &Lane, call: Option<u64>) {
        match call {
            Some(serial) => self.refuse([lane.numbered(Marker::PrivateSubject, serial)]),
            None => {
                let mut ledger = lane.ledger.lock();
                self.refuse(ledger.notice(Instant::now()));
            }
        }
    }

    pub(super) fn lane(&self, schema: &'static Schema) -> Result<Arc<Lane>> {
        let lane = match self.known_lane(schema.template().0) {
            Some(lane) => lane,
            None => self.add_lane(schema)?,
        };
        if lane.schema != schema {
            return Err(Error::invalid(format_args!(
                "{schema:?} and {:?} are both expected on {}",
                lane.schema, lane.subject
            )));
        }
        Ok(lane)
    }

    /// Claims a reply subject for a message. `wanted` is the key of its response, if it awaits one.
    pub(super) fn claim<'a>(
        &'a self,
        lane: &'a Lane,
        wanted: Option<&Key>,
        need: Need,
    ) -> Result<Claim<'a>> {
        let serial = self.serial.fetch_add(1, Relaxed);
        let wanted = wanted.cloned().unwrap_or_else(|| lane.numbered(Marker::NoResponse, serial));
        let shared = lane.ledger.lock().claim(&wanted, serial, need, Instant::now());
        let (key, private) = if shared {
            (wanted.clone(), None)
        } else {
            let (protocol, name) = lane.schema.template().0.split_once('.').unwrap_or_default();
            let path = format!("{protocol}.~{serial}.{name}");
            let subject = Scope::Replica.subject(&self.replica, &path)?;
            (lane.numbered(Marker::PrivateSubject, serial), Some(subject))
        };
        Ok(Claim { calls: self, lane, serial, private, key, wanted, outcome: Outcome::Settled })
    }

    fn add_lane(&self, schema: &'static Schema) -> Result<Arc<Lane>> {
        let path = schema.template().fixed(None)?;
        let subject = Scope::Replica.subject(&self.replica, path)?;
        let mut lanes = self.lanes.write();
        let number = lanes.len() as u32;
        let ledger = Mutex::new(Ledger::new(self.limit, Instant::now()));
        let lane = Lane { number, schema, subject, ledger };
        Ok(lanes.entry(path).or_insert(Arc::new(lane)).clone())
    }

    /// Keys from a ledger are refused under its lock, so that none is claimed again meanwhile.
    fn refuse(&self, keys: impl IntoIterator<Item = Key>) {
        for key in keys {
            let refusal = Error::new(ErrorKind::NotFound, "nobody subscribes to it");
            self.pending.complete(&key, Err(refusal));
        }
    }
}

impl Lane {
    /// The key that pairs a request with its response on this lane.
    pub(super) fn pairing(&self, datum: Datum<'_>, head: &Head<'_>) -> Result<Vec<u8>> {
        let mut key = self.key(Marker::Pairing);
        datum.pairing(self.schema, head, &mut key)?;
        Ok(key)
    }

    pub(super) fn has_notices(&self) -> bool {
        self.ledger.lock().has_notices()
    }

    fn numbered(&self, marker: Marker, serial: u64) -> Key {
        let mut key = self.key(marker);
        key.extend(serial.to_le_bytes());
        key.into()
    }

    fn key(&self, marker: Marker) -> Vec<u8> {
        let mut key = Vec::with_capacity(48);
        key.extend(self.number.to_le_bytes());
        key.push(marker as u8);
        key
    }
}

impl Claim<'_> {
    pub(super) async fn publish(
        &mut self,
        bus: &dyn PubSub,
        to: &Subject,
        payload: Bytes,
    ) -> Result<()> {
        // Set first: if this future is dropped, the message may have left.
        self.outcome = Outcome::Abandoned;
        let reply = self.private.as_ref().unwrap_or(&self.lane.subject);
        let sent = bus.publish(to, Some(reply), payload).await;
        sent.inspect_err(|_| self.outcome = Outcome::Settled)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if self.private.is_none() {
            let mut ledger = self.lane.ledger.lock();
            let refused = ledger.release(&self.key, self.serial, self.outcome, Instant::now());
            self.calls.refuse(refused);
        }
    }
}

impl Member {
    /// Hands a message to the call that awaits it, or gives it back.
    pub(crate) fn take_reply(
        &self,
        lane: &Lane,
        call: Option<u64>,
        message: Message,
    ) -> Option<Message> {
        let datum = self.datum(lane.schema, &message.payload);
        let read = datum.head(false).and_then(|head| Ok((lane.pairing(datum, &head)?, head)));
        let (pairing, head) =
            read.map_err(|e| self.monitor.bad_message(&message.subject, e)).ok()?;
        self.time_left(&message, &head).ok()?;
        let private = call.map(|serial| lane.numbered(Marker::PrivateSubject, serial));
        let key = private.as_deref().unwrap_or(&pairing);
        let pending = &self.calls.pending;
        if pending.with_tag(key, |wanted| **wanted == *pairing) != Some(true) {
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
