//! Completing calls with replies, and with requests that the broker returns.

use mesh_core::transport::amqp::Message;
use uuid::Uuid;

use super::{Caller, Outcome};
use crate::{
    ErrorCode,
    wire::{self, envelope},
};

impl Caller {
    pub(super) fn on_return(&self, request: &Message) {
        let id = request.correlation_id.as_deref().unwrap_or_default();
        if let Ok(id) = Uuid::try_parse(id) {
            let outcome = Outcome::Failed(ErrorCode::QueueNotFound);
            self.pending.complete(&id, Ok(outcome));
        }
    }

    pub(super) fn on_reply(&self, message: &Message) {
        let (monitor, source) = (&self.shared.monitor, &self.response_queue);
        let decoded = wire::Response::from_bytes(message.body.clone());
        let id = match &decoded {
            Ok(response) if !response.request_id.is_empty() => Some(&response.request_id),
            _ => message.correlation_id.as_ref(),
        };
        let id = id.map(|id| Uuid::try_parse(id).unwrap_or_default());
        let outcome = match (envelope::error(message), decoded) {
            (Some(code), _) => Ok(Outcome::Failed(code)),
            (None, Ok(response)) => (self.shared.limits.check_message(message.body.len()))
                .map(|()| Outcome::Answered(response))
                .map_err(|error| error.context("the response").with_may_have_run(true))
                .inspect_err(|error| monitor.refused(source, error)),
            (None, Err(error)) => {
                monitor.bad_message(source, &error);
                Err(error)
            }
        };
        match (id, outcome) {
            (Some(id), outcome) => {
                if !self.pending.complete(&id, outcome) {
                    monitor.late_reply();
                }
            }
            (None, Ok(Outcome::Failed(code))) => {
                let why = format_args!("the error reply {} names no request", code.as_str());
                monitor.bad_message(source, why);
            }
            (None, Ok(_)) => monitor.bad_message(source, "a response names no request"),
            (None, Err(_)) => {}
        }
    }
}
