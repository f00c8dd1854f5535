//! The keys of one service or endpoint in a service file.

use std::{collections::BTreeSet, fmt, time::Duration};

use mesh_core::text;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    Config,
    layer::Layer,
    origin::Origins,
    tree::{self, Section},
};
use crate::{Error, Formula, Functions, Result, Sensor, loose, names, sensor::ATTRIBUTES};

/// The keys of the service in a service file, or of one of its endpoints.
///
/// Errors name the key and carry its [`Origin`](crate::Origin). It notes which keys were asked for,
/// so that a misspelt one is found. As in dripline-cpp, quotes do not matter: `'5'` is read as a
/// number where one is wanted, and `5` as text.
///
/// ```
/// use dripline::{Config, Functions, Keys};
///
/// let config = Config::loader().set("channel", "7").load()?;
/// let keys = Keys::of_service(&config, &Functions::default())?;
/// assert_eq!(keys.required::<u8>("channel")?, 7);
/// assert_eq!(keys.get::<f64>("gain")?, None);
/// # Ok::<(), dripline::Error>(())
/// ```
pub struct Keys {
    name: String,
    is_endpoint: bool,
    layer: Layer,
    functions: Functions,
    asked: Mutex<BTreeSet<String>>,
}

impl Keys {
    /// The top-level keys of `config`. Formulas among them, or among the endpoints' keys, may call
    /// `functions`.
    pub fn of_service(config: &Config, functions: &Functions) -> Result<Self> {
        let mut keys = Self::new(config.top.clone(), functions, false);
        keys.name = config.name()?;
        keys.read("name", endpoint_name)?;
        keys.asked.get_mut().extend(super::service_file::SERVICE_KEYS.map(String::from));
        Ok(keys)
    }

    /// The keys of each of its `endpoints`.
    pub fn endpoints(&self) -> Result<Vec<Self>> {
        let items = self.read("endpoints", |list| tree::list(list).cloned())?.unwrap_or_default();
        let all_origins = self.layer.origins.children.get("endpoints");
        let endpoint = |(index, item): (usize, &Value)| {
            let origins = all_origins.and_then(|all| all.children.get(&index.to_string()));
            let name = item.get("name").map_or_else(|| (index + 1).to_string(), Value::to_string);
            let named = |error: Error| error.context(format_args!("endpoint {name}"));
            let section = Section::of(item).map_err(|e| named(Origins::locate(origins, e)))?;
            let layer = Layer {
                keys: section.keys.cloned().unwrap_or_default(),
                origins: origins.cloned().unwrap_or_default(),
            };
            let name = layer.section().required("name", endpoint_name).map_err(named)?;
            Ok(Self { name, ..Self::new(layer, &self.functions, true) })
        };
        items.iter().enumerate().map(endpoint).collect()
    }

    /// The `name` of the service or endpoint.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The value of `key`, unless it is absent or null.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.read(key, loose::typed)
    }

    /// The value of `key`, which must be there.
    pub fn required<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        self.asked.lock().insert(key.into());
        self.layer.section().required(key, loose::typed).map_err(|error| self.named(error))
    }

    /// The value of `key` as a time: seconds, or a map such as `{minutes: 5}`.
    pub fn duration(&self, key: &str) -> Result<Option<Duration>> {
        self.read(key, loose::duration)
    }

    /// The value of `key` as a formula. Its warnings are logged.
    pub fn formula(&self, key: &str) -> Result<Option<Formula>> {
        let formula =
            self.read(key, |text| Formula::new(&loose::string(text)?, &self.functions))?;
        formula.iter().flat_map(Formula::warnings).for_each(|warning| self.warn(key, warning));
        Ok(formula)
    }

    /// Passes the value of `key` to `read`, unless it is absent or null.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Value) -> Result<T>) -> Result<Option<T>> {
        self.asked.lock().insert(key.into());
        self.layer.section().get(key, read).map_err(|error| self.named(error))
    }

    /// Whether `key` is there, even as null.
    pub fn contains(&self, key: &str) -> bool {
        self.layer.keys.contains_key(key)
    }

    /// Gives `sensor` the `calibration` and the logging settings, such as `log_interval`.
    pub fn configure(&self, mut sensor: Sensor) -> Result<Sensor> {
        if let Some(Value::Object(table)) = self.get("calibration")? {
            sensor = sensor.calibration_table(table);
        } else if let Some(formula) = self.formula("calibration")? {
            sensor = sensor.calibration_formula(formula);
        }
        for attribute in ATTRIBUTES {
            self.read(attribute.name, |value| sensor.set_attribute(attribute, value))?;
        }
        Ok(sensor)
    }

    /// An error about `key`.
    pub fn error(&self, key: &str, message: impl fmt::Display) -> Error {
        let own = Some(&self.layer.origins);
        let origins = own.filter(|_| !self.contains(key)).or(self.layer.origins.children.get(key));
        self.named(Origins::locate(origins, Error::invalid(message).context(key)))
    }

    /// Logs a warning about `key`.
    pub fn warn(&self, key: &str, message: impl fmt::Display) {
        let warning = self.error(key, message);
        match warning.detail::<super::Origin>() {
            Some(origin) => tracing::warn!("{origin}: {warning}"),
            None => tracing::warn!("{warning}"),
        }
    }

    /// Deals with the keys that nobody has asked for, as dripline-python does: on an endpoint one is
    /// an error, and a service ignores them. Those that are ignored are logged.
    pub fn check_unknown(&self) -> Result<()> {
        let asked = self.asked.lock().clone();
        for key in self.layer.keys.keys().filter(|key| !asked.contains(*key)) {
            let hint = text::suggest(key, asked.iter().map(String::as_str).chain(["auth_file"]));
            if self.is_endpoint {
                return Err(self.error(key, format_args!("unknown key{hint}")));
            }
            self.warn(key, format_args!("ignoring this unknown key{hint}"));
        }
        Ok(())
    }

    fn new(layer: Layer, functions: &Functions, is_endpoint: bool) -> Self {
        let asked = Mutex::new(["name", "module", "module_path"].map(String::from).into());
        Self { name: String::new(), is_endpoint, layer, functions: functions.clone(), asked }
    }

    fn named(&self, error: Error) -> Error {
        if self.is_endpoint {
            error.context(format_args!("endpoint {:?}", self.name))
        } else {
            error
        }
    }
}

fn endpoint_name(value: &Value) -> Result<String> {
    let name = loose::string(value)?;
    names::check_endpoint(&name).map(|()| name)
}

/// Any of the keys may hold a password, so none is shown.
impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("name", &self.name).finish_non_exhaustive()
    }
}
