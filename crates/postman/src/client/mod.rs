//! Calling other services.

mod call;
mod replies;
mod status_cache;

use std::sync::Arc;

use bytes::Bytes;
pub use call::{Call, Client, RequestId};
use futures_util::FutureExt;
use http::{Request, Response};
use mesh_core::{
    Deadline,
    kit::Pending,
    transport::{
        LinkState,
        amqp::{Delivery, Message, Queue, QueueName},
    },
};
use parking_lot::RwLock;
use status_cache::{ServiceStatus, ServiceStatusCache};
use tokio::{sync::watch, time::Instant};
use uuid::Uuid;

use crate::{
    Error, ErrorCode, ErrorKind, PostmanError, Result,
    instance::Shared,
    wire::{self, check_service_id, envelope, names::QueueNameScheme},
};

/// The calling half of an instance.
pub(crate) struct Caller {
    shared: Arc<Shared>,
    response_queue: QueueName,
    /// Each call is tagged with the link's state when it was published, which counts the
    /// reconnections.
    pending: Pending<Uuid, Outcome, LinkState>,
    status_cache: RwLock<ServiceStatusCache>,
    link: watch::Receiver<LinkState>,
}

/// What became of a published request.
enum Outcome {
    Answered(wire::Response),
    /// A one-way request is in the queue.
    Queued,
    /// An error reply came, or the broker returned the request because the queue does not exist.
    Failed(ErrorCode),
}

/// An encoded request.
struct EncodedRequest<'a> {
    service: &'a str,
    id: Uuid,
    body: Bytes,
    /// The deadline, or `None` for a one-way request.
    deadline: Option<Deadline>,
}

impl Caller {
    /// Declares the response queue, and reads it.
    pub(crate) async fn start(shared: Arc<Shared>) -> Result<Arc<Self>> {
        let mut queue =
            Queue::new(format!("{}{}", QueueNameScheme::Spec.response_prefix(), Uuid::new_v4()));
        let response_queue = queue.allow_renaming();
        queue.exclusive = true;
        queue.auto_delete = true;
        let inbox = shared.amqp.consume(queue).await?;
        let caller = Arc::new(Self {
            response_queue,
            pending: Pending::new(shared.limits.pending_calls),
            status_cache: RwLock::new(ServiceStatusCache::new(shared.limits.known_nodes)),
            link: shared.amqp.link(),
            shared,
        });
        let weak = Arc::downgrade(&caller);
        caller.shared.amqp.on_return(Box::new(move |message| {
            if let Some(caller) = weak.upgrade() {
                caller.on_return(&message);
            }
        }));
        let (lifecycle, reader, link_watcher) =
            (&caller.shared.lifecycle, caller.clone(), caller.clone());
        lifecycle.consume_until_closed(vec![inbox], move |delivery: Delivery| {
            reader.on_reply(&delivery.message)
        });
        lifecycle.spawn(async move {
            link_watcher.pending.fail_on_link_loss(link_watcher.link.clone()).await
        });
        Ok(caller)
    }

    pub(crate) async fn send(&self, service: &str, request: Request<Bytes>) -> Result<()> {
        let encoded = self.encode(service, &request, None)?;
        let sent =
            Deadline::after(self.shared.timeout).run("the broker", self.publish_and_wait(&encoded));
        let sent = self.shared.monitor.call(service, encoded.id, sent);
        sent.await.map(drop)
    }

