//! The traits that programs use to call, serve and watch any protocol.
//!
//! Each protocol crate has an `adapter` module whose `join` returns a [`Mesh`]. Payloads here are
//! bytes: JSON text for Moleculer, dripline, Kaa and ensq-rpc in a structured encoding, and
//! anything for postman and binary ensq-rpc. An empty payload means "none".

mod message;
#[cfg(feature = "tower")]
pub mod tower;

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::stream::BoxStream;
pub use message::{Event, Headers, Peer, Request, Response, Sighting};

use crate::{Error, ErrorKind, Result, Stats};

/// A member of one mesh, in any protocol.
///
/// An operation that the protocol lacks fails with [`ErrorKind::Unsupported`] and says why.
/// Dropping the last handle stops the member abruptly; [`shutdown`](Self::shutdown) lets its
/// handlers finish first.
///
/// ```
/// use std::sync::Arc;
/// use mesh_core::{Result, mesh::{Mesh, Request, Response}};
///
/// // `mesh` comes from the `adapter::join` of any protocol crate.
/// async fn serve_and_call(mesh: &dyn Mesh, target: &str) -> Result<()> {
///     let echo = async |request: Request| Ok(Response::new(request.payload));
///     mesh.serve(target, Arc::new(echo)).await?;
///
///     let response = mesh.call(Request::new(target, r#"{"a":1}"#)).await?;
///     assert_eq!(response.payload, r#"{"a":1}"#);
///     Ok(())
/// }
/// ```
#[async_trait]
pub trait Mesh: fmt::Debug + Send + Sync + 'static {
    /// Calls a target. An error reply, such as an HTTP status from 400 up, is a
    /// [remote](Error::is_remote) error with the reply's code and payload.
    async fn call(&self, request: Request) -> Result<Response>;

    /// Serves a target until shutdown. Returns once other members can call it.
    ///
    /// A handler's error is answered in the protocol's nearest form for its [`ErrorKind`].
    async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()>;

    /// Sends an event, or a request that wants no reply. Returns once the broker has it.
    async fn emit(&self, event: Event) -> Result<()>;

    /// Subscribes as a member to the events that match `pattern`, in the protocol's own syntax.
    /// Where the protocol has groups, those who name the same `group` share the events.
    async fn listen(&self, pattern: &str, group: &str) -> Result<BoxStream<'static, Event>>;

    /// Observes traffic without taking any message from its receiver. Dropping the [`Watch`] stops
    /// that.
    async fn watch(&self, pattern: Option<&str>) -> Result<Watch>;

    /// The other members that can be found.
    async fn peers(&self) -> Result<Vec<Peer>>;

    /// Measures the round trip to one of the [`peers`](Self::peers), waiting up to `timeout`.
    async fn ping(&self, _peer: &str, _timeout: Duration) -> Result<Duration> {
        Err(unsupported("this protocol", "ping", "its members answer only their own requests"))
    }

    /// The ids of the members, this one included, that are known to listen to `event`: in `group`,
    /// or else in any group. It is `None` where listeners do not announce themselves.
    fn listeners(&self, _event: &str, _group: Option<&str>) -> Option<Vec<String>> {
        None
    }

    /// Whether the connection to the broker is up.
    fn is_connected(&self) -> bool {
        true
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    fn stats(&self) -> Stats;

    /// Returns once the broker has all that was sent before.
    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Stops taking requests, finishes running handlers, then closes. It goes on if the future is
    /// dropped.
    async fn shutdown(&self);
}

/// Answers requests. Any `Fn(Request) -> impl Future<Output = Result<Response>>` is one.
///
/// [`Mesh`] has an example.
#[async_trait]
pub trait Handler: Send + Sync + 'static {
    /// Answers one request.
    async fn handle(&self, request: Request) -> Result<Response>;
}

#[async_trait]
impl<F, Fut> Handler for F
where
    F: Fn(Request) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Response>> + Send,
{
    async fn handle(&self, request: Request) -> Result<Response> {
        self(request).await
    }
}

/// The traffic that [`Mesh::watch`] observes.
///
/// ```
/// # async fn example(mesh: &dyn mesh_core::mesh::Mesh) -> Result<(), Box<dyn std::error::Error>> {
/// use futures_util::StreamExt;
///
/// let mut watch = mesh.watch(None).await?;
/// while let Some(seen) = watch.sightings.next().await {
///     println!("{} on {}: {}", seen.kind, seen.topic, seen.message);
/// }
/// # Ok(())
/// # }
/// ```
#[non_exhaustive]
pub struct Watch {
    /// The messages, decoded.
    pub sightings: BoxStream<'static, Sighting>,
    /// What this watch cannot see, and how it affects the mesh, a sentence each.
    pub caveats: Vec<String>,
}

impl Watch {
    /// Creates a watch. Protocol adapters call this.
    pub fn new(sightings: BoxStream<'static, Sighting>, caveats: Vec<String>) -> Self {
        Self { sightings, caveats }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("caveats", &self.caveats).finish_non_exhaustive()
    }
}

/// The error with which an adapter answers an operation that its `protocol` lacks.
pub fn unsupported(protocol: &str, verb: &str, why: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format_args!("{protocol} cannot {verb}: {why}"))
}
