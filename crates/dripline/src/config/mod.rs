//! The configuration files and environment variables that dripline-cpp reads.

mod credentials;
mod keys;
mod layer;
mod loader;
mod origin;
mod service_file;
mod tree;

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use credentials::AuthFile;
pub use keys::Keys;
use layer::Layer;
pub use loader::ConfigLoader;
use mesh_core::Secret;
pub use origin::Origin;
use serde_json::{Map, Value};
use tree::Section;

use crate::{Broker, Client, ClientBuilder, Result, ReturnCode, Settings, loose};

/// A mesh's address, login and settings, from the files that a lab already has.
///
/// ```no_run
/// # async fn run() -> dripline::Result<()> {
/// let config = dripline::Config::loader().file("store.yaml").load()?;
/// let service = config.service(config.name()?)?.start().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Config {
    broker: Broker,
    settings: Settings,
    /// Whether `max_connection_attempts` was given, since its default depends on the use.
    attempts_given: bool,
    return_codes: Vec<CustomCode>,
    /// The top-level keys, without those of the mesh and the logins.
    top: Layer,
    logins: Arc<Logins>,
}

/// The sources of the logins other than the broker's, which are looked up when asked for.
struct Logins {
    settings: Layer,
    auth_file: Option<AuthFile>,
    environment: Environment,
}

/// The variables that were given, or else those of the process.
#[derive(Clone, Default)]
struct Environment(Option<HashMap<String, String>>);

impl Environment {
    fn get(&self, name: &str) -> Option<String> {
        match &self.0 {
            Some(variables) => variables.get(name).cloned(),
            None => std::env::var(name).ok(),
        }
    }
}

#[derive(Clone)]
struct CustomCode {
    name: String,
    code: ReturnCode,
    description: String,
}

impl Config {
    /// Starts gathering the sources.
    pub fn loader() -> ConfigLoader {
        ConfigLoader::default()
    }

    /// The broker, with its login.
    pub fn broker(&self) -> &Broker {
        &self.broker
    }

    /// The mesh's exchanges and sizes.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// A client of this mesh.
    pub fn client(&self) -> ClientBuilder {
        Client::builder(&self.broker).settings(self.settings.clone())
    }

    /// The top-level keys other than `dripline_mesh`, `auth_file` and `auth_groups`, for the
    /// program's own settings.
    pub fn keys(&self) -> &Map<String, Value> {
        &self.top.keys
    }

    /// The user and the password for another `group` than the broker's, each if any source has it.
    ///
    /// For the group `postgres` the sources are, weakest first: that group in the auth file, the
    /// variables `POSTGRES_USER` and `POSTGRES_PASSWORD`, and the key `auth_groups`.
    pub fn login(&self, group: &str) -> Result<[Option<Secret>; 2]> {
        let Logins { settings, auth_file, environment } = &*self.logins;
        let env = |name: &str| environment.get(name);
        credentials::find(group, settings.section(), auth_file.as_ref(), &env)
    }

    /// The code that the mesh's `return_codes` list under this name.
    pub fn return_code(&self, name: &str) -> Option<ReturnCode> {
        let custom = self.return_codes.iter().find(|custom| custom.name == name);
        custom.map(|custom| custom.code)
    }

    /// What a code means, according to the protocol or the mesh's `return_codes`.
    pub fn describe(&self, code: ReturnCode) -> Option<&str> {
        let custom = self.return_codes.iter().find(|custom| custom.code == code);
        (code.description()).or(custom.map(|custom| custom.description.as_str()))
    }
}

/// Any of the keys may hold a password, so none is shown.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("broker", &self.broker)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

fn settings(mesh: Section, top: Section) -> Result<Settings> {
    let default = Settings::default();
    let wait = top.get("message_wait_ms", loose::number)?;
    let settings = Settings {
        requests_exchange: mesh.or(
            "requests_exchange",
            loose::string,
            default.requests_exchange,
        )?,
        alerts_exchange: mesh.or("alerts_exchange", loose::string, default.alerts_exchange)?,
        max_payload_size: mesh.or("max_payload_size", loose::number, default.max_payload_size)?,
        heartbeat_routing_key: mesh.or(
            "heartbeat_routing_key",
            loose::string,
            default.heartbeat_routing_key,
        )?,
        broadcast_key: top.or("broadcast_key", loose::string, default.broadcast_key)?,
        message_wait: wait.map_or(default.message_wait, Duration::from_millis),
        max_connection_attempts: mesh.or("max_connection_attempts", loose::number, 1)?,
    };
    settings.check().map(|()| settings)
}

/// `broker` is a host, as in dripline-cpp, or else a whole URL.
fn broker_url(mesh: Section) -> Result<String> {
    let host = mesh.or("broker", loose::string, "localhost".into())?;
    let (host, port) = (host.trim(), mesh.or("broker_port", loose::number, 5672u16)?);
    Ok(if host.contains("://") {
        host.into()
    } else if host.parse::<std::net::Ipv6Addr>().is_ok() {
        format!("amqp://[{host}]:{port}")
    } else if host.contains(':') && !host.ends_with(']') {
        format!("amqp://{host}")
    } else {
        format!("amqp://{host}:{port}")
    })
}

/// `return_codes` is a list, or the name of a file that holds one.
fn return_codes(value: &Value) -> Result<Vec<CustomCode>> {
    let list = match value {
        Value::String(path) => tree::read(path.as_ref(), None)?,
        list => list.clone(),
    };
    let custom = |entry| {
        let entry = Section::of(entry)?;
        let name = entry.required("name", loose::string)?;
        Ok(CustomCode {
            code: ReturnCode::new(entry.required("value", loose::number)?),
            description: entry.or("description", loose::string, name.clone())?,
            name,
        })
    };
    tree::list(&list)?.iter().map(custom).collect()
}
