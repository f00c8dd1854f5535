//! The server behind `--metrics`: `/metrics` and `/health`.
//!
//! It shares its recorder with `mesh_health::HealthServer`, but not its server: the tool's `/health`
//! answers in JSON, and is ready while any one of its meshes is connected.

use std::sync::Arc;

use axum::{http::header::CONTENT_TYPE, routing::get};
use http::StatusCode;
use mesh_core::{Error, Result, kit::Task, mesh::Mesh};
use parking_lot::Mutex;

use crate::{args::Metrics, output::note};

/// Serves both paths until it is dropped, if they were asked for.
pub(crate) struct Health {
    state: Arc<Mutex<State>>,
    _server: Option<Task>,
}

enum State {
    Starting,
    /// It takes work, whenever this says that it is connected.
    Serving(Box<dyn Fn() -> bool + Send>),
    Stopping,
}

/// Keeps `/health` at 200 while a mesh is connected. Dropping it turns that into `stopping`.
pub(crate) struct Serving<'a>(&'a Health);

impl Health {
    pub(crate) async fn start(metrics: &Metrics) -> Result<Self> {
        let state = Arc::new(Mutex::new(State::Starting));
        let Some(address) = metrics.address else {
            return Ok(Self { state, _server: None });
        };
        let refused = |error| Error::invalid(format_args!("cannot listen on {address}: {error}"));
        let listener = tokio::net::TcpListener::bind(address).await.map_err(refused)?;
        note(format_args!("metrics are at http://{}/metrics", listener.local_addr()?));
        let shared = state.clone();
        let health = async move || {
            let word = shared.lock().word();
            let status =
                if word == "ok" { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
            (status, [(CONTENT_TYPE, "application/json")], format!(r#"{{"status":"{word}"}}"#))
        };
        let routes = mesh_cli::prometheus::install()?.route("/health", get(health));
        let server = Task::spawn(async {
            if let Err(error) = axum::serve(listener, routes).await {
                note(format_args!("metrics are no longer served: {error}"));
            }
        });
        Ok(Self { state, _server: Some(server) })
    }

    pub(crate) fn serving(&self, meshes: Vec<Arc<dyn Mesh>>) -> Serving<'_> {
        self.serving_while(move || meshes.iter().any(|mesh| mesh.is_connected()))
    }

    pub(crate) fn serving_while(
        &self,
        is_connected: impl Fn() -> bool + Send + 'static,
    ) -> Serving<'_> {
        *self.state.lock() = State::Serving(Box::new(is_connected));
        Serving(self)
    }
}

impl State {
    fn word(&self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Serving(is_connected) if is_connected() => "ok",
            Self::Serving(_) => "disconnected",
            Self::Stopping => "stopping",
        }
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        *self.0.state.lock() = State::Stopping;
    }
}
