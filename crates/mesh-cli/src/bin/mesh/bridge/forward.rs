//! Carrying a call from one end of a route to the other.

use std::sync::Arc;

use async_trait::async_trait;
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    mesh::{Handler, Mesh, Request, Response},
};
use serde_json::Value;

use super::{
    config::{DEFAULT_TIMEOUT, Kind, Route},
    counters::{Counters, Outcome},
    headers::{self, Content},
};
use crate::{limiter::Limiter, payload};

/// How many calls may wait for their turn on one route.
pub(super) const MAX_WAITING: usize = 10_000;

/// A call route, with the mesh of its destination. As a handler it stands in for the target there.
pub(super) struct Forward {
    route: Arc<Route>,
    destination: Arc<dyn Mesh>,
    limiter: Limiter,
    counters: Arc<Counters>,
    source_json: bool,
    destination_json: bool,
}

impl Forward {
    pub(super) fn new(
        route: Arc<Route>,
        destination: Arc<dyn Mesh>,
        counters: Arc<Counters>,
    ) -> Self {
        let (source_json, destination_json) =
            (route.from.url.carries_json(), route.to.url.carries_json());
        Self {
            limiter: Limiter::new(route.concurrency),
            route,
            destination,
            counters,
            source_json,
            destination_json,
        }
    }

    async fn call(&self, mut request: Request) -> Result<Response> {
        let route = &*self.route;
        if request.binary && self.destination_json && route.to.url.protocol != Protocol::Moleculer {
            let why =
                format_args!("{} carries only JSON, not a stream of bytes", route.to.url.protocol);
            return Err(Error::invalid(why));
        }
        self.readdress(&mut request);
        let content = Content::of(&request.payload, self.source_json, request.binary);
        headers::keep_allowed(route, &mut request.headers, content, &route.to);

        let mut response = self.destination.call(request).await.map_err(as_unavailable)?;
        if route.to.url.protocol == Protocol::Postman {
            response.binary = headers::is_download(&response.headers);
        }
        self.convert(&mut response)?;
        let content = Content::of(&response.payload, self.destination_json, response.binary);
        headers::keep_allowed(route, &mut response.headers, content, &route.from);
        Ok(response)
    }

    /// Gives a reply a form that the caller's mesh carries. Bytes are never read as JSON.
    fn convert(&self, response: &mut Response) -> Result<()> {
        let has_streams = self.route.from.url.protocol == Protocol::Moleculer;
        if self.source_json && response.binary && !has_streams {
            let text = str::from_utf8(&response.payload);
            let text = text.map_err(|_| Error::failed("the reply is neither JSON nor text"))?;
            response.payload = Value::from(text).to_string().into();
        } else if self.source_json && !response.binary && !self.destination_json {
            response.payload = payload::json_or_string(std::mem::take(&mut response.payload))?;
        }
        Ok(())
    }

    /// Gives the request the destination's target and method. Between two meshes of one protocol,
    /// the rest of the path or specifier and the caller's method are kept.
    fn readdress(&self, request: &mut Request) {
        let Route { from, to, kind, .. } = &*self.route;
        let alike = from.url.protocol == to.url.protocol;
        let rest = request.target.strip_prefix(&from.name).filter(|_| alike).unwrap_or_default();
        request.target = match rest {
            "/" if to.name.contains('/') => to.name.clone(),
            _ if to.name.contains('?') => to.name.clone(),
            _ => format!("{}{rest}", to.name),
        };
        request.method = match kind {
            Kind::Call { method: Some(method) } => Some(method.clone()),
            _ => request.method.take().filter(|_| alike),
        };
    }
}

#[async_trait]
impl Handler for Forward {
    async fn handle(&self, mut request: Request) -> Result<Response> {
        let entry = self.counters.enter();
        if self.counters.waiting() as usize > MAX_WAITING + usize::from(self.route.concurrency) {
            let why = format_args!("{MAX_WAITING} calls already wait on this route of the bridge");
            return Err(Error::new(ErrorKind::Overloaded, why));
        }
        let deadline =
            [request.deadline, self.route.timeout.map(Deadline::after)].into_iter().flatten().min();
        let deadline = deadline.unwrap_or_else(|| Deadline::after(DEFAULT_TIMEOUT));
        let _turn = self.limiter.enter(deadline).await?;
        request.deadline = Some(deadline);
        // From here on the call has been sent, even if this handler is cancelled.
        let entry = entry.assuming(Outcome::Failed);
        let response = self.call(request).await?;
        entry.finish(Outcome::Passed);
        Ok(response)
    }
}

/// Reports trouble with the destination's broker as an unavailable service, since the caller's own
/// broker is fine.
fn as_unavailable(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Disconnected | ErrorKind::Unreachable | ErrorKind::Closed
            if !error.is_remote() =>
        {
            let unavailable =
                Error::new(ErrorKind::Unavailable, &error).context("behind the bridge");
            unavailable.with_may_have_run(error.may_have_run())
        }
        _ => error,
    }
}
