//! The service files of dripline-python.

use serde_json::Value;

use super::{
    Config,
    tree::{self, Section},
};
use crate::{Endpoint, Error, Result, Sensor, Service, ServiceBuilder, loose, sensor::ATTRIBUTES};

/// Services are started beside their broker, so they wait for it as dripline-cpp does.
const SERVICE_CONNECTION_ATTEMPTS: u32 = 10;

impl Config {
    /// The service's `name`.
    pub fn name(&self) -> Result<String> {
        self.top().required("name", loose::string)
    }

    /// The `alert_keys` of an alert consumer, for [`ServiceBuilder::on_alert`]; by default `#`.
    pub fn alert_keys(&self) -> Result<Vec<String>> {
        let keys = |value: &Value| match value {
            Value::Array(keys) => keys.iter().map(loose::string).collect(),
            key => Ok(vec![loose::string(key)?]),
        };
        self.top().or("alert_keys", keys, vec!["#".into()])
    }

    /// A service of this mesh, with the configured heartbeat and `endpoints`. `own` is as for
    /// [`Service::builder`], and usually [`name`](Self::name).
    ///
    /// Python code cannot run here. So a `module` other than `Service`, `AlertConsumer` or, for an
    /// endpoint, `KeyValueStore` is an error, and so is a `calibration` that is not a table.
    pub fn service(&self, own: impl Into<Endpoint>) -> Result<ServiceBuilder> {
        let top = self.top();
        check_module(top, &["Service", "AlertConsumer"])?;
        let mut settings = self.settings.clone();
        if !self.attempts_given {
            settings.max_connection_attempts = SERVICE_CONNECTION_ATTEMPTS;
        }
        let mut service = Service::builder(&self.broker, own)
            .settings(settings)
            .enable_scheduling(top.or("enable_scheduling", loose::boolean, true)?);
        if let Some(interval) = top.get("heartbeat_interval_s", loose::duration)? {
            service = service.heartbeat_interval(interval);
        }
        let endpoints = top.get("endpoints", tree::list)?.into_iter().flatten();
        for (place, endpoint) in (1..).zip(endpoints) {
            let sensor = Section::of(endpoint).and_then(key_value_store);
            let named = |error: Error| match endpoint.get("name") {
                Some(name) => error.context(format_args!("endpoint {name}")),
                None => error.context(format_args!("endpoint {place}")),
            };
            service = service.endpoint(sensor.map_err(named)?);
        }
        Ok(service)
    }

    fn top(&self) -> Section<'_> {
        Section(Some(&self.keys))
    }
}

fn key_value_store(keys: Section) -> Result<Sensor> {
    let name = keys.required("name", loose::string)?;
    keys.required("module", loose::string)?;
    check_module(keys, &["KeyValueStore"])?;
    let mut known = vec!["name", "module", "module_path", "initial_value", "calibration"];
    known.extend(ATTRIBUTES.iter().map(|attribute| attribute.name));
    if let Some((key, hint)) = keys.unknown_keys(&known).first() {
        return Err(Error::invalid(format_args!("unknown key {key:?}{hint}")));
    }

    let initial_value = keys.get("initial_value", Ok)?.cloned();
    let mut sensor = Sensor::key_value_store(name, initial_value);
    let table = keys.get("calibration", |calibration| {
        let expression = "it must be a table; write an expression with Sensor::calibration";
        (calibration.as_object().cloned()).ok_or_else(|| Error::invalid(expression))
    })?;
    if let Some(table) = table {
        sensor = sensor.calibration_table(table);
    }
    sensor.configured(&keys.0.cloned().unwrap_or_default())
}

fn check_module(keys: Section, built_in: &[&str]) -> Result<()> {
    match keys.get("module", loose::string)? {
        Some(module) if !built_in.contains(&module.as_str()) => Err(Error::invalid(format_args!(
            "the module {module:?} is Python code, which cannot be loaded; only {} is built in",
            built_in.join(" or ")
        ))),
        _ => Ok(()),
    }
}
