//! Configuration as a tree of values: reading, merging and looking up.

use std::path::Path;

use mesh_core::text;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::{Error, Result};

/// Looks an environment variable up.
pub(super) type Env<'a> = &'a dyn Fn(&str) -> Option<String>;

/// A map of settings, or the absence of one.
#[derive(Clone, Copy)]
pub(super) struct Section<'a>(pub(super) Option<&'a Map<String, Value>>);

impl<'a> Section<'a> {
    pub(super) fn of(value: &'a Value) -> Result<Self> {
        match value {
            Value::Null | Value::Object(_) => Ok(Self(value.as_object())),
            _ => Err(Error::invalid("it must be a map of names to values")),
        }
    }

    /// The setting, unless it is absent or null. An error names the key.
    pub(super) fn get<T>(
        self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T>,
    ) -> Result<Option<T>> {
        let value = self.0.and_then(|map| map.get(key));
        let read = value.filter(|value| !value.is_null()).map(read);
        read.transpose().map_err(|error| error.context(key))
    }

    pub(super) fn or<T>(self, key: &str, read: fn(&Value) -> Result<T>, default: T) -> Result<T> {
        Ok(self.get(key, read)?.unwrap_or(default))
    }

    pub(super) fn required<T>(self, key: &str, read: fn(&Value) -> Result<T>) -> Result<T> {
        let missing = || Error::invalid(format_args!("the key {key:?} is missing"));
        self.get(key, read)?.ok_or_else(missing)
    }

    pub(super) fn section(self, key: &str) -> Result<Self> {
        Ok(self.get(key, Self::of)?.unwrap_or(Self(None)))
    }

    /// The keys that are not `known`, each with a word on what it may have meant.
    pub(super) fn unknown_keys(self, known: &[&str]) -> Vec<(&'a str, String)> {
        let keys = self.0.into_iter().flat_map(Map::keys).map(String::as_str);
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
    let parsed = match is_json {
        true => serde_json::from_str(&content).map_err(Error::invalid),
        false => yaml(&content),
    };
    parsed.map_err(|error| error.context(path.display()))
}

/// Like [`read`], for a file of named settings. An empty one has none.
pub(super) fn read_map(path: &Path, encoding: Option<&str>) -> Result<Map<String, Value>> {
    let tree: Value = read(path, encoding)?;
    let section = Section::of(&tree).map_err(|error| error.context(path.display()))?;
    Ok(section.0.cloned().unwrap_or_default())
}

/// Lays `over` on `base`. Maps are merged key by key, and anything else is replaced.
pub(super) fn merge(base: &mut Map<String, Value>, over: Map<String, Value>) {
    for (key, value) in over {
        match (base.get_mut(&key), value) {
            (Some(Value::Object(base)), Value::Object(over)) => merge(base, over),
            // A heading whose lines are all commented out.
            (Some(Value::Object(_)), Value::Null) => {}
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

/// Replaces each `ENV{NAME}` in the strings of a tree.
pub(super) fn expand(value: &mut Value, env: Env) -> Result<()> {
    match value {
        Value::String(text) => *text = expand_text(text, env)?,
        Value::Array(items) => items.iter_mut().try_for_each(|item| expand(item, env))?,
        Value::Object(map) => {
            for (key, item) in map {
                expand(item, env).map_err(|error| error.context(key))?;
            }
        }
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

fn yaml<T: DeserializeOwned>(content: &str) -> Result<T> {
    // A snippet could quote a password. `on` and `no` are names of valve positions here.
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(content, options).map_err(|error| {
        Error::invalid(error.render_with_formatter(&serde_saphyr::UserMessageFormatter))
    })
}
