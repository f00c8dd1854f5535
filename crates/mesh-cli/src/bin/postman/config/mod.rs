//! The configuration file: the Go program's keys, and some more.

mod values;

use std::{
    num::{NonZeroU16, NonZeroU32},
    path::Path,
    time::Duration,
};

use mesh_cli::toml_file::TomlFile;
use postman::Result;
use serde::{Deserialize, de::IgnoredAny};
pub(crate) use values::{BaseUrl, Host, Redirects};
use values::{BrokerUrl, Number, Seconds, SecondsOrZero, ServiceId};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) service: Service,
    pub(crate) broker: Broker,
    pub(crate) http: Http,
    pub(crate) dashboard: Dashboard,
    pub(crate) message: Message,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Service {
    pub(crate) name: ServiceId,
    pub(crate) shutdown_timeout: Seconds,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Broker {
    pub(crate) uri: BrokerUrl,
    pub(crate) prefetch: Number<NonZeroU16>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Http {
    pub(crate) listen_to_hosts: Option<Vec<Host>>,
    pub(crate) listen_port: Number<u16>,
    pub(crate) fwd_host: BaseUrl,
    pub(crate) fwd_timeout: Seconds,
    pub(crate) fwd_restart_wait: SecondsOrZero,
    pub(crate) fwd_stream_timeout: Seconds,
    pub(crate) redirects: Redirects,
    /// The Go program has this key and never uses it.
    #[serde(rename = "fwd_port")]
    _fwd_port: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Dashboard {
    pub(crate) enabled: bool,
    pub(crate) listen_to_hosts: Option<Vec<Host>>,
    pub(crate) listen_port: Number<u16>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Message {
    pub(crate) receive_timeout: Seconds,
    pub(crate) retry_after: SecondsOrZero,
    pub(crate) max_body_bytes: Number<NonZeroU32>,
}

impl Config {
    pub(crate) fn load(path: Option<&Path>) -> Result<Self> {
        path.map_or_else(|| Ok(Self::default()), |path| TomlFile::read(path)?.parse())
    }

    /// Each key with the value in force, and no password.
    pub(crate) fn settings(&self) -> Vec<(&'static str, String)> {
        let Self { service, broker, http, dashboard, message } = self;
        let hosts = |hosts: &Option<Vec<Host>>| match hosts.as_deref() {
            None => "loopback".to_owned(),
            Some([]) => "all interfaces".to_owned(),
            Some(hosts) => Vec::from_iter(hosts.iter().map(|host| &*host.0)).join(", "),
        };
        let seconds = |time: Duration| format!("{} s", time.as_secs_f64());
        vec![
            ("service.name", service.name.0.clone()),
            ("service.shutdown_timeout", seconds(service.shutdown_timeout.0)),
            ("broker.uri", broker.uri.0.to_string()),
            ("broker.prefetch", broker.prefetch.0.to_string()),
            ("http.listen_to_hosts", hosts(&http.listen_to_hosts)),
            ("http.listen_port", http.listen_port.0.to_string()),
            ("http.fwd_host", http.fwd_host.to_string()),
            ("http.fwd_timeout", seconds(http.fwd_timeout.0)),
            ("http.fwd_restart_wait", seconds(http.fwd_restart_wait.0)),
            ("http.fwd_stream_timeout", seconds(http.fwd_stream_timeout.0)),
            ("http.redirects", format!("{:?}", http.redirects).to_lowercase()),
            ("dashboard.enabled", dashboard.enabled.to_string()),
            ("dashboard.listen_to_hosts", hosts(&dashboard.listen_to_hosts)),
            ("dashboard.listen_port", dashboard.listen_port.0.to_string()),
            ("message.receive_timeout", seconds(message.receive_timeout.0)),
            ("message.retry_after", seconds(message.retry_after.0)),
            ("message.max_body_bytes", message.max_body_bytes.0.to_string()),
        ]
    }
}

impl Default for Service {
    fn default() -> Self {
        Self {
            name: ServiceId("my-service".into()),
            shutdown_timeout: Seconds(Duration::from_secs(30)),
        }
    }
}

impl Default for Broker {
    fn default() -> Self {
        Self {
            uri: BrokerUrl("amqp://guest:guest@localhost:5672".into()),
            prefetch: Number(const { NonZeroU16::new(256).unwrap() }),
        }
    }
}

impl Default for Http {
    fn default() -> Self {
        Self {
            listen_to_hosts: None,
            listen_port: Number(8130),
            fwd_host: BaseUrl::default(),
            fwd_timeout: Seconds(Duration::from_secs(300)),
            fwd_restart_wait: SecondsOrZero(Duration::from_secs(3)),
            fwd_stream_timeout: Seconds(Duration::from_secs(2)),
            redirects: Redirects::Rewrite,
            _fwd_port: IgnoredAny,
        }
    }
}

impl Default for Dashboard {
    fn default() -> Self {
        Self { enabled: true, listen_to_hosts: None, listen_port: Number(18130) }
    }
}

impl Default for Message {
    fn default() -> Self {
        Self {
            receive_timeout: Seconds(Duration::from_secs(10)),
            retry_after: SecondsOrZero(Duration::from_secs(60)),
            max_body_bytes: Number(const { NonZeroU32::new(32 << 20).unwrap() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config> {
        TomlFile::new(Path::new("a.toml"), text).parse()
    }

    #[test]
    fn a_file_for_the_go_program_is_read_and_shows_no_password() {
        let text = "[service]\nname = 'orders'\n[broker]\nuri = 'amqp://u:hunter2@rabbit/v'\n\
            [http]\nlisten_to_hosts = []\nlisten_port = '81'\nfwd_port = 80\n\
            fwd_host = 'https://u:hunter2@app/api/'\n[message]\nreceive_timeout = 2.5\n";
        let settings = parse(text).unwrap().settings();
        for (key, value) in [
            ("service.name", "orders"),
            ("broker.uri", "amqp://rabbit/v"),
            ("http.listen_to_hosts", "all interfaces"),
            ("http.listen_port", "81"),
            ("http.fwd_host", "https://app/api"),
            ("dashboard.listen_to_hosts", "loopback"),
            ("message.receive_timeout", "2.5 s"),
        ] {
            assert!(settings.contains(&(key, value.into())), "{key}: {settings:?}");
        }
    }

    #[test]
    fn a_mistake_names_the_file_line_and_key() {
        for (key, value, why) in [
            ("service.name", "'a b'", "not a service id"),
            ("broker.uri", "'nats://u:hunter2@h'", "amqp://"),
            ("broker.uri", "'amqp://u:hunter2@h:x'", "port"),
            ("broker.prefetch", "0", "from 1 to 65535"),
            ("http.listen_port", "70000", "from 0 to 65535"),
            ("http.listen_prot", "1", "did you mean \"listen_port\""),
            ("http.listen_to_hosts", "['127.0.0.1:80']", "without a port"),
            ("http.fwd_host", "'localhost:8000'", "http://"),
            ("http.fwd_host", "'http://u:hunter2@h:99999'", "port"),
            ("http.fwd_host", "'http://h/?key=hunter2'", "query"),
            ("http.redirects", "'folow'", "did you mean \"follow\""),
            ("message.retry_after", "-1", "seconds"),
            ("dashboard.enabled", "'maybe'", "boolean"),
            ("message.receive_timeout", "0", "above 0"),
            ("message.receive_timeout", "-1", "above 0"),
        ] {
            let (table, name) = key.split_once('.').unwrap();
            let text = format!("[{table}]\n\n{name} = {value}\n");
            let error = parse(&text).map(drop).unwrap_err().to_string();
            assert!(error.starts_with("a.toml: line 3, "), "{error}");
            assert!(error.contains(key) && error.contains(why), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
