//! What a handler knows of the call or event that it serves.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use mesh_core::{Deadline, Result};
use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    Call, Content, Emit, FromContent, IntoContent, Node, content,
    node::Core,
    stream::RawStream,
    wire::{Payload, Text},
};

/// The context of one call or event: its sender, its `meta`, and methods for nested calls. It is
/// cheap to clone.
///
/// Calls and events made through it inherit its `meta`, request id, tracing flag and remaining
/// time, and what a nested call adds to `meta` comes back to it.
///
/// ```
/// use moleculer_v4::{Context, Result};
///
/// async fn order(ctx: Context, product: u64) -> Result<u32> {
///     let left: u32 = ctx.call("stock.take", product).await?;
///     ctx.emit("order.placed", product).await?;
///     Ok(left)
/// }
/// ```
#[derive(Clone)]
pub struct Context(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    node: Node,
    pub(crate) info: CallInfo,
    pub(crate) state: Mutex<State>,
    /// This node's sampling decision, if the sender did not say whether the chain is traced.
    sampled: OnceLock<bool>,
}

/// The fields that are fixed once a call or an event is made.
#[derive(Clone, Debug, Default)]
pub(crate) struct CallInfo {
    pub(crate) id: Text,
    pub(crate) name: Text,
    pub(crate) sender: Text,
    pub(crate) level: u32,
    pub(crate) request_id: Option<Text>,
    pub(crate) parent_id: Option<Text>,
    pub(crate) caller: Option<Text>,
    pub(crate) tracing: Option<bool>,
    pub(crate) deadline: Option<Deadline>,
    pub(crate) broadcast: bool,
    /// Whether the context is that of an event's handler.
    pub(crate) event: bool,
    /// The service whose handler or hook has the context.
    pub(crate) service: Option<Text>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) meta: Payload,
    pub(crate) headers: Payload,
    pub(crate) response_headers: Payload,
    pub(crate) stream: Option<RawStream>,
    /// Whether the params came from a URL, so that strings may stand for other types.
    pub(crate) accepts_strings: bool,
    /// Whether the result came from the cache.
    pub(crate) from_cache: bool,
}

