//! The options that name a mesh and a login.

use std::path::PathBuf;

use clap::{ArgAction, Args};
use dripline::{Config, ConfigLoader};
use mesh_core::Secret;
use serde_json::Value;
use tracing::Level;

/// The options that every dripline program has. It is public for `dl-agent` and `dl-mon`, and is
/// not a stable API.
#[derive(Args, Debug)]
#[command(next_help_heading = "Mesh")]
pub struct Options {
    /// A YAML or JSON file, laid over ~/.dripline_mesh.yaml
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The file's encoding, if its extension does not tell
    #[arg(long, value_name = "yaml|json")]
    config_encoding: Option<String>,
    /// The broker's host, or a whole amqp:// or amqps:// URL [default: localhost]
    #[arg(short, long, value_name = "HOST")]
    broker: Option<Secret>,
    /// The broker's port [default: 5672]
    #[arg(short, long)]
    port: Option<u16>,
    /// The user to log in as [default: $DRIPLINE_USER, the auth file, guest]
    #[arg(short, long)]
    username: Option<String>,
    /// The password [default: the password file, $DRIPLINE_PASSWORD, the auth file, guest]
    #[arg(long, allow_hyphen_values = true)]
    password: Option<Secret>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A file such as {"dripline": {"username": "u", "password": "p"}}
    #[arg(long, value_name = "FILE")]
    auth_file: Option<String>,
    /// The exchange of requests and replies [default: requests]
    #[arg(long, value_name = "NAME")]
    requests_exchange: Option<String>,
    /// The exchange of alerts [default: alerts]
    #[arg(long, value_name = "NAME")]
    alerts_exchange: Option<String>,
    /// The size of the chunks in which a long message is sent [default: 10000]
    #[arg(long, value_name = "BYTES")]
    max_payload: Option<u32>,
    /// The first word of a heartbeat's routing key [default: heartbeat]
    #[arg(long, value_name = "WORD")]
    heartbeat_routing_key: Option<String>,
    /// How often to try a broker that does not answer [default: 1, or 10 for a service]
    #[arg(long, value_name = "COUNT")]
    max_connection_attempts: Option<u32>,
    /// Log more, on standard error
    #[arg(short, long, action = ArgAction::Count, help_heading = "Output")]
    verbose: u8,
    /// Log less
    #[arg(short, long, action = ArgAction::Count, help_heading = "Output")]
    quiet: u8,
}

impl Options {
    /// Whether the argument `name=value` is a setting of the mesh or the login.
    pub fn is_setting(name: &str) -> bool {
        let first = name.split('.').next();
        matches!(first, Some("dripline_mesh" | "auth_file" | "auth_groups"))
    }

    /// The sources of the configuration. `settings` are `name=value` arguments, which beat the
    /// files and yield to the options.
    pub fn loader<'a>(
        &self,
        settings: impl IntoIterator<Item = (&'a str, impl Into<Value>)>,
    ) -> ConfigLoader {
        let mut loader = Config::loader();
        if let Some(path) = &self.config {
            loader = loader.file(path);
        }
        if let Some(encoding) = &self.config_encoding {
            loader = loader.encoding(encoding);
        }
        for (key, value) in settings {
            loader = loader.set(key, value);
        }
        for (key, value) in self.mesh_settings() {
            loader = loader.set(&format!("dripline_mesh.{key}"), value);
        }
        if let Some(path) = &self.auth_file {
            loader = loader.set("auth_file", path.as_str());
        }
        if let Some(path) = &self.password_file {
            loader = loader.password_file(path);
        }
        if let Some(username) = &self.username {
            loader = loader.username(username);
        }
        if let Some(password) = &self.password {
            loader = loader.password(password.clone());
        }
        loader
    }

    pub(crate) fn has_auth_file(&self) -> bool {
        self.auth_file.is_some()
    }

    fn mesh_settings(&self) -> impl Iterator<Item = (&'static str, String)> {
        let text = |number: Option<u32>| number.map(|number| number.to_string());
        let settings = [
            ("broker", self.broker.as_ref().map(|b| b.expose().to_owned())),
            ("broker_port", text(self.port.map(u32::from))),
            ("requests_exchange", self.requests_exchange.clone()),
            ("alerts_exchange", self.alerts_exchange.clone()),
            ("max_payload_size", text(self.max_payload)),
            ("heartbeat_routing_key", self.heartbeat_routing_key.clone()),
            ("max_connection_attempts", text(self.max_connection_attempts)),
        ];
        settings.into_iter().filter_map(|(key, value)| Some((key, value?)))
    }

    /// The least severe messages that are logged.
    pub fn level(&self) -> Level {
        match i16::from(self.verbose) - i16::from(self.quiet) {
            ..=-2 => Level::ERROR,
            -1 => Level::WARN,
            0 => Level::INFO,
            1 => Level::DEBUG,
            2.. => Level::TRACE,
        }
    }
}
