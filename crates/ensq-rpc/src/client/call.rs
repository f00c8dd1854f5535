//! One call with options of its own.

use std::{fmt, time::Duration};

use futures_util::future::BoxFuture;
use mesh_core::{Deadline, Limits, Result, kit::TimeLimit};
use uuid::Uuid;

use crate::{Body, Caller, Encoding};

/// A call that is made when it is awaited; see [`Caller::call`]. Dropping the future forgets the
/// call, but a request that has been published may still run.
///
/// ```
/// # async fn example(caller: ensq_rpc::Caller) -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use ensq_rpc::Encoding;
///
/// let call = caller.call("add", &(5, 3)).encoding(Encoding::MessagePack);
/// let sum: i64 = call.timeout(Duration::from_secs(2)).await?;
/// # Ok(())
/// # }
/// ```
#[must_use = "a call is made when awaited"]
pub struct Call<'a, R> {
    pub(crate) caller: &'a Caller,
    pub(crate) topic: &'a str,
    pub(crate) encoding: Encoding,
    pub(crate) time: TimeLimit,
    pub(crate) write: Box<dyn Fn(Encoding) -> Result<Body> + Send + Sync + 'a>,
    pub(crate) read: fn(Body, &Limits) -> Result<R>,
}

impl<R> Call<'_, R> {
    /// Waits this long from when it is awaited, instead of the caller's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.time.set_timeout(timeout);
        self
    }

    /// Waits until then instead of the caller's timeout. Nothing is sent if it has passed. With a
    /// [`timeout`](Self::timeout) too, the earlier holds.
    pub fn deadline(mut self, deadline: Deadline) -> Self {
        self.time.set_deadline(deadline);
        self
    }

    /// Sends the request in this encoding.
    pub fn encoding(mut self, encoding: Encoding) -> Self {
        self.encoding = encoding;
        self
    }
}

mesh_core::explain_into_future!(Call<R>);

impl<'a, R: 'a> IntoFuture for Call<'a, R> {
    type Output = Result<R>;
    type IntoFuture = BoxFuture<'a, Result<R>>;

    fn into_future(self) -> Self::IntoFuture {
        let deadline = self.time.start(self.caller.0.settings.timeout);
        Box::pin((self.caller).exchange(
            (Uuid::new_v4(), self.topic),
            self.encoding,
            deadline,
            self.write,
            self.read,
        ))
    }
}

impl<R> fmt::Debug for Call<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("topic", &self.topic).finish_non_exhaustive()
    }
}
