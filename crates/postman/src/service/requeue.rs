//! Returning a request to its queue, for an instance that can serve it.
//!
//! A rejection cannot change headers, so a copy is published and the original acknowledged.

use std::time::Duration;

use mesh_core::transport::amqp::{Field, Message, field};

use super::job::Job;
use crate::{
    Error, ErrorCode, ErrorKind,
    wire::envelope::{self, RETRY, UNCOUNTED_REQUEUES, UNHEALTHY_COUNT, UNHEALTHY_INSTANCES},
};

/// The specification sets no bound on `retry`; without one a request would circle for ever.
const MAX_RETRIES: u32 = 5;

/// The specification's bound on `unhealthy_count`.
const MAX_UNHEALTHY: u32 = 3;

/// How often a request may be requeued without counting. With the pauses, that takes about half a
/// minute.
const MAX_UNCOUNTED_REQUEUES: u32 = 128;

impl Job {
    /// Handles a request of another protocol version: returns the copy to requeue, or the error
    /// reply.
    pub(super) fn handle_unsupported_version(&self) -> Option<Message> {
        let why = "the request's protocol version is not 1";
        self.record_refused(&Error::new(ErrorKind::Unsupported, why));
        // The Go sidecar serves any version, and crashes on a header entry without a colon.
        let crashes_go = self.request.headers.iter().any(|entry| !entry.contains(&b':'));
        let retry = self.count(RETRY);
        if retry >= MAX_RETRIES || crashes_go || self.message.body.is_empty() {
            return self.protocol_error_reply(ErrorCode::InvalidVersion);
        }
        Some(self.requeue_message(RETRY, retry + 1))
    }

    /// Handles a request that this instance is too unhealthy to serve: returns the copy to requeue,
    /// or the error reply.
    ///
    /// The broker may hand the copy back to this same instance. If that raised `unhealthy_count`,
    /// one unhealthy instance could have a service with healthy ones declared down. So while the
    /// queue has a consumer that has not returned the request, a repeated return does not raise the
    /// count.
    pub(super) async fn requeue_unhealthy(&self, cause: Error) -> Option<Message> {
        self.record_refused(&cause.context("unhealthy"));
        let served = &self.served;
        let consumer_ids =
            field(&self.message.headers, UNHEALTHY_INSTANCES).and_then(Field::as_str);
        let mut consumer_ids: Vec<_> =
            consumer_ids.iter().flat_map(|all| all.split(',')).take(8).collect();
        let is_repeat = consumer_ids.contains(&served.consumer_id.as_str());
        let (count, uncounted) = (self.count(UNHEALTHY_COUNT), self.count(UNCOUNTED_REQUEUES));

        // If this query fails, the connection is lost. Any count will then do, since publishing
        // fails too and the broker redelivers.
        let consumers = served.shared.amqp.consumers(&served.name).await;
        let Some(consumers) = consumers.unwrap_or(Some(0)) else {
            return self.protocol_error_reply(ErrorCode::NoAvailableInstances);
        };
        if is_repeat
            && consumers as usize > consumer_ids.len()
            && uncounted < MAX_UNCOUNTED_REQUEUES
        {
            tokio::time::sleep(Duration::from_millis(1 << uncounted.min(8))).await;
            return Some(self.requeue_message(UNCOUNTED_REQUEUES, uncounted + 1));
        }
        if self.is_last_attempt() {
            return self.protocol_error_reply(ErrorCode::NoAvailableInstances);
        }
        if !is_repeat {
            consumer_ids.push(&served.consumer_id);
        }
        let mut copy = self.requeue_message(UNHEALTHY_COUNT, count + 1);
        envelope::set(&mut copy, UNHEALTHY_INSTANCES, Field::text(consumer_ids.join(",")));
        Some(copy)
    }

    pub(super) fn is_last_attempt(&self) -> bool {
        self.count(UNHEALTHY_COUNT) >= MAX_UNHEALTHY
    }

    fn count(&self, header: &str) -> u32 {
        envelope::number(&self.message, header).unwrap_or(0)
    }

    /// The request with one count changed, and with only the time that its caller has left.
    fn requeue_message(&self, header: &str, count: u32) -> Message {
        let mut copy = self.message.clone();
        copy.exchange.clear();
        copy.routing_key.clone_from(&self.served.name);
        envelope::set_number(&mut copy, header, count);
        if let Some(caller_deadline) = self.caller_deadline {
            envelope::set_timeout(&mut copy, caller_deadline.remaining());
        }
        copy
    }
}
