//! This process's metrics in Prometheus's text format.

use std::time::Duration;

use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use mesh_core::{Error, Result};
use metrics_exporter_prometheus::PrometheusBuilder;

const BUCKET_SECONDS: [f64; 13] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

/// Installs the process's recorder, and returns a router that serves it at `/metrics`.
/// Call it once, before joining a mesh.
pub fn install() -> Result<Router> {
    let handle = PrometheusBuilder::new()
        .set_buckets(&BUCKET_SECONDS)
        .and_then(PrometheusBuilder::install_recorder)
        .map_err(|error| Error::failed(error).context("cannot record metrics"))?;
    // Samples pile up until they are folded into their buckets, whether or not anybody scrapes.
    let upkeep = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            upkeep.run_upkeep();
        }
    });
    let page = async move || ([(CONTENT_TYPE, "text/plain; version=0.0.4")], handle.render());
    Ok(Router::new().route("/metrics", get(page)))
}
