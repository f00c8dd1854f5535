//! Routing each message to the inboxes whose patterns match it.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;
use mesh_core::{
    Result,
    transport::{
        budget::{InboxBudget, Receiver, Sender},
        pubsub::{Message, check_pattern, matches},
    },
};
use parking_lot::Mutex;

use crate::subject_cache::SubjectCache;

/// What a subscription asks for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pattern {
    Exact(String),
    Wild(String),
}

/// The broker's subscription by which a message came.
#[derive(Clone, Copy)]
pub(super) enum Via<'a> {
    /// The broker sends one copy for all subscriptions.
    #[cfg(feature = "mqtt")]
    Any,
    /// The broker sends a copy for each: this one is for the exact topic, or for these patterns.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    One(Option<&'a dyn Fn(&str) -> bool>),
}

pub(super) struct Routes {
    table: Mutex<Table>,
    budget: InboxBudget,
}

#[derive(Default)]
struct Table {
    /// The routes by subject. Those with a wildcard are all under the empty string.
    routes: HashMap<String, Vec<Route>>,
    last_id: u64,
    subject_cache: SubjectCache,
}

struct Route {
    id: u64,
    pattern: Pattern,
    wanted: bool,
    inbox: Sender<Message>,
}

impl Pattern {
    pub(super) fn new(pattern: &str) -> Result<Self> {
        let kind = if check_pattern(pattern)? { Self::Wild } else { Self::Exact };
        Ok(kind(pattern.to_owned()))
    }
}

impl Routes {
    pub(super) fn new(budget: InboxBudget) -> Self {
        Self { table: Mutex::default(), budget }
    }

    pub(super) fn add(&self, pattern: Pattern) -> (u64, Receiver<Message>) {
        let (inbox, messages) = self.budget.channel();
        let key = match &pattern {
            Pattern::Exact(subject) => subject.clone(),
            Pattern::Wild(_) => String::new(),
        };
        let mut table = self.table.lock();
        table.last_id += 1;
        let id = table.last_id;
        table.routes.entry(key).or_default().push(Route { id, pattern, wanted: true, inbox });
        (id, messages)
    }

    /// Leaves a route out of [`wanted`](Self::wanted), while it still takes what arrives.
    pub(super) fn stop_wanting(&self, id: u64) {
        let mut table = self.table.lock();
        table.routes.values_mut().flatten().for_each(|route| route.wanted &= route.id != id);
    }

    /// Ends an inbox. Returns false if it had ended already.
    pub(super) fn remove(&self, id: u64) -> bool {
        let mut found = false;
        self.table.lock().routes.retain(|_, routes| {
            found |= routes.extract_if(.., |route| route.id == id).count() > 0;
            !routes.is_empty()
        });
        found
    }

    pub(super) fn clear(&self) {
        self.table.lock().routes.clear();
    }

    pub(super) fn wanted(&self) -> BTreeSet<Pattern> {
        let table = self.table.lock();
        let wanted = table.routes.values().flatten().filter(|route| route.wanted);
        wanted.map(|route| route.pattern.clone()).collect()
    }

    /// Delivers a message to its inboxes. It is copied, so that it does not keep the read buffer
    /// alive.
    pub(super) fn deliver(&self, topic: &[u8], payload: &[u8], via: Via<'_>) {
        let payload = Bytes::copy_from_slice(payload);
        let mut table = self.table.lock();
        // A wide subscription also brings in topics of other applications.
        let Ok(subject) = table.subject_cache.subject(topic) else {
            return;
        };
        let name = subject.as_str();
        let under = |key| table.routes.get(key).into_iter().flatten();
        for route in under(name).chain(under("")) {
            let takes = match (&route.pattern, via) {
                (Pattern::Exact(_), Via::One(Some(_))) | (Pattern::Wild(_), Via::One(None)) => {
                    false
                }
                (Pattern::Exact(_), _) => true,
                (Pattern::Wild(wild), Via::One(Some(meant))) => matches(wild, name) && meant(wild),
                #[cfg(feature = "mqtt")]
                (Pattern::Wild(wild), Via::Any) => matches(wild, name),
            };
            if takes {
                let message = Message::new(subject.clone(), None, payload.clone());
                route.inbox.offer(message, name.len() + payload.len());
            }
        }
    }
}
