//! The dashboard's routes.

mod pages;
mod services;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use axum::{Router, extract::State, response::Response, routing::any};
use http::StatusCode;
use serde_json::{Value, json};

use crate::{
    Sidecar, respond,
    traffic::{
        Direction::{Incoming, Outgoing},
        Summary,
    },
};

/// The overview is wanted most when the broker is slow, so it does not wait long for it.
const BROKER_TIMEOUT: Duration = Duration::from_secs(2);

/// As in the Go program, any path that is not listed shows the overview.
pub(crate) fn router(sidecar: Arc<Sidecar>) -> Router {
    Router::new()
        .route("/stats/requests", any(stats))
        .route("/stats/services", any(service_stats))
        .route("/health", any(health))
        .route("/settings", any(settings))
        .fallback(overview)
        .with_state(sidecar)
}

/// The Go program's counts.
async fn stats(State(sidecar): State<Arc<Sidecar>>) -> Response {
    by_direction(&sidecar, |services| {
        let counts = services.into_iter().map(|(name, summary)| (name, summary.delivered));
        json!({ "last_minute": counts.collect::<Value>() })
    })
}

/// What the overview shows.
async fn service_stats(State(sidecar): State<Arc<Sidecar>>) -> Response {
    let describe = |summary: Summary| {
        let millis = |time: Duration| time.as_micros() as f64 / 1e3;
        let latency = summary.percentiles.map(|all| all.map(millis));
        json!({
            "requests": summary.counts.requests,
            "errors": summary.counts.errors,
            "latency_ms": latency.map(|[p50, p95, p99]| json!({ "p50": p50, "p95": p95, "p99": p99 })),
            "history": summary.history,
        })
    };
    by_direction(&sidecar, |all| all.into_iter().map(|(name, one)| (name, describe(one))).collect())
}

fn by_direction(sidecar: &Sidecar, show: impl Fn(BTreeMap<String, Summary>) -> Value) -> Response {
    let [incoming, outgoing] = [Incoming, Outgoing].map(|way| show(sidecar.traffic.summaries(way)));
    respond::json(StatusCode::OK, &json!({ "incoming": incoming, "outgoing": outgoing }))
}

/// The backend is reported but does not decide the status: a sidecar that only calls has none.
async fn health(State(sidecar): State<Arc<Sidecar>>) -> Response {
    let (status, word) = if sidecar.stopping.load(Ordering::Relaxed) {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping")
    } else if sidecar.instance.is_connected() {
        (StatusCode::OK, "ok")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "disconnected")
    };
    respond::json(status, &json!({ "backend": sidecar.backend.state(), "status": word }))
}

async fn settings(State(sidecar): State<Arc<Sidecar>>) -> Response {
    pages::settings(&sidecar)
}

async fn overview(State(sidecar): State<Arc<Sidecar>>) -> Response {
    let instances = sidecar.instance.instances(sidecar.instance.id());
    let instances = tokio::time::timeout(BROKER_TIMEOUT, instances).await;
    pages::overview(&sidecar, instances.ok().and_then(Result::ok))
}
