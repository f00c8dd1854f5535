//! One request, from its delivery to its acknowledgement.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Method, Request, Response};
use mesh_core::{
    Deadline,
    transport::amqp::{AckHandle, Field, Message, field},
};

use super::{Context, ServedQueue, handler::unsendable};
use crate::{
    Error, ErrorCode, ErrorKind, PostmanError, Result,
    error::{Unhealthy, to_response},
    wire::{self, envelope, names::can_answer_to},
};

/// The Go sidecar waits 15 seconds, and this leaves a margin. The sidecar has a bug: after one late
/// response it reads no further one.
const GO_TIMEOUT: Duration = Duration::from_secs(14);

/// How far past its deadline an answer to the Go sidecar is still safe to send.
const GO_GRACE: Duration = Duration::from_millis(700);

pub(super) struct Job {
    pub(super) served: Arc<ServedQueue>,
    pub(super) message: Message,
    /// The request, which is empty if the payload does not decode.
    pub(super) request: wire::Request,
    undecodable: Option<Error>,
    /// When the caller stops waiting, if it waits and that is known.
    pub(super) caller_deadline: Option<Deadline>,
}

impl Job {
    pub(super) fn new(served: Arc<ServedQueue>, message: Message) -> Self {
        let decoded = match wire::Request::from_bytes(message.body.clone()) {
            Ok(_) if message.body.is_empty() => Err(Error::malformed("the payload is empty")),
            decoded => decoded,
        };
        let mut job = Self {
            served,
            message,
            undecodable: decoded.as_ref().err().cloned(),
            request: decoded.unwrap_or_default(),
            caller_deadline: None,
        };
        let stated = envelope::number(&job.message, envelope::TIMEOUT_MS);
        job.caller_deadline = stated
            .map(|millis| Duration::from_millis(millis.into()))
            .or(job.is_from_go().then_some(GO_TIMEOUT))
            .filter(|_| !job.request.response_queue.is_empty())
            .map(Deadline::after);
        job
    }

    /// Handles the request and publishes the result: a response, or a copy of the request that
    /// requeues it. Then it acknowledges the request.
    pub(super) async fn run(self, acker: AckHandle) {
        if let Some(message) = self.process().await
            && let Err(error) = self.served.shared.amqp.publish(message).await
        {
            let should_redeliver = match error.kind() {
                ErrorKind::Disconnected | ErrorKind::Closed => true,
                // This error means a RabbitMQ resource alarm. A Go call is not requeued: its
                // response would come too late, and the caller would then stop reading responses.
                ErrorKind::Unavailable => !self.is_from_go() || self.caller_deadline.is_none(),
                // Another delivery would fail in the same way.
                _ => false,
            };
            if should_redeliver {
                // Dropping `acker` requeues the request.
                let ServedQueue { shared, name, .. } = &*self.served;
                return shared.monitor.warning(
                    name,
                    "could not publish, so the request is requeued",
                    error,
                );
            }
            self.record_refused(&error.context("could not publish"));
        }
        acker.ack();
    }

    /// The error reply for `code`. The Go sidecar reads no AMQP header, so it gets a 5xx response
    /// as well as the header.
    pub(super) fn protocol_error_reply(&self, code: ErrorCode) -> Option<Message> {
        let name = Field::text(code.as_str());
        let error = PostmanError::new(code, &self.served.service).into();
        let mut reply = if self.is_from_go() && self.undecodable.is_none() {
            self.http_error_reply(&error)?
        } else {
            self.build_reply(Bytes::new())?
        };
        envelope::set(&mut reply, envelope::ERROR, name);
        Some(reply)
    }

    pub(super) fn record_refused(&self, why: &Error) {
        self.served.shared.monitor.refused(&self.served.name, why);
    }

    async fn process(&self) -> Option<Message> {
        if envelope::error(&self.message).is_some() {
            self.record_malformed(&Error::malformed("an error reply is not a request"));
            return None;
        }
        let version = envelope::number(&self.message, envelope::VERSION);
        if !self.is_from_go() && version != Some(envelope::PROTOCOL_VERSION) {
            return self.handle_unsupported_version();
        }
        if let Some(error) = &self.undecodable {
            self.record_malformed(error);
            return self.protocol_error_reply(ErrorCode::InvalidFormat);
        }
        let queue = &self.request.response_queue;
        if !queue.is_empty() && !can_answer_to(queue) {
            self.record_malformed(&Error::malformed("response_queue cannot take a response"));
            return self.protocol_error_reply(ErrorCode::InvalidFormat);
        }
        let limits = &self.served.shared.limits;
        let request = limits
            .check_message(self.message.body.len())
            .inspect_err(|error| self.record_refused(error))
            .and_then(|()| {
                self.request.to_http().inspect_err(|error| self.record_malformed(error))
            });
        match request {
            Ok(request) => self.handle_and_build_reply(request).await,
            Err(error) => self.http_error_reply(&error),
        }
    }

