//! Reading settings as loosely as dripline-cpp does, which ignores YAML's quotes when it chooses a
//! type.

use std::{str::FromStr, time::Duration};

use mesh_core::text;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, Result};

pub(crate) fn string(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(Error::invalid("it must be a string")),
    }
}

/// dripline-cpp takes off one pair of single quotes, which is how a lab writes the text `007`.
pub(crate) fn unquoted(text: &str) -> &str {
    text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')).unwrap_or(text)
}

/// The finite number that a value is, or that its text spells, such as `+1.50000E+00`.
pub(crate) fn as_number(value: &Value) -> Option<f64> {
    let spelt = || value.as_str()?.trim().parse().ok().filter(|x: &f64| x.is_finite());
    value.as_f64().or_else(spelt)
}

/// Reads a `T` from the value as it is, or else from the number, text or switch that it spells.
pub(crate) fn typed<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(value).or_else(|error| {
        let whole = as_number(value).filter(|x| x.fract() == 0.0 && x.abs() < 2_f64.powi(53));
        let spellings = [
            number::<i64>(value).ok().or(whole.map(|x| x as i64)).map(Value::from),
            as_number(value).map(Value::from),
            string(value).ok().map(Value::from),
            boolean(value).ok().map(Value::from),
        ];
        let fitting = spellings.into_iter().flatten().find_map(|other| T::deserialize(other).ok());
        fitting.ok_or_else(|| Error::invalid(error))
    })
}

pub(crate) fn boolean(value: &Value) -> Result<bool> {
    match string(value).unwrap_or_default().trim().to_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err(Error::invalid(format_args!("{value} is not true or false"))),
    }
}

pub(crate) fn number<T: FromStr>(value: &Value) -> Result<T> {
    let text = string(value).unwrap_or_default();
    // YAML spells infinity `.inf`, and a lab may switch a limit off with it.
    let text = text.trim().replace(".inf", "inf");
    let parsed = text.strip_suffix(".0").unwrap_or(&text).parse();
    parsed.map_err(|_| Error::invalid(format_args!("{value} is not a number in the allowed range")))
}

/// Seconds, or a map with the units of Python's `timedelta`, such as `{minutes: 5}`.
pub(crate) fn duration(value: &Value) -> Result<Duration> {
    const UNITS: [(&str, f64); 7] = [
        ("weeks", 604_800.0),
        ("days", 86_400.0),
        ("hours", 3600.0),
        ("minutes", 60.0),
        ("seconds", 1.0),
        ("milliseconds", 1e-3),
        ("microseconds", 1e-6),
    ];
    let Value::Object(parts) = value else {
        return text::duration(&string(value).unwrap_or_default());
    };
    let mut seconds = 0.0;
    for (unit, count) in parts {
        let (_, scale) = UNITS.iter().find(|(name, _)| name == unit).ok_or_else(|| {
            let hint = text::suggest(unit, UNITS.map(|(name, _)| name));
            Error::invalid(format_args!("{unit:?} is not a unit of time{hint}"))
        })?;
        seconds += scale * number::<f64>(count)?;
    }
    Duration::try_from_secs_f64(seconds).map_err(Error::invalid)
}
