//! The subscriptions of a connection, which outlive its sessions, and delivery to their inboxes.

use std::{collections::hash_map::Entry, hash::BuildHasher, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use mesh_core::transport::{
    budget::{InboxBudget, Receiver, Sender},
    pubsub::Message,
};
use parking_lot::Mutex;

use super::wire::Incoming;
use crate::subject_cache::SubjectCache;

/// How many messages are remembered while two sessions overlap.
const MAX_REMEMBERED: usize = 1 << 20;

/// What is needed to make a subscription again on a new session.
#[derive(Clone)]
pub(super) struct SubscriptionSpec {
    pub(super) pattern: String,
    pub(super) group: Option<String>,
}

/// The subscriptions of a connection. Each has the same id on every session.
pub(super) struct Subscriptions {
    table: Mutex<Table>,
    budget: InboxBudget,
}

#[derive(Default)]
struct Table {
    by_id: HashMap<u64, Subscriber>,
    last_id: u64,
    /// How many [`Overlap`]s live.
    overlaps: usize,
    /// While two sessions overlap, each delivers a copy of every message. This holds the messages
    /// whose second copy is still to come, as `hash -> (session that is ahead, unmatched copies)`.
    unmatched: HashMap<u64, (u64, usize)>,
}

struct Subscriber {
    spec: SubscriptionSpec,
    wanted: bool,
    inbox: Sender<Message>,
    subjects: SubjectCache,
    replies: SubjectCache,
}

/// While this lives, a message that two sessions bring is delivered once.
pub(super) struct Overlap(Arc<Subscriptions>);

impl Subscriptions {
    pub(super) fn new(budget: InboxBudget) -> Self {
        Self { table: Mutex::default(), budget }
    }

    /// Adds an inbox. It is not [wanted](Self::set_wanted) until a server has accepted it.
    pub(super) fn add(&self, spec: SubscriptionSpec) -> (u64, Receiver<Message>) {
        let ((inbox, messages), mut table) = (self.budget.channel(), self.table.lock());
        table.last_id += 1;
        let (id, subjects, replies) =
            (table.last_id, SubjectCache::default(), SubjectCache::default());
        table.by_id.insert(id, Subscriber { spec, wanted: false, inbox, subjects, replies });
        (id, messages)
    }

    /// Says whether new sessions are to have this subscription. Its inbox takes messages either way.
    pub(super) fn set_wanted(&self, id: u64, wanted: bool) {
        if let Some(subscriber) = self.table.lock().by_id.get_mut(&id) {
            subscriber.wanted = wanted;
        }
    }

    /// Calls `subscribe` for each wanted subscription, under the table's lock.
    pub(super) fn for_each_wanted(&self, mut subscribe: impl FnMut(u64, &SubscriptionSpec)) {
        let table = self.table.lock();
        table.by_id.iter().filter(|(_, s)| s.wanted).for_each(|(id, s)| subscribe(*id, &s.spec));
    }

    /// Ends an inbox.
    pub(super) fn remove(&self, id: u64) {
        self.table.lock().by_id.remove(&id);
    }

    pub(super) fn clear(&self) {
        self.table.lock().by_id.clear();
    }

    pub(super) fn overlap(self: &Arc<Self>) -> Overlap {
        self.table.lock().overlaps += 1;
        Overlap(self.clone())
    }

    /// Delivers a message to its inbox. It is copied, so that it does not keep the read buffer
    /// alive.
    pub(super) fn deliver(&self, session: u64, incoming: &Incoming<'_>) {
        let payload = Bytes::copy_from_slice(incoming.payload);
        let mut table = self.table.lock();
        if table.overlaps > 0 && table.is_duplicate(session, incoming) {
            return;
        }
        let Some(subscriber) = table.by_id.get_mut(&incoming.sid) else {
            return;
        };
        let subject = match subscriber.subjects.subject(incoming.subject) {
            Ok(subject) => subject,
            Err(error) => return tracing::debug!("skipped a message: {error}"),
        };
        let reply = incoming.reply.and_then(|reply| subscriber.replies.subject(reply).ok());
        let mut message = Message::new(subject, reply, payload);
        if !incoming.headers.is_empty() {
            message.headers = Some(Bytes::copy_from_slice(incoming.headers));
            message.no_responders = message.payload.is_empty() && message.status() == Some(503);
        }
        let Incoming { subject, reply, headers, payload, .. } = incoming;
        let bytes = subject.len() + reply.map_or(0, <[u8]>::len) + headers.len() + payload.len();
        subscriber.inbox.offer(message, bytes);
    }
}

impl Table {
    /// Returns whether the other session has already delivered this message. Messages have no id,
    /// so equal ones are counted: each copy from one session cancels one from the other. Messages
    /// for a group, and the server's notices, reach only one session anyway.
    fn is_duplicate(&mut self, session: u64, incoming: &Incoming<'_>) -> bool {
        let Incoming { sid, subject, reply, headers, payload } = incoming;
        let is_shared = self.by_id.get(sid).is_none_or(|s| s.spec.group.is_some());
        if is_shared || headers.starts_with(b"NATS/1.0 ") {
            return false;
        }
        let hash = self.unmatched.hasher().hash_one((sid, subject, reply, payload));
        let has_room = self.unmatched.len() < MAX_REMEMBERED;
        match self.unmatched.entry(hash) {
            Entry::Occupied(mut ahead) if ahead.get().0 == session => ahead.get_mut().1 += 1,
            Entry::Occupied(mut ahead) => {
                ahead.get_mut().1 -= 1;
                if ahead.get().1 == 0 {
                    ahead.remove();
                }
                return true;
            }
            Entry::Vacant(new) if has_room => drop(new.insert((session, 1))),
            Entry::Vacant(_) => {}
        }
        false
    }
}

impl Drop for Overlap {
    fn drop(&mut self) {
        let mut table = self.0.table.lock();
        table.overlaps -= 1;
        if table.overlaps == 0 {
            table.unmatched = HashMap::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overlap_drops_the_second_copy_but_not_a_message_that_was_sent_twice() {
        let subscriptions = Arc::new(Subscriptions::new(InboxBudget::new(&Default::default())));
        let (sid, mut inbox) =
            subscriptions.add(SubscriptionSpec { pattern: "a".into(), group: None });
        let _overlap = subscriptions.overlap();
        for (session, payload) in [(1, b"x"), (1, b"x"), (2, b"x"), (2, b"x"), (2, b"y"), (1, b"y")]
        {
            let incoming = Incoming { subject: b"a", sid, reply: None, headers: b"", payload };
            subscriptions.deliver(session, &incoming);
        }
        let delivered: Vec<_> =
            std::iter::from_fn(|| inbox.try_recv()).map(|m| m.payload).collect();
        assert_eq!(delivered, ["x", "x", "y"]);
    }
}
