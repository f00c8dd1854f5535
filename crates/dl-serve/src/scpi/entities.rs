//! The three `SimpleSCPI` entities and `FormatEntity`.

use std::future::ready;

use dripline::{DriplineError, Error, Formula, Keys, Result, ReturnCode, Sensor, Template};
use regex::Regex;
use serde_json::{Map, Value};

use crate::{Host, Instrument, alerts};

pub(crate) fn simple_entity(keys: &Keys, host: &mut Host) -> Result<Sensor> {
    let base = base_str(keys)?;
    let command = template(keys, &format!("{base} {{}};{base}?"))?;
    Ok(settable(get_entity(keys, host)?, Instrument::of(keys, host)?, command, Ok))
}

pub(crate) fn get_entity(keys: &Keys, host: &mut Host) -> Result<Sensor> {
    let query = keys.required::<String>("base_str")? + "?";
    if query.ends_with("??") {
        keys.warn("base_str", format_args!("a ? is always added, so this sends {query}"));
    }
    Ok(readable(keys, Instrument::of(keys, host)?, query, None))
}

pub(crate) fn set_entity(keys: &Keys, host: &mut Host) -> Result<Sensor> {
    let command = template(keys, &format!("{} {{}};*OPC?", base_str(keys)?))?;
    Ok(settable(unreadable(keys), Instrument::of(keys, host)?, command, Ok))
}

pub(crate) fn format_entity(keys: &Keys, host: &mut Host) -> Result<Sensor> {
    let instrument = Instrument::of(keys, host)?;
    let extract = alerts::regex(keys, "extract_raw_regex", Some("value_raw"))?;
    let sensor = match keys.get("get_str")? {
        Some(query) => readable(keys, instrument.clone(), query, extract),
        None => unreadable(keys),
    };
    let lowercase = keys.get("set_value_lowercase")?.unwrap_or(true);
    let map = match keys.get("set_value_map")? {
        Some(Value::Object(table)) => Some(ValueMap::Table(table)),
        _ => keys.formula("set_value_map")?.map(ValueMap::Formula),
    };
    let Some(command) = keys.get::<String>("set_str")? else {
        return Ok(sensor);
    };
    let command = Template::new(&command).map_err(|error| keys.error("set_str", error))?;
    Ok(settable(sensor, instrument, command, move |value| {
        let value = match value {
            Value::String(text) if lowercase => text.to_lowercase().into(),
            other => other,
        };
        match &map {
            None => Ok(value),
            Some(ValueMap::Formula(formula)) => formula.evaluate(&value),
            Some(ValueMap::Table(table)) => look_up(table, &value, lowercase),
        }
    }))
}

enum ValueMap {
    Table(Map<String, Value>),
    Formula(Formula),
}

/// The `base_str`, ready to be part of a template.
fn base_str(keys: &Keys) -> Result<String> {
    Ok(keys.required::<String>("base_str")?.replace('{', "{{").replace('}', "}}"))
}

fn template(keys: &Keys, text: &str) -> Result<Template> {
    Template::new(text).map_err(|error| keys.error("base_str", error))
}

fn readable(keys: &Keys, instrument: Instrument, query: String, extract: Option<Regex>) -> Sensor {
    Sensor::new(keys.name(), move || {
        let (reply, extract) = (instrument.query(&query), extract.clone());
        async move {
            let reply = reply.await?;
            let Some(extract) = extract else {
                return Ok(reply);
            };
            let raw = extract.captures(&reply).and_then(|found| found.name("value_raw"));
            raw.map(|raw| raw.as_str().to_owned()).ok_or_else(|| {
                let start: String = reply.chars().take(80).collect();
                Error::invalid(format_args!("the reply {start:?} does not match extract_raw_regex"))
            })
        }
    })
}

fn unreadable(keys: &Keys) -> Sensor {
    let message = format!("{} does not answer get", keys.name());
    let refusal = DriplineError::new(ReturnCode::INVALID_COMMAND, message);
    Sensor::new(keys.name(), move || ready(Err::<(), _>(refusal.clone().into())))
}

/// Makes a set send `command`, with the value that `convert` makes of the request's.
fn settable(
    sensor: Sensor,
    instrument: Instrument,
    command: Template,
    convert: impl Fn(Value) -> Result<Value> + Send + Sync + 'static,
) -> Sensor {
    sensor.on_set_with_reply(move |value| {
        let command =
            checked(value, &instrument).and_then(&convert).and_then(|v| command.format(&v));
        let reply = command.map(|command| instrument.send(&command));
        async { reply?.await }
    })
}

/// The value of a set, if it can be part of a command. As in dripline-python, text loses the single
/// quotes around it.
fn checked(value: Value, instrument: &Instrument) -> Result<Value> {
    match value {
        Value::String(text) if instrument.ends_command(&text) => {
            Err(Error::invalid("the value has a terminator in it, which would begin a new command"))
        }
        Value::String(text) => {
            Ok(text.strip_prefix('\'').and_then(|t| t.strip_suffix('\'')).unwrap_or(&text).into())
        }
        Value::Number(_) | Value::Bool(_) => Ok(value),
        _ => Err(Error::invalid("the value must be a number, text, true or false")),
    }
}

/// Looks a value up in a table. The keys are text, so a number or a boolean is found by its
/// spelling.
fn look_up(table: &Map<String, Value>, value: &Value, lowercase: bool) -> Result<Value> {
    let matches = |key: &str| match value {
        Value::String(text) => lowercase && key.to_lowercase() == *text,
        Value::Bool(truth) => key.to_lowercase().parse() == Ok(*truth),
        number => key.parse().ok() == number.as_f64(),
    };
    let exact = value.as_str().and_then(|text| table.get(text));
    let found =
        exact.or_else(|| table.iter().find(|(key, _)| matches(key)).map(|(_, found)| found));
    found.cloned().ok_or_else(|| {
        let known: Vec<_> = table.keys().collect();
        Error::invalid(format_args!("set_value_map lacks {value}; it has {known:?}"))
    })
}
