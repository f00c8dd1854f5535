//! Running a call: its tries, their timeouts, and what follows a failure.

use std::{pin::pin, sync::Arc, time::Duration};

use mesh_core::{Deadline, Error, ErrorKind, Result, kit::Phase};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::{
    Answer,
    route::{self, Route, Way},
};
use crate::{
    Content, Context, MoleculerError, Node, Payload, Retry,
    error::BuiltinError,
    node::{Core, new_id},
    policy::{Admission, to_millis},
    registry::{Choice, Endpoint, Peer},
    service::LocalHandler,
    service::context::Head,
    stream::{RawStream, StreamSender},
    telemetry::Timer,
    wire::{Body, Request, Text, Version},
};

/// How many instances that have just withdrawn an action one call steps over.
const MAX_DETOURS: u32 = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub(super) timeout: Option<Duration>,
    pub(super) node: Option<String>,
    pub(super) retries: Option<u32>,
    pub(super) nested: bool,
}

/// One try of a call.
struct Attempt<'a> {
    ctx: &'a Context,
    key: u128,
    id: Text,
    timeout: Duration,
    deadline: Deadline,
}

/// `key` is the context's id as a number, if the first try is to use that id.
pub(super) async fn dispatch(
    ctx: &Context,
    options: &Options,
    mut key: Option<u128>,
    params: Content,
) -> Result<Content> {
    let Content { value, mut stream } = params;
    let streamed = stream.is_some();
    let (mut retries, mut detours, mut may_have_run) = (0, 0, false);
    let mut began = Instant::now();
    loop {
        let route = match route::find(ctx, options, &value, streamed, began) {
            Ok(route) => route,
            Err(miss) => Box::pin(route::wait(ctx, options, &value, streamed, miss))
                .await
                .map_err(|error| error.with_may_have_run(may_have_run))?,
        };
        let params = Content { value: value.clone(), stream: stream.take() };
        let attempt = Attempt::new(ctx, options, &route, key.take(), began);
        let timer = start_timer(ctx, &route);
        let outcome = attempt.run(&route, options, params).await;
        if let Some(timer) = timer {
            timer.finish(outcome.as_ref().err());
        }
        if let Some(choice) = &route.choice {
            record_outcome(ctx.core(), choice, &route.way, outcome.as_ref().err());
        }
        let Err(error) = outcome else { return outcome };
        // A queue delivers a request again when a link breaks, so a refusal may follow a run.
        may_have_run |= error.may_have_run()
            || (error.is_remote() && ctx.core().transit.transporter.has_queues());
        if !streamed && options.node.is_none() && detours < MAX_DETOURS && withdrawn(&error) {
            detours += 1;
            ctx.core().receivers().infos.catch_up().await;
            continue;
        }
        match pause(ctx, options, &route, &error, retries).filter(|_| !streamed) {
            Some(pause) => tokio::time::sleep(pause).await,
            None => return Err(error.with_may_have_run(may_have_run)),
        }
        (retries, began) = (retries + 1, Instant::now());
    }
}

impl<'a> Attempt<'a> {
    fn new(
        ctx: &'a Context,
        options: &Options,
        route: &Route,
        key: Option<u128>,
        began: Instant,
    ) -> Self {
        let own = options.timeout.or_else(|| route.endpoint()?.timeout);
        let now = Instant::now();
        let left = ctx.deadline().map(|end| end.instant().saturating_duration_since(now));
        let own = own.or(left.is_none().then_some(ctx.core().config.timeout));
        let own = own.map(|own| own.saturating_sub(now - began));
        let timeout = own.into_iter().chain(left).min().unwrap_or_default();
        let (key, id) = key.map_or_else(new_id, |key| (key, ctx.0.head.id.clone()));
        Self { ctx, key, id, timeout, deadline: Deadline::after(timeout) }
    }

