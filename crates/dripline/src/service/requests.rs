//! Reading a service's queue. Nothing here waits for a handler.

use std::{collections::HashMap, sync::Arc};

use mesh_core::kit::{Receive, WorkQueue};

use super::{
    Context,
    queue::RequestQueue,
    running::{RunningEndpoint, undecodable},
};
use crate::{
    Client, Error, ErrorKind, Operation, ReturnCode,
    error::error_reply,
    names,
    reader::Received,
    wire::{Broken, Kind, Message},
};

/// Takes the messages of one queue.
pub(super) struct Requests {
    pub(super) client: Client,
    /// The endpoints, by the first word of the routing key.
    pub(super) endpoints: HashMap<String, Arc<RunningEndpoint>>,
    pub(super) queue: RequestQueue,
    /// Runs `set_condition` handlers, and nothing else.
    pub(super) conditions: WorkQueue,
    /// Sends the replies that need no handler.
    pub(super) immediate_replies: WorkQueue,
}

impl Receive<Received> for Requests {
    async fn receive(&mut self, received: Received) {
        let is_request = |message: &Message| matches!(message.kind, Kind::Request { .. });
        match received {
            Received::Whole(request) if is_request(&request) => {
                let context = Context::new(request, self.client.clone());
                if let Err(error) = self.admit(&context).await {
                    let monitor = &self.client.connection().monitor;
                    monitor.refused(&context.request().routing_key, &error);
                    self.refuse(context, error).await;
                }
            }
            Received::Whole(stray) => {
                let why = format_args!("a service takes no {}", stray.kind.as_str());
                let monitor = &self.client.connection().monitor;
                monitor.bad_message(&stray.routing_key, why);
            }
            Received::Broken(Broken { message, error }) if is_request(&message) => {
                let error = match error.kind() {
                    ErrorKind::Malformed => undecodable(&error, &message.payload),
                    _ => error,
                };
                let context = Context::new(*message, self.client.clone());
                self.refuse(context, error).await;
            }
            Received::Broken(_) | Received::Undecodable { .. } => {}
        }
    }
}

impl Requests {
    async fn admit(&self, context: &Context) -> Result<(), Error> {
        let name = names::split(&context.request().routing_key).0;
        let running = self.endpoints.get(name).ok_or_else(|| {
            let message = format_args!("this service has no endpoint {name:?}");
            error_reply(ReturnCode::INVALID_ROUTING_KEY, message)
        })?;
        let bytes = context.request().memory_size();
        // `set_condition` and `ping` go past the request queue.
        let permit = match (context.operation(), context.builtin_name()) {
            (Operation::Cmd, "set_condition") => self.conditions.try_reserve(bytes)?,
            (Operation::Cmd, "ping") => self.immediate_replies.reserve(bytes).await?,
            _ => return self.queue.offer(running, context),
        };
        let (running, context) = (running.clone(), context.clone());
        permit.submit(|| running.serve(context));
        Ok(())
    }

    async fn refuse(&self, context: Context, error: Error) {
        if let Ok(permit) = self.immediate_replies.reserve(context.request().memory_size()).await {
            permit.submit(|| async move { context.reply(Err(error)).await });
        }
    }
}
