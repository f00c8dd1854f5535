//! Gathering a configuration from its sources.

use std::{collections::HashMap, fmt, path::PathBuf};

use mesh_core::Secret;
use serde_json::{Map, Value};

use super::{
    Config, credentials,
    tree::{self, Section},
};
use crate::{Broker, Result};

const MESH: &str = "dripline_mesh";
const LOGIN_AND_MESH: &[&str] = &[MESH, "auth_file", "auth_groups"];
const MESH_KEYS: &[&str] = &[
    "broker",
    "broker_port",
    "requests_exchange",
    "alerts_exchange",
    "max_payload_size",
    "heartbeat_routing_key",
    "max_connection_attempts",
    "return_codes",
];

/// The sources of a [`Config`].
///
/// Settings, weakest first: the defaults, `.dripline_mesh.yaml` in the home directory, the
/// [`file`](Self::file), and [`set`](Self::set). Then each `ENV{NAME}` in a string is replaced.
///
/// Credentials, weakest first: `guest`, the `auth_file`, `DRIPLINE_USER` and `DRIPLINE_PASSWORD`,
/// the [`password_file`](Self::password_file), and [`username`](Self::username) and
/// [`password`](Self::password).
#[derive(Clone, Default)]
#[must_use = "nothing is read until `load` is called"]
pub struct ConfigLoader {
    file: Option<PathBuf>,
    encoding: Option<String>,
    overrides: Map<String, Value>,
    environment: Option<HashMap<String, String>>,
}

impl ConfigLoader {
    /// Reads this YAML or JSON file, as `-c` does.
    pub fn file(mut self, path: impl Into<PathBuf>) -> Self {
        self.file = Some(path.into());
        self
    }

    /// Reads the file as `yaml` or `json`, whatever its extension.
    pub fn encoding(mut self, encoding: impl Into<String>) -> Self {
        self.encoding = Some(encoding.into());
        self
    }

    /// Overrides a key, such as `auth_file` or `dripline_mesh.broker`. The last call wins.
    pub fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        let nest = |inner, key: &str| Value::from_iter([(key, inner)]);
        if let Value::Object(over) = key.rsplit('.').fold(value.into(), nest) {
            tree::merge(&mut self.overrides, over);
        }
        self
    }

    /// Logs in as this user.
    pub fn username(self, username: &str) -> Self {
        self.set("auth_groups.dripline.username.value", username)
    }

    /// Logs in with this password.
    pub fn password(self, password: impl Into<Secret>) -> Self {
        let password = password.into();
        self.set("auth_groups.dripline.password.value", password.expose())
    }

    /// Logs in with the password in this file, less its line end.
    pub fn password_file(self, path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        self.set("auth_groups.dripline.password.file", path.to_string_lossy())
    }

    /// Uses these variables instead of the process's. `HOME` among them is the home directory.
    pub fn environment<K, V>(mut self, variables: impl IntoIterator<Item = (K, V)>) -> Self
    where
        K: Into<String>,
        V: Into<String>,
    {
        let variables = variables.into_iter().map(|(k, v)| (k.into(), v.into()));
        self.environment = Some(variables.collect());
        self
    }

    /// Reads everything. An error names the file and line, or the key.
    pub fn load(self) -> Result<Config> {
        let env = |name: &str| match &self.environment {
            Some(variables) => variables.get(name).cloned(),
            None => std::env::var(name).ok(),
        };
        let mut merged = Value::from(self.merged(env("HOME").or_else(|| env("USERPROFILE")))?);
        tree::expand(&mut merged, &env)?;
        let top = Section::of(&merged)?;
        let mesh = top.section(MESH)?;
        for (key, hint) in mesh.unknown_keys(MESH_KEYS) {
            tracing::warn!("{MESH}: ignoring the key {key:?}{hint}");
        }

        for (key, hint) in top.unknown_keys(LOGIN_AND_MESH) {
            // Either slip would send requests to another broker than the one that was meant.
            if MESH_KEYS.contains(&key) {
                tracing::warn!("the key {key:?} is a setting only under {MESH}");
            } else if !hint.is_empty() {
                tracing::warn!("the key {key:?} is no setting{hint}");
            }
        }

        let mut broker = Broker::new(&super::broker_url(mesh)?);
        let login = credentials::find(top, &env)?;
        if login.iter().any(Option::is_some) {
            let [user, password] = login.map(|text| text.unwrap_or_else(|| "guest".into()));
            broker = broker.credentials(user.expose(), password);
        }
        let mut keys = top.0.cloned().unwrap_or_default();
        keys.retain(|key, _| !LOGIN_AND_MESH.contains(&key.as_str()));
        Ok(Config {
            broker,
            settings: super::settings(mesh, top)?,
            attempts_given: mesh.get("max_connection_attempts", Ok)?.is_some(),
            return_codes: (mesh.get("return_codes", super::return_codes)?).unwrap_or_default(),
            keys,
        })
    }

    fn merged(&self, home: Option<String>) -> Result<Map<String, Value>> {
        let mut merged = Map::new();
        let mesh_file = home.map(|home| PathBuf::from(home).join(".dripline_mesh.yaml"));
        if let Some(path) = mesh_file.filter(|path| path.exists()) {
            merged.insert(MESH.into(), tree::read_map(&path, None)?.into());
        }
        if let Some(path) = &self.file {
            let mut file = tree::read_map(path, self.encoding.as_deref())?;
            // Older service files nest everything under this key.
            if let Some(Value::Object(nested)) = file.remove("runtime-config") {
                tree::merge(&mut file, nested);
            }
            tree::merge(&mut merged, file);
        }
        tree::merge(&mut merged, self.overrides.clone());
        Ok(merged)
    }
}

/// The overrides and the environment may hold a password, so neither is shown.
impl fmt::Debug for ConfigLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConfigLoader").field("file", &self.file).finish_non_exhaustive()
    }
}