impl Context {
    /// Calls an action as part of this call, like `ctx.call` in Node.js.
    pub fn call<R: FromContent>(&self, action: &str, params: impl IntoContent) -> Call<'_, R> {
        Call::new(self.core(), Some(self), action, params)
    }

    /// Sends an event to one instance of each group that listens, like `ctx.emit` in Node.js.
    pub fn emit(&self, event: &str, data: impl IntoContent) -> Emit<'_> {
        Emit::new(self.core(), Some(self), event, data, false)
    }

    /// Sends an event to every instance that listens, like `ctx.broadcast` in Node.js.
    pub fn broadcast(&self, event: &str, data: impl IntoContent) -> Emit<'_> {
        Emit::new(self.core(), Some(self), event, data, true)
    }

    /// Returns the whole `meta` object. Read it with [`Payload::parse`] or [`Payload::get`].
    pub fn meta(&self) -> Payload {
        or_empty(&self.0.state.lock().meta)
    }

    /// Sets one member of `meta`, for nested calls and for the caller.
    pub fn set_meta(&self, name: &str, value: impl Serialize) -> Result<()> {
        let meta = &mut self.0.state.lock().meta;
        content::set(self.core().codec(), meta, name, value)
    }

    /// Returns the `headers` object of protocol 5, which is not inherited.
    pub fn headers(&self) -> Payload {
        or_empty(&self.0.state.lock().headers)
    }

    /// Sets a header of the response. A caller that speaks protocol 4 does not get it.
    pub fn set_response_header(&self, name: &str, value: impl Serialize) -> Result<()> {
        let headers = &mut self.0.state.lock().response_headers;
        content::set(self.core().codec(), headers, name, value)
    }

    /// Takes the stream that came beside the params, like `ctx.stream` in Moleculer 0.15. A handler
    /// that wants no params can instead name the stream's type as its parameter.
    pub fn stream<S: FromContent>(&self) -> Result<S> {
        let stream = self.0.state.lock().stream.take();
        S::from_content(&mut stream.map(Content::streamed).unwrap_or_default())
    }

    /// Returns the name of the action or event. It is empty in a lifecycle hook.
    #[inline]
    pub fn name(&self) -> &str {
        &self.0.info.name
    }

    /// Returns whether this is an event that was sent to every instance, like `ctx.eventType` in
    /// Node.js.
    pub fn is_broadcast(&self) -> bool {
        self.0.info.broadcast
    }

    /// Returns the id of this call or event.
    pub fn id(&self) -> &str {
        &self.0.info.id
    }

    /// Returns the id that a whole chain of calls shares.
    #[inline]
    pub fn request_id(&self) -> &str {
        self.0.info.request_id.as_ref().unwrap_or(&self.0.info.id)
    }

    /// Returns the id of the call or event whose handler made this one.
    pub fn parent_id(&self) -> Option<&str> {
        self.0.info.parent_id.as_deref()
    }

    /// Returns the depth in the chain of calls, starting at 1.
    pub fn level(&self) -> u32 {
        self.0.info.level
    }

    /// Returns the full name of the service that made this call or event, if a service did.
    pub fn caller(&self) -> Option<&str> {
        self.0.info.caller.as_deref()
    }

    /// Returns the id of the node that made this call or event, like `ctx.nodeID` in Node.js.
    pub fn sender(&self) -> &str {
        &self.0.info.sender
    }

    /// Returns whether the chain is traced, if that has been decided.
    pub fn tracing(&self) -> Option<bool> {
        self.0.info.tracing.or_else(|| self.0.sampled.get().copied())
    }

    /// Returns whether the chain is traced, and calls `decide` if that has not been decided.
    pub(crate) fn decide_tracing(&self, decide: impl FnOnce() -> bool) -> bool {
        self.0.info.tracing.unwrap_or_else(|| *self.0.sampled.get_or_init(decide))
    }

    /// Returns when the caller stops waiting. [By default](crate::NodeBuilder::cancel_at_deadline)
    /// the handler is cancelled then.
    #[inline]
    pub fn deadline(&self) -> Option<Deadline> {
        self.0.info.deadline
    }

    /// Runs `work` in the background. It outlives the handler and its deadline, and a shutdown
    /// waits for it. Calls that it makes through this context still share that deadline, so make
    /// them through [`node`](Self::node).
    ///
    /// # Errors
    ///
    /// Fails as `Overloaded` if there is no room within `queued_bytes`, and as `Closed` after
    /// shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        self.core().lifecycle.scheduler().spawn(work)
    }

    /// Returns this node, like `ctx.broker` in Node.js. This handle does not keep the node running.
    pub fn node(&self) -> &Node {
        &self.0.node
    }

    pub(crate) fn set_request_header(&self, name: &str, value: impl Serialize) -> Result<()> {
        content::set(self.core().codec(), &mut self.0.state.lock().headers, name, value)
    }

    #[inline(always)]
    pub(crate) fn new(core: &Arc<Core>, info: CallInfo, meta: Payload, headers: Payload) -> Self {
        let state = State { meta, headers, ..State::default() };
        Self(Arc::new(Inner {
            node: Node::without_drop_guard(core),
            info,
            state: Mutex::new(state),
            sampled: OnceLock::new(),
        }))
    }

    #[inline]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.0.node.core
    }

    /// Returns `meta` and the request's headers.
    pub(crate) fn request_meta_and_headers(&self) -> (Payload, Payload) {
        let state = self.0.state.lock();
        (or_empty(&state.meta), or_empty(&state.headers))
    }

    /// Returns `meta` and the response's headers.
    pub(crate) fn response_meta_and_headers(&self) -> (Payload, Payload) {
        let state = self.0.state.lock();
        (or_empty(&state.meta), or_empty(&state.response_headers))
    }

    #[inline]
    pub(crate) fn merge_meta(&self, newer: Payload) -> Result<()> {
        if newer.is_nullish_or_empty() {
            return Ok(());
        }
        content::merge(self.core().codec(), &mut self.0.state.lock().meta, newer)
    }
}

#[inline]
fn or_empty(object: &Payload) -> Payload {
    if object.is_nullish() { Payload::EMPTY_OBJECT } else { object.clone() }
}

/// Leaves out `meta`, which often holds tokens.
impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(&self.0.info).finish()
    }
}
