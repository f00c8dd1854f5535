//! This process's metrics in Prometheus's text format.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use mesh_core::Result;
use mesh_health::Recorder;

/// Installs the process's recorder, and returns a router that serves it at `/metrics`.
/// Call it before joining a mesh.
pub fn install() -> Result<Router> {
    let recorder = Recorder::get()?;
    let page = async move || ([(CONTENT_TYPE, Recorder::CONTENT_TYPE)], recorder.render());
    Ok(Router::new().route("/metrics", get(page)))
}
