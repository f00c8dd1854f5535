//! A running endpoint: choosing the handler or built-in command that answers a request.

use std::sync::Arc;

use bytes::Bytes;
use mesh_core::text;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Context, Endpoint, endpoint::Handler, lockout::Lockout};
use crate::{
    DriplineError, Error, LockoutKey, Operation, Result, ReturnCode,
    error::error_reply,
    wire::{Kind, json},
};

/// How much of an undecodable payload its reply quotes.
const MAX_QUOTED_BYTES: usize = 4096;

#[derive(Debug)]
pub(super) struct RunningEndpoint {
    pub(super) endpoint: Endpoint,
    lockout: Mutex<Lockout>,
}

impl RunningEndpoint {
    pub(super) fn new(endpoint: Endpoint) -> Arc<Self> {
        Arc::new(Self { endpoint, lockout: Mutex::default() })
    }

    /// Carries a request out and replies.
    pub(super) async fn serve(self: Arc<Self>, context: Context) {
        let (monitor, request) = (&context.client().connection().monitor, context.request());
        let (name, id) = (&self.endpoint.name, &request.correlation_id);
        let outcome = monitor.handle(name, id, self.answer(&context)).await;
        context.reply(outcome).await;
    }

    async fn answer(&self, context: &Context) -> Result<Bytes> {
        check_payload(context)?;
        let handler = match (context.operation(), context.builtin_name()) {
            (Operation::Cmd, "ping") => return Ok(ping(context)),
            (Operation::Cmd, "lock") => return self.lock(context),
            (Operation::Cmd, "unlock") => return self.unlock(context),
            (Operation::Get, "is-locked") => return json::encode(&self.lockout.lock().state()),
            (Operation::Cmd, "set_condition") => self.condition(context)?,
            _ => self.handler(context)?,
        };
        handler(context.clone()).await
    }

    fn lock(&self, context: &Context) -> Result<Bytes> {
        let locker = &context.request().sender;
        let payload = self.lockout.lock().lock(offered_key(context), locker)?;
        context.set_status(ReturnCode::SUCCESS, "locked");
        json::encode(&payload)
    }

    fn unlock(&self, context: &Context) -> Result<Bytes> {
        let payload: Value = context.request().parse().unwrap_or_default();
        let force = payload["force"] == true;
        if self.lockout.lock().unlock(offered_key(context), force)? {
            context.set_status(ReturnCode::SUCCESS, "unlocked")
        } else {
            context.set_status(ReturnCode::NO_ACTION_TAKEN, "already unlocked")
        }
        Ok(json::NULL)
    }

    fn condition(&self, context: &Context) -> Result<&Handler> {
        let conditions = &self.endpoint.conditions;
        let number = match json::values(&context.request().payload).as_deref() {
            Some([number]) => number.get().parse().ok(),
            _ => None,
        };
        number.and_then(|n| conditions.get(&n)).ok_or_else(|| {
            let (name, defined) = (&self.endpoint.name, conditions.keys());
            let message = if conditions.is_empty() {
                format!("{name} defines no conditions")
            } else {
                format!("set_condition takes one integer; {name} defines {defined:?}")
            };
            error_reply(ReturnCode::INVALID_VALUE, message)
        })
    }

    fn handler(&self, context: &Context) -> Result<&Handler> {
        let (endpoint, operation) = (&self.endpoint, context.operation());
        let handlers = match operation {
            Operation::Get => &endpoint.get,
            Operation::Set => &endpoint.set,
            Operation::Cmd => &endpoint.cmd,
            Operation::Unknown(number) => {
                let message = format_args!("{number} is not a dripline operation");
                return Err(error_reply(ReturnCode::INVALID_COMMAND, message));
            }
        };
        if operation != Operation::Get {
            let monitor = &context.client().connection().monitor;
            let admitted = self.lockout.lock().admit(offered_key(context));
            admitted
                .inspect_err(|error| monitor.refused(&endpoint.name, error))
                .map_err(Error::mark_counted)?;
        }
        let specifier = context.specifier();
        let handler = handlers.get(specifier).or(endpoint.fallback.as_ref());
        handler.ok_or_else(|| {
            let hint = text::suggest(specifier, handlers.keys().filter(|name| !name.is_empty()));
            unknown(&endpoint.name, operation, specifier, &hint)
        })
    }
}

/// The error for a request that no handler takes.
pub(crate) fn unknown(name: &str, operation: Operation, specifier: &str, hint: &str) -> Error {
    match (operation, specifier) {
        (Operation::Cmd, "") => error_reply(
            ReturnCode::INVALID_COMMAND,
            format_args!("a cmd to {name} needs the command's name as its specifier"),
        ),
        (Operation::Cmd, _) => error_reply(
            ReturnCode::INVALID_COMMAND,
            format_args!("{name} has no command {specifier:?}{hint}"),
        ),
        (_, "") => error_reply(
            ReturnCode::INVALID_COMMAND,
            format_args!("{name} does not answer {operation}"),
        ),
        _ => error_reply(
            ReturnCode::INVALID_SPECIFIER,
            format_args!("{name} has no attribute {specifier:?} to {operation}{hint}"),
        ),
    }
}

/// The 302 reply, which quotes the payload.
pub(super) fn undecodable(why: &Error, payload: &[u8]) -> Error {
    let quote = String::from_utf8_lossy(&payload[..payload.len().min(MAX_QUOTED_BYTES)]);
    DriplineError::new(ReturnCode::DECODING_FAILED, why)
        .with_payload(json!({ "error": why.to_string(), "invalid": quote }))
}

fn check_payload(context: &Context) -> Result<()> {
    let (connection, request) = (context.client().connection(), context.request());
    json::check(&request.payload, connection.limits.nesting).map_err(|error| {
        connection.monitor.bad_message(&request.routing_key, &error);
        undecodable(&error, &request.payload).mark_counted()
    })
}

fn ping(context: &Context) -> Bytes {
    let greeting = format!("Hello, {}", context.request().sender.exe());
    context.set_status(ReturnCode::SUCCESS, greeting);
    json::NULL
}

fn offered_key(context: &Context) -> Option<LockoutKey> {
    match context.request().kind {
        Kind::Request { lockout_key, .. } => lockout_key,
        _ => None,
    }
}
