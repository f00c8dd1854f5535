//! Running a call: its attempts, their timeouts, and rerouting or retrying after a failure.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::poll_immediate;
use mesh_core::{Deadline, Error, ErrorKind, Result, kit::Phase};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::{
    RawReply,
    route::{self, Destination, Route},
};
use crate::{
    Content, Context, MoleculerError, Node, Payload, Retry,
    error::BuiltinError,
    node::{Core, format_id, new_id},
    policy::{CircuitState, to_millis},
    registry::{Endpoint, Peer, SelectedEndpoint},
    service::LocalHandler,
    service::context::CallInfo,
    stream::{RawStream, StreamSender},
    telemetry::Timer,
    wire::{Body, Request, Text, Version},
};

/// How many times a call may move on to another instance because the chosen one no longer has the
/// action. These attempts do not count as retries.
const MAX_REROUTES: u32 = 3;

/// How long past the deadline a local caller waits for a handler with `cancel_at_deadline`. The
/// handler's timer fires first, and the action's fallback has this long to answer. The caller's
/// timer is the backstop.
const CANCEL_GRACE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub(super) timeout: Option<Duration>,
    pub(super) node: Option<String>,
    pub(super) retries: Option<u32>,
    pub(super) nested: bool,
}

/// One attempt of a call.
struct Attempt<'a> {
    ctx: &'a Context,
    options: &'a Options,
    route: Route,
    /// The attempt's UUID as an integer, which is its key in the table of pending calls.
    numeric_id: u128,
    /// Whether the attempt uses the context's own id. Later attempts each get a new one.
    uses_context_id: bool,
    timeout: Duration,
    deadline: Deadline,
}

/// What a call carries over from its earlier attempts.
#[derive(Default)]
struct RetryState {
    retries: u32,
    reroutes: u32,
    may_have_run: bool,
    /// How much of the next attempt's timeout is used up. A retry resets it, and a reroute does
    /// not.
    elapsed: Duration,
}

/// Attempts a call until it succeeds or may not be repeated. If `numeric_id` is given, it is the
/// context's UUID as an integer, and the first attempt uses that id. Every other attempt gets a new
/// one.
pub(super) async fn dispatch(
    ctx: &Context,
    options: &Options,
    mut numeric_id: Option<&u128>,
    params: &mut Content,
) -> Result<Content> {
    let (streamed, mut retry_state) = (params.is_stream(), RetryState::default());
    loop {
        let now = Instant::now();
        let attempt = match route::find(ctx, options, &params.value, streamed, now) {
            Ok(route) => {
                Attempt::new(ctx, options, route, numeric_id.take(), now, retry_state.elapsed)
            }
            Err(reason) => {
                let (value, elapsed) = (&params.value, retry_state.elapsed);
                let route =
                    Box::pin(route::wait(ctx, options, value, streamed, reason, elapsed)).await;
                let route =
                    route.map_err(|error| error.with_may_have_run(retry_state.may_have_run))?;
                let found = Instant::now();
                Attempt::new(ctx, options, route, numeric_id.take(), found, elapsed + (found - now))
            }
        };
        let timer = start_timer(ctx, &attempt.route);
        let outcome = attempt.run(params).await;
        if let Some(timer) = timer {
            timer.finish(outcome.as_ref().err());
        }
        if let Some(selected) = &attempt.route.selected {
            record_outcome(
                ctx.core(),
                selected,
                &attempt.route.destination,
                outcome.as_ref().err(),
            );
        }
        let Err(error) = outcome else { return outcome };
        Box::pin(attempt.prepare_retry(error, streamed, &mut retry_state, now)).await?;
    }
}

impl<'a> Attempt<'a> {
    /// Creates an attempt that starts `now`, with `elapsed` of its timeout already used up.
    #[inline]
    fn new(
        ctx: &'a Context,
        options: &'a Options,
        route: Route,
        numeric_id: Option<&u128>,
        now: Instant,
        elapsed: Duration,
    ) -> Self {
        let configured = options.timeout.or_else(|| route.endpoint()?.timeout);
        let left = ctx.deadline().map(|end| end.instant().saturating_duration_since(now));
        let timeout = match (configured, left) {
            (Some(configured), Some(left)) => configured.saturating_sub(elapsed).min(left),
            (None, Some(left)) => left,
            (configured, None) => {
                configured.unwrap_or(ctx.core().config.timeout).saturating_sub(elapsed)
            }
        };
        let (uses_context_id, numeric_id) =
            (numeric_id.is_some(), numeric_id.map_or_else(|| new_id().0, |numeric_id| *numeric_id));
        let deadline = Deadline::counted_from(now, timeout);
        Self { ctx, options, route, numeric_id, uses_context_id, timeout, deadline }
    }

