//! The builder of a call, and its options.

use std::{fmt, pin::pin, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Either},
};
use mesh_core::{Deadline, Error, ErrorKind, Result};

use super::{
    builder::{MessageBuilder, message_setters},
    dispatch::{self, Options},
};
use crate::{
    Content, Context, FromContent, IntoContent, MoleculerError, Next, Payload, node::Core,
};

/// A call that is sent when it is awaited.
///
/// ```
/// # use std::time::Duration;
/// # async fn example(node: moleculer_v4::Node) -> moleculer_v4::Result<()> {
/// let names: Vec<String> = node
///     .call("users.list", ())
///     .meta("tenant", "acme")
///     .timeout(Duration::from_secs(2))
///     .retries(3)
///     .fallback(|_error| Vec::new())
///     .await?;
/// # Ok(())
/// # }
/// ```
#[must_use = "a call is sent only when it is awaited"]
pub struct Call<'a, R> {
    builder: MessageBuilder<'a>,
    options: Options,
    fallback: Option<Box<dyn FnOnce(Error) -> R + Send + 'a>>,
}

/// A call's result, together with the `meta` and headers of its response.
///
/// ```
/// # async fn example(node: moleculer_v4::Node) -> moleculer_v4::Result<()> {
/// let reply = node.call::<String>("pages.render", "home").reply().await?;
/// println!("{}, with the status {:?}", reply.data, reply.meta.get("$statusCode"));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply<R> {
    /// The result.
    pub data: R,
    /// The call's `meta`, merged with the members that the handler set.
    pub meta: Payload,
    /// The response's `headers`, which are empty in protocol 4.
    pub headers: Payload,
}

impl<'a, R: FromContent> Call<'a, R> {
    message_setters!();

    /// Sets how long each attempt may take. Defaults to the action's timeout, or else the node's. A
    /// nested call never gets more time than its parent has left.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = Some(timeout);
        self
    }

    /// Sets when the call ends at the latest, retries included. This replaces the node's timeout,
    /// so one attempt can use up all the time. Set a [`timeout`](Self::timeout) too if a lost
    /// request should be retried.
    pub fn deadline(mut self, deadline: Deadline) -> Self {
        let info = self.builder.info();
        info.deadline = Some(info.deadline.map_or(deadline, |earlier| earlier.min(deadline)));
        self
    }

    /// Sends the call to the node with this id, like `nodeID` in Node.js.
    pub fn node(mut self, id: &str) -> Self {
        self.options.node = Some(id.to_owned());
        self
    }

    /// Sets the number of retries, overriding the node's or the action's [`Retry`](crate::Retry).
    pub fn retries(mut self, retries: u32) -> Self {
        self.options.retries = Some(retries);
        self
    }

    /// Supplies the result if the call fails after any retries, like `fallbackResponse` in Node.js.
    /// As in Node.js, it is not used when no instance offers the action: that call fails.
    pub fn fallback(mut self, fallback: impl FnOnce(Error) -> R + Send + 'a) -> Self {
        self.fallback = Some(Box::new(fallback));
        self
    }

    /// Sends a stream in addition to the params, which needs protocol 5. To send only a stream,
    /// pass it as the params.
    pub fn stream(mut self, stream: impl IntoContent) -> Self {
        let stream = stream.into_content(self.builder.core.codec());
        self.builder.change(|builder| {
            builder.content.stream = Some(stream?.take_stream()?);
            Ok(())
        });
        self
    }

    /// Sends the call, and returns the result with its `meta` and headers.
    pub fn reply(self) -> impl Future<Output = Result<Reply<R>>> {
        self.run(|data, ctx| {
            let (meta, headers) = ctx.response_meta_and_headers();
            Reply { data, meta, headers }
        })
    }

    /// Runs the call. The future is kept under a kilobyte, because allocators serve larger sizes
    /// much more slowly. For that, inner futures borrow from this one and rare paths are boxed.
    #[expect(clippy::manual_async_fn, reason = "an async fn would hold its arguments twice")]
    fn run<T>(mut self, finish: impl FnOnce(R, &Context) -> T) -> impl Future<Output = Result<T>> {
        async move {
            self.builder.check()?;
            let Self {
                builder: MessageBuilder { core, parent, ctx, numeric_id, content, .. },
                options,
                fallback,
            } = &mut self;
            let (core, ctx, options) = (&**core, &*ctx, &*options);

            if let Some(level) = core.config.max_call_level.filter(|max| ctx.level() > *max) {
                let too_deep = MoleculerError::max_call_level(&core.id, level);
                return Err(Error::from(too_deep).with_may_have_run(false));
            }
            let work = pin!(match core.config.call_middleware.as_slice() {
                [] => Either::Left(dispatch::dispatch(ctx, options, Some(numeric_id), content)),
                _ => Either::Right(with_middleware(ctx, options, content)),
            });
            let outcome = core.monitor.call(ctx.name(), ctx.request_id(), work).await;
            if let Some(parent) = parent {
                parent.merge_meta(ctx.meta())?;
            }
            let data = match (outcome, fallback.take()) {
                (Ok(content), _) => decode(ctx.name(), content)?,
                (Err(error), Some(fallback)) if !is_missing_instance(&error) => fallback(error),
                (Err(error), _) => return Err(error),
            };
            Ok(finish(data, ctx))
        }
    }

    #[inline]
    pub(crate) fn new(
        core: &'a Arc<Core>,
        parent: Option<&'a Context>,
        action: &str,
        params: impl IntoContent,
    ) -> Self {
        let mut builder = MessageBuilder::new(core, parent, action, params);
        // Node.js handlers expect an object even if the caller passed no params.
        if builder.content.value.is_undefined() {
            builder.content.value = Payload::EMPTY_OBJECT;
        }
        let options = Options { nested: parent.is_some(), ..Options::default() };
        Self { builder, options, fallback: None }
    }
}

mesh_core::explain_into_future!(Call<R>);

impl<'a, R: FromContent + Send + 'a> IntoFuture for Call<'a, R> {
    type Output = Result<R>;
    type IntoFuture = BoxFuture<'a, Result<R>>;

    fn into_future(self) -> Self::IntoFuture {
        self.run(|data, _| data).boxed()
    }
}

impl<R> fmt::Debug for Call<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.builder).finish()
    }
}

/// Runs the call inside the node's middleware.
async fn with_middleware(
    ctx: &Context,
    options: &Options,
    params: &mut Content,
) -> Result<Content> {
    let options = options.clone();
    let call = Next::new(move |ctx, mut params| {
        let options = options.clone();
        // A middleware may run the call more than once, so each run gets an id of its own.
        async move { dispatch::dispatch(&ctx, &options, None, &mut params).await }.boxed()
    });
    let call = call.wrapped(&ctx.core().config.call_middleware);
    call.run(ctx.clone(), std::mem::take(params)).await
}

fn is_missing_instance(error: &Error) -> bool {
    let missing = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unavailable);
    missing && !error.is_remote() && !error.may_have_run()
}

fn decode<R: FromContent>(action: &str, mut content: Content) -> Result<R> {
    let decoded = R::from_content(&mut content);
    let why = match decoded {
        _ if content.is_stream() => "it is a stream".to_owned(),
        Ok(data) => return Ok(data),
        Err(error) => error.to_string(),
    };
    Err(Error::malformed(format_args!(
        "the result of {action:?} is not of the expected type: {why}"
    )))
}
