//! Sensor readings and their calibration.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Result, ReturnCode, error::error_reply, loose};

/// What a sensor answers to a get, and publishes as `sensor_value.<name>`.
///
/// ```
/// # async fn example(client: dripline::Client) -> Result<(), Box<dyn std::error::Error>> {
/// // The raw value is text, and the calibrated one a number.
/// let reading: dripline::Reading<String, f64> = client.get("voltage").await?;
/// println!("{} is {:?} V", reading.value_raw, reading.value_cal);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reading<Raw = Value, Cal = Raw> {
    /// The value as the instrument gave it.
    pub value_raw: Raw,
    /// The calibrated value, if the sensor has a calibration and it succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_cal: Option<Cal>,
}

type Function = dyn Fn(&Value) -> Option<Value> + Send + Sync;

pub(super) enum Calibration {
    None,
    Function(Box<Function>),
    Table(Vec<(Value, Value)>),
}

impl Calibration {
    pub(super) fn apply(&self, value_raw: Value) -> Result<Reading> {
        let value_cal = match self {
            Self::None => None,
            Self::Function(calibrate) => calibrate(&value_raw).filter(|value| !value.is_null()),
            Self::Table(table) => {
                let entry = table.iter().find(|(key, _)| is_key(key, &value_raw));
                let (_, value) = entry.ok_or_else(|| {
                    let message = format_args!("the calibration table lacks {value_raw}");
                    error_reply(ReturnCode::INVALID_VALUE, message)
                })?;
                Some(value.clone())
            }
        };
        Ok(Reading { value_raw, value_cal })
    }
}

/// 1 and 1.0 are the same key. So is "1", since a file's table has only strings for keys.
fn is_key(key: &Value, raw: &Value) -> bool {
    match (key, raw) {
        (Value::Number(key), Value::Number(raw)) => key.as_f64() == raw.as_f64(),
        (Value::String(key), Value::Number(raw)) => key.parse().ok() == raw.as_f64(),
        (Value::Number(key), Value::String(_)) => key.as_f64() == loose::as_number(raw),
        (Value::String(key), Value::Bool(raw)) => key.to_lowercase().parse() == Ok(*raw),
        _ => key == raw,
    }
}
