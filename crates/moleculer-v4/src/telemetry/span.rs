//! A finished span.

use std::sync::Arc;

use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::Value;

use crate::Payload;

/// The handler that spans and metrics are about.
#[derive(Debug)]
pub(crate) struct Subject {
    /// The service's name without its version.
    pub(crate) service: String,
    pub(crate) version: Value,
    pub(crate) full_name: String,
    /// An action's name within its service, or a subscription's pattern.
    pub(crate) name: String,
    /// The group of a subscription. An action has none.
    pub(crate) group: Option<String>,
}

/// One run of a handler. It serializes as Moleculer's Event exporter sends it.
#[derive(Debug)]
pub(super) struct Span {
    pub(super) subject: Arc<Subject>,
    pub(super) name: String,
    pub(super) id: String,
    pub(super) trace_id: String,
    pub(super) parent_id: Option<String>,
    /// The start, in Unix milliseconds.
    pub(super) start: f64,
    /// The start, in milliseconds since the node started, by a monotonic clock.
    pub(super) start_ticks: f64,
    /// The duration, in milliseconds.
    pub(super) duration: f64,
    /// An object or null, in JSON.
    pub(super) error: Payload,
    /// An object, in JSON.
    pub(super) tags: Payload,
}

impl Span {
    pub(super) fn kind(&self) -> &'static str {
        if self.subject.group.is_some() { "event" } else { "action" }
    }

    /// About how many bytes it takes, in memory and as JSON.
    pub(super) fn bytes(&self) -> usize {
        let ids =
            self.id.len() + self.trace_id.len() + self.parent_id.as_ref().map_or(0, String::len);
        384 + self.name.len() + ids + self.error.len() + self.tags.len()
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let subject = &self.subject;
        let mut service =
            serde_json::json!({"name": subject.service, "fullName": subject.full_name});
        if !subject.version.is_null() {
            service["version"] = subject.version.clone();
        }
        let mut span = serializer.serialize_map(Some(15))?;
        span.serialize_entry("name", &self.name)?;
        span.serialize_entry("type", self.kind())?;
        span.serialize_entry("id", &self.id)?;
        span.serialize_entry("traceID", &self.trace_id)?;
        span.serialize_entry("parentID", &self.parent_id)?;
        span.serialize_entry("service", &service)?;
        span.serialize_entry("priority", &5)?;
        span.serialize_entry("sampled", &true)?;
        span.serialize_entry("startTime", &self.start)?;
        span.serialize_entry("startTicks", &self.start_ticks)?;
        span.serialize_entry("finishTime", &(self.start + self.duration))?;
        span.serialize_entry("duration", &self.duration)?;
        span.serialize_entry("error", &self.error)?;
        span.serialize_entry("logs", &[(); 0])?;
        span.serialize_entry("tags", &self.tags)?;
        span.end()
    }
}
