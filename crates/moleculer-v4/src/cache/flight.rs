//! Single-flight lookups: concurrent calls with the same key share one run of the handler.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Removal;
use crate::{Context, Payload};

/// How a lookup ended.
#[derive(Clone)]
pub(super) enum FlightResult {
    Value(Payload),
    /// The handler failed or returned a stream. Neither can be shared with other callers.
    NothingToShare,
}

/// The lookups that are in flight, by key. There is at most one for each running handler.
#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<String, Flight>>);

struct Flight {
    result: watch::Receiver<Option<FlightResult>>,
    request_id: String,
    level: u32,
}

pub(super) enum Role<'a> {
    Leader(Leader<'a>),
    Follower(watch::Receiver<Option<FlightResult>>),
    /// The leader's own handler has made this call, so waiting for it would never end.
    Nested,
}

/// The call that looks a key up for the others. If it is dropped before it completes, a follower
/// takes over.
pub(super) struct Leader<'a> {
    flights: &'a Flights,
    key: &'a str,
    result: watch::Sender<Option<FlightResult>>,
}

impl Flights {
    pub(super) fn join<'a>(&'a self, key: &'a str, ctx: &Context) -> Role<'a> {
        let mut flights = self.0.lock();
        match flights.get(key) {
            Some(flight) if flight.request_id == ctx.request_id() && flight.level < ctx.level() => {
                Role::Nested
            }
            Some(flight) => Role::Follower(flight.result.clone()),
            None => {
                let (sender, result) = watch::channel(None);
                let flight =
                    Flight { result, request_id: ctx.request_id().into(), level: ctx.level() };
                flights.insert(key.to_owned(), flight);
                Role::Leader(Leader { flights: self, key, result: sender })
            }
        }
    }

    /// Keeps results that were computed before `removal` from being stored, or given to later calls.
    pub(super) fn invalidate(&self, removal: &Removal) {
        let mut flights = self.0.lock();
        match removal {
            Removal::Key(key) => drop(flights.remove(key)),
            Removal::Pattern(pattern) => {
                let start = pattern.split(['*', '?', '[', '\\']).next().unwrap_or_default();
                flights.retain(|key, _| !key.starts_with(start));
            }
        }
    }
}

impl Leader<'_> {
    /// Whether its key has not been removed since it began.
    pub(super) fn is_current(&self) -> bool {
        self.is_in(&self.flights.0.lock())
    }

    pub(super) fn complete(self, result: FlightResult) {
        self.result.send_replace(Some(result));
    }

    fn is_in(&self, flights: &HashMap<String, Flight>) -> bool {
        let own = self.result.subscribe();
        flights.get(self.key).is_some_and(|flight| flight.result.same_channel(&own))
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        if self.is_in(&flights) {
            flights.remove(self.key);
        }
    }
}
