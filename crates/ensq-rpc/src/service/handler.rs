//! Typed and raw handlers behind one signature.

use std::fmt;

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Error, Limits, Result};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Body, Encoding};

/// What is known of a request besides its body. The protocol carries no deadline.
///
/// ```
/// use ensq_rpc::{Context, Result};
///
/// async fn charge(context: Context, cents: u64) -> Result<u64> {
///     if context.attempts() > 1 {
///         println!("request {:02x?} may have run before", context.id());
///     }
///     Ok(cents)
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Context {
    pub(super) id: [u8; 16],
    pub(super) attempts: u16,
    pub(super) encoding: Encoding,
}

impl Context {
    /// The request's id, which stays the same when it is delivered or sent again.
    pub fn id(&self) -> [u8; 16] {
        self.id
    }

    /// How often nsqd has delivered the request, this time included.
    pub fn attempts(&self) -> u16 {
        self.attempts
    }

    /// The request's encoding.
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// Runs `work` in the background. It outlives the handler, and a shutdown waits for it.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` outside the handler's own task, `Overloaded` if there is no room within
    /// `queued_bytes`, and `Closed` after shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        mesh_core::kit::spawn_from_handler(work)
    }
}

/// The result of handing a request to a handler, before the handler runs.
pub(crate) enum Dispatch {
    Running(BoxFuture<'static, Result<Body>>),
    /// The request must be sent again as JSON.
    Reencode,
    Undecodable(Error),
}

type Dispatcher = dyn Fn(Context, Body, &Limits) -> Dispatch + Send + Sync;

pub(crate) struct Handler {
    pub(crate) dispatch: Box<Dispatcher>,
    /// The body with which to answer an error. The protocol has no error reply, so only the adapter
    /// sets this, for its `$error` object.
    pub(crate) on_error: fn(&Error, Encoding) -> Option<Body>,
}

impl Handler {
    pub(crate) fn new(
        dispatch: impl Fn(Context, Body, &Limits) -> Dispatch + Send + Sync + 'static,
    ) -> Self {
        Self { dispatch: Box::new(dispatch), on_error: |_, _| None }
    }

    pub(super) fn raw<F>(handler: impl Fn(Context, Body) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Body>> + Send + 'static,
    {
        Self::new(move |context, body, _| Dispatch::Running(handler(context, body).boxed()))
    }

    pub(super) fn typed<T, R, F>(handler: impl Fn(Context, T) -> F + Send + Sync + 'static) -> Self
    where
        T: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        Self::new(move |context, body, limits| {
            let encoding = body.encoding;
            let encode = move |response: Result<R>| {
                let response = response?;
                match Body::encode(encoding, &response) {
                    Err(_) if encoding == Encoding::Binary => {
                        Body::encode(Encoding::Json, &response)
                    }
                    body => body,
                }
            };
            match body.decode(limits) {
                Ok(request) => Dispatch::Running(handler(context, request).map(encode).boxed()),
                Err(_) if encoding.code() == 0 => Dispatch::Reencode,
                Err(error) => Dispatch::Undecodable(error),
            }
        })
    }
}

impl fmt::Debug for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Handler")
    }
}
