//! The receiving end of a subscription or consumer.

use std::{
    fmt,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use async_trait::async_trait;
use futures_util::Stream;

/// The messages of one subscription or consumer, across reconnections. Dropping it unsubscribes.
///
/// ```
/// use mesh_core::transport::pubsub::Subject;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let broker = mesh_core::mem::pubsub("inbox-example", &Default::default());
/// let mut inbox = broker.subscribe("jobs", None).await?;
/// broker.publish(&Subject::new("jobs")?, None, "resize".into()).await?;
///
/// inbox.stop().await;
/// assert_eq!(inbox.next().await.unwrap().payload, "resize");
/// assert!(inbox.next().await.is_none());
/// # Ok(())
/// # }
/// ```
pub struct Inbox<T>(Box<dyn Source<T>>);

/// What a broker client puts behind an [`Inbox`].
///
/// ```
/// use std::task::{Context, Poll};
///
/// use mesh_core::transport::{Inbox, Source};
/// use tokio::sync::mpsc;
///
/// struct Channel(mpsc::Receiver<String>);
///
/// #[async_trait::async_trait]
/// impl Source<String> for Channel {
///     fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<String>> {
///         self.0.poll_recv(cx)
///     }
///
///     async fn stop(&mut self) {
///         self.0.close();
///     }
/// }
///
/// let (sender, receiver) = mpsc::channel(16);
/// let mut inbox = Inbox::new(Channel(receiver));
/// sender.try_send("hello".into())?;
/// assert_eq!(inbox.try_next().as_deref(), Some("hello"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[async_trait]
pub trait Source<T>: Send + Sync {
    /// See [`Inbox::next`].
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>>;

    /// See [`Inbox::stop`].
    async fn stop(&mut self);
}

impl<T> Inbox<T> {
    /// Wraps a broker client's source.
    pub fn new(source: impl Source<T> + 'static) -> Self {
        Self(Box::new(source))
    }

    /// Waits for the next message, or returns `None` once stopped or closed. Dropping the future
    /// loses nothing.
    pub async fn next(&mut self) -> Option<T> {
        poll_fn(|cx| self.0.poll_next(cx)).await
    }

    /// Returns a message that has already arrived. This replaces the registered waker, so call
    /// [`next`](Self::next) again afterwards to be woken.
    ///
    /// Order is kept only within an inbox. On a [`PubSub`](super::pubsub::PubSub), however, once
    /// any inbox has yielded a message, all messages that the connection received earlier are
    /// already in their inboxes.
    #[inline]
    pub fn try_next(&mut self) -> Option<T> {
        let next = pin!(tokio::task::unconstrained(poll_fn(|cx| self.0.poll_next(cx))));
        match next.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(message) => message,
            Poll::Pending => None,
        }
    }

    /// Tells the broker to send no more. Messages already in flight are still yielded, and then the
    /// inbox ends, so nothing is lost by stopping. It returns even if the link is down. If the
    /// future is dropped the inbox may stay open, so call this again or drop the inbox.
    pub async fn stop(&mut self) {
        self.0.stop().await;
    }
}

impl<T> Stream for Inbox<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next(cx)
    }
}

impl<T> fmt::Debug for Inbox<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Inbox")
    }
}
