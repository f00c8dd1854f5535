//! The postman sidecar: HTTP in, AMQP across, HTTP out.

mod args;
mod backend;
mod config;
mod dashboard;
mod listen;
mod location;
mod proxy;
mod request_line;
mod respond;
mod streaming;
mod traffic;

use std::{
    io::Write,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use args::Args;
use backend::Backend;
use config::Config;
use hyper::service::service_fn;
use hyper_util::service::TowerToHyperService;
use listen::Sockets;
use mesh_cli::stop_signal;
use postman::{Error, Instance, Limits, Result};
use proxy::Proxy;
use tracing::{Level, info};
use traffic::Traffic;

/// The room in a message for the endpoint and the headers, in addition to the largest body.
const HEAD_BYTES: usize = 1 << 20;

/// What the proxy and the dashboard look at.
struct Sidecar {
    config: Config,
    instance: Instance,
    backend: Arc<Backend>,
    traffic: Arc<Traffic>,
    stopping: AtomicBool,
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Args::from_command_line();
    let level = if args.v >= 3 { Level::DEBUG } else { Level::INFO };
    mesh_cli::logging::init(level, std::io::stdout);
    match run(args).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("postman: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<()> {
    let config = Config::load(args.config())?;
    if args.check {
        return check(&config);
    }
    if args.v >= 2 {
        for (key, value) in config.settings() {
            info!("{key} = {value}");
        }
    }
    // Bound before joining, so that a taken port stops us before we take a request, and opened
    // after it, so that an open port means that the service can be called.
    let (http, dashboard) = (&config.http, &config.dashboard);
    let front = Sockets::bind("http", &http.listen_to_hosts, http.listen_port.0).await?;
    let dashboard = if dashboard.enabled {
        let sockets =
            Sockets::bind("dashboard", &dashboard.listen_to_hosts, dashboard.listen_port.0);
        Some((sockets.await?, mesh_cli::prometheus::install()?))
    } else {
        None
    };
    let mut stop = std::pin::pin!(stop_signal());
    let sidecar = tokio::select! {
        joined = Sidecar::join(config) => Arc::new(joined?),
        () = &mut stop => return Ok(()),
    };
    let _dashboard = dashboard
        .map(|(sockets, metrics)| {
            let pages = dashboard::router(sidecar.clone()).merge(metrics);
            sockets.serve(TowerToHyperService::new(pages))
        })
        .transpose()?;
    let proxy = Arc::new(Proxy::new(sidecar.clone()));
    let front = front.serve(service_fn(move |request| proxy.clone().answer(request)))?;
    info!("ready as an instance of {:?}", sidecar.instance.id());

    stop.await;
    let again = stop_signal();
    info!("finishing the requests under way; a second signal stops at once");
    tokio::select! {
        () = sidecar.drain(front) => Ok(()),
        () = again => Err(Error::failed("stopped with requests under way")),
    }
}

/// Prints the settings. Reading them has found every other mistake that needs no connection.
fn check(config: &Config) -> Result<()> {
    let (http, dashboard) = (&config.http, &config.dashboard);
    if dashboard.enabled
        && dashboard.listen_port.0 == http.listen_port.0
        && http.listen_port.0 != 0
        && dashboard.listen_to_hosts == http.listen_to_hosts
    {
        return Err(Error::invalid("http.listen_port and dashboard.listen_port are the same"));
    }
    let lines = config.settings().into_iter().map(|(key, value)| format!("{key} = {value}\n"));
    Ok(std::io::stdout().write_all(lines.collect::<String>().as_bytes())?)
}

impl Sidecar {
    async fn join(config: Config) -> Result<Self> {
        let max_body = config.message.max_body_bytes.0.get() as usize;
        let mut limits = Limits::default();
        limits.message_bytes = max_body.saturating_add(HEAD_BYTES);
        limits.prefetch = config.broker.prefetch.0.get();
        limits.running_handlers = 2 * usize::from(limits.prefetch);
        limits.shutdown_grace = config.service.shutdown_timeout.0;

        let backend = Arc::new(Backend::new(&config)?);
        let instance = Instance::builder(&config.broker.uri.0, &config.service.name.0)
            .timeout(config.message.receive_timeout.0)
            .handler_timeout(config.http.fwd_timeout.0)
            .retry_after(config.message.retry_after.0)
            .limits(limits)
            .start()
            .await?;
        let traffic = Arc::<Traffic>::default();
        instance.serve(backend.service(traffic.clone())).await?;
        Ok(Self { config, instance, backend, traffic, stopping: AtomicBool::new(false) })
    }

    /// The HTTP port stays open until the backend has finished, since it may call other services
    /// in order to finish.
    async fn drain(&self, front: listen::Listening) {
        self.stopping.store(true, Ordering::Relaxed);
        self.instance.stop_serving().await;
        front.close(self.config.service.shutdown_timeout.0).await;
        self.instance.shutdown().await;
    }
}
