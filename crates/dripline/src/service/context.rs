//! A request as its handler sees it, and the sending of its reply.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    Client, DriplineError, Operation, Result, ReturnCode, names,
    wire::{Kind, Message, json},
};

/// The request that a handler is answering. Cheap to clone.
///
/// ```
/// use dripline::{Endpoint, ReturnCode};
///
/// let valve = Endpoint::new("valve").cmd("close", |context, ()| async move {
///     println!("asked by {}", context.request().sender.username());
///     context.set_status(ReturnCode::NO_ACTION_TAKEN, "it is closed already");
///     Ok(())
/// });
/// ```
#[derive(Clone, Debug)]
pub struct Context(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    request: Message,
    client: Client,
    status: Mutex<(ReturnCode, String)>,
}

impl Context {
    /// The request's operation.
    pub fn operation(&self) -> Operation {
        match self.0.request.kind {
            Kind::Request { operation, .. } => operation,
            // A service answers no other kind.
            _ => Operation::Unknown(-1),
        }
    }

    /// The command or attribute meant: the `specifier` header or, if that is empty, what follows
    /// the endpoint's name in the routing key.
    pub fn specifier(&self) -> &str {
        match self.0.request.specifier.as_str() {
            "" => names::split(&self.0.request.routing_key).1,
            specifier => specifier,
        }
    }

    /// The whole request: its sender, correlation id and payload.
    pub fn request(&self) -> &Message {
        &self.0.request
    }

    /// The service's client, for sending alerts and calling other services. A call to an endpoint
    /// that shares this handler's queue can only time out.
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// Sets the return code and message that go with the handler's result if it is `Ok`: a warning
    /// such as [`ReturnCode::NO_ACTION_TAKEN`], or success with a message.
    pub fn set_status(&self, code: ReturnCode, message: impl Into<String>) {
        *self.0.status.lock() = (code, message.into());
    }

    /// Runs `work` in the background, without waiting in the endpoint's queue. It outlives the
    /// handler, and a shutdown waits for it.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` outside the handler's own task, `Overloaded` if there is no room within
    /// `queued_bytes`, and `Closed` after shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        mesh_core::kit::spawn_from_handler(work)
    }

    pub(super) fn new(request: Message, client: Client) -> Self {
        Self(Arc::new(Inner {
            request,
            client,
            status: Mutex::new((ReturnCode::SUCCESS, String::new())),
        }))
    }

    /// The specifier's first word, which selects a built-in command.
    pub(super) fn builtin_name(&self) -> &str {
        names::split(self.specifier()).0
    }

    /// Sends the reply, if the request wants one.
    pub(super) async fn reply(&self, outcome: Result<Bytes>) {
        let Inner { request, client, .. } = &*self.0;
        if request.reply_to.is_empty() {
            return;
        }
        let (kind, payload) = self.content(outcome);
        let (key, correlation_id) = (request.reply_to.clone(), request.correlation_id.clone());
        let reply = Message::correlated(kind, key, client.sender(), payload, correlation_id);
        if let Err(error) = client.connection().send(reply).await {
            client.connection().monitor.warning(
                &request.routing_key,
                "a reply was not sent",
                error,
            );
        }
    }

    fn content(&self, outcome: Result<Bytes>) -> (Kind, Bytes) {
        let limits = &self.0.client.connection().limits;
        let fitting = |payload: Bytes| match limits.check_message(payload.len()) {
            Ok(()) => Ok(payload),
            Err(error) => Err(crate::Error::failed(error).context("the reply")),
        };
        match outcome.and_then(fitting) {
            Ok(payload) => {
                let mut status = self.0.status.lock();
                let (code, message) = (status.0, std::mem::take(&mut status.1));
                (Kind::Reply { code, message }, payload)
            }
            Err(error) => {
                let DriplineError { code, message } = DriplineError::from_error(&error);
                let payload = error.payload().cloned().unwrap_or_default();
                let payload = json::from_foreign(payload, limits.nesting).and_then(fitting);
                (Kind::Reply { code, message }, payload.unwrap_or(json::NULL))
            }
        }
    }
}