    async fn handle_and_build_reply(&self, request: Request<Bytes>) -> Option<Message> {
        let method = request.method().clone();
        let handled = self.run_handler(request).await;
        let expired = self.caller_deadline.is_some_and(|end| end.remaining().is_zero());
        match handled {
            // Our own callers have stopped listening by now. A Go caller is still answered.
            _ if expired && !self.is_from_go() => None,
            Ok(response) => match self.encode(&response, &method) {
                Ok(body) => self.build_reply(body),
                Err(error) => {
                    self.record_refused(&error);
                    self.http_error_reply(&error)
                }
            },
            // Boxed, so that the rare path does not enlarge every request's future.
            Err(error) if error.detail::<Unhealthy>().is_some() => {
                Box::pin(self.requeue_unhealthy(error)).await
            }
            Err(error) => self.http_error_reply(&error),
        }
    }

    async fn run_handler(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>> {
        let ServedQueue { shared, service, handler, .. } = &*self.served;
        let longest = Deadline::after(shared.handler_timeout);
        let deadline = self.caller_deadline.map_or(longest, |end| end.min(longest));
        if deadline.remaining().is_zero() {
            let error = Error::new(ErrorKind::Timeout, "the request expired before it could run");
            self.record_refused(&error);
            return Err(error);
        }
        request.extensions_mut().insert(Context {
            request_id: self.request.id.clone(),
            caller: self.request.service.clone(),
            one_way: self.request.response_queue.is_empty(),
            from_go: self.is_from_go(),
            last_attempt: self.is_last_attempt(),
            deadline,
            has_caller_deadline: self.caller_deadline.is_some(),
        });
        let end = if shared.cancel_at_deadline { deadline } else { longest };
        let work = async {
            match tokio::time::timeout_at(end.instant(), handler(request)).await {
                // This is no handler failure: the request is counted as refused when it is
                // requeued.
                Ok(Err(error)) if error.detail::<Unhealthy>().is_some() => {
                    Err(error.mark_counted())
                }
                Ok(outcome) => outcome,
                Err(_) => {
                    shared.monitor.cancelled(
                        1,
                        service,
                        "its deadline passed (cancel_at_deadline)",
                    );
                    let why = format_args!("no answer from {service:?} before the timeout");
                    Err(Error::new(ErrorKind::Timeout, why).mark_counted())
                }
            }
        };
        shared.monitor.handle(service, &self.request.id, work).await
    }

    fn http_error_reply(&self, error: &Error) -> Option<Message> {
        self.build_reply(self.encode(&to_response(error), &Method::GET).ok()?)
    }

    fn encode(&self, response: &Response<Bytes>, method: &Method) -> Result<Bytes> {
        if self.request.response_queue.is_empty() {
            return Ok(Bytes::new());
        }
        let mut response = wire::Response::from_http(response, method).map_err(unsendable)?;
        response.request_id.clone_from(&self.request.id);
        let body = response.to_bytes();
        self.served.shared.check_size(body.len()).map_err(unsendable)?;
        Ok(body)
    }

    /// Addresses `body` to the caller, unless it wants no answer or it is too late for one.
    fn build_reply(&self, body: Bytes) -> Option<Message> {
        let (queue, id) = match self.undecodable {
            None => (&self.request.response_queue, Some(&self.request.id)),
            Some(_) => (self.message.reply_to.as_ref()?, self.message.correlation_id.as_ref()),
        };
        if !can_answer_to(queue) {
            return None;
        }
        let overdue = |end: Deadline| end.instant().elapsed() > GO_GRACE;
        if self.is_from_go() && self.caller_deadline.is_some_and(overdue) {
            self.record_refused(&Error::failed("the answer is too late for a Go caller"));
            return None;
        }
        let mut reply = envelope::message(queue.clone(), body);
        reply.correlation_id = id.filter(|id| id.len() <= 255).cloned();
        envelope::set_number(&mut reply, envelope::VERSION, envelope::PROTOCOL_VERSION);
        Some(reply)
    }

    /// Whether the caller is the Go sidecar, which alone leaves out the version that the
    /// specification demands.
    fn is_from_go(&self) -> bool {
        field(&self.message.headers, envelope::VERSION).is_none()
    }

    fn record_malformed(&self, why: &Error) {
        let monitor = &self.served.shared.monitor;
        monitor.bad_message(&self.served.name, why);
    }
}
