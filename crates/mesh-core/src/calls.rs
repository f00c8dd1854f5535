//! Making several calls at once.

use futures_util::future;

use crate::Result;

/// Makes all `calls` at once, and gives each one's outcome, in their order.
///
/// A call is a builder that is sent when it is awaited, and not itself a future. So it needs this
/// function, or `.into_future()`, where other crates' `join_all` takes futures.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let call = |n: u32| async move { n * 2 };
/// assert_eq!(mesh_core::join_all([1, 2].map(call)).await, [2, 4]);
/// # }
/// ```
pub fn join_all<C: IntoFuture>(
    calls: impl IntoIterator<Item = C>,
) -> impl Future<Output = Vec<C::Output>> {
    future::join_all(calls.into_iter().map(C::into_future))
}

/// Like [`join_all`], but ends at the first error. The other calls are then dropped, and may still
/// run.
pub fn try_join_all<T, C: IntoFuture<Output = Result<T>>>(
    calls: impl IntoIterator<Item = C>,
) -> impl Future<Output = Result<Vec<T>>> {
    future::try_join_all(calls.into_iter().map(C::into_future))
}

/// Internal: nothing implements this trait. It supplies the compiler's error message for a call
/// that is used as a future.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is a builder, not yet a future",
    label = "await it, or add `.into_future()`",
    note = "for many calls, this crate's `join_all` and `try_join_all` take them as they are",
    note = "it borrows its handle, so to spawn it, move a clone of that into an `async move` block"
)]
pub trait NotYetAFuture {}

/// Internal: has the compiler explain how to use a builder where a future is wanted.
#[doc(hidden)]
#[macro_export]
macro_rules! explain_into_future {
    ($name:ident $(<$param:ident>)?) => {
        #[doc(hidden)]
        impl<$($param)?> Future for $name<'_, $($param)?>
        where
            Self: $crate::NotYetAFuture,
        {
            type Output = ();

            fn poll(
                self: ::std::pin::Pin<&mut Self>,
                _: &mut ::std::task::Context<'_>,
            ) -> ::std::task::Poll<()> {
                unreachable!("no type meets this impl's bound")
            }
        }
    };
}
