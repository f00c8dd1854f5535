//! Other forms in which a handler can be written.

/// Internal: defines `blocking`, `with_state` and `fallible` for a protocol whose handlers take
/// the listed arguments. They are defined for each protocol, so that closures need no annotations.
#[doc(hidden)]
#[macro_export]
macro_rules! define_handler_adapters {
    (<$($param:ident),*> $($arg:ident: $type:ty),*) => {
        /// Turns a blocking function into a handler: one that computes, sleeps or calls a
        /// synchronous driver. It runs on tokio's blocking threads, which cannot be cancelled.
        /// After a deadline it therefore runs to its end, and its result is discarded.
        pub fn blocking<$($param: Send + 'static,)* R: Send + 'static>(
            handler: impl Fn($($type),*) -> $crate::Result<R> + Send + Sync + 'static,
        ) -> impl Fn($($type),*) -> $crate::handler::HandlerFuture<R> + Clone + Send + Sync + 'static
        {
            let handler = ::std::sync::Arc::new(handler);
            move |$($arg),*| {
                let handler = handler.clone();
                Box::pin($crate::kit::run_blocking(move || handler($($arg),*)))
            }
        }

        /// Turns a function whose first argument is shared state, such as an `Arc` or a connection
        /// pool, into a handler. Each call gets a clone of `state`.
        pub fn with_state<S, $($param,)* F, H>(
            state: &S,
            handler: H,
        ) -> impl Fn($($type),*) -> F + Send + Sync + use<S, $($param,)* F, H>
        where
            S: Clone + Send + Sync + 'static,
            H: Fn(S, $($type),*) -> F + Send + Sync + 'static,
        {
            let state = state.clone();
            move |$($arg),*| handler(state.clone(), $($arg),*)
        }

        /// Turns a function with its own error type into a handler. The type may be
        /// `anyhow::Error`, or any `E` for which `Error: From<E>`.
        pub fn fallible<$($param,)* R, E, F>(
            handler: impl Fn($($type),*) -> F + Send + Sync + 'static,
        ) -> impl Fn($($type),*) -> $crate::handler::HandlerFuture<R> + Send + Sync + 'static
        where
            E: Into<$crate::Error>,
            F: Future<Output = ::std::result::Result<R, E>> + Send + 'static,
        {
            move |$($arg),*| {
                let outcome = handler($($arg),*);
                Box::pin(async { outcome.await.map_err(Into::into) })
            }
        }
    };
}

/// The future of a handler that `blocking` or `fallible` has made.
pub type HandlerFuture<R> = futures_util::future::BoxFuture<'static, crate::Result<R>>;