    async fn run(&self, params: &mut Content) -> Result<Content> {
        if self.timeout.is_zero() {
            return Err(self.error(BuiltinError::Skipped).with_may_have_run(false));
        }
        let answer = match (&self.route.destination, self.route.endpoint()) {
            (Destination::Local(handler), _) => {
                let mut running = pin!(self.local(handler, params)?);
                // Most handlers end at their first poll, and so need no timer.
                match poll_immediate(running.as_mut()).await {
                    Some(answer) => answer?,
                    None => {
                        let grace =
                            if handler.cancel_at_deadline { CANCEL_GRACE } else { Duration::ZERO };
                        let end = Deadline::counted_from(self.deadline.instant(), grace).instant();
                        let answer = Box::pin(timeout_at(end, running)).await;
                        answer.map_err(|_| self.error(BuiltinError::Timeout))??
                    }
                }
            }
            (_, Some(endpoint)) => {
                let remote = pin!(self.remote(endpoint, params));
                let answer = timeout_at(self.deadline.instant(), remote).await;
                answer.map_err(|_| self.error(BuiltinError::Timeout))??
            }
            (_, None) => return Err(self.error(BuiltinError::NotFound)),
        };
        let ctx = self.ctx;
        ctx.merge_meta(answer.meta)?;
        if !(self.uses_context_id && answer.headers.is_nullish_or_empty()) {
            ctx.0.state.lock().response_headers = answer.headers;
        }
        answer.outcome.map_err(|error| {
            let refused = self.node().is_some_and(|node| error.is_refusal(ctx.name(), node));
            error.into_remote().with_may_have_run(!refused)
        })
    }

    /// Waits until the next attempt may start, or returns the call's error if there is to be none.
    async fn prepare_retry(
        &self,
        error: Error,
        streamed: bool,
        retry_state: &mut RetryState,
        began: Instant,
    ) -> Result<()> {
        let (ctx, options) = (self.ctx, self.options);
        // AMQP redelivers a request after a lost connection, so even a refused request may have run
        // on an earlier delivery.
        retry_state.may_have_run |= error.may_have_run()
            || (error.is_remote() && ctx.core().transit.transporter.has_queues());
        let may_reroute =
            !streamed && options.node.is_none() && retry_state.reroutes < MAX_REROUTES;
        if may_reroute && is_safe_to_reroute(&error) {
            retry_state.reroutes += 1;
            ctx.core().receivers().info_consumer.catch_up().await;
            retry_state.elapsed += began.elapsed();
            return Ok(());
        }
        match retry_delay(ctx, options, &self.route, &error, retry_state.retries)
            .filter(|_| !streamed)
        {
            Some(pause) => tokio::time::sleep(pause).await,
            None => return Err(error.with_may_have_run(retry_state.may_have_run)),
        }
        (retry_state.retries, retry_state.elapsed) = (retry_state.retries + 1, Duration::ZERO);
        Ok(())
    }

    /// Returns the node that gets this attempt, or `None` if the broker chooses.
    fn node(&self) -> Option<&str> {
        match (&self.route.destination, self.route.endpoint()) {
            (Destination::Balanced, _) => None,
            (Destination::Direct, Some(endpoint)) => Some(&endpoint.peer.id),
            _ => Some(&self.ctx.core().id),
        }
    }

    fn error(&self, class: BuiltinError) -> Error {
        class.error(self.ctx.name(), self.node()).into()
    }

    #[inline]
    fn id(&self) -> Text {
        if self.uses_context_id { self.ctx.0.info.id.clone() } else { format_id(self.numeric_id) }
    }

    /// Starts a handler of this node.
    fn local(
        &self,
        handler: &Arc<LocalHandler>,
        params: &mut Content,
    ) -> Result<impl Future<Output = Result<RawReply>> + use<>> {
        let core = self.ctx.core();
        let (queue, bytes) = (&handler.queue, params.value.len());
        // A call made by a handler does not count against `running_handlers`, since that handler
        // waits for it.
        let nested = self.options.nested
            || core.lifecycle.scheduler().is_current()
            || core.lifecycle.has_reached(Phase::Draining);
        let permit =
            if nested { queue.try_reserve_nested(bytes) } else { queue.try_reserve(bytes) }?;
        let caller_info = &self.ctx.0.info;
        let info = CallInfo {
            id: self.id(),
            name: caller_info.name.clone(),
            sender: caller_info.sender.clone(),
            request_id: caller_info.request_id.clone(),
            parent_id: caller_info.parent_id.clone(),
            caller: caller_info.caller.clone(),
            deadline: Some(self.deadline),
            service: Some(handler.service.clone()),
            ..*caller_info
        };
        let (meta, headers) = self.ctx.request_meta_and_headers();
        let callee = Context::new(core, info, meta, headers);
        let handler = handler.clone();
        let mut params = Content { value: params.value.clone(), stream: params.stream.take() };
        Ok(permit.run_now(Box::pin(async move {
            let outcome = handler.run(&callee, &mut params).await;
            let outcome =
                outcome.map_err(|error| MoleculerError::from_error(&error, &callee.core().id));
            let (meta, headers) = callee.response_meta_and_headers();
            Ok(RawReply { outcome, meta, headers })
        })))
    }

