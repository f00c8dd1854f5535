//! Starting and stopping the service of one file.

use std::{fmt, time::Duration};

use dripline::{Result, Service, ServiceBuilder};
use futures_util::future::{BoxFuture, join_all};
use mesh_core::kit::Task;

use crate::Host;

/// How long shutdown waits for the work given to [`Host::after_stop`].
const AFTER_STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// A service that [`Modules::build`](crate::Modules::build) has read, and that has not started.
///
/// ```
/// let config = dl_serve::dripline::Config::loader().set("name", "store").load()?;
/// let builder = dl_serve::Modules::stock().build(&config)?;
/// assert_eq!(builder.endpoints().collect::<Vec<_>>(), [("store", "Service")]);
/// # Ok::<(), dl_serve::dripline::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is served until `start` is awaited"]
pub struct ServerBuilder {
    pub(crate) service: ServiceBuilder,
    pub(crate) host: Host,
    pub(crate) listing: Vec<(String, String)>,
}

impl ServerBuilder {
    /// The name and module of the service, and then of each of its endpoints.
    pub fn endpoints(&self) -> impl Iterator<Item = (&str, &str)> {
        self.listing.iter().map(|(name, module)| (name.as_str(), module.as_str()))
    }

    /// Connects to the instrument or database, and then to the broker. Once it returns, every
    /// endpoint can be called. Dropping the future closes whatever it has opened.
    pub async fn start(self) -> Result<Server> {
        let Self { service, host, .. } = self;
        for work in host.before_start {
            work.await?;
        }
        let service = host.consumers.into_iter().fold(service, |service, add| add(service));
        let service = service.start().await?;
        let tasks = host.while_running.into_iter().map(Task::spawn).collect();
        Ok(Server { service, tasks, after_stop: host.after_stop })
    }
}

/// The running service of one file. Dropping it stops it abruptly.
///
/// [`Modules`](crate::Modules) has an example.
pub struct Server {
    service: Service,
    tasks: Vec<Task>,
    after_stop: Vec<BoxFuture<'static, ()>>,
}

impl Server {
    /// The service on the mesh.
    pub fn service(&self) -> &Service {
        &self.service
    }

    /// Serves the requests that it has taken, leaves the mesh, and lets the modules finish, as by
    /// writing the readings that wait for the database. Dropping the future cuts that short.
    pub async fn shutdown(self) {
        self.service.shutdown().await;
        if tokio::time::timeout(AFTER_STOP_TIMEOUT, join_all(self.after_stop)).await.is_err() {
            tracing::warn!("a module had not finished {AFTER_STOP_TIMEOUT:?} after the stop");
        }
        drop(self.tasks);
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.service).finish()
    }
}
