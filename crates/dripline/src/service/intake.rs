//! Reading a service's queue. Nothing here waits for a handler.

use std::{collections::HashMap, sync::Arc};

use mesh_core::kit::Workers;

use super::{
    Context,
    hosted::{Hosted, undecodable},
    lane::Lane,
    phase::{Phase, Progress},
};
use crate::{
    Client, Error, ErrorKind, Operation, ReturnCode,
    error::refusal,
    names,
    reader::{Reader, Received},
    wire::{Broken, Kind, Message},
};

/// Sorts the messages of one queue.
pub(super) struct Intake {
    pub(super) client: Client,
    /// By the first word of the routing key.
    pub(super) endpoints: HashMap<String, Arc<Hosted>>,
    pub(super) lane: Lane,
    /// Run `set_condition` handlers, and nothing else.
    pub(super) conditions: Workers,
    /// Send the replies that need no handler.
    pub(super) errands: Workers,
}

impl Intake {
    pub(super) async fn run(self, mut reader: Reader, progress: Progress) {
        // A message is never left half sorted, so the stop is seen only while waiting for one.
        let mut stopping = std::pin::pin!(progress.reached(Phase::Stopping));
        loop {
            tokio::select! {
                biased;
                () = &mut stopping => break,
                received = reader.next() => match received {
                    Some(received) => self.sort(received).await,
                    None => return,
                },
            }
        }
        reader.stop().await;
        while let Some(received) = reader.next().await {
            self.sort(received).await;
        }
    }

    async fn sort(&self, received: Received) {
        let is_request = |message: &Message| matches!(message.kind, Kind::Request { .. });
        match received {
            Received::Whole(request) if is_request(&request) => {
                let context = Context::new(request, self.client.clone());
                if let Err(error) = self.admit(&context).await {
                    let monitor = &self.client.bus().monitor;
                    monitor.refused(&context.request().routing_key, &error);
                    self.refuse(context, error).await;
                }
            }
            Received::Whole(stray) => {
                let why = format_args!("a service takes no {}", stray.kind.as_str());
                let monitor = &self.client.bus().monitor;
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

    async fn admit(&self, context: &Context) -> Result<(), Error> {
        let name = names::split(&context.request().routing_key).0;
        let hosted = self.endpoints.get(name).ok_or_else(|| {
            let message = format_args!("this service has no endpoint {name:?}");
            refusal(ReturnCode::INVALID_ROUTING_KEY, message)
        })?;
        // Neither of these takes its turn at the instrument.
        let slot = match (context.operation(), context.command()) {
            (Operation::Cmd, "set_condition") => self.conditions.try_reserve()?,
            (Operation::Cmd, "ping") => self.errands.reserve().await?,
            _ => return self.lane.offer(hosted, context),
        };
        let (hosted, context) = (hosted.clone(), context.clone());
        slot.spawn(async move { hosted.serve(context).await });
        Ok(())
    }

    async fn refuse(&self, context: Context, error: Error) {
        if let Ok(slot) = self.errands.reserve().await {
            slot.spawn(async move { context.reply(Err(error)).await });
        }
    }
}
