//! The crate through its public API, on the in-memory nsqd.

mod adapter;
mod bodies;
mod calls;
mod exchanges;
mod properties;

use ensq_rpc::{Bytes, Caller, Context, Limits, Result};
use mesh_core::transport::{
    Inbox,
    nsq::{Address, Message, Name, Nsq, Subscription},
};

/// A bare connection to `mem://name`, with which a test plays the other side.
struct Bare {
    nsq: std::sync::Arc<dyn Nsq>,
    nsqd: Address,
    inbox: Inbox<Message>,
}

impl Bare {
    async fn reading(name: &str, topic: &str) -> Self {
        let nsq = mesh_core::mem::nsq(name, &Limits::default());
        let (topic, channel) = (Name::new(topic).unwrap(), Name::new("rpc").unwrap());
        let inbox = nsq.subscribe(Subscription::new(topic, channel, 100)).await;
        Self { inbox: inbox.unwrap(), nsqd: Address::new(name, 4150), nsq }
    }

    async fn send(&self, topic: impl AsRef<[u8]>, message: impl Into<Bytes>) {
        let topic = Name::new(topic).unwrap();
        let published = self.nsq.publish(&self.nsqd, &topic, message.into());
        published.await.unwrap();
    }

    async fn next(&mut self) -> Bytes {
        let message = self.inbox.next().await.unwrap();
        message.receipt.finish();
        message.body
    }
}

async fn caller(url: &str) -> Caller {
    Caller::builder(url).start().await.unwrap()
}

async fn echo<T>(_: Context, request: T) -> Result<T> {
    Ok(request)
}

/// With the clock paused, this returns once every task has done all that it can.
async fn settle() {
    tokio::time::sleep(std::time::Duration::from_millis(1)).await;
}
