//! Observed traffic as calls and events: each request is paired with its reply.

mod steps;

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use futures_util::{StreamExt, stream::BoxStream};
use mesh_cli::Protocol;
use mesh_core::{
    Result,
    mesh::{Mesh, Sighting},
};
use serde_json::Value;
use steps::Step;
use tokio::time::{Instant, Interval, interval};

use crate::pattern::matches_topic;

/// How long a reply is waited for if the request has no timeout.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest that a reply is waited for.
const MAX_TIMEOUT: Duration = Duration::from_secs(600);

/// The most requests that await a reply. Further ones are shown at once, without an outcome.
const MAX_PENDING: usize = 50_000;

/// How much of a payload is kept.
const PREVIEW_BYTES: usize = 300;

/// One call or event.
pub(crate) struct Activity {
    pub(crate) target: String,
    /// The start of its payload.
    pub(crate) payload: String,
    pub(crate) outcome: Outcome,
}

pub(crate) enum Outcome {
    /// The start of the reply's payload, or the error. The latency is as the watcher saw it.
    Answered {
        result: Result<String, String>,
        latency: Duration,
    },
    NoReply(Duration),
    /// Its reply, if it has one, cannot be seen.
    Sent,
    Event,
    Undecodable,
}

/// The calls and events of a mesh. A call comes once it has ended.
pub(crate) struct Activities {
    /// What the watch cannot see, and how it affects the mesh.
    pub(crate) caveats: Vec<String>,
    protocol: Protocol,
    sightings: BoxStream<'static, Sighting>,
    /// Set if the pattern is applied here, and not by the broker.
    pattern: Option<String>,
    /// The requests of each id, the oldest first. Several may share a correlation id.
    pending: HashMap<String, VecDeque<Pending>>,
    pending_count: usize,
    expired: Vec<Activity>,
    sweeps: Interval,
}

struct Pending {
    target: String,
    payload: String,
    start: Instant,
    timeout: Duration,
}

impl Activities {
    pub(crate) async fn watch(
        mesh: &dyn Mesh,
        protocol: Protocol,
        pattern: Option<&str>,
    ) -> Result<Self> {
        // In these two, a reply travels under a name that the request's pattern does not match.
        let own = pattern.filter(|_| matches!(protocol, Protocol::Dripline | Protocol::Kaa));
        let watch = mesh.watch(pattern.filter(|_| own.is_none())).await?;
        Ok(Self {
            caveats: watch.caveats,
            protocol,
            sightings: watch.sightings,
            pattern: own.map(str::to_owned),
            pending: HashMap::new(),
            pending_count: 0,
            expired: Vec::new(),
            sweeps: interval(Duration::from_millis(500)),
        })
    }

    /// The next one, or `None` once the mesh has closed. Dropping the future loses nothing.
    pub(crate) async fn next(&mut self) -> Option<Activity> {
        loop {
            if let Some(activity) = self.expired.pop() {
                return Some(activity);
            }
            tokio::select! {
                sighting = self.sightings.next() => {
                    if let Some(activity) = self.take(sighting?) {
                        return Some(activity);
                    }
                }
                _ = self.sweeps.tick() => self.sweep(),
            }
        }
    }

    fn take(&mut self, sighting: Sighting) -> Option<Activity> {
        let matches = |pattern: &String| matches_topic(self.protocol, pattern, &sighting.topic);
        let is_wanted = self.pattern.as_ref().is_none_or(matches);
        let (target, payload, outcome) = match steps::of(self.protocol, sighting)? {
            Step::Reply { id, result } => {
                let requests = self.pending.get_mut(&id)?;
                let Pending { target, payload, start, .. } = requests.pop_front()?;
                if requests.is_empty() {
                    self.pending.remove(&id);
                }
                self.pending_count -= 1;
                let result = result.map(|reply| preview(&reply)).map_err(shorten);
                (target, payload, Outcome::Answered { result, latency: start.elapsed() })
            }
            _ if !is_wanted => return None,
            Step::Request { id, target, payload, timeout } if self.pending_count < MAX_PENDING => {
                // A service may report a timeout at the very moment that it expires.
                let timeout = timeout
                    .map_or(DEFAULT_TIMEOUT, |time| time.min(MAX_TIMEOUT) + Duration::from_secs(1));
                let (target, payload) = (shorten(target), preview(&payload));
                let request = Pending { target, payload, start: Instant::now(), timeout };
                if id.len() <= PREVIEW_BYTES {
                    self.pending.entry(id).or_default().push_back(request);
                    self.pending_count += 1;
                    return None;
                }
                (request.target, request.payload, Outcome::Sent)
            }
            Step::Request { target, payload, .. } | Step::Sent { target, payload } => {
                (target, preview(&payload), Outcome::Sent)
            }
            Step::Event { name, payload } => (name, preview(&payload), Outcome::Event),
            Step::Undecodable { topic, why } => (topic, why, Outcome::Undecodable),
        };
        Some(Activity { target: shorten(target), payload, outcome })
    }

    fn sweep(&mut self) {
        self.pending.retain(|_, requests| {
            while let Some(request) = requests.pop_front_if(|r| r.start.elapsed() > r.timeout) {
                let Pending { target, payload, timeout, .. } = request;
                self.expired.push(Activity { target, payload, outcome: Outcome::NoReply(timeout) });
                self.pending_count -= 1;
            }
            !requests.is_empty()
        });
    }
}

fn preview(payload: &Value) -> String {
    if payload.is_null() { String::new() } else { shorten(payload.to_string()) }
}

fn shorten(text: String) -> String {
    if text.len() <= PREVIEW_BYTES {
        return text;
    }
    format!("{}…", &text[..text.floor_char_boundary(PREVIEW_BYTES)])
}
