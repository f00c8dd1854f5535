//! What the modules of one service share while they are built.

use std::{any::Any, fmt};

use dripline::{Config, Keys, Result};
use futures_util::future::BoxFuture;

use crate::{
    Alert,
    alerts::{self, Consumer},
};

/// The service that is being built, as its modules see it.
///
/// A module must not connect to anything while it is built, since `--check` builds it too. It leaves
/// that to [`before_start`](Self::before_start).
///
/// ```
/// use std::sync::{Arc, atomic::{AtomicU64, Ordering::Relaxed}};
/// use dl_serve::{Modules, dripline::Sensor};
///
/// let modules = Modules::stock()
///     .service("AlertCounter", |keys, host| {
///         let count = Arc::new(AtomicU64::new(0));
///         host.provide(count.clone());
///         host.on_alert(keys, move |_alert| {
///             count.fetch_add(1, Relaxed);
///             async { Ok(()) }
///         })?;
///         Ok(keys.name().into())
///     })
///     .entity("AlertCount", |keys, host| {
///         let count: Arc<AtomicU64> = host.resource(keys, "AlertCounter")?;
///         Ok(Sensor::new(keys.name(), move || std::future::ready(Ok(count.load(Relaxed)))))
///     });
/// ```
pub struct Host {
    config: Config,
    resources: Vec<Box<dyn Any + Send>>,
    pub(crate) consumers: Vec<Consumer>,
    pub(crate) before_start: Vec<BoxFuture<'static, Result<()>>>,
    pub(crate) while_running: Vec<BoxFuture<'static, ()>>,
    pub(crate) after_stop: Vec<BoxFuture<'static, ()>>,
}

impl Host {
    /// The whole configuration, for logins other than the broker's.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Makes `resource` available to the endpoints, by its type.
    pub fn provide<T: Clone + Send + 'static>(&mut self, resource: T) {
        self.resources.push(Box::new(resource));
    }

    /// Returns the resource of this type that the service has [provided](Self::provide).
    ///
    /// # Errors
    ///
    /// Fails if there is none. The error says that the endpoint with these `keys` needs a service
    /// of the module `provider`.
    pub fn resource<T: Clone + 'static>(&self, keys: &Keys, provider: &str) -> Result<T> {
        let found = self.resources.iter().find_map(|resource| resource.downcast_ref());
        let lacking =
            || keys.error("module", format!("it needs a service of the module {provider}"));
        found.cloned().ok_or_else(lacking)
    }

    /// Makes the service an alert consumer, by the `alert_keys` and `alert_key_parser_re` among its
    /// `keys`. Alerts are handled one at a time and in order. An error is logged.
    pub fn on_alert<F, Fut>(&mut self, keys: &Keys, handler: F) -> Result<()>
    where
        F: Fn(Alert) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<()>> + Send + 'static,
    {
        self.consumers.push(alerts::consumer(&self.config, keys, handler)?);
        Ok(())
    }

    /// Runs `work` before the service joins the mesh. An error stops the start.
    pub fn before_start(&mut self, work: impl Future<Output = Result<()>> + Send + 'static) {
        self.before_start.push(Box::pin(work));
    }

    /// Runs `work` in the background from the start. It is cancelled at the very end of shutdown.
    pub fn while_running(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.while_running.push(Box::pin(work));
    }

    /// Runs `work` once the service has left the mesh. Shutdown waits up to 30 seconds for it.
    pub fn after_stop(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.after_stop.push(Box::pin(work));
    }

    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            resources: Vec::new(),
            consumers: Vec::new(),
            before_start: Vec::new(),
            while_running: Vec::new(),
            after_stop: Vec::new(),
        }
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").field("config", &self.config).finish_non_exhaustive()
    }
}
