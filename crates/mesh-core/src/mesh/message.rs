//! What travels through a [`Mesh`](super::Mesh).

use bytes::Bytes;
use serde_json::Value;

use crate::Deadline;

/// Names and values beside a payload: HTTP headers, Moleculer `meta`. A name may repeat.
pub type Headers = Vec<(String, String)>;

/// A call, as made or as received.
///
/// ```
/// use std::time::Duration;
///
/// let mut request = mesh_core::mesh::Request::new("math.add", r#"{"a":5,"b":3}"#);
/// request.deadline = Some(mesh_core::Deadline::after(Duration::from_secs(2)));
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// What is called, in the protocol's own spelling.
    pub target: String,
    /// The HTTP method or dripline operation; the protocol's default if `None`.
    pub method: Option<String>,
    /// The headers. A protocol without headers refuses a call that has any.
    pub headers: Headers,
    /// The content.
    pub payload: Bytes,
    /// When the caller stops waiting. On an outgoing call, `None` means the protocol's default
    /// timeout. On an incoming one, it means that the deadline is unknown.
    pub deadline: Option<Deadline>,
    /// The id that traces one piece of work across services. Calls may share it.
    pub correlation_id: Option<String>,
    /// Whether the payload is raw bytes, even if it reads as JSON. Moleculer carries it as a stream.
    pub binary: bool,
    /// The one Moleculer node that must answer. Other protocols ignore it.
    pub node: Option<String>,
    /// Moleculer `meta` members of any JSON type, beside the headers. Other protocols ignore them.
    pub meta: Vec<(String, Value)>,
}

impl Request {
    /// A call to `target`.
    pub fn new(target: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self { target: target.into(), payload: payload.into(), ..Self::default() }
    }
}

/// A successful reply.
///
/// ```
/// let mut response = mesh_core::mesh::Response::new("<h1>Hello</h1>");
/// response.headers.push(("Content-Type".into(), "text/html".into()));
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Response {
    /// The headers. A protocol without headers leaves them out.
    pub headers: Headers,
    /// The content.
    pub payload: Bytes,
    /// Whether the payload is raw bytes, even if it reads as JSON. Moleculer carries it as a stream.
    pub binary: bool,
}

impl Response {
    /// A reply without headers.
    pub fn new(payload: impl Into<Bytes>) -> Self {
        Self { payload: payload.into(), ..Self::default() }
    }
}

/// A message that wants no reply.
///
/// ```
/// use mesh_core::{Result, mesh::{Event, Mesh}};
///
/// async fn announce(mesh: &dyn Mesh) -> Result<()> {
///     mesh.emit(Event::new("user.created", r#"{"id":7}"#)).await
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Event {
    /// Its name, in the protocol's own spelling.
    pub name: String,
    /// The headers. A protocol without headers refuses an event that has any.
    pub headers: Headers,
    /// The content.
    pub payload: Bytes,
    /// The id that traces one piece of work across services.
    pub correlation_id: Option<String>,
    /// Whether every instance of a Moleculer listener gets it, and not one of each group. Other
    /// protocols ignore it.
    pub broadcast: bool,
}

impl Event {
    /// An event without headers.
    pub fn new(name: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self { name: name.into(), payload: payload.into(), ..Self::default() }
    }
}

/// A message that [`Mesh::watch`](super::Mesh::watch) has observed, or that an adapter's `decode`
/// has read.
///
/// [`Watch`](super::Watch) has an example.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Sighting {
    /// The protocol's word for this kind of message, or `undecodable`.
    pub kind: String,
    /// The subject, routing key or topic that it travelled on.
    pub topic: String,
    /// Its fields, or the reason that it does not decode.
    pub message: Value,
}

impl Sighting {
    /// Creates a decoded message. Protocol adapters call this.
    pub fn new(kind: impl Into<String>, topic: impl Into<String>, message: Value) -> Self {
        Self { kind: kind.into(), topic: topic.into(), message }
    }

    /// Creates a message that does not decode. Protocol adapters call this.
    pub fn undecodable(topic: impl Into<String>, why: &crate::Error) -> Self {
        Self::new("undecodable", topic, why.to_string().into())
    }
}

/// Another member of a mesh.
///
/// ```
/// async fn list(mesh: &dyn mesh_core::mesh::Mesh) -> mesh_core::Result<()> {
///     for peer in mesh.peers().await? {
///         println!("{} serves {}", peer.id, peer.targets.join(", "));
///     }
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Peer {
    /// Its node id or service name.
    pub id: String,
    /// Its host, if it says.
    pub host: Option<String>,
    /// Its implementation and version, if it says.
    pub software: Option<String>,
    /// What can be called on it.
    pub targets: Vec<String>,
    /// The events that it listens to.
    pub events: Vec<String>,
}

impl Peer {
    /// A member of which only the id is known.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), ..Self::default() }
    }
}
