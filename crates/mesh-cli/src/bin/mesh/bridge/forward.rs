//! Carrying a call or an event from one end of a route to the other.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::{StreamExt, stream::BoxStream};
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Error, ErrorKind, Result,
    kit::Backoff,
    mesh::{Event, Handler, Headers, Mesh, Request, Response},
};

use super::config::{End, Kind, Route};
use crate::{gate::Gate, payload};

/// The timeout of a route that sets none, where the caller's is not known.
const USUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// A route, and the mesh at its far end. As a handler it stands in for the far target.
pub(super) struct Forward {
    route: Arc<Route>,
    far: Arc<dyn Mesh>,
    gate: Gate,
    json: (bool, bool),
}

impl Forward {
    pub(super) fn new(route: Arc<Route>, far: Arc<dyn Mesh>) -> Self {
        let json = (route.from.url.carries_json(), route.to.url.carries_json());
        Self { gate: Gate::new(route.concurrency), route, far, json }
    }

    /// Passes events on one at a time, which keeps their order, until the near mesh shuts down.
    pub(super) async fn relay(self, mut events: BoxStream<'static, Event>) {
        while let Some(mut event) = events.next().await {
            let to = &self.route.to;
            event.name = match self.route.kind {
                Kind::Event { renames: true, .. } => to.name.clone(),
                _ => format!("{}{}", to.name, event.name),
            };
            self.cross(&mut event.headers, self.json.0 && !event.payload.is_empty(), to);
            if let Err(error) = self.emit(&event).await {
                tracing::warn!(
                    "the event {:?} did not reach {}: {:?}",
                    event.name,
                    to.url,
                    error.to_string()
                );
            }
        }
    }

    /// Waits out a broker that is being redialled, for as long as the route's timeout.
    async fn emit(&self, event: &Event) -> Result<()> {
        let deadline = Deadline::after(self.route.timeout.unwrap_or(USUAL_TIMEOUT));
        let mut backoff = Backoff::default();
        loop {
            match deadline.run(&event.name, self.far.emit(event.clone())).await {
                Err(error) if is_outage(&error) && !deadline.remaining().is_zero() => {
                    backoff.sleep().await
                }
                outcome => return outcome,
            }
        }
    }

    /// Keeps the headers that the route lets through, and tells HTTP when a body is JSON.
    fn cross(&self, headers: &mut Headers, is_json: bool, towards: &End) {
        let (route, to_http) = (&self.route, towards.url.protocol == Protocol::Postman);
        let all_http = to_http && route.from.url.protocol == route.to.url.protocol;
        headers.retain(|(name, _)| {
            all_http && payload::describes_body(name)
                || route.headers.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
        });
        if to_http
            && is_json
            && !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type"))
        {
            headers.push(("Content-Type".into(), "application/json".into()));
        }
    }

    /// Gives the request the far end's target and method. Between two ends of one protocol, the
    /// rest of the path or specifier and the caller's method are kept.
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
        let deadline =
            [request.deadline, self.route.timeout.map(Deadline::after)].into_iter().flatten().min();
        let deadline = deadline.unwrap_or_else(|| Deadline::after(USUAL_TIMEOUT));
        let _turn = self.gate.enter(deadline).await?;
        request.deadline = Some(deadline);
        self.readdress(&mut request);
        self.cross(
            &mut request.headers,
            self.json.0 && !request.payload.is_empty(),
            &self.route.to,
        );

        let mut response = self.far.call(request).await.map_err(for_the_caller)?;
        if self.json == (true, false) {
            response.payload = payload::json_or_string(response.payload)?;
        }
        self.cross(
            &mut response.headers,
            self.json.1 && !response.payload.is_empty(),
            &self.route.from,
        );
        Ok(response)
    }
}

fn is_outage(error: &Error) -> bool {
    error.kind() == ErrorKind::Disconnected && !error.may_have_run()
}

/// To the caller, whose own broker is fine, trouble with the far one is an unavailable service.
fn for_the_caller(error: Error) -> Error {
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
