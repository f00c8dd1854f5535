//! The public forms of a call: a builder that is awaited, and a tower service.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use mesh_core::{Deadline, kit::TimeLimit};
use uuid::Uuid;

use super::Caller;
use crate::{
    Body, Error, Instance, Result,
    body::{self, BoxError},
};

/// A call that is made when it is awaited. Dropping the future forgets the call, but a request
/// that has been published may still run.
///
/// ```
/// # async fn example(web: postman::Instance) -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use postman::{RequestId, http::Request};
///
/// let request = Request::get("/items?limit=10").body("")?;
/// let response = web.call("orders", request).timeout(Duration::from_secs(2)).await?;
/// println!("{} for {:?}", response.status(), response.extensions().get::<RequestId>());
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing is sent until the call is awaited"]
pub struct Call<'a> {
    caller: &'a Caller,
    service: &'a str,
    request: Request<Bytes>,
    time: TimeLimit,
}

impl<'a> Call<'a> {
    pub(crate) fn new(caller: &'a Caller, service: &'a str, request: Request<Bytes>) -> Self {
        Self { caller, service, request, time: TimeLimit::default() }
    }

    /// Waits this long from when it is awaited, instead of the instance's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.time.set_timeout(timeout);
        self
    }

    /// Waits until then, instead of the instance's timeout. With a [`timeout`](Self::timeout) too,
    /// the earlier holds.
    pub fn deadline(mut self, deadline: Deadline) -> Self {
        self.time.set_deadline(deadline);
        self
    }
}

mesh_core::explain_into_future!(Call);

impl<'a> IntoFuture for Call<'a> {
    type Output = Result<Response<Bytes>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let deadline = self.time.start(self.caller.shared.timeout);
        Box::pin(self.caller.call(self.service, self.request, deadline))
    }
}

impl fmt::Debug for Call<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call")
            .field("service", &self.service)
            .field("time", &self.time)
            .finish_non_exhaustive()
    }
}

/// The id that a request travelled under, found among the extensions of its response. The sidecar
/// shows it as `Postman-Id`.
///
/// ```
/// fn log<B>(response: &postman::http::Response<B>) {
///     if let Some(id) = response.extensions().get::<postman::RequestId>() {
///         println!("request {id}: {}", response.status());
///     }
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub(super) Uuid);

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Makes [calls](Instance::call) to one service, as a tower service. It is always ready: a call
/// beyond the instance's limits fails instead of waiting.
///
/// ```
/// # async fn example(web: postman::Instance) -> Result<(), Box<dyn std::error::Error>> {
/// use postman::http::Request;
/// use tower_service::Service;
///
/// let mut orders = web.client("orders");
/// let response = orders.call(Request::get("/items").body(String::new())?).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    instance: Instance,
    service: Arc<str>,
}

impl Client {
    pub(crate) fn new(instance: Instance, service: &str) -> Self {
        let service = service.into();
        Self { instance, service }
    }
}

impl<B> tower_service::Service<Request<B>> for Client
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Response<Body>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let Self { instance, service } = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let deadline = Deadline::after(instance.shared().timeout);
            let body = body::collect(body, instance.shared().limits.message_bytes);
            let body = deadline.run("the request's body", body).await;
            let body = body.map_err(|error| error.with_may_have_run(false))?;
            let call = instance.call(&service, Request::from_parts(head, body));
            Ok(call.deadline(deadline).await?.map(Body::from))
        })
    }
}
