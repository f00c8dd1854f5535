//! Replicas, and a bare connection that plays the other side.

use std::{future::Ready, sync::Arc, time::Duration};

use kaa_ism::{
    Context, Layout, Limits, Replica, Result,
    catalogue::efmp::{EndpointFiltersRequest, EndpointFiltersResponse},
    wire::Record,
};
use mesh_core::transport::{
    Inbox,
    pubsub::{Message, PubSub, Subject},
};
use tokio::sync::mpsc;

pub(crate) type Ask = EndpointFiltersRequest;
pub(crate) type Answer = EndpointFiltersResponse;

pub(crate) fn ask(endpoint: &str) -> Ask {
    Ask::default().endpoint_id(endpoint)
}

/// One test's own broker.
pub(crate) struct TestBroker {
    pub(crate) url: String,
    bus: Arc<dyn PubSub>,
}

impl TestBroker {
    pub(crate) fn new() -> Self {
        let name = uuid::Uuid::new_v4().to_string();
        Self {
            bus: mesh_core::mem::pubsub(&name, &Limits::default()),
            url: format!("mem://{name}"),
        }
    }

    pub(crate) async fn replica(&self, instance: &str, id: &str) -> Replica {
        Replica::builder(&self.url, instance).id(id).start().await.unwrap()
    }

    /// A replica that answers with its own id as the only filter.
    pub(crate) async fn server(&self, instance: &str, id: &str) -> Replica {
        let replica = self.replica(instance, id).await;
        let answer = |ctx: Context, _: Ask| async move {
            Ok(Answer::default().filter_ids(vec![ctx.replica().id().to_owned()]))
        };
        replica.serve(answer).await.unwrap();
        replica
    }

    pub(crate) async fn tap(&self, pattern: &str) -> Inbox<Message> {
        self.bus.subscribe(pattern, None).await.unwrap()
    }

    pub(crate) async fn raw(
        &self,
        to: &str,
        reply: Option<&str>,
        payload: impl Into<kaa_ism::Bytes>,
    ) {
        let (to, reply) = (Subject::new(to).unwrap(), reply.map(|r| Subject::new(r).unwrap()));
        self.bus.publish(&to, reply.as_ref(), payload.into()).await.unwrap();
    }

    pub(crate) async fn put(&self, to: &str, reply: Option<&str>, record: &impl Record) {
        self.raw(to, reply, record.encode(Layout::CURRENT)).await;
    }

    /// Answers an [`Ask`] as a foreign service would.
    pub(crate) async fn answer(&self, request: &Message) {
        let asked: Ask = decode(request);
        let answer =
            Answer::default().correlation_id(asked.correlation_id).endpoint_id(asked.endpoint_id);
        self.put(reply_of(request), None, &answer).await;
    }
}

pub(crate) fn decode<R: Record>(message: &Message) -> R {
    R::decode(&message.payload, Layout::CURRENT).unwrap()
}

pub(crate) fn reply_of(message: &Message) -> &str {
    message.reply.as_ref().unwrap().as_str()
}

pub(crate) type Seen<R> = mpsc::UnboundedReceiver<(Context, R)>;

/// A handler that passes on what it gets.
pub(crate) fn collector<R>() -> (impl Fn(Context, R) -> Ready<Result<()>> + Clone, Seen<R>) {
    let (sender, seen) = mpsc::unbounded_channel();
    let handler = move |ctx, record| {
        let _ = sender.send((ctx, record));
        std::future::ready(Ok(()))
    };
    (handler, seen)
}

/// On a paused clock, returns once every other task has done what it can.
pub(crate) async fn idle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}
