//! Requests and replies over a NATS connection.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    kit::{Pending, Task},
    transport::pubsub::{Message, PubSub, Subject},
};

/// Sends requests, and reads their replies from one subscription.
#[derive(Debug)]
pub(super) struct Requests {
    connection: Arc<dyn PubSub>,
    /// The start of each reply address, which ends with the request's number.
    inbox: String,
    count: AtomicU64,
    pending: Arc<Pending<u64, Message>>,
    _reader: Task,
}

impl Requests {
    pub(super) async fn start(connection: Arc<dyn PubSub>, limits: &Limits) -> Result<Self> {
        let inbox = format!("_INBOX.{}", uuid::Uuid::new_v4().simple());
        let mut replies = connection.subscribe(&format!("{inbox}.*"), None).await?;
        let pending = Arc::new(Pending::new(limits.pending_calls));
        let waiting = pending.clone();
        let _reader = Task::spawn(async move {
            while let Some(reply) = replies.next().await {
                let number = reply.subject.as_str().rsplit('.').next();
                if let Some(Ok(number)) = number.map(str::parse) {
                    waiting.complete(&number, Ok(reply));
                }
            }
            waiting.close();
        });
        Ok(Self { connection, inbox, count: AtomicU64::new(0), pending, _reader })
    }

    /// Waits for the reply until the link is lost. Returns `None` if nobody subscribes to `to`.
    pub(super) async fn send(
        &self,
        to: &Subject,
        headers: &[(&str, &str)],
        payload: Bytes,
    ) -> Result<Option<Bytes>> {
        let number = self.count.fetch_add(1, Relaxed);
        let address = Subject::new(format!("{}.{number}", self.inbox))?;
        let (reply, mut link) = (self.pending.register(number, ())?, self.connection.link());
        let before = *link.borrow_and_update();
        before.check()?;
        self.connection.publish_with_headers(to, Some(&address), headers, payload).await?;
        let reply = tokio::select! {
            biased;
            reply = reply => reply.map_err(|error| error.with_may_have_run(true))?,
            _ = link.wait_for(|now| *now != before) => {
                let why = "the connection to the broker was lost while waiting";
                return Err(Error::new(ErrorKind::Disconnected, why).with_may_have_run(true));
            }
        };
        Ok((!reply.no_responders).then_some(reply.payload))
    }
}