    async fn run(&self, route: &Route, options: &Options, params: Content) -> Result<Content> {
        let (ctx, core) = (self.ctx, self.ctx.core());
        let node = match (&route.way, route.endpoint()) {
            (Way::Balanced, _) => None,
            (Way::Direct, Some(endpoint)) => Some(&*endpoint.peer.id),
            _ => Some(core.id.as_str()),
        };
        let fail = |class: BuiltinError| Error::from(class.error(ctx.name(), node));
        if self.timeout.is_zero() {
            return Err(fail(BuiltinError::Skipped).with_may_have_run(false));
        }
        let answer = match (&route.way, route.endpoint()) {
            (Way::Local(handler), _) => {
                let local = Box::pin(self.local(handler, options, params));
                // A handler that is cancelled at the deadline answers by itself.
                if handler.cancel_at_deadline {
                    local.await?
                } else {
                    let answer = timeout_at(self.deadline.instant(), local).await;
                    answer.map_err(|_| fail(BuiltinError::Timeout))??
                }
            }
            (_, Some(endpoint)) => {
                let remote = pin!(self.remote(endpoint, node.is_none(), params));
                let answer = timeout_at(self.deadline.instant(), remote).await;
                answer.map_err(|_| fail(BuiltinError::Timeout))??
            }
            (_, None) => return Err(fail(BuiltinError::NotFound)),
        };
        ctx.merge_meta(answer.meta)?;
        if !answer.headers.is_empty_object() {
            ctx.0.state.lock().response_headers = answer.headers;
        }
        answer.outcome.map_err(|error| {
            let refused = node.is_some_and(|node| error.is_refusal(ctx.name(), node));
            error.into_remote().with_may_have_run(!refused)
        })
    }

    async fn local(
        &self,
        handler: &Arc<LocalHandler>,
        options: &Options,
        params: Content,
    ) -> Result<Answer> {
        let core = self.ctx.core();
        let (queue, bytes) = (&handler.queue, params.value.len());
        // A call that a handler makes runs in that handler's place.
        let nested = options.nested
            || core.lifecycle.scheduler().is_current()
            || core.lifecycle.has_reached(Phase::Draining);
        let permit =
            if nested { queue.try_reserve_nested(bytes) } else { queue.try_reserve(bytes) }?;
        let head = Head {
            id: self.id.clone(),
            deadline: Some(self.deadline),
            service: Some(handler.service.clone()),
            ..self.ctx.0.head.clone()
        };
        let (meta, headers) = self.ctx.outgoing();
        let callee = Context::new(core, head, meta, headers);
        let handler = handler.clone();
        let work = async move {
            let outcome = handler.run(&callee, params).await;
            let outcome = outcome.map_err(|error| MoleculerError::of(&error, &callee.core().id));
            let (meta, headers) = callee.returning();
            Ok(Answer { outcome, meta, headers })
        };
        permit.run(Box::pin(work)).await
    }

    async fn remote(&self, to: &Arc<Endpoint>, balanced: bool, params: Content) -> Result<Answer> {
        let (core, action, peer) = (self.ctx.core(), self.ctx.name(), &to.peer);
        let ticket = core.calls.register(self.key, (!balanced).then(|| to.clone()))?;
        let request = |params| Body::Request(self.request(params));
        if balanced {
            let topic = core.transit.topics.to_action(action)?;
            core.transit.send(&topic, peer.lowest_version(), request(params.value)).await?;
            return ticket.await;
        }
        // Its calls were failed before this one was registered.
        if peer.is_gone() {
            return Err(BuiltinError::NotAvailable.error(action, Some(&peer.id)).into());
        }
        let Some(stream) = params.stream else {
            core.transit.send(&peer.requests, peer.version(), request(params.value)).await?;
            return ticket.await.inspect(|_| peer.mark_alive());
        };
        Box::pin(self.upload(peer, request(params.value), stream, ticket)).await
    }

