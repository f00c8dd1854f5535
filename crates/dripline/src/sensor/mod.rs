//! Endpoints that are read, calibrated and logged.

mod attributes;
mod instrument;
mod logging;
mod reading;

use std::{fmt, future::ready, sync::Arc, time::Duration};

pub(crate) use attributes::ATTRIBUTES;
pub(crate) use instrument::Instrument;
use instrument::Write;
use logging::Logging;
use parking_lot::Mutex;
use reading::Calibration;
pub use reading::Reading;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::sync::watch;

use crate::{Endpoint, Error, Result};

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

    /// A sensor that holds whatever it was last set to: dripline-python's `KeyValueStore`.
    pub fn key_value_store(name: impl Into<String>, initial_value: impl Into<Value>) -> Self {
        let value = Arc::new(Mutex::new(initial_value.into()));
        let stored = value.clone();
        Self::new(name, move || ready(Ok(value.lock().clone()))).on_set(move |value| {
            *stored.lock() = value;
            ready(Ok(()))
        })
    }

    /// Makes it settable. A value that is not a `V` is answered with 304.
    pub fn on_set<F, V, Fut>(mut self, write: F) -> Self
    where
        F: Fn(V) -> Fut + Send + Sync + 'static,
        V: DeserializeOwned,
        Fut: Future<Output = Result<()>> + Send + 'static,
    {
        self.write = Some(Box::new(move |value| match V::deserialize(value) {
            Ok(value) => Box::pin(write(value)),
            Err(error) => Box::pin(ready(Err(Error::invalid(error)))),
        }));
        self
    }

    /// Computes `value_cal`. It is left out if the raw value is not a `Raw`, or the result is
    /// `None` or not a finite number.
    pub fn calibration<F, Raw, Cal>(mut self, calibrate: F) -> Self
    where
        F: Fn(Raw) -> Cal + Send + Sync + 'static,
        Raw: DeserializeOwned,
        Cal: Serialize,
    {
        self.instrument.calibration = Calibration::Function(Box::new(move |raw| {
            serde_json::to_value(calibrate(Raw::deserialize(raw).ok()?)).ok()
        }));
        self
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
    /// is `max_interval` old. Any change of a value that is not a number counts.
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

    /// What comes before the sensor's name in an alert's routing key; `sensor_value`.
    pub fn log_routing_key_prefix(self, prefix: &str) -> Self {
        self.with(|logging| logging.log_routing_key_prefix = prefix.into())
    }

    /// Takes the logging settings that are among `keys`.
    #[cfg(feature = "config")]
    pub(crate) fn configured(self, keys: &serde_json::Map<String, Value>) -> Result<Self> {
        let mut logging = Logging::default();
        for attribute in ATTRIBUTES {
            if let Some(value) = keys.get(attribute.name).filter(|value| !value.is_null()) {
                (attribute.set)(&mut logging, value)?;
            }
        }
        logging.check(&self.instrument.name)?;
        Ok(self.with(|settings| *settings = logging))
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
            Err(mistake) => endpoint.mistaken(mistake),
        }
    }
}

impl fmt::Debug for Sensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sensor").field(&self.instrument).finish()
    }
}
