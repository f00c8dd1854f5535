//! A small HTTP server for a service's `/health` and `/metrics`.
//!
//! Each protocol crate re-exports [`HealthServer`] with its cargo feature `health`.

mod recorder;

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use hyper::{
    Method, Request, Response, StatusCode, body::Incoming, header, server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use mesh_core::{Error, Probe, Result, kit::Task};
use parking_lot::Mutex;
#[doc(hidden)]
pub use recorder::Recorder;
use tokio::{
    net::{TcpListener, TcpStream, ToSocketAddrs},
    task::JoinSet,
    time::{sleep, timeout},
};

/// The most open connections. Further clients wait in the listen queue.
const MAX_CONNECTIONS: usize = 256;

/// How long a client has to send its request and read the answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves `/health` and `/metrics` until it is dropped.
///
/// | Path | Answer |
/// | --- | --- |
/// | `/health` | 200 while every watched service is ready. Otherwise, or before the first is watched, 503 with the reason |
/// | `/metrics` | The process's metrics, in Prometheus's text format |
///
/// Bind it before starting the service, since only calls from then on are measured.
///
/// ```
/// # async fn example(probe: mesh_core::Probe) -> mesh_core::Result<()> {
/// let health = mesh_health::HealthServer::bind("127.0.0.1:9100").await?;
/// // Start the service, and get `probe` from its handle.
/// health.watch(probe);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping it stops the server"]
pub struct HealthServer {
    address: SocketAddr,
    probes: Probes,
    _task: Task,
}

type Probes = Arc<Mutex<Vec<Probe>>>;

impl HealthServer {
    /// Listens on `address`, and installs the process's recorder for the `metrics` crate. If the
    /// program has installed its own, that one stays and `/metrics` answers 404.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` if it cannot listen there.
    pub async fn bind(address: impl ToSocketAddrs) -> Result<Self> {
        let refused = |error| Error::invalid(error).context("the health server cannot listen");
        let listener = TcpListener::bind(address).await.map_err(refused)?;
        if let Err(error) = Recorder::get() {
            tracing::debug!(%error, "the health server has no /metrics");
        }
        let (address, probes) = (listener.local_addr()?, Probes::default());
        Ok(Self { address, _task: Task::spawn(accept(listener, probes.clone())), probes })
    }

    /// Makes `/health` depend on this service too.
    pub fn watch(&self, probe: Probe) {
        self.probes.lock().push(probe);
    }

    /// The address that it listens on. This reveals the port if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

async fn accept(listener: TcpListener, probes: Probes) {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        match listener.accept().await {
            Ok((socket, _)) => drop(connections.spawn(serve(socket, probes.clone()))),
            // The process may be out of file descriptors for a while.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve(socket: TcpStream, probes: Probes) {
    let service =
        service_fn(|request| std::future::ready(Ok::<_, Infallible>(answer(&request, &probes))));
    let connection =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
    // A client that disconnects or stalls affects nobody else.
    let _ = timeout(CONNECTION_TIMEOUT, connection).await;
}

fn answer(request: &Request<Incoming>, probes: &Probes) -> Response<String> {
    let probes = probes.lock().clone();
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return text(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are answered");
    }
    match request.uri().path() {
        "/health" if probes.is_empty() => {
            text(StatusCode::SERVICE_UNAVAILABLE, "the service is starting")
        }
        "/health" => match probes.iter().try_for_each(Probe::check) {
            Ok(()) => text(StatusCode::OK, "ok"),
            Err(error) => text(StatusCode::SERVICE_UNAVAILABLE, error),
        },
        "/metrics" => match Recorder::get() {
            Ok(recorder) => {
                set_gauges(&probes);
                respond(StatusCode::OK, Recorder::CONTENT_TYPE, recorder.render())
            }
            Err(error) => text(StatusCode::NOT_FOUND, error),
        },
        _ => text(StatusCode::NOT_FOUND, "there are only /health and /metrics"),
    }
}

fn set_gauges(probes: &[Probe]) {
    let sum = |figure: fn(mesh_core::Stats) -> usize| {
        probes.iter().map(|probe| figure(probe.handler_stats())).sum::<usize>() as f64
    };
    let ready = !probes.is_empty() && probes.iter().all(Probe::is_ready);
    metrics::gauge!("mesh_ready").set(f64::from(ready));
    metrics::gauge!("mesh_running_handlers").set(sum(|stats| stats.running_handlers));
    metrics::gauge!("mesh_waiting_messages").set(sum(|stats| stats.waiting_messages));
}

fn text(status: StatusCode, line: impl std::fmt::Display) -> Response<String> {
    respond(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}
