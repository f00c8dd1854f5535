//! The `$node` service, which every node offers.

use std::future::{Ready, ready};

use mesh_core::{Error, Result};
use serde_json::{Value, json};

use crate::{
    Action, Context, MoleculerError, Service,
    node::{Core, host},
    policy::to_millis,
    registry::{Flags, Registry},
    telemetry::Filter,
};

pub(crate) fn service() -> Service {
    let list = Action::new("list", |ctx, flags| {
        let core = ctx.core();
        ready(Ok(core.registry.read().list_nodes(flags, core.discovery.started)))
    });
    let health = Action::new("health", |_, (): ()| async {
        let health = tokio::task::spawn_blocking(host::health).await;
        health.map_err(Error::failed)?
    });
    let metrics = Action::new("metrics", |ctx, filter: Filter| {
        let metrics = ctx.core().config.layers.metrics.as_ref();
        ready(metrics.map(|metrics| metrics.list(&filter)).ok_or_else(|| {
            MoleculerError::client("Metrics feature is disabled")
                .with_type("METRICS_DISABLED")
                .into()
        }))
    });
    let actions = [
        list,
        Action::new("services", listing(Registry::list_services)),
        Action::new("actions", listing(Registry::list_actions)),
        Action::new("events", listing(Registry::list_events)),
        health,
        Action::new("options", |ctx, (): ()| ready(Ok(options(ctx.core())))),
        metrics,
    ];
    let actions = actions.map(|action| action.accept_strings(true).property("tracing", false));
    actions.into_iter().fold(Service::new("$node"), Service::action_with)
}

fn listing(
    list: fn(&Registry, Flags) -> Vec<Value>,
) -> impl Fn(Context, Flags) -> Ready<Result<Vec<Value>>> {
    move |ctx, flags| ready(Ok(list(&ctx.core().registry.read(), flags)))
}

/// The options under Node.js's names. The broker's URL is left out, since it may hold a password.
fn options(core: &Core) -> Value {
    let (config, off) = (&core.config, || json!({"enabled": false}));
    let defaults = &config.defaults;
    json!({
        "nodeID": config.id,
        "namespace": config.namespace,
        "serializer": config.serializer.as_str(),
        "protocol": config.protocol.to_string(),
        "requestTimeout": to_millis(config.timeout),
        "maxCallLevel": config.max_call_level.unwrap_or(0),
        "heartbeatInterval": config.heartbeat_interval.as_secs_f64(),
        "heartbeatTimeout": config.heartbeat_timeout.as_secs_f64(),
        "dependencyTimeout": to_millis(config.dependency_timeout),
        "disableBalancer": core.transit.balanced,
        "registry": {"strategy": defaults.strategy.name(), "preferLocal": defaults.prefer_local},
        "retryPolicy": defaults.retry.map_or_else(off, |retry| retry.describe()),
        "circuitBreaker": defaults.breaker.map_or_else(off, |breaker| breaker.describe()),
        "bulkhead": config.bulkhead.map_or_else(off, |bulkhead| bulkhead.describe()),
        "tracking": {"enabled": true, "shutdownTimeout": to_millis(config.limits.shutdown_grace)},
        "transit": {"maxQueueSize": config.limits.pending_calls},
        "metrics": {"enabled": config.layers.metrics.is_some()},
        "tracing": {"enabled": config.layers.tracer.is_some()},
        "metadata": config.metadata,
    })
}
