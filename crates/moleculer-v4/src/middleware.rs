//! Handlers with their types erased, and wrapping one in another.

use std::{fmt, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Error, Result};
use serde_json::json;

use crate::{Content, Context, FromContent, IntoContent, MoleculerError, wire::Mismatch};

type HandlerFuture = BoxFuture<'static, Result<Content>>;

/// The rest of a middleware chain: the inner middleware, and then the handler or the call itself.
///
/// ```
/// let builder = moleculer_v4::Node::builder("mem://").wrap_actions(|ctx, params, next| async move {
///     let started = std::time::Instant::now();
///     let result = next.run(ctx, params).await;
///     println!("the action took {:?}", started.elapsed());
///     result
/// });
/// ```
#[derive(Clone)]
pub struct Next(Arc<dyn Fn(Context, Content) -> HandlerFuture + Send + Sync>);

/// An alias of [`Next`], for the handler of an action or a subscription.
pub(crate) type BoxHandler = Next;

impl Next {
    /// Runs the rest of the chain.
    pub fn run(
        &self,
        ctx: Context,
        params: Content,
    ) -> impl Future<Output = Result<Content>> + Send + use<> {
        (self.0)(ctx, params)
    }

    /// Like [`run`](Self::run), for a layer that passes the future on as it is.
    pub(crate) fn run_boxed(&self, ctx: Context, params: Content) -> HandlerFuture {
        (self.0)(ctx, params)
    }

    pub(crate) fn new(
        run: impl Fn(Context, Content) -> HandlerFuture + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(run))
    }

    /// Decodes the params for `handler` and encodes its result.
    pub(crate) fn typed<P, R, F>(handler: impl Fn(Context, P) -> F + Send + Sync + 'static) -> Self
    where
        P: FromContent,
        R: IntoContent,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        Self::new(move |ctx, mut content| {
            let params = P::from_content(&mut content).or_else(|error| {
                let accepts_strings = ctx.0.state.lock().accepts_strings;
                if accepts_strings { P::from_strings(&mut content) } else { Err(error) }
            });
            let params = match params {
                Ok(params) => params,
                Err(error) => return std::future::ready(Err(invalid_params(&ctx, error))).boxed(),
            };
            if content.is_stream() {
                ctx.0.state.lock().stream = content.stream;
            }
            let codec = *ctx.core().codec();
            let encode = move |result: Result<R>| {
                let content = result?.into_content(&codec);
                content.map_err(Error::failed)
            };
            handler(ctx, params).map(encode).boxed()
        })
    }

    /// Wraps this in `middleware`, of which the first is the outermost.
    pub(crate) fn wrapped(self, middleware: &[Middleware]) -> Self {
        middleware.iter().rev().cloned().fold(self, |next, outer| {
            Self::new(move |ctx, params| (outer.0)(ctx, params, next.clone()))
        })
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Next")
    }
}

#[derive(Clone)]
pub(crate) struct Middleware(Arc<dyn Fn(Context, Content, Next) -> HandlerFuture + Send + Sync>);

impl Middleware {
    pub(crate) fn new<F>(wrap: impl Fn(Context, Content, Next) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Content>> + Send + 'static,
    {
        Self(Arc::new(move |ctx, params, next| wrap(ctx, params, next).boxed()))
    }
}

impl fmt::Debug for Middleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Middleware")
    }
}

/// The `ValidationError` for params that do not fit, shaped as Node.js's validator shapes it.
fn invalid_params(ctx: &Context, error: Error) -> Error {
    let mut entry = json!({
        "type": "invalid",
        "message": error.to_string(),
        "nodeID": ctx.sender(),
        "action": ctx.name(),
    });
    if let Some(mismatch) = error.detail::<Mismatch>() {
        entry["type"] = mismatch.rule.into();
        entry["field"] = mismatch.field.as_str().into();
        if !mismatch.actual.is_undefined() {
            entry["actual"] = mismatch.actual.parse().unwrap_or_default();
        }
    }
    let message = format_args!("Parameters validation error! {error}");
    let error = MoleculerError::validation(message);
    let error = Error::from(error.with_data(vec![entry]));
    if !ctx.0.info.event {
        return error;
    }
    ctx.core().monitor.bad_message(ctx.name(), &error);
    error.mark_counted()
}
