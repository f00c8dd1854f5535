//! What answers a request, and what it is told about it.

use std::{fmt, future::poll_fn, sync::Arc, task::Poll};

use bytes::Bytes;
use futures_util::{TryFutureExt, future::BoxFuture};
use http::{Request, Response};
use mesh_core::Deadline;
use tower_service::Service;

use crate::{
    Body, Error, Result,
    body::{self, BoxError},
};

pub(crate) type Handler =
    Arc<dyn Fn(Request<Bytes>) -> BoxFuture<'static, Result<Response<Bytes>>> + Send + Sync>;

/// What the protocol says about a request besides HTTP. Each served request has one among its
/// extensions; with axum, take it as `Extension<postman::Context>`.
///
/// ```
/// use axum::{Extension, Router, routing::get};
///
/// async fn greet(Extension(context): Extension<postman::Context>) -> String {
///     format!("Hello, {}", context.caller())
/// }
///
/// let routes: Router = Router::new().route("/greeting", get(greet));
/// ```
#[derive(Clone, Debug)]
pub struct Context {
    pub(super) request_id: String,
    pub(super) caller: String,
    pub(super) one_way: bool,
    pub(super) from_go: bool,
    pub(super) last_attempt: bool,
    pub(crate) deadline: Deadline,
    /// Whether the deadline is the caller's, and not only this instance's limit.
    pub(crate) has_caller_deadline: bool,
}

impl Context {
    /// The request's id.
    pub fn request_id(&self) -> &str {
        &self.request_id
    }

    /// The id of the calling service. The caller chooses it, and nothing checks it.
    pub fn caller(&self) -> &str {
        &self.caller
    }

    /// Whether the response will be discarded.
    pub fn is_one_way(&self) -> bool {
        self.one_way
    }

    /// Whether the caller is the Go sidecar, which cuts each response header at its first colon.
    pub fn is_from_go(&self) -> bool {
        self.from_go
    }

    /// Whether the request has returned to the queue as often as it may, so that
    /// [`unhealthy`](crate::unhealthy) would now have the service declared down.
    pub fn is_last_attempt(&self) -> bool {
        self.last_attempt
    }

    /// Runs `work` in the background. It outlives the handler and its deadline, and a shutdown
    /// waits for it.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` outside the handler's own task, `Overloaded` if there is no room within
    /// `queued_bytes`, and `Closed` after shutdown.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        mesh_core::kit::spawn_from_handler(work)
    }

    /// Returns the time at which the handler is cancelled, unless
    /// [`cancel_at_deadline`](crate::InstanceBuilder::cancel_at_deadline) is off. Pass what remains
    /// on as the timeout of further calls.
    pub fn deadline(&self) -> Deadline {
        self.deadline
    }
}

/// Turns an async function from a whole request to a whole response into a service.
///
/// ```
/// use postman::{Instance, http::Response, service_fn};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> postman::Result<()> {
/// let echo = Instance::builder("mem://echo", "echo").start().await?;
/// echo.serve(service_fn(async |request| Ok(Response::new(request.into_body())))).await?;
/// # Ok(())
/// # }
/// ```
pub fn service_fn<F, Fut>(answer: F) -> ServiceFn
where
    F: Fn(Request<Bytes>) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Response<Bytes>>> + Send + 'static,
{
    ServiceFn(Arc::new(move |request| Box::pin(answer(request))))
}

/// The service that [`service_fn`] makes.
///
/// That function has an example.
#[derive(Clone)]
pub struct ServiceFn(pub(crate) Handler);

impl Service<Request<Body>> for ServiceFn {
    type Response = Response<Body>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Response<Body>>>;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let answer = (self.0)(request.map(Body::into_bytes));
        Box::pin(answer.map_ok(|response| response.map(Body::from)))
    }
}

impl fmt::Debug for ServiceFn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ServiceFn")
    }
}

/// Each request waits for a clone of `service` to be ready. A response is read up to `limit`.
pub(crate) fn from_tower<S, B>(service: S, limit: usize) -> Handler
where
    S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    Arc::new(move |request| {
        let mut service = service.clone();
        Box::pin(async move {
            poll_fn(|cx| service.poll_ready(cx)).await.map_err(Error::other)?;
            let response = service.call(request.map(Body::from)).await.map_err(Error::other)?;
            let (head, body) = response.into_parts();
            let body = body::collect(body, limit).await.map_err(unsendable)?;
            Ok(Response::from_parts(head, body))
        })
    })
}

/// The error for a response that cannot be sent. It is a 502, since a 413 would blame the request.
pub(super) fn unsendable(why: Error) -> Error {
    Error::malformed(why).context("the response cannot be sent")
}
