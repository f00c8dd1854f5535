//! The `$node` service, which every node offers.

use std::future::{Ready, ready};

use mesh_core::{Error, Result};
use serde_json::{Value, json};

use crate::{
    Context, MoleculerError, Service,
    node::{Core, host},
    policy::to_millis,
    registry::{Flags, Registry},
};

pub(crate) fn service() -> Service {
    Service::new("$node")
        .action("list", |ctx, flags| {
            let core = ctx.core();
            ready(Ok(core.registry.read().list_nodes(flags, core.discovery.started)))
        })
        .action("services", listing(Registry::list_services))
        .action("actions", listing(Registry::list_actions))
        .action("events", listing(Registry::list_events))
        .action("health", |_, (): ()| async {
            let health = tokio::task::spawn_blocking(host::health).await;
            health.map_err(Error::failed)?
        })
        .action("options", |ctx, (): ()| ready(Ok(options(ctx.core()))))
        .action("metrics", |_, (): ()| {
            let error = MoleculerError::client("Metrics feature is disabled");
            ready(Err::<(), _>(error.with_type("METRICS_DISABLED").into()))
        })
}

fn listing(
    list: fn(&Registry, Flags) -> Vec<Value>,
) -> impl Fn(Context, Flags) -> Ready<Result<Vec<Value>>> {
    move |ctx, flags| ready(Ok(list(&ctx.core().registry.read(), flags)))
}

/// The options under Node's names. The broker's URL is left out, since it may hold a password.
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
        "metadata": config.metadata,
    })
}
