//! Sending to a channel.

use std::{fmt, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Deadline, Error, ErrorKind, Result, kit::Phase};
use serde::Serialize;

use super::message::{ContextFields, Message};
use crate::{Context, IntoContent, Node, Payload, content};

/// A message that is sent to a channel when it is awaited.
///
/// Success means that the broker has stored it. After an error that
/// [may have run](crate::Error::may_have_run), or if the future is dropped, it may have been stored.
///
/// ```
/// use moleculer_v4::{Node, Service};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> moleculer_v4::Result<()> {
/// let shipping = Service::new("shipping").channel("order.paid", |_ctx, _id: u64| async { Ok(()) });
/// let node = Node::builder("mem://").channels("mem://orders").service(shipping).start().await?;
/// node.send_to_channel("order.paid", 17).header("tenant", "north").await?;
/// # node.shutdown().await;
/// # Ok(())
/// # }
/// ```
#[must_use = "a message is sent only when it is awaited"]
pub struct ChannelSend<'a> {
    node: &'a Node,
    channel: String,
    timeout: Option<Duration>,
    /// The message so far, or the first error in building it, which is reported on sending.
    parts: Result<Parts>,
}

struct Parts {
    payload: Payload,
    context: ContextFields,
    message: Message,
}

impl Node {
    /// Sends a durable message to every group that consumes a channel: `broker.sendToChannel` in
    /// Node.js. The node needs [`channels`](crate::NodeBuilder::channels).
    pub fn send_to_channel(&self, channel: &str, payload: impl IntoContent) -> ChannelSend<'_> {
        ChannelSend::new(self, channel, payload, ContextFields::default())
    }
}

impl Context {
    /// Like [`Node::send_to_channel`], but the message carries this context's `meta`, headers,
    /// request id and tracing flag: `sendToChannel` with `{ ctx }` in Node.js.
    pub fn send_to_channel(&self, channel: &str, payload: impl IntoContent) -> ChannelSend<'_> {
        let (mut info, (meta, headers)) = (self.0.info.clone(), self.request_meta_and_headers());
        info.tracing = self.tracing();
        ChannelSend::new(self.node(), channel, payload, ContextFields { info, meta, headers })
    }
}

impl<'a> ChannelSend<'a> {
    /// Sets a header of the message.
    pub fn header(self, name: &str, value: &str) -> Self {
        self.change(|parts| parts.message.set(name, value))
    }

    /// Sets a member of the `meta` that the handler gets.
    pub fn meta(self, name: &str, value: impl Serialize) -> Self {
        let codec = self.node.core.codec();
        self.change(|parts| content::set(codec, &mut parts.context.meta, name, value))
    }

    /// Sets the request id, which every call and message that follows from this one shares.
    pub fn request_id(self, id: &str) -> Self {
        self.change(|parts| {
            parts.context.info.request_id = Some(id.into());
            Ok(())
        })
    }

    /// How long to wait for the broker. Defaults to the node's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    fn new(
        node: &'a Node,
        channel: &str,
        payload: impl IntoContent,
        context: ContextFields,
    ) -> Self {
        let parts = node.core.channels.connected().and_then(|channels| {
            let content = payload.into_content(&channels.codec)?;
            if content.is_stream() {
                return Err(Error::new(ErrorKind::Unsupported, "a channel cannot carry a stream"));
            }
            Ok(Parts { payload: content.value, context, message: Message::default() })
        });
        Self { node, channel: channel.to_owned(), timeout: None, parts }
    }

    fn change(mut self, change: impl FnOnce(&mut Parts) -> Result<()>) -> Self {
        self.parts = self.parts.and_then(|mut parts| change(&mut parts).map(|()| parts));
        self
    }

    async fn send(self) -> Result<()> {
        let (core, Parts { payload, context, mut message }) = (&self.node.core, self.parts?);
        core.lifecycle.ensure_not_reached(Phase::Closed)?;
        let channels = core.channels.connected()?;
        let name = channels.full_name(&self.channel)?;
        message.payload = channels.codec.encode_value(&payload)?;
        message.set_context(&context, &channels.codec)?;
        let own = Deadline::after(self.timeout.unwrap_or(core.config.timeout));
        let deadline = context.info.deadline.map_or(own, |inherited| inherited.min(own));
        let stored = deadline.run("the broker", channels.adapter.publish(&name, message)).await;
        stored.map_err(|error| error.context(format_args!("cannot send to the channel {name:?}")))
    }
}

impl<'a> IntoFuture for ChannelSend<'a> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        self.send().boxed()
    }
}

impl fmt::Debug for ChannelSend<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChannelSend").field(&self.channel).finish()
    }
}
