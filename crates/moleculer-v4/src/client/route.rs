//! Finding the instance that gets a call.

use std::{sync::Arc, time::Duration};

use mesh_core::{Error, Result, kit::Phase, text};
use tokio::time::Instant;

use super::dispatch::Options;
use crate::{
    Context, Payload, Visibility,
    error::BuiltinError,
    node::{Core, versions},
    registry::{NoEndpoint, SelectedEndpoint},
    routing::RoutingContext,
    service::LocalHandler,
};

/// How long a call waits for an action that may be starting, once discovery is over.
const LATE_ACTION_GRACE: Duration = Duration::from_millis(100);

/// Where one attempt of a call goes.
pub(super) struct Route {
    /// The registry's choice, or `None` for a local action that was found without the registry.
    pub(super) selected: Option<SelectedEndpoint>,
    pub(super) destination: Destination,
}

pub(super) enum Destination {
    Local(Arc<LocalHandler>),
    /// The request goes to the chosen node.
    Direct,
    /// The request goes to whichever node the broker chooses.
    Balanced,
}

/// Chooses an instance among those that are known now, without waiting.
pub(super) fn find(
    ctx: &Context,
    options: &Options,
    params: &Payload,
    streamed: bool,
    now: Instant,
) -> Result<Route, NoEndpoint> {
    let (core, action) = (ctx.core(), ctx.name());
    let local = core.services.read().action(action);
    let visibility = local.as_ref().map(|handler| handler.visibility);
    let named = options.node.as_deref();
    if let Some(handler) = &local
        && visibility == Some(Visibility::Private)
        && ctx.caller() == Some(&handler.service)
        && named.is_none_or(|node| core.id == node)
    {
        let destination = Destination::Local(handler.clone());
        return Ok(Route { selected: None, destination });
    }
    let local_only = action.starts_with("$node.") || visibility == Some(Visibility::Protected);
    let node = named.or_else(|| local_only.then(|| core.id.as_str()));
    let selected =
        core.registry.read().catalog.choose(action, node, RoutingContext { ctx, params }, now);
    let here = |handler| Route { selected: None, destination: Destination::Local(handler) };
    let selected = match selected {
        Ok(selected) => selected,
        // A service that is being removed can still call its own actions.
        Err(reason) => {
            let caller = ctx.caller().filter(|_| named.is_none_or(|node| core.id == node));
            let own = caller.and_then(|caller| core.services.read().leaving_action(caller, action));
            return own.map(here).ok_or(reason);
        }
    };
    // A stopping node has unsubscribed, so the broker could not route the call back to it.
    if core.transit.balanced
        && node.is_none()
        && core.lifecycle.has_reached(Phase::Stopping)
        && let Some(handler) = local.clone().filter(|_| visibility != Some(Visibility::Private))
    {
        return Ok(here(handler));
    }
    // A stream is never balanced, since the broker would spread its packets over several instances.
    let destination = if core.transit.balanced && node.is_none() && !streamed {
        Destination::Balanced
    } else if selected.endpoint.peer.local {
        Destination::Local(local.ok_or(NoEndpoint::NoInstance)?)
    } else {
        Destination::Direct
    };
    let selected = Some(selected);
    Ok(Route { selected, destination })
}

/// Waits for an INFO packet that announces the action, after [`find`] has found no instance.
/// `elapsed` of the call's timeout is already used up.
pub(super) async fn wait(
    ctx: &Context,
    options: &Options,
    params: &Payload,
    streamed: bool,
    reason: NoEndpoint,
    elapsed: Duration,
) -> Result<Route> {
    let core = ctx.core();
    let try_find = || find(ctx, options, params, streamed, Instant::now());
    core.transit.link().check()?;
    if reason != NoEndpoint::CircuitOpen {
        let timeout = options.timeout.unwrap_or(core.config.timeout).saturating_sub(elapsed);
        let timeout = ctx.deadline().map_or(timeout, |d| d.remaining().min(timeout));
        let until = core.discovery.complete_at.max(Instant::now() + LATE_ACTION_GRACE);
        let search = async {
            let appear_by =
                |end| tokio::time::timeout_at(end, core.discovery.until(|| try_find().ok()));
            // Protocol 4 nodes should have answered DISCOVER by this time. If the action is still
            // unknown then, the node probes for protocol 5 nodes.
            let v4_deadline = core.discovery.started + versions::discover_timeout(core);
            if let Ok(route) = appear_by(v4_deadline.max(Instant::now() + LATE_ACTION_GRACE)).await
            {
                return Some(route);
            }
            let probe_deadline =
                (reason == NoEndpoint::Unknown).then(|| versions::probe(core)).flatten();
            let appeared = appear_by(probe_deadline.map_or(until, |end| end.max(until))).await;
            if appeared.is_err() {
                core.sync_registry().await;
            }
            appeared.ok()
        };
        if let Ok(Some(route)) = tokio::time::timeout(timeout, search).await {
            return Ok(route);
        }
    }
    try_find().map_err(|reason| explain(core, ctx.name(), options.node.as_deref(), reason))
}

fn explain(core: &Core, action: &str, node: Option<&str>, reason: NoEndpoint) -> Error {
    let registry = core.registry.read();
    let (class, why) = match reason {
        NoEndpoint::CircuitOpen => {
            (BuiltinError::NotAvailable, ": its circuit breaker is open".into())
        }
        NoEndpoint::NoInstance => {
            (BuiltinError::NotAvailable, ": its last instance has gone".into())
        }
        NoEndpoint::Unknown if node.is_some_and(|node| registry.online(node).is_none()) => {
            (BuiltinError::NotFound, ": no such node is online".into())
        }
        NoEndpoint::Unknown => {
            let others = registry.catalog.action_names().filter(|n| *n != action);
            let hint = match text::suggest(action, others) {
                hint if hint.is_empty() && registry.others().next().is_none() => {
                    format!("; {}", crate::node::unknown_senders::no_peers_hint(core))
                }
                hint => hint,
            };
            (BuiltinError::NotFound, hint)
        }
    };
    class.error(action, node).append_message(why).into()
}
