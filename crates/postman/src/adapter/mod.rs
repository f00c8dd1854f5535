//! postman behind the protocol-independent [`Mesh`] trait.
//!
//! A target is a service id with an optional path and query, as in `orders/items?x=1`. An event is
//! a one-way request, and the correlation id travels in the HTTP header `X-Correlation-Id`.

mod convert;
mod describe;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http::StatusCode;
use mesh_core::mesh::{
    Event, Handler, Mesh, Peer, Request, Response, Sighting, Watch, unsupported,
};
use tokio::sync::mpsc;

use crate::{
    Broker, Error, Instance, Limits, Result, Stats,
    service::{self, ServeHandle},
    service_fn, unhealthy,
};

/// Joins the mesh on `broker`. The URL option `node` is the service id to call under; `mesh` if
/// it is absent.
pub async fn join(mut broker: Broker, limits: Limits) -> Result<Arc<dyn Mesh>> {
    let id: Option<String> = broker.take_option("node")?;
    let builder = Instance::builder(broker, id.as_deref().unwrap_or("mesh"));
    Ok(Arc::new(Member(builder.limits(limits).start().await?)))
}

/// Decodes a message from the queue `topic`, whose name tells a request from a response.
pub fn decode(topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
    match serializer {
        None | Some("protobuf") => describe::message(topic, Bytes::copy_from_slice(bytes)),
        Some(other) => Err(Error::invalid(format_args!(
            "postman's only serializer is protobuf, not {other:?}"
        ))),
    }
}

#[derive(Debug)]
struct Member(Instance);

#[async_trait]
impl Mesh for Member {
    async fn call(&self, request: Request) -> Result<Response> {
        let (service, http) = convert::request_to_http(&request)?;
        let mut call = self.0.call(service, http);
        if let Some(deadline) = request.deadline {
            call = call.deadline(deadline);
        }
        convert::response_from_http(service, call.await?)
    }

    async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()> {
        let service = target.to_owned();
        let answer = service_fn(move |http| {
            let (handler, request) = (handler.clone(), convert::request_from_http(&service, http));
            async move { convert::response_to_http(handler.handle(request).await) }
        });
        let handlers = self.0.shared().lifecycle.scheduler().request_limiter();
        service::serve(self.0.shared(), target, answer.0, handlers).await.map(drop)
    }

    async fn emit(&self, event: Event) -> Result<()> {
        let mut request = Request::new(event.name, event.payload);
        request.method = Some("POST".to_owned());
        request.headers = event.headers;
        request.correlation_id = event.correlation_id;
        let (service, http) = convert::request_to_http(&request)?;
        self.0.send(service, http).await
    }

    /// Becomes an instance of the service `pattern`, whose instances are the only group there is.
    async fn listen(&self, pattern: &str, _group: &str) -> Result<BoxStream<'static, Event>> {
        let (sender, events) = mpsc::channel(1);
        let service = pattern.to_owned();
        let accept = service_fn(move |http| {
            let (sender, event) = (sender.clone(), convert::event_from_http(&service, http));
            async move {
                let taken = sender.send(event).await;
                taken.map_err(|_| unhealthy("the listener has gone"))?;
                let mut response = http::Response::new(Bytes::new());
                *response.status_mut() = StatusCode::ACCEPTED;
                Ok(response)
            }
        });
        let in_order = self.0.shared().lifecycle.scheduler().ordered_queue(1);
        let served = service::serve(self.0.shared(), pattern, accept.0, in_order).await?;
        let mut listener = Listener { events, served };
        Ok(stream::poll_fn(move |cx| listener.poll(cx)).boxed())
    }

    async fn watch(&self, _pattern: Option<&str>) -> Result<Watch> {
        let why = "its messages go through the default exchange, to which no observer can bind";
        Err(unsupported("postman", "watch", why))
    }

    async fn peers(&self) -> Result<Vec<Peer>> {
        let why = "services do not announce themselves, and AMQP cannot list queues";
        Err(unsupported("postman", "list its members", why))
    }

    fn is_connected(&self) -> bool {
        self.0.is_connected()
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }

    async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}

/// Leaves the service's queues when it is dropped.
struct Listener {
    events: mpsc::Receiver<Event>,
    served: ServeHandle,
}

impl Listener {
    fn poll(&mut self, cx: &mut std::task::Context<'_>) -> std::task::Poll<Option<Event>> {
        self.events.poll_recv(cx)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.served.stop();
    }
}