    pub(crate) fn pending(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn close(&self) {
        self.pending.close();
    }

    async fn call(
        &self,
        service: &str,
        request: Request<Bytes>,
        deadline: Deadline,
    ) -> Result<Response<Bytes>> {
        let encoded = self.encode(service, &request, Some(deadline))?;
        let (monitor, method) = (&self.shared.monitor, request.into_parts().0.method);
        let call = async {
            deadline.check(service)?;
            let answer = deadline.run(service, self.publish_and_wait(&encoded)).await?;
            // This is `None` only for a one-way request, and a call is not one.
            let answer = answer.unwrap_or_default();
            let mut response = answer
                .to_http(&method, |invalid_entry| monitor.bad_message(service, invalid_entry))
                .inspect_err(|error| monitor.bad_message(service, error))
                .map_err(|error| error.context(format_args!("the response of {service:?}")))?;
            response.extensions_mut().insert(RequestId(encoded.id));
            Ok(response)
        };
        monitor.call(service, encoded.id, call).await
    }

    fn encode<'a>(
        &self,
        service: &'a str,
        request: &Request<Bytes>,
        deadline: Option<Deadline>,
    ) -> Result<EncodedRequest<'a>> {
        check_service_id(service)?;
        self.shared.check_size(request.body().len())?;
        let id = Uuid::new_v4();
        let message = wire::Request {
            id: format_id(id),
            response_queue: deadline.map_or_else(String::new, |_| self.response_queue.get()),
            service: self.shared.id.clone(),
            ..wire::Request::from_http(request)?
        };
        let body = message.to_bytes();
        self.shared.check_size(body.len())?;
        Ok(EncodedRequest { service, id, body, deadline })
    }

    /// Gets a request into exactly one of the service's queues, and waits for any response.
    ///
    /// Requests are `mandatory`, so `basic.return` reports a missing queue and no passive declare
    /// is needed.
    async fn publish_and_wait(
        &self,
        request: &EncodedRequest<'_>,
    ) -> Result<Option<wire::Response>> {
        let service = request.service;
        let first = match self.status_cache.read().status(service, Instant::now()) {
            ServiceStatus::Queue(first) => first,
            ServiceStatus::Down(until) => {
                let outage = PostmanError::outage(service, until - Instant::now());
                let message = format!("{outage}, as it reported earlier (retry_after)");
                return Err(Error::new(ErrorKind::Unavailable, message).with_detail(outage));
            }
        };
        let missing = |outcome: &_| matches!(outcome, Outcome::Failed(ErrorCode::QueueNotFound));
        let mut outcome = self.attempt(request, first).await?;
        if missing(&outcome) {
            outcome = self.attempt(request, first.other()).await?;
            if !missing(&outcome) {
                let mut status_cache = self.status_cache.write();
                status_cache.record_scheme(service, first.other(), Instant::now());
            }
        }
        match outcome {
            Outcome::Answered(response) => Ok(Some(response)),
            Outcome::Queued => Ok(None),
            Outcome::Failed(ErrorCode::NoAvailableInstances) => {
                let time = self.shared.retry_after;
                if self.status_cache.write().mark_down(service, Instant::now(), time) {
                    tracing::warn!(
                        "{service:?} has no healthy instance, so calls to it fail for {time:?} \
                         (retry_after)"
                    );
                }
                Err(PostmanError::outage(service, time).into())
            }
            Outcome::Failed(code) => Err(PostmanError::new(code, service).into()),
        }
    }

    async fn attempt(
        &self,
        request: &EncodedRequest<'_>,
        scheme: QueueNameScheme,
    ) -> Result<Outcome> {
        let link = *self.link.borrow();
        link.check()?;
        let reply_future = self.pending.register(request.id, link)?;
        let amqp = &self.shared.amqp;
        amqp.publish(self.message(request, scheme)).await?;
        if request.deadline.is_some() {
            return reply_future.await;
        }
        let flushed = amqp.flush().await;
        flushed.map_err(|error| error.with_may_have_run(true))?;
        let returned = tokio::task::unconstrained(reply_future).now_or_never();
        returned.unwrap_or(Ok(Outcome::Queued))
    }

    fn message(&self, request: &EncodedRequest<'_>, scheme: QueueNameScheme) -> Message {
        let queue = scheme.request_queue(request.service);
        let mut message = envelope::message(queue, request.body.clone());
        message.mandatory = true;
        // An error reply has no payload, so only `correlation_id` and `reply_to` can match it to
        // its call.
        message.correlation_id = Some(format_id(request.id));
        envelope::set_number(&mut message, envelope::VERSION, envelope::PROTOCOL_VERSION);
        if let Some(deadline) = request.deadline {
            message.reply_to = Some(self.response_queue.get());
            envelope::set_timeout(&mut message, deadline.remaining());
        }
        message
    }
}

/// Formats a UUID, faster than `to_string` does.
fn format_id(id: Uuid) -> String {
    String::from(&*id.hyphenated().encode_lower(&mut Uuid::encode_buffer()))
}
