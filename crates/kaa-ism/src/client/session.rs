//! Where a message goes: an instance, a replica, or whichever replica holds a session.

use std::sync::Arc;

use mesh_core::{Result, transport::pubsub::Subject};
use parking_lot::Mutex;

use super::To;
use crate::{
    Context,
    wire::{
        Schema,
        subject::{Address, Scope},
    },
};

/// Where a message goes. An instance's name or a `&Session` converts into one.
///
/// ```
/// # async fn example(replica: kaa_ism::Replica) -> kaa_ism::Result<()> {
/// let request = kaa_ism::catalogue::cdtp::ConfigRequest::default().endpoint_id("pump-4");
/// let config = replica.call(kaa_ism::Target::replica("ecr-2"), &request).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Target<'a>(pub(super) To<'a>);

impl<'a> Target<'a> {
    /// Addresses any one replica of the instance with this name.
    pub fn instance(name: &'a str) -> Self {
        Self(To::Named(Scope::Service, name))
    }

    /// Addresses the replica with this id.
    pub fn replica(id: &'a str) -> Self {
        Self(To::Named(Scope::Replica, id))
    }
}

impl<'a> From<&'a str> for Target<'a> {
    fn from(instance: &'a str) -> Self {
        Self::instance(instance)
    }
}

impl<'a> From<&'a String> for Target<'a> {
    fn from(instance: &'a String) -> Self {
        Self::instance(instance)
    }
}

impl<'a> From<&'a Session> for Target<'a> {
    fn from(session: &'a Session) -> Self {
        Self(To::Session(session))
    }
}

/// A conversation with an instance that stays with one of its replicas. Clones share the pin.
///
/// Messages go to the instance until a response names a replica as its own reply subject, and from
/// then on to that replica. If NATS reports the replica gone, the same message goes to the
/// instance. If it does not answer in time, or answers 503, that call fails and the next message
/// goes to the instance.
///
/// ```
/// use kaa_ism::{Replica, Session, catalogue::esp::{ClientData, ExtensionData}};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> kaa_ism::Result<()> {
/// let extension = Replica::builder("mem://session", "dcx").id("dcx-1").start().await?;
/// extension
///     .serve(|ctx, _: ClientData| async move {
///         ctx.pin();
///         Ok(ExtensionData::default())
///     })
///     .await?;
///
/// let gateway = Replica::builder("mem://session", "kpc").start().await?;
/// let session = Session::new("dcx");
/// gateway.call(&session, &ClientData::default()).await?;
/// assert_eq!(session.replica().as_deref(), Some("dcx-1"));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Session(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    instance: String,
    state: Mutex<State>,
}

#[derive(Clone, Debug, Default)]
struct State {
    /// The other side's reply subject.
    pin: Option<Subject>,
    /// The type of the last message from the other side.
    last_received: Option<&'static Schema>,
}

impl Session {
    /// Creates a session with the instance of this name. It is not yet pinned.
    pub fn new(instance: impl Into<String>) -> Self {
        Self(Arc::new(Shared { instance: instance.into(), state: Mutex::default() }))
    }

    /// Pins the session to the replica that the message being handled names as its reply subject,
    /// if it names one. Calls do that with their responses by themselves.
    pub fn follow(&self, ctx: &Context) {
        self.record_received(ctx.schema(), ctx.message().reply.as_ref());
    }

    /// Sends the next message to the instance again.
    pub fn unpin(&self) {
        self.0.state.lock().pin = None;
    }

    /// Returns the name of the instance.
    pub fn instance(&self) -> &str {
        &self.0.instance
    }

    /// Returns the id of the replica that the session is pinned to.
    pub fn replica(&self) -> Option<String> {
        let pin = self.pin()?;
        Some(Address::parse(pin.as_str()).ok()?.name.to_owned())
    }

    pub(super) fn record_received(&self, schema: &'static Schema, reply: Option<&Subject>) {
        let is_replica = |reply: &&Subject| {
            Address::parse(reply.as_str()).is_ok_and(|address| address.scope == Scope::Replica)
        };
        let mut state = self.0.state.lock();
        state.last_received =
            Some(schema).filter(|schema| !schema.is_event()).or(state.last_received);
        if let Some(reply) = reply.filter(is_replica) {
            state.pin = Some(reply.clone());
        }
    }

    pub(super) fn last_received(&self) -> Option<&'static Schema> {
        self.0.state.lock().last_received
    }

    pub(super) fn pin(&self) -> Option<Subject> {
        self.0.state.lock().pin.clone()
    }

    /// Unpins the session, unless it has been pinned elsewhere than `pin` since.
    pub(super) fn unpin_from(&self, pin: &Subject) {
        self.0.state.lock().pin.take_if(|current| current == pin);
    }
}

/// Returns the subject for a message with this path, in a session that is pinned to `pin`.
pub(super) fn pinned_subject(pin: &Subject, path: &str) -> Result<Subject> {
    match Address::parse(pin.as_str())? {
        address if address.path == path => Ok(pin.clone()),
        address => Scope::Replica.subject(address.name, path),
    }
}
