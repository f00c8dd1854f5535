//! The builders that a replica's `call`, `send` and `emit` return.

use std::{marker::PhantomData, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use mesh_core::{Deadline, Result};

use super::{Body, OutgoingMessage, Target, To};
use crate::{
    Acknowledged, Event, KaaError, Message, Request,
    state::ReplicaState,
    wire::{Record, subject::Scope},
};

/// A call that is made when awaited. Dropping its future stops the waiting, but does not recall a
/// request that was sent.
///
/// ```
/// # async fn example(replica: kaa_ism::Replica) -> kaa_ism::Result<()> {
/// let request = kaa_ism::catalogue::cdtp::ConfigRequest::default().endpoint_id("pump-4");
/// let config = replica.call("ecr", &request).timeout(std::time::Duration::from_secs(2)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is sent until this is awaited"]
pub struct Call<'a, R> {
    outgoing: OutgoingMessage<'a>,
    any_status: bool,
    request: PhantomData<&'a R>,
}

/// A one-way message that is sent when awaited. It ends once the message is queued for the broker
/// or, in a pinned [`Session`](crate::Session), once the broker has it.
///
/// ```
/// # async fn example(replica: kaa_ism::Replica) -> kaa_ism::Result<()> {
/// let alert = kaa_ism::catalogue::amp::ActivateAlertCommand::default().entity_id("pump-4");
/// replica.send("alerts", &alert).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is sent until this is awaited"]
pub struct Post<'a> {
    outgoing: OutgoingMessage<'a>,
}

/// An event that is sent when awaited. It ends once the event is queued for the broker.
///
/// ```
/// # async fn example(replica: kaa_ism::Replica) -> kaa_ism::Result<()> {
/// let event = kaa_ism::catalogue::cdtp::ConfigUpdated::default().endpoint_id("pump-4");
/// replica.emit(&event).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is sent until this is awaited"]
pub struct Emit<'a, E> {
    outgoing: OutgoingMessage<'a>,
    event: PhantomData<&'a E>,
}

macro_rules! common_options {
    () => {
        /// Sets how long to wait, counted from when it is awaited. Defaults to the replica's
        /// timeout.
        pub fn timeout(mut self, timeout: Duration) -> Self {
            self.outgoing.time.set_timeout(timeout);
            self
        }

        /// Sets when to stop waiting, in place of the replica's timeout. If
        /// [`timeout`](Self::timeout) is set too, the earlier applies.
        pub fn deadline(mut self, deadline: Deadline) -> Self {
            self.outgoing.time.set_deadline(deadline);
            self
        }

        /// Sets the record's `timeout`, after which receivers drop it. Without this a request
        /// expires when its call does, and other messages never.
        pub fn expires_in(mut self, lifetime: Duration) -> Self {
            self.outgoing.lifetime = Some(lifetime);
            self
        }

        /// Sets the correlation id. Defaults to the record's own, or else that of the message which
        /// this task is handling, or else a new one.
        pub fn correlation_id(mut self, id: &'a str) -> Self {
            self.outgoing.correlation_id = Some(id);
            self
        }

        /// Chooses among the record's subjects, such as `upsert` or `delete`.
        pub fn variant(mut self, variant: &'a str) -> Self {
            self.outgoing.variant = Some(variant);
            self
        }
    };
}

impl<'a, R: Request> Call<'a, R> {
    pub(crate) fn new(state: &'a ReplicaState, to: Target<'a>, request: &'a R) -> Self {
        let outgoing = OutgoingMessage::new(state, R::SCHEMA, Body::Typed(request), to.0);
        Self { outgoing, any_status: false, request: PhantomData }
    }

    common_options!();

    /// Returns the response whatever its status, as a gateway needs to pass it on.
    pub fn any_status(mut self) -> Self {
        self.any_status = true;
        self
    }
}

mesh_core::explain_into_future!(Call<R>);

impl<'a, R: Request> IntoFuture for Call<'a, R> {
    type Output = Result<R::Response>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (state, schema) = (self.outgoing.state, R::Response::SCHEMA);
            let decode = |payload: &Bytes| {
                if !self.any_status {
                    KaaError::check(state.datum(schema, payload).status()?)?;
                }
                Record::decode(payload, state.layout(schema))
            };
            self.outgoing.call(schema, decode).await
        })
    }
}

impl<'a> Post<'a> {
    pub(crate) fn new<M: Message>(state: &'a ReplicaState, to: Target<'a>, message: &'a M) -> Self {
        Self { outgoing: OutgoingMessage::new(state, M::SCHEMA, Body::Typed(message), to.0) }
    }

    common_options!();

    /// Names this replica's subject for `M` as the reply subject. What comes back goes to its
    /// [`receive`](crate::Replica::receive) handlers. A message in a session names one anyway.
    pub fn reply_to<M: Message>(mut self) -> Self {
        self.outgoing.reply_as = Some(M::SCHEMA);
        self
    }
}

mesh_core::explain_into_future!(Post);

impl<'a> IntoFuture for Post<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.outgoing.post().await })
    }
}

impl<'a, E: Event> Emit<'a, E> {
    pub(crate) fn new(state: &'a ReplicaState, event: &'a E) -> Self {
        let to = To::Named(Scope::Events, &state.settings.instance);
        Self {
            outgoing: OutgoingMessage::new(state, E::SCHEMA, Body::Typed(event), to),
            event: PhantomData,
        }
    }

    common_options!();

    /// Appends dot-separated tokens to the event's subject.
    pub fn extra(mut self, tokens: &'a str) -> Self {
        self.outgoing.extra = Some(tokens);
        self
    }
}

impl<E: Acknowledged> Emit<'_, E> {
    /// Asks every receiver to acknowledge, and returns what has come by the timeout, whatever its
    /// status. That may be nothing. It ends early if NATS reports that nobody listens.
    pub async fn acknowledgements(self) -> Result<Vec<E::Acknowledgement>> {
        self.first_acknowledgements(usize::MAX).await
    }

    /// Like [`acknowledgements`](Self::acknowledgements), but ends once `enough` have come.
    pub async fn first_acknowledgements(self, enough: usize) -> Result<Vec<E::Acknowledgement>> {
        let schema = E::Acknowledgement::SCHEMA;
        let layout = self.outgoing.state.layout(schema);
        self.outgoing.gather(schema, enough, |payload| Record::decode(payload, layout)).await
    }
}

mesh_core::explain_into_future!(Emit<E>);

impl<'a, E: Event> IntoFuture for Emit<'a, E> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Post { outgoing: self.outgoing }.into_future()
    }
}
