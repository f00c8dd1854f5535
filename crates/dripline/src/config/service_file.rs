//! The service files of dripline-python.

use serde_json::Value;

use super::{Config, Keys};
use crate::{Endpoint, Functions, Result, Sensor, Service, ServiceBuilder, loose};

/// Services are started beside their broker, so they wait for it as dripline-cpp does.
const SERVICE_CONNECTION_ATTEMPTS: u32 = 10;

/// The keys that any service may have. The last three have no effect here.
pub(super) const SERVICE_KEYS: [&str; 8] = [
    "broadcast_key",
    "enable_scheduling",
    "endpoints",
    "heartbeat_interval_s",
    "message_wait_ms",
    "listen_timeout_ms",
    "loop_timeout_ms",
    "restart_on_error",
];

impl Config {
    /// The service's `name`. Defaults to `dlpy_service`.
    pub fn name(&self) -> Result<String> {
        self.top.section().or("name", loose::string, "dlpy_service".into())
    }

    /// The `alert_keys` of an alert consumer, for [`ServiceBuilder::on_alert`]. Defaults to `#`.
    pub fn alert_keys(&self) -> Result<Vec<String>> {
        let keys = |value: &Value| match value {
            Value::Array(keys) => keys.iter().map(pattern).collect(),
            key => Ok(vec![pattern(key)?]),
        };
        self.top.section().or("alert_keys", keys, vec!["#".into()])
    }

    /// A service of this mesh, with the configured heartbeat and `endpoints`. `own` is as for
    /// [`Service::builder`], and usually [`name`](Self::name).
    ///
    /// # Errors
    ///
    /// Fails if a `module` is other than `Service`, `AlertConsumer` or, for an endpoint,
    /// `KeyValueStore`. The `dl-serve` crate has the other modules.
    pub fn service(&self, own: impl Into<Endpoint>) -> Result<ServiceBuilder> {
        let keys = Keys::of_service(self, &Functions::default())?;
        check_module(&keys, keys.get("module")?, &["Service", "AlertConsumer"])?;
        let mut service = self.service_without_endpoints(own)?;
        for keys in keys.endpoints()? {
            check_module(&keys, Some(keys.required("module")?), &["KeyValueStore"])?;
            let initial_value: Option<Value> = keys.get("initial_value")?;
            let store = Sensor::key_value_store(keys.name(), initial_value);
            service = service.endpoint(keys.configure(store)?);
            keys.check_unknown()?;
        }
        Ok(service)
    }

    /// Like [`service`](Self::service), for a program that reads the `module` and `endpoints`
    /// itself, through [`Keys`].
    pub fn service_without_endpoints(&self, own: impl Into<Endpoint>) -> Result<ServiceBuilder> {
        let (top, mut settings) = (self.top.section(), self.settings.clone());
        if !self.attempts_given {
            settings.max_connection_attempts = SERVICE_CONNECTION_ATTEMPTS;
        }
        let mut service = Service::builder(&self.broker, own)
            .settings(settings)
            .enable_scheduling(top.or("enable_scheduling", loose::boolean, true)?);
        if let Some(interval) = top.get("heartbeat_interval_s", loose::duration)? {
            service = service.heartbeat_interval(interval);
        }
        Ok(service)
    }
}

fn pattern(value: &Value) -> Result<String> {
    let pattern = loose::string(value)?;
    crate::names::check_pattern("pattern", &pattern).map(|()| pattern)
}

fn check_module(keys: &Keys, module: Option<String>, built_in: &[&str]) -> Result<()> {
    let Some(module) = module.filter(|module| !built_in.contains(&module.as_str())) else {
        return Ok(());
    };
    let message = format!(
        "the module {module:?} is Python code, which cannot be loaded; only {} is built in, and \
         dl-serve has the other stock modules",
        built_in.join(" or ")
    );
    Err(keys.error("module", message))
}