    async fn upload(
        &self,
        peer: &Arc<Peer>,
        request: Body,
        stream: RawStream,
        ticket: impl Future<Output = Result<Answer>>,
    ) -> Result<Answer> {
        if let Body::Request(request) = &request
            && peer.version() == Version::V4
            && !request.params.is_empty_object()
        {
            let why = "protocol 4 cannot carry params beside a stream; put them in meta";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        let (topic, version) = (peer.requests.clone(), peer.version());
        let sender =
            StreamSender::new(self.ctx.core(), topic, version, Some(peer.clone()), request);
        let upload = sender.upload(stream, self.key).await?;
        let answer = ticket.await?;
        if answer.outcome.is_ok() {
            upload.detach();
        }
        Ok(answer)
    }

    fn request(&self, params: Payload) -> Request {
        let (head, (meta, headers)) = (&self.ctx.0.head, self.ctx.outgoing());
        Request {
            id: self.id.clone(),
            action: head.name.clone(),
            params,
            meta,
            headers,
            timeout: to_millis(self.timeout) as f64,
            level: head.level,
            tracing: head.tracing,
            parent_id: head.parent_id.clone(),
            request_id: head.request_id.clone(),
            caller: head.caller.clone(),
            ..Request::default()
        }
    }
}

impl Route {
    fn endpoint(&self) -> Option<&Arc<Endpoint>> {
        self.choice.as_ref().map(|choice| &choice.endpoint)
    }
}

/// Begins to measure a try on another node, if this node keeps metrics.
fn start_timer<'a>(ctx: &'a Context, route: &Route) -> Option<Box<Timer<'a>>> {
    let metrics = ctx.core().config.layers.metrics.as_ref()?;
    let to = route.endpoint().filter(|_| !matches!(route.way, Way::Local(_)))?;
    Some(Box::new(metrics.start_call(&to.service, ctx)))
}

/// Whether the chosen node no longer had the action, so that another may safely be asked.
fn withdrawn(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unavailable) && !error.may_have_run()
}

/// How long to wait before trying again, if the policy says to.
fn pause(
    ctx: &Context,
    options: &Options,
    route: &Route,
    error: &Error,
    earlier: u32,
) -> Option<Duration> {
    let policy = route.endpoint().and_then(|endpoint| endpoint.retry);
    let retries = options.retries.or(policy.map(|policy| policy.retries))?;
    let retryable = match error.detail::<MoleculerError>() {
        Some(error) => error.is_retryable(),
        None => matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Overloaded),
    };
    let pause = policy.unwrap_or(Retry::new(retries)).pause(earlier);
    let in_time = ctx.deadline().is_none_or(|end| pause < end.remaining());
    (retryable && earlier < retries && in_time).then_some(pause)
}

/// Tells the instance's circuit breaker how a try ended.
fn record_outcome(core: &Arc<Core>, choice: &Choice, way: &Way, error: Option<&Error>) {
    let Choice { endpoint, admission } = choice;
    let Some(circuit) = &endpoint.circuit else {
        return;
    };
    let detail = error.and_then(Error::detail::<MoleculerError>);
    let untried = error.is_some_and(|error| !error.is_remote() && !error.may_have_run());
    if matches!(way, Way::Balanced) || untried {
        return;
    }
    let failed = detail.is_some_and(|error| {
        let there = error.node_id().is_none_or(|id| *id == *endpoint.peer.id);
        there && error.code().is_some_and(|code| code >= 500)
    });
    let change = circuit.lock().record(*admission, failed, Instant::now());
    let Some(change) = change else { return };
    let trial = (*admission == Admission::Trial).then_some("half-opened");
    let node = Node::borrowed(core);
    let data = json!({"nodeID": *endpoint.peer.id, "service": *endpoint.service, "action": *endpoint.name});
    core.lifecycle.spawn(async move {
        for change in trial.into_iter().chain([change]) {
            let event = format!("$circuit-breaker.{change}");
            if let Err(error) = node.broadcast(&event, &data).await {
                tracing::debug!(%error, "could not broadcast {event}");
            }
        }
    });
}
