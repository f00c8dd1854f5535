//! Channel handlers as a program defines them.

use std::{fmt, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::Result;

use crate::{Content, Context, FromContent, Service};

type Handler = Arc<dyn Fn(Context, Content) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// A handler of one channel, with options that differ from the node's [`Channels`](crate::Channels).
///
/// ```
/// use moleculer_v4::{Channel, Service};
///
/// let paid = Channel::new("order.paid", |_ctx, order: u64| async move {
///     println!("shipping {order}");
///     Ok(())
/// });
/// let shipping = Service::new("shipping").channel_with(paid.group("warehouse").max_in_flight(8));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Channel {
    pub(super) name: String,
    pub(super) handler: Handler,
    pub(super) group: Option<String>,
    pub(super) max_in_flight: Option<u16>,
    pub(super) max_retries: Option<u32>,
    pub(super) dead_letters: Option<String>,
}

impl Channel {
    /// Handles the messages of the channel `name`.
    ///
    /// A message is acknowledged once its handler has succeeded. After an error, a panic or a
    /// payload that does not fit `P`, it is tried again. It may also come twice after an outage.
    /// [`Context::headers`] has the message's headers, and `x-redelivered-count` from the second
    /// try on.
    pub fn new<P, F>(
        name: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let handler = move |ctx, content: Content| match content.decode() {
            Ok(payload) => handler(ctx, payload).boxed(),
            Err(error) => std::future::ready(Err(error)).boxed(),
        };
        Self {
            name: name.into(),
            handler: Arc::new(handler),
            group: None,
            max_in_flight: None,
            max_retries: None,
            dead_letters: None,
        }
    }

    /// Sets the consumer group. Each group gets every message, and its consumers share them.
    /// Defaults to the service's full name.
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Overrides [`Channels::max_in_flight`](crate::Channels::max_in_flight).
    pub fn max_in_flight(mut self, messages: u16) -> Self {
        self.max_in_flight = Some(messages);
        self
    }

    /// Overrides [`Channels::max_retries`](crate::Channels::max_retries).
    pub fn max_retries(mut self, tries: u32) -> Self {
        self.max_retries = Some(tries);
        self
    }

    /// Overrides [`Channels::dead_letters`](crate::Channels::dead_letters).
    pub fn dead_letters(mut self, queue: impl Into<String>) -> Self {
        self.dead_letters = Some(queue.into());
        self
    }
}

impl Service {
    /// Consumes a channel, in the group that has the service's full name. See [`Channel::new`].
    /// The node needs [`channels`](crate::NodeBuilder::channels).
    #[must_use]
    pub fn channel<P, F>(
        self,
        name: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.channel_with(Channel::new(name, handler))
    }

    /// Consumes a channel with options.
    #[must_use]
    pub fn channel_with(mut self, channel: Channel) -> Self {
        self.channels.push(channel);
        self
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel")
            .field("name", &self.name)
            .field("group", &self.group)
            .finish_non_exhaustive()
    }
}
