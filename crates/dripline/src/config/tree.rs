//! Configuration as a tree of values: reading, merging and looking up.

use std::path::Path;

use mesh_core::text;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{layer::Layer, origin::Origins};
use crate::{Error, Result, loose};

/// Looks an environment variable up.
pub(super) type Env<'a> = &'a dyn Fn(&str) -> Option<String>;

/// A map of settings, or the absence of one.
#[derive(Clone, Copy)]
pub(super) struct Section<'a> {
    pub(super) keys: Option<&'a Map<String, Value>>,
    origins: Option<&'a Origins>,
}

impl Layer {
    pub(super) fn section(&self) -> Section<'_> {
        Section { keys: Some(&self.keys), origins: Some(&self.origins) }
    }
}

impl<'a> Section<'a> {
    pub(super) fn new(keys: &'a Map<String, Value>) -> Self {
        Self { keys: Some(keys), origins: None }
    }

    pub(super) fn of(value: &'a Value) -> Result<Self> {
        match value {
            Value::Null | Value::Object(_) => Ok(Self { keys: value.as_object(), origins: None }),
            _ => Err(Error::invalid("it must be a map of names to values")),
        }
    }

    /// The setting, unless it is absent or null. An error names the key and has its origin.
    pub(super) fn get<T>(
        self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T>,
    ) -> Result<Option<T>> {
        let value = self.keys.and_then(|map| map.get(key));
        let read = value.filter(|value| !value.is_null()).map(read);
        read.transpose().map_err(|error| Origins::locate(self.origins_of(key), error.context(key)))
    }

    pub(super) fn or<T>(self, key: &str, read: fn(&Value) -> Result<T>, default: T) -> Result<T> {
        Ok(self.get(key, read)?.unwrap_or(default))
    }

    pub(super) fn required<T>(self, key: &str, read: fn(&Value) -> Result<T>) -> Result<T> {
        let missing = || {
            let mut others = self.keys.into_iter().flat_map(Map::keys);
            let near =
                others.find(|other| *other != key && !text::suggest(other, [key]).is_empty());
            let hint = near.map(|near| format!("; there is only {near:?}")).unwrap_or_default();
            let error = Error::invalid(format_args!("the key {key:?} is missing{hint}"));
            Origins::locate(self.origins, error)
        };
        self.get(key, read)?.ok_or_else(missing)
    }

    pub(super) fn section(self, key: &str) -> Result<Self> {
        let keys = self.get(key, Self::of)?.and_then(|section| section.keys);
        Ok(Self { keys, origins: self.origins_of(key) })
    }

    fn origins_of(self, key: &str) -> Option<&'a Origins> {
        self.origins?.children.get(key)
    }

    /// The keys that are not `known`, each with a suggestion of what was meant.
    pub(super) fn unknown_keys(self, known: &[&str]) -> Vec<(&'a str, String)> {
        let keys = self.keys.into_iter().flat_map(Map::keys).map(String::as_str);
        let unknown = keys.filter(|key| !known.contains(key));
        unknown.map(|key| (key, text::suggest(key, known))).collect()
    }
}

pub(super) fn list(value: &Value) -> Result<&Vec<Value>> {
    let list = value.as_array();
    list.ok_or_else(|| Error::invalid("it must be a list"))
}

/// Reads a YAML or JSON file. Without an `encoding`, the file's extension decides.
pub(super) fn read<T: DeserializeOwned>(path: &Path, encoding: Option<&str>) -> Result<T> {
    let content = text::read(path)?;
    let extension = path.extension().unwrap_or_default();
    let is_json = match encoding.map(str::to_lowercase).as_deref() {
        None => extension.eq_ignore_ascii_case("json"),
        Some("json") => true,
        Some("yaml" | "yml") => false,
        Some(other) => {
            let message = format_args!("a file's encoding is yaml or json, not {other:?}");
            return Err(Error::invalid(message));
        }
    };
    let parsed = if is_json {
        serde_json::from_str(&content).map_err(Error::invalid)
    } else {
        yaml(&content)
    };
    parsed.map_err(|error| error.context(path.display()))
}

/// Like [`read`], for a file of named settings. An empty one has none.
pub(super) fn read_map(path: &Path, encoding: Option<&str>) -> Result<Map<String, Value>> {
    let tree: Value = read(path, encoding)?;
    let section = Section::of(&tree).map_err(|error| error.context(path.display()))?;
    Ok(section.keys.cloned().unwrap_or_default())
}

/// Merges `over` into `base`. Maps are merged key by key, and anything else is replaced.
pub(super) fn merge(base: &mut Map<String, Value>, over: Map<String, Value>) {
    for (key, value) in over {
        merge_value(base.entry(key).or_insert(Value::Null), value);
    }
}

fn merge_value(base: &mut Value, over: Value) {
    let index =
        |key: &str, items: &[Value]| key.parse().ok().filter(|at: &usize| *at < items.len());
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => merge(base, over),
        // An override such as `endpoints.0.initial_value`.
        (Value::Array(items), Value::Object(over))
            if over.keys().all(|key| index(key, items).is_some()) =>
        {
            for (key, value) in over {
                if let Some(at) = index(&key, items) {
                    merge_value(&mut items[at], value);
                }
            }
        }
        // A heading whose lines are all commented out.
        (Value::Object(_), Value::Null) => {}
        (base, over) => *base = over,
    }
}

/// Replaces each `ENV{NAME}` in the strings of a layer, and takes off single quotes around them.
pub(super) fn expand(layer: &mut Layer, env: Env) -> Result<()> {
    expand_map(&mut layer.keys, Some(&layer.origins), env)
}

fn expand_map(map: &mut Map<String, Value>, origins: Option<&Origins>, env: Env) -> Result<()> {
    for (key, value) in map {
        let origins = origins.and_then(|origins| origins.children.get(key));
        let expanded = expand_value(key, value, origins, env);
        expanded.map_err(|error| Origins::locate(origins, error.context(key)))?;
    }
    Ok(())
}

fn expand_value(key: &str, value: &mut Value, origins: Option<&Origins>, env: Env) -> Result<()> {
    match value {
        Value::String(text) => {
            // A password is taken as typed, and a formula may begin and end with strings of its own.
            let is_formula = ["calibration", "set_value_map"].contains(&key);
            let as_typed = key == "value" || (is_formula && text.matches('\'').count() > 2);
            *text = expand_text(if as_typed { text } else { loose::unquoted(text) }, env)?;
        }
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                let origins = origins.and_then(|origins| origins.children.get(&index.to_string()));
                expand_value(key, item, origins, env)?;
            }
        }
        Value::Object(map) => expand_map(map, origins, env)?,
        _ => {}
    }
    Ok(())
}

fn expand_text(mut rest: &str, env: Env) -> Result<String> {
    let mut expanded = String::new();
    while let Some((before, reference)) = rest.split_once("ENV{")
        && let Some((name, after)) = reference.split_once('}')
    {
        let unset = || Error::invalid(format_args!("the environment variable {name} is not set"));
        expanded = expanded + before + &env(name).ok_or_else(unset)?;
        rest = after;
    }
    Ok(expanded + rest)
}

pub(super) fn yaml<T: DeserializeOwned>(content: &str) -> Result<T> {
    // A snippet could quote a password. `on` and `no` are names of valve positions here.
    // dripline-cpp reads `010` as 8. JSON has no infinity, so `.inf` is kept as text.
    let options = serde_saphyr::options! {
        strict_booleans: true,
        legacy_octal_numbers: true,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(content, options).map_err(|error| {
        Error::invalid(error.render_with_formatter(&serde_saphyr::UserMessageFormatter))
    })
}
