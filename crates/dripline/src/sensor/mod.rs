//! Endpoints that are read, calibrated and logged.

mod attributes;
mod instrument;
mod logging;
mod reading;

use std::{
    fmt,
    future::ready,
    sync::{Arc, Once},
    time::Duration,
};

pub(crate) use attributes::ATTRIBUTES;
pub(crate) use instrument::Instrument;
use instrument::Write;
use logging::Logging;
use mesh_core::text::printable;
use parking_lot::Mutex;
use reading::Calibration;
pub use reading::Reading;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::watch;

use crate::{Endpoint, Error, Formula, Result, loose};

/// An endpoint whose get returns a [`Reading`], and which can publish readings as alerts: what
/// dripline-python calls an entity. Turn it into an [`Endpoint`] to add more handlers.
///
/// Each logging setting is also an attribute of the same name, which requests can get and set.
/// The commands `scheduled_log`, `start_logging` and `stop_logging` are there too.
///
/// ```
/// use std::time::Duration;
///
/// let thermometer = dripline::Sensor::new("cryostat", || async { Ok(4.25) })
///     .calibration(|celsius: f64| celsius + 273.15)
///     .log_interval(Duration::from_secs(1))
///     .log_on_change(0.1, f64::INFINITY, Duration::from_secs(600));
/// ```
#[must_use = "a sensor does nothing until a service hosts it"]
pub struct Sensor {
    instrument: Instrument,
    write: Option<Write>,
}

impl Sensor {
    /// A sensor whose raw value comes from `read`. If that is `None` or not a finite number, a get
    /// returns `null` and nothing is logged.
    pub fn new<F, Fut, R>(name: impl Into<String>, read: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        let instrument = Instrument {
            name: name.into(),
            read: Box::new(move || {
                let raw = read();
                Box::pin(async { serde_json::to_value(raw.await?).map_err(Error::failed) })
            }),
            calibration: Calibration::None,
            logging: watch::Sender::new(Logging::default()),
            last: Mutex::default(),
        };
        Self { instrument, write: None }
    }

    /// A sensor that holds whatever it was last set to: dripline-python's `KeyValueStore`. As
    /// there, text that it is set to loses the single quotes around it.
    pub fn key_value_store(name: impl Into<String>, initial_value: impl Into<Value>) -> Self {
        let value = Arc::new(Mutex::new(initial_value.into()));
        let stored = value.clone();
        Self::new(name, move || ready(Ok(value.lock().clone()))).on_set(move |value| {
            *stored.lock() = match value {
                Value::String(text) => loose::unquoted(&text).into(),
                other => other,
            };
            ready(Ok(()))
        })
    }

    /// Makes it settable. A value that is not a `V` is answered with 304.
    pub fn on_set<F, V, Fut>(self, write: F) -> Self
    where
        F: Fn(V) -> Fut + Send + Sync + 'static,
        V: DeserializeOwned,
        Fut: Future<Output = Result<()>> + Send + 'static,
    {
        self.on_set_with_reply(write)
    }

