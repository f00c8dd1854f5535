//! The modules and functions that a service file can name.

use std::{collections::BTreeMap, fmt, process::ExitCode};

use dripline::{Config, Endpoint, Functions, Keys, Result, Sensor};
use mesh_core::text;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Host, Instrument, ServerBuilder, alerts, attributes::Attributes, heartbeats, program, scpi,
    store,
};

type Module = Box<dyn Fn(&Keys, &mut Host) -> Result<Endpoint> + Send + Sync>;

/// The modules and calibration functions that a service file can name.
///
/// A module is a function that reads its [`Keys`] and describes an endpoint. A key that it does not
/// ask for is reported as unknown. Every endpoint is given the attribute `name`. Adding a module
/// under a name that is taken replaces the earlier one.
///
/// ```
/// use dl_serve::{Modules, dripline::Config};
///
/// # #[tokio::main]
/// # async fn main() -> dl_serve::dripline::Result<()> {
/// let config = Config::loader().set("dripline_mesh.broker", "mem://lab").load()?;
/// let server = Modules::stock().build(&config)?.start().await?;
/// server.service().client().ping("dlpy_service").await?;
/// server.shutdown().await;
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing runs until `main` or `build` is called"]
pub struct Modules {
    services: BTreeMap<String, Module>,
    endpoints: BTreeMap<String, Module>,
    functions: Functions,
}

impl Modules {
    /// The classes that come with dripline-python.
    pub fn stock() -> Self {
        let none = Self {
            services: BTreeMap::new(),
            endpoints: BTreeMap::new(),
            functions: Functions::default(),
        };
        #[cfg(feature = "postgres")]
        let (logger, table) = (crate::postgres::sensor_logger, crate::postgres::sql_table);
        #[cfg(not(feature = "postgres"))]
        let (logger, table) = (needs_postgres, needs_postgres);
        none.service("Service", |keys, _| Ok(keys.name().into()))
            .service("AlertConsumer", alerts::alert_consumer)
            .service("EthernetSCPIService", Instrument::service)
            .service("EthernetSCPIProvider", Instrument::service)
            .service("HeartbeatMonitor", heartbeats::monitor)
            .service("PostgresSensorLogger", logger)
            .endpoint("Endpoint", |keys, _| Ok(keys.name().into()))
            .endpoint("KeyValueStore", store::key_value_store)
            .endpoint("HeartbeatTracker", heartbeats::tracker)
            .endpoint("SQLTable", table)
            .entity("SimpleSCPIEntity", scpi::simple_entity)
            .entity("SimpleSCPIGetEntity", scpi::get_entity)
            .entity("SimpleSCPISetEntity", scpi::set_entity)
            .entity("FormatEntity", scpi::format_entity)
    }

    /// Adds a function for calibrations. See [`Functions::with`].
    pub fn function<F, A, R>(mut self, name: &str, function: F) -> Self
    where
        F: Fn(A) -> R + Send + Sync + 'static,
        A: DeserializeOwned,
        R: Serialize,
    {
        self.functions = self.functions.with(name, function);
        self
    }

    /// Adds a module for endpoints that are read, calibrated and logged. The sensor gets the keys
    /// that all entities have, such as `calibration` and `log_interval`, without `build` asking.
    pub fn entity<F>(self, name: &str, build: F) -> Self
    where
        F: Fn(&Keys, &mut Host) -> Result<Sensor> + Send + Sync + 'static,
    {
        self.endpoint(name, move |keys, host| Ok(keys.configure(build(keys, host)?)?.into()))
    }

    /// Adds a module for endpoints of any kind.
    pub fn endpoint<F>(mut self, name: &str, build: F) -> Self
    where
        F: Fn(&Keys, &mut Host) -> Result<Endpoint> + Send + Sync + 'static,
    {
        self.endpoints.insert(name.into(), Box::new(build));
        self
    }

    /// Adds a module for services. `build` gives the service's own endpoint, and runs before the
    /// modules of the file's `endpoints`.
    pub fn service<F>(mut self, name: &str, build: F) -> Self
    where
        F: Fn(&Keys, &mut Host) -> Result<Endpoint> + Send + Sync + 'static,
    {
        self.services.insert(name.into(), Box::new(build));
        self
    }

    /// Runs the whole program: reads the command line, and serves until Ctrl-C or SIGTERM. It
    /// starts logging and a runtime of its own, so call it from a plain `fn main`.
    pub fn main(self) -> ExitCode {
        program::main(&self)
    }

    /// Builds the service that `config` describes, without connecting to anything.
    ///
    /// # Errors
    ///
    /// Fails if the file has a mistake. The error names the key, and has its [`dripline::Origin`].
    pub fn build(&self, config: &Config) -> Result<ServerBuilder> {
        let keys = Keys::of_service(config, &self.functions)?;
        if keys.contains("providers") {
            return Err(keys.error("providers", "this is a file of dripline 2, which is not read"));
        }
        let mut host = Host::new(config.clone());
        let (module, own) = self.build_one(&keys, &mut host, true)?;
        let mut service = config.service_without_endpoints(own)?;
        let mut listing = vec![(keys.name().to_owned(), module)];
        for keys in keys.endpoints()? {
            let is_taken = listing.iter().any(|(name, _)| name == keys.name());
            if is_taken || keys.name() == config.settings().broadcast_key {
                return Err(
                    keys.error("name", "it is taken, by another endpoint or for broadcasts")
                );
            }
            let (module, endpoint) = self.build_one(&keys, &mut host, false)?;
            service = service.endpoint(endpoint);
            listing.push((keys.name().to_owned(), module));
        }
        Ok(ServerBuilder { service, host, listing })
    }

    /// The name of the module, and what it has built.
    fn build_one(
        &self,
        keys: &Keys,
        host: &mut Host,
        is_service: bool,
    ) -> Result<(String, Endpoint)> {
        let (modules, others, default) = if is_service {
            (&self.services, &self.endpoints, "Service")
        } else {
            (&self.endpoints, &self.services, "Endpoint")
        };
        let name: String = keys.get("module")?.unwrap_or_else(|| default.into());
        let Some(build) = modules.get(&name) else {
            let hint = text::suggest(&name, modules.keys());
            let problem = if !others.contains_key(&name) {
                format!(
                    "is unknown. Python classes cannot be loaded: write it in Rust and register it \
                     with dl_serve::Modules, as under \"Your own modules\" in docs/dl-serve.md{hint}"
                )
            } else if is_service {
                "is an endpoint's module; put it under `endpoints`".into()
            } else {
                "is a service's module; give it a file of its own".into()
            };
            return Err(keys.error("module", format_args!("{name:?} {problem}")));
        };
        let endpoint = build(keys, host)?.constant("name", keys.name());
        keys.check_unknown()?;
        Ok((name, endpoint))
    }
}

#[cfg(not(feature = "postgres"))]
fn needs_postgres(keys: &Keys, _: &mut Host) -> Result<Endpoint> {
    Err(keys.error("module", "it needs the cargo feature `postgres` of the crate dl-serve"))
}

impl fmt::Debug for Modules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.services.keys().chain(self.endpoints.keys())).finish()
    }
}
