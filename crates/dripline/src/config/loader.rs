//! Gathering a configuration from its sources.

use std::{fmt, path::PathBuf, sync::Arc};

use mesh_core::Secret;
use serde_json::{Map, Value};

use super::{
    Config, Environment, Logins,
    credentials::{self, AuthFile},
    layer::{Layer, MESH},
    tree,
};
use crate::{Broker, Result};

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
/// [`file`](Self::file), and [`set`](Self::set). Then a string loses the single quotes around it,
/// and each `ENV{NAME}` in it is replaced. The layout of dripline-python 4 is read too.
///
/// Credentials, weakest first: `guest`, the `auth_file`, `DRIPLINE_USER` and `DRIPLINE_PASSWORD`,
/// the [`password_file`](Self::password_file), and [`username`](Self::username) and
/// [`password`](Self::password).
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let loader = dripline::Config::loader().file("store.yaml").set("dripline_mesh.broker", "rabbit");
/// let client = loader.load()?.client().start().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
#[must_use = "nothing is read until `load` is called"]
pub struct ConfigLoader {
    file: Option<PathBuf>,
    encoding: Option<String>,
    overrides: Map<String, Value>,
    environment: Environment,
    auth_file_is_optional: bool,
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

    /// Overrides a key, such as `auth_file` or `dripline_mesh.broker`. The last call wins. A number
    /// picks an item of a list in the file, as in `endpoints.0.initial_value`.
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
        self.environment = Environment(Some(variables.collect()));
        self
    }

    /// Only logs a warning if the `auth_file` does not exist. This is for checking a file away
    /// from the host that it runs on.
    pub fn allow_missing_auth_file(mut self) -> Self {
        self.auth_file_is_optional = true;
        self
    }

    /// Reads everything. An error names the file and line, or else the key, and then has the
    /// key's [`Origin`](crate::Origin).
    pub fn load(self) -> Result<Config> {
        let env = |name: &str| self.environment.get(name);
        let mut given = self.merged(env("HOME").or_else(|| env("USERPROFILE")))?;
        tree::expand(&mut given, &env)?;
        let auth_file = AuthFile::read(given.section(), &env, self.auth_file_is_optional)?;
        let filed = auth_file.as_ref().map(AuthFile::mesh_settings).unwrap_or_default();
        let mut merged = Layer { keys: filed, ..Layer::default() }.under(MESH);
        merged.merge(given);
        let top = merged.section();
        let mesh = top.section(MESH)?;
        for (key, hint) in mesh.unknown_keys(MESH_KEYS) {
            tracing::warn!("{MESH}: ignoring the key {key:?}{hint}");
        }

        for (key, hint) in top.unknown_keys(LOGIN_AND_MESH) {
            // Either mistake would send requests to another broker than the one that was meant.
            if MESH_KEYS.contains(&key) {
                tracing::warn!("the key {key:?} is a setting only under {MESH}");
            } else if !hint.is_empty() {
                tracing::warn!("the key {key:?} is no setting{hint}");
            }
        }

        let mut broker = Broker::new(&super::broker_url(mesh)?);
        let login = credentials::find("dripline", top, auth_file.as_ref(), &env)?;
        if login.iter().any(Option::is_some) {
            let [user, password] = login.map(|text| text.unwrap_or_else(|| "guest".into()));
            broker = broker.credentials(user.expose(), password);
        }
        let mut own = merged.clone();
        own.keys.retain(|key, _| !LOGIN_AND_MESH.contains(&key.as_str()));
        Ok(Config {
            broker,
            settings: super::settings(mesh, top)?,
            attempts_given: mesh.get("max_connection_attempts", Ok)?.is_some(),
            return_codes: (mesh.get("return_codes", super::return_codes)?).unwrap_or_default(),
            top: own,
            logins: Arc::new(Logins { settings: merged, auth_file, environment: self.environment }),
        })
    }

    fn merged(&self, home: Option<String>) -> Result<Layer> {
        let mut merged = Layer::default();
        let mesh_file = home.map(|home| PathBuf::from(home).join(".dripline_mesh.yaml"));
        if let Some(path) = mesh_file.filter(|path| path.exists()) {
            merged = Layer::read(&path, None)?.under(MESH);
        }
        if let Some(path) = &self.file {
            merged.merge(Layer::read(path, self.encoding.as_deref())?.upgraded());
        }
        merged.merge(Layer { keys: self.overrides.clone(), ..Layer::default() }.upgraded());
        Ok(merged)
    }
}

/// The overrides and the environment may hold a password, so neither is shown.
impl fmt::Debug for ConfigLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConfigLoader").field("file", &self.file).finish_non_exhaustive()
    }
}
