//! A client's reply queue, and the calls that wait on it.

use std::{sync::Arc, time::Duration};

use mesh_core::{
    kit::{Lifecycle, Monitor, Pending},
    transport::{LinkState, amqp},
};
use tokio::sync::watch;
use uuid::Uuid;

use crate::{
    Error, ErrorKind, Result,
    connection::{Connection, private_queue},
    reader::Received,
    wire::{Kind, Message},
};

/// How long an incomplete reply is kept after its latest chunk. The call has its own deadline.
const PARTIAL_REPLY_TIMEOUT: Duration = Duration::from_secs(30);

/// Each call is tagged with the state of the link that it was made on.
type Calls = Pending<Uuid, Message, LinkState>;

pub(super) struct Replies {
    pub(super) pending: Arc<Calls>,
    pub(super) link: watch::Receiver<LinkState>,
    queue: String,
}

impl Replies {
    pub(super) async fn open(connection: &Connection, lifecycle: &Lifecycle) -> Result<Self> {
        let queue = format!("reply_{}", Uuid::new_v4());
        // Replies are published to the requests exchange, not straight to a queue.
        let keys = [queue.clone(), format!("{queue}.*")];
        let bindings = keys.map(|key| connection.request_binding(key)).into();
        let wait = PARTIAL_REPLY_TIMEOUT.max(connection.settings.message_wait);
        let inbox = connection.open(private_queue(&queue), bindings, false, wait).await?;

        let pending = Arc::new(Calls::new(connection.limits.pending_calls));
        let calls = pending.clone();
        connection.amqp.on_return(Box::new(move |request| fail_unroutable(&calls, &request)));
        let (calls, monitor) = (pending.clone(), connection.monitor.clone());
        lifecycle
            .consume_until_closed(vec![inbox], move |received| deliver(received, &calls, &monitor));
        // The reply queue is deleted with the connection, so the replies in it are lost.
        let (calls, link) = (pending.clone(), connection.amqp.link());
        lifecycle.spawn(async move { calls.fail_on_link_loss(link).await });
        Ok(Self { pending, link: connection.amqp.link(), queue })
    }

    /// The correlation id and reply address that lead back to the call `id`.
    ///
    /// Normally the correlation id is the call's id. One that the caller chose may be shared with
    /// other calls, so then the id goes at the end of the reply address instead.
    pub(super) fn address(&self, id: Uuid, correlation_id: Option<&str>) -> (String, String) {
        match correlation_id {
            None => (id.to_string(), self.queue.clone()),
            Some(chosen) => (chosen.to_owned(), format!("{}.{id}", self.queue)),
        }
    }
}

/// The inverse of [`Replies::address`].
fn call_id(correlation_id: &str, reply_address: &str) -> Option<Uuid> {
    let suffix = reply_address.split_once('.').map(|(_, id)| id);
    Uuid::try_parse(suffix.unwrap_or(correlation_id)).ok()
}

fn deliver(received: Received, calls: &Calls, monitor: &Monitor) {
    let id = |reply: &Message| call_id(&reply.correlation_id, &reply.routing_key);
    match received {
        Received::Whole(reply) if matches!(reply.kind, Kind::Reply { .. }) => {
            if !id(&reply).is_some_and(|id| calls.complete(&id, Ok(reply))) {
                monitor.late_reply();
            }
        }
        Received::Whole(stray) => {
            monitor.bad_message(&stray.routing_key, "only replies belong in a reply queue");
        }
        Received::Broken(broken) => {
            if let Some(id) = id(&broken.message) {
                let error = broken.error.context("the reply").with_may_have_run(true);
                calls.complete(&id, Err(error));
            }
        }
        Received::Undecodable { .. } => {}
    }
}

fn fail_unroutable(calls: &Calls, request: &amqp::Message) {
    let addressed = request.correlation_id.as_ref().zip(request.reply_to.as_ref());
    if let Some(id) = addressed.and_then(|(correlation, address)| call_id(correlation, address)) {
        let key = &request.routing_key;
        let message = format_args!("no endpoint {key:?} is on this mesh");
        calls.complete(&id, Err(Error::new(ErrorKind::NotFound, message)));
    }
}