    async fn remote(&self, to: &Arc<Endpoint>, params: &mut Content) -> Result<RawReply> {
        let (core, balanced) =
            (self.ctx.core(), matches!(self.route.destination, Destination::Balanced));
        let mut reply = core.calls.register(
            self.numeric_id,
            (!balanced).then(|| to.clone()),
            core.transit.link(),
        )?;
        let peer = &to.peer;
        if balanced {
            Box::pin(self.send_balanced(peer, &params.value)).await?;
            return (&mut reply).await;
        }
        // When a peer leaves, the table is swept for its calls. That sweep may have come just
        // before this call was registered.
        if peer.is_gone() {
            return Err(self.error(BuiltinError::NotAvailable));
        }
        if let Some(stream) = params.stream.take() {
            return Box::pin(self.upload(peer, &params.value, stream, &mut reply)).await;
        }
        core.transit.send(&peer.request_topic, peer.version(), self.request(&params.value)).await?;
        (&mut reply).await.inspect(|_| peer.mark_alive())
    }

    async fn send_balanced(&self, peer: &Peer, params: &Payload) -> Result<()> {
        let transit = &self.ctx.core().transit;
        let topic = transit.topics.to_action(self.ctx.name())?;
        transit.send(&topic, peer.lowest_version(), self.request(params)).await
    }

    async fn upload(
        &self,
        peer: &Arc<Peer>,
        params: &Payload,
        stream: RawStream,
        reply: impl Future<Output = Result<RawReply>>,
    ) -> Result<RawReply> {
        if peer.version() == Version::V4 && !params.is_nullish_or_empty() {
            let why = "protocol 4 cannot carry params beside a stream; put them in meta";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        let (topic, version) = (peer.request_topic.clone(), peer.version());
        let sender = StreamSender::new(
            self.ctx.core(),
            topic,
            version,
            Some(peer.clone()),
            self.request(params),
        );
        let upload = sender.upload(stream, self.numeric_id).await?;
        let answer = reply.await?;
        if answer.outcome.is_ok() {
            upload.detach();
        }
        Ok(answer)
    }

    #[inline]
    fn request(&self, params: &Payload) -> Body {
        let (info, (meta, headers)) = (&self.ctx.0.info, self.ctx.request_meta_and_headers());
        Body::Request(Request {
            id: self.id(),
            action: info.name.clone(),
            params: params.clone(),
            meta,
            headers,
            timeout: to_millis(self.timeout) as f64,
            level: info.level,
            tracing: info.tracing,
            parent_id: info.parent_id.clone(),
            request_id: info.request_id.clone(),
            caller: info.caller.clone(),
            stream: false,
            seq: None,
        })
    }
}

impl Route {
    fn endpoint(&self) -> Option<&Arc<Endpoint>> {
        self.selected.as_ref().map(|selected| &selected.endpoint)
    }
}

/// Starts timing an attempt on another node, if this node keeps metrics.
fn start_timer<'a>(ctx: &'a Context, route: &Route) -> Option<Box<Timer<'a>>> {
    let metrics = ctx.core().config.layers.metrics.as_ref()?;
    let to = route.endpoint().filter(|_| !matches!(route.destination, Destination::Local(_)))?;
    Some(Box::new(metrics.start_call(&to.service, ctx)))
}

/// Returns whether the chosen node no longer had the action, so that another can safely be tried.
fn is_safe_to_reroute(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unavailable) && !error.may_have_run()
}

/// Returns the delay before the next retry, or `None` if the policy allows none.
fn retry_delay(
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

/// Tells the instance's circuit breaker how an attempt ended.
fn record_outcome(
    core: &Arc<Core>,
    selected: &SelectedEndpoint,
    destination: &Destination,
    error: Option<&Error>,
) {
    let SelectedEndpoint { endpoint, circuit_state } = selected;
    let Some(circuit) = &endpoint.circuit else {
        return;
    };
    let detail = error.and_then(Error::detail::<MoleculerError>);
    // A request that was not sent, or whose answer was lost here, says nothing of the instance.
    let is_inconclusive = error
        .is_some_and(|error| !error.is_remote() && (!error.may_have_run() || detail.is_none()));
    if matches!(destination, Destination::Balanced) || is_inconclusive {
        return;
    }
    let failed = detail.is_some_and(|error| {
        let raised_by_callee = error.node_id().is_none_or(|id| *id == *endpoint.peer.id);
        raised_by_callee && error.code().is_some_and(|code| code >= 500)
    });
    let change = circuit.lock().record(*circuit_state, failed, Instant::now());
    let Some(change) = change else { return };
    let trial = (*circuit_state == CircuitState::HalfOpen).then_some("half-opened");
    let node = Node::without_drop_guard(core);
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
