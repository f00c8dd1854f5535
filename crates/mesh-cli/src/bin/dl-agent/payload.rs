//! Turning arguments into a payload.

use dripline::{Error, Result};
use serde_json::{Map, Number, Value};

/// The highest list index, so that a mistyped one cannot fill the memory with nulls.
const MAX_LIST_LEN: usize = 100_000;

/// The object that a message carries.
#[derive(Debug, Default)]
pub(crate) struct Payload {
    fields: Map<String, Value>,
    /// The positional arguments, which follow any `values` among the fields.
    positional: Vec<Value>,
}

impl Payload {
    pub(crate) fn new(fields: Map<String, Value>) -> Self {
        let positional = Vec::new();
        Self { fields, positional }
    }

    /// Adds `name=value`, or else a positional argument.
    pub(crate) fn add(&mut self, argument: &str) -> Result<()> {
        match argument.split_once('=').filter(|_| !argument.starts_with('\'')) {
            Some((name, value)) => self.add_named(name, value),
            None => {
                self.add_positional(argument);
                Ok(())
            }
        }
    }

    pub(crate) fn add_positional(&mut self, value: &str) {
        self.positional.push(typed(value));
    }

    /// Adds `name=value`, or the fields of a JSON object.
    pub(crate) fn add_fields(&mut self, argument: &str) -> Result<()> {
        if argument.trim_start().starts_with('{') {
            let fields: Map<_, _> = serde_json::from_str(argument).map_err(Error::invalid)?;
            self.fields.extend(fields);
            return Ok(());
        }
        let (name, value) = argument.split_once('=').ok_or_else(|| {
            Error::invalid(format_args!("{argument:?} is not name=value or a JSON object"))
        })?;
        self.add_named(name, value)
    }

    pub(crate) fn finish(mut self) -> Result<Value> {
        if !self.positional.is_empty() {
            let values = self.fields.entry("values").or_insert(Value::Array(Vec::new()));
            let not_a_list = || Error::invalid("values= is not a list, so no value can follow it");
            let values = values.as_array_mut().ok_or_else(not_a_list)?;
            values.extend(self.positional);
        }
        Ok(self.fields.into())
    }

    fn add_named(&mut self, name: &str, value: &str) -> Result<()> {
        if name.split('.').any(str::is_empty) {
            return Err(Error::invalid(format_args!(
                "{name:?} is not a name; pass a value that contains = after --values"
            )));
        }
        let mut parts = name.split('.');
        let first = parts.next().unwrap_or(name);
        let top = self.fields.entry(first).or_insert(Value::Null);
        let place = parts.try_fold(top, descend).map_err(|e| e.context(name))?;
        *place = if value.is_empty() { Value::Null } else { typed(value) };
        Ok(())
    }
}

/// The place of `part` within `parent`, made if need be. A number indexes a list.
fn descend<'a>(parent: &'a mut Value, part: &str) -> Result<&'a mut Value> {
    let is_index = part.bytes().all(|byte| byte.is_ascii_digit());
    if parent.is_null() {
        *parent = if is_index { Value::Array(Vec::new()) } else { Value::Object(Map::new()) };
    }
    match parent {
        Value::Object(fields) => Ok(fields.entry(part).or_insert(Value::Null)),
        Value::Array(items) if is_index => {
            let index = part.parse().ok().filter(|index| *index < MAX_LIST_LEN);
            let too_large = || Error::invalid(format_args!("an index is below {MAX_LIST_LEN}"));
            let index: usize = index.ok_or_else(too_large)?;
            items.resize(items.len().max(index + 1), Value::Null);
            Ok(&mut items[index])
        }
        _ => Err(Error::invalid(format_args!(
            "an earlier argument has put a value where {part:?} should go"
        ))),
    }
}

/// Only a whole argument is a number: `10V` and `0x10` stay as they were typed. So does a number
/// that JSON readers cannot hold. Single quotes make text of anything, and are taken off.
fn typed(text: &str) -> Value {
    if let Some(quoted) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
        return quoted.into();
    }
    let number = if text.contains(['.', 'e', 'E']) {
        text.parse().ok().and_then(Number::from_f64)
    } else {
        text.parse().ok().and_then(Number::from_i128)
    };
    let value = number.map(Value::Number);
    let value = value.or_else(|| text.parse().ok().map(Value::Bool));
    value.unwrap_or_else(|| text.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn payload(arguments: &str) -> Result<Value> {
        let mut payload = Payload::default();
        arguments.split(' ').try_for_each(|a| payload.add(a))?;
        payload.finish()
    }

    #[test]
    fn only_whole_numbers_and_booleans_are_not_strings() {
        let typed = payload("1 -2 +3 3.5 1e3 -.5 true false 18446744073709551615").unwrap();
        let expected = json!([1, -2, 3, 3.5, 1000.0, -0.5, true, false, u64::MAX]);
        assert_eq!(typed["values"], expected);
        let texts = "text 1.2.3.4 10V 0x10 null True nan inf 1e999 1,5 18446744073709551616";
        assert_eq!(payload(texts).unwrap()["values"], Value::from_iter(texts.split(' ')));
    }

    #[test]
    fn single_quotes_make_text_and_are_taken_off() {
        assert_eq!(
            payload("'007' 'true' '' ' it's serial='1e3' 'a=b'").unwrap(),
            json!({"values": ["007", "true", "", "'", "it's", "a=b"], "serial": "1e3"})
        );
    }

    #[test]
    fn names_nest_and_index() {
        assert_eq!(
            payload("a.b=1 a.c=x=y empty= x=-1e-3 l.1.k=q l.0=p timeout=5").unwrap(),
            json!({
                "a": {"b": 1, "c": "x=y"}, "empty": null, "x": -0.001,
                "l": ["p", {"k": "q"}], "timeout": 5,
            })
        );
    }

    #[test]
    fn arguments_that_contradict_each_other_are_refused() {
        for arguments in ["a=1 a.b=2", "l.0=1 l.x=2", "l.4000000000=1", "=1", "values=1 2"] {
            assert!(payload(arguments).is_err(), "{arguments}");
        }
    }
}