    /// Like [`on_set`](Self::on_set), with a result, such as what the instrument said. That is the
    /// reply's payload unless [`get_on_set`](Self::get_on_set) is on.
    pub fn on_set_with_reply<F, V, Fut, R>(mut self, write: F) -> Self
    where
        F: Fn(V) -> Fut + Send + Sync + 'static,
        V: DeserializeOwned,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        self.write = Some(Box::new(move |value| {
            let written = V::deserialize(value).map(&write).map_err(Error::invalid);
            Box::pin(async { serde_json::to_value(written?.await?).map_err(Error::failed) })
        }));
        self
    }

    /// Computes `value_cal`. Text that reads as a number, such as `+1.50000E+00`, fits a numeric
    /// `Raw`. It is left out if the raw value is not a `Raw`, or the result is `None` or not a
    /// finite number.
    pub fn calibration<F, Raw, Cal>(mut self, calibrate: F) -> Self
    where
        F: Fn(Raw) -> Cal + Send + Sync + 'static,
        Raw: DeserializeOwned,
        Cal: Serialize,
    {
        self.instrument.calibration = Calibration::Function(Box::new(move |raw| {
            let raw =
                if raw.is_string() { loose::typed(raw).ok() } else { Raw::deserialize(raw).ok() };
            serde_json::to_value(calibrate(raw?)).ok()
        }));
        self
    }

    /// Computes `value_cal` with a formula such as `2*{}`. It is left out if the formula fails, and
    /// the first such failure is logged.
    pub fn calibration_formula(self, formula: Formula) -> Self {
        let (name, first_failure) = (self.instrument.name.clone(), Once::new());
        // A formula with a warning is expected to fail, and that has been logged already.
        let is_expected_to_work = formula.warnings().is_empty();
        self.calibration(move |raw: Value| {
            let result = formula.evaluate(&raw);
            if let (Err(error), true) = (&result, is_expected_to_work) {
                let error = error.to_string();
                first_failure.call_once(|| {
                    tracing::warn!("{name}: a reading has no value_cal: {}", printable(&error));
                });
            }
            result.ok()
        })
    }

    /// Looks `value_cal` up by the raw value. One that the table lacks is answered with 304.
    pub fn calibration_table<Raw, Cal>(
        mut self,
        table: impl IntoIterator<Item = (Raw, Cal)>,
    ) -> Self
    where
        Raw: Into<Value>,
        Cal: Into<Value>,
    {
        let table = table.into_iter().map(|(raw, cal)| (raw.into(), cal.into()));
        self.instrument.calibration = Calibration::Table(table.collect());
        self
    }

    /// Answers a set with the new reading instead of `null`.
    pub fn get_on_set(self) -> Self {
        self.with(|logging| logging.get_on_set = true)
    }

    /// Publishes the new reading after each set, before replying. Implies
    /// [`get_on_set`](Self::get_on_set).
    pub fn log_on_set(self) -> Self {
        self.get_on_set().with(|logging| logging.log_on_set = true)
    }

    /// Takes a reading this often, in turn with the requests, and publishes it. At least 100 ms;
    /// zero, the default, takes none.
    pub fn log_interval(self, interval: Duration) -> Self {
        self.with(|logging| logging.log_interval = interval)
    }

    /// Publishes a scheduled reading only if it differs from the last published one by more than
    /// `max_absolute_change`, or by more than `max_fractional_change` of their mean, or if that one
    /// is `max_interval` old. Any change of a value that is not a number counts, and text
    /// that reads as a number is one. A negative limit publishes every number.
    ///
    /// `f64::INFINITY` and `Duration::MAX` switch a rule off.
    pub fn log_on_change(
        self,
        max_absolute_change: f64,
        max_fractional_change: f64,
        max_interval: Duration,
    ) -> Self {
        self.with(|logging| {
            // JSON has no infinity, and these can be read back as attributes.
            logging.max_absolute_change = max_absolute_change.clamp(f64::MIN, f64::MAX);
            logging.max_fractional_change = max_fractional_change.clamp(f64::MIN, f64::MAX);
            logging.max_interval = max_interval;
        })
    }

    /// The field whose change counts: `value_raw`, or by default `value_cal` where there is one.
    pub fn check_field(self, field: &str) -> Self {
        self.with(|logging| logging.check_field = field.into())
    }

    /// What comes before the sensor's name in an alert's routing key. Defaults to `sensor_value`.
    pub fn log_routing_key_prefix(self, prefix: &str) -> Self {
        self.with(|logging| logging.log_routing_key_prefix = prefix.into())
    }

    /// Changes one logging setting, unless that would make the settings invalid.
    #[cfg(feature = "config")]
    pub(crate) fn set_attribute(
        &self,
        attribute: &attributes::Attribute,
        value: &Value,
    ) -> Result<()> {
        self.instrument.change(|logging| (attribute.set)(logging, value))
    }

    fn with(self, edit: impl FnOnce(&mut Logging)) -> Self {
        self.instrument.logging.send_modify(edit);
        self
    }
}

impl From<Sensor> for Endpoint {
    fn from(Sensor { instrument, write }: Sensor) -> Self {
        let checked = instrument.logging.borrow().check(&instrument.name);
        let endpoint = instrument.into_endpoint(write);
        match checked {
            Ok(()) => endpoint,
            Err(error) => endpoint.defer_error(error),
        }
    }
}

impl fmt::Debug for Sensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sensor").field(&self.instrument).finish()
    }
}
