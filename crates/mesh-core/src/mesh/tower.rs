//! Adapters between this module's traits and tower's `Service`.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use tower_service::Service;

use super::{Handler, Mesh, Request, Response};
use crate::{Error, Result};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Makes calls to a mesh as a tower `Service`, so that they can be wrapped in layers. It is always
/// ready: a call beyond the mesh's own limits fails instead of waiting.
///
/// ```
/// use std::sync::Arc;
///
/// use mesh_core::{Result, mesh::{Mesh, Request, Response, tower::CallService}};
/// use tower_service::Service;
///
/// async fn add(mesh: Arc<dyn Mesh>) -> Result<Response> {
///     CallService::new(mesh).call(Request::new("math.add", "[5,3]")).await
/// }
/// ```
#[derive(Clone, Debug)]
pub struct CallService(Arc<dyn Mesh>);

impl CallService {
    /// Calls through `mesh`.
    pub fn new(mesh: Arc<dyn Mesh>) -> Self {
        Self(mesh)
    }
}

impl Service<Request> for CallService {
    type Response = Response;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let mesh = self.0.clone();
        Box::pin(async move { mesh.call(request).await })
    }
}

/// A `Service` as a [`Handler`]. Each request waits for a clone of the service to be ready.
///
/// An [`Error`] that layers have boxed keeps its kind; any other error is a handler failure.
///
/// ```
/// use std::sync::Arc;
///
/// use mesh_core::{Result, mesh::{Mesh, tower::{CallService, ServiceHandler}}};
///
/// /// Answers the calls of one mesh by calling the same target in another.
/// async fn forward(from: &dyn Mesh, to: Arc<dyn Mesh>, target: &str) -> Result<()> {
///     from.serve(target, Arc::new(ServiceHandler::new(CallService::new(to)))).await
/// }
/// ```
#[derive(Clone, Debug)]
pub struct ServiceHandler<S>(S);

impl<S> ServiceHandler<S> {
    /// Answers with `service`.
    pub fn new(service: S) -> Self {
        Self(service)
    }
}

#[async_trait]
impl<S> Handler for ServiceHandler<S>
where
    S: Service<Request, Response = Response, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
{
    async fn handle(&self, request: Request) -> Result<Response> {
        let mut service = self.0.clone();
        poll_fn(|cx| service.poll_ready(cx)).await.map_err(Error::other)?;
        service.call(request).await.map_err(Error::other)
    }
}
