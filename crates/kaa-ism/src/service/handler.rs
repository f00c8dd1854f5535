//! A user's handler with its types erased.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use mesh_core::Result;

use super::Context;

/// Decodes one message, handles it and answers it.
pub(crate) type Handler = Box<dyn Fn(Context) -> BoxFuture<'static, ()> + Send + Sync>;

/// `input` decodes the message for `handler`, and `output` encodes its answer, if there is one.
pub(crate) fn erase<I, O, F, Fut>(
    input: fn(&Context) -> Result<I>,
    handler: F,
    output: fn(&Context, Result<O>) -> Result<Option<Bytes>>,
) -> Handler
where
    I: Send + 'static,
    O: Send + 'static,
    F: Fn(Context, I) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<O>> + Send,
{
    let handler = Arc::new(handler);
    Box::new(move |ctx| {
        let handler = handler.clone();
        Box::pin(async move {
            if ctx.expired_while_waiting() {
                return;
            }
            // Kaa has no record with which to answer a request that does not decode.
            let input = match input(&ctx) {
                Ok(input) => input,
                Err(error) => return ctx.undecodable(&error),
            };
            let outcome = ctx.run(pin!(async { handler(ctx.clone(), input).await })).await;
            let handled = outcome.is_ok();
            let answer = output(&ctx, outcome);
            if let (true, Err(error)) = (handled, &answer) {
                ctx.failed(error);
            }
            ctx.send_result(answer).await;
        })
    })
}
