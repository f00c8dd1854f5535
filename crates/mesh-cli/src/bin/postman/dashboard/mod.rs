//! The dashboard's routes.

mod pages;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use axum::{Router, extract::State, response::Response, routing::any};
use http::StatusCode;
use serde_json::{Value, json};

use crate::{Sidecar, respond, traffic::Counts};

/// The overview is wanted most when the broker is slow, so it does not wait long for it.
const BROKER_PATIENCE: Duration = Duration::from_secs(2);

/// As in the Go program, any path that is not listed shows the overview.
pub(crate) fn router(sidecar: Arc<Sidecar>) -> Router {
    Router::new()
        .route("/stats/requests", any(stats))
        .route("/health", any(health))
        .route("/settings", any(settings))
        .fallback(overview)
        .with_state(sidecar)
}

async fn stats(State(sidecar): State<Arc<Sidecar>>) -> Response {
    let services = sidecar.traffic.last_minute();
    let column = |pick: fn(&Counts) -> u64| {
        let counts = services.iter().map(|(name, counts)| (name, pick(counts)));
        json!({ "last_minute": counts.collect::<Value>() })
    };
    let body = json!({
        "incoming": column(|counts| counts.incoming),
        "outgoing": column(|counts| counts.outgoing),
    });
    respond::json(StatusCode::OK, &body)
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
    let instances = tokio::time::timeout(BROKER_PATIENCE, instances).await;
    pages::overview(&sidecar, instances.ok().and_then(Result::ok))
}
