//! In-memory brokers, for testing services without a real one.
//!
//! Connect to `mem://name` with any protocol crate. Connections of one process that use the same
//! name reach the same broker, which lives as long as any of them. Give each test its own name.

mod amqp;
mod nsq;
mod pubsub;

use std::{
    any::{Any, TypeId},
    collections::BTreeMap,
    sync::{Arc, Weak},
};

pub use amqp::amqp;
use bytes::Bytes;
pub use nsq::nsq;
use parking_lot::Mutex;
pub use pubsub::{pubsub, subscribers};
use tokio::sync::broadcast;

/// Records every message that is published on the in-memory brokers of one name.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use mesh_core::{Limits, mem, transport::pubsub::Subject};
///
/// let mut tap = mem::Tap::new("tap-example");
/// let bus = mem::pubsub("tap-example", &Limits::default());
/// bus.publish(&Subject::new("greetings")?, None, "hello".into()).await?;
/// assert_eq!(tap.take(), [("greetings".to_owned(), "hello".into())]);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Tap {
    _wire: Arc<TapSender>,
    seen: broadcast::Receiver<(String, Bytes)>,
}

impl Tap {
    /// Starts recording on `mem://name`. The latest 1,024 unread messages are kept.
    pub fn new(name: &str) -> Self {
        let wire = named::<TapSender>(name);
        Self { seen: wire.0.subscribe(), _wire: wire }
    }

    /// The messages since the last call, oldest first: subject, routing key or topic, and payload.
    pub fn take(&mut self) -> Vec<(String, Bytes)> {
        let mut messages = Vec::new();
        loop {
            match self.seen.try_recv() {
                Ok(message) => messages.push(message),
                Err(broadcast::error::TryRecvError::Lagged(_)) => {}
                Err(_) => return messages,
            }
        }
    }
}

/// Where brokers report their traffic to taps.
#[derive(Debug)]
struct TapSender(broadcast::Sender<(String, Bytes)>);

impl Default for TapSender {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}

impl TapSender {
    fn record(&self, topic: &str, payload: &Bytes) {
        if self.0.receiver_count() > 0 {
            let _ = self.0.send((topic.to_owned(), payload.clone()));
        }
    }
}

/// Returns the `T` of this name, and creates it if nobody holds one.
fn named<T: Any + Default + Send + Sync>(name: &str) -> Arc<T> {
    type Names = BTreeMap<(TypeId, String), Weak<dyn Any + Send + Sync>>;
    static NAMES: Mutex<Names> = Mutex::new(BTreeMap::new());

    let key = (TypeId::of::<T>(), name.to_owned());
    let mut names = NAMES.lock();
    if let Some(found) = names.get(&key).and_then(|weak| weak.upgrade()?.downcast().ok()) {
        return found;
    }
    names.retain(|_, weak| weak.strong_count() > 0);
    let made = Arc::new(T::default());
    names.insert(key, Arc::downgrade(&made) as _);
    made
}
