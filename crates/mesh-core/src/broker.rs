//! Where a broker is and how to connect to it.

use std::{
    fmt,
    num::{NonZeroU16, NonZeroUsize},
    path::Path,
    time::Duration,
};

use crate::{
    Error, Limits, Result, Secret, text,
    transport::{DialOptions, aliases, url},
};

/// Where a broker is and how to connect to it. Every builder takes one, or just its URL:
///
/// ```text
/// scheme://[user[:password]@]host[:port][,host[:port]...][/path][?option=value&...]
/// ```
///
/// | Scheme | With TLS | Broker | Path |
/// | --- | --- | --- | --- |
/// | `nats` | `tls` | NATS; a user without a password is a token | |
/// | `amqp` | `amqps` | RabbitMQ | virtual host |
/// | `redis` | `rediss` | Redis | database number |
/// | `mqtt` | `mqtts` | MQTT 5 or 3.1.1 | |
/// | `nsq` | `nsqs` | nsqd | |
/// | `mem` | | in-memory broker of this process; the host is its name | |
///
/// Several hosts, or several whole URLs separated by commas, are members of one cluster. As in
/// Node.js, AMQP URLs may be separated by semicolons, and NATS URLs share the first login. Each
/// setter names the URL option that does the same. A mistake is reported on connecting. The
/// scheme may begin with the protocol, as for the `mesh` tool: `moleculer+nats://`.
///
/// ```
/// use mesh_core::Broker;
///
/// let broker = Broker::new("amqps://rabbit-1,rabbit-2:5999/lab")
///     .credentials("lab", "hunter2")
///     .ca_file("ca.pem");
/// assert_eq!(broker.to_string(), "amqps://rabbit-1,rabbit-2:5999/lab");
/// ```
#[derive(Clone)]
pub struct Broker {
    url: Result<url::Url>,
    /// The options that have been asked for, which are suggested when one is misspelt.
    known: Vec<&'static str>,
    check_only: bool,
    ignores_unknown: bool,
    /// The protocol that stood before a `+` in the scheme.
    protocol: Option<&'static str>,
}

/// The names that may stand before a `+` in the scheme.
const PROTOCOLS: [&str; 5] = ["moleculer", "postman", "dripline", "ensq", "kaa"];

impl Broker {
    /// The broker at `url`.
    pub fn new(url: &str) -> Self {
        let prefixed = url.trim_start().split_once('+').and_then(|(prefix, rest)| {
            Some((PROTOCOLS.into_iter().find(|name| name.eq_ignore_ascii_case(prefix))?, rest))
        });
        let (protocol, url) = prefixed.map_or((None, url), |(name, rest)| (Some(name), rest));
        Self {
            url: url::parse(url),
            known: Vec::new(),
            check_only: false,
            ignores_unknown: false,
            protocol,
        }
    }

    /// The broker that the environment variable `MESH_URL` names, as for the `mesh` tool.
    ///
    /// # Errors
    ///
    /// Fails as `Invalid` if the variable is unset or is no URL.
    pub fn from_env() -> Result<Self> {
        let url = std::env::var("MESH_URL").ok().filter(|url| !url.trim().is_empty());
        let unset =
            || Error::invalid("MESH_URL is not set; name a broker, as in nats://localhost:4222");
        let broker = Self::new(&url.ok_or_else(unset)?);
        broker.scheme().map_err(|error| error.context("MESH_URL"))?;
        Ok(broker)
    }

    /// Creates a private in-memory broker, which only clones of this value reach. Tests that each
    /// have their own can run in parallel.
    pub fn in_memory() -> Self {
        Self::new(&format!("mem://private-{:032x}", fastrand::u128(..)))
    }

    /// Logs in with this user and password instead of any in the URL.
    #[must_use]
    pub fn credentials(mut self, user: impl Into<String>, password: impl Into<Secret>) -> Self {
        let (user, password) = (user.into(), password.into());
        for server in self.url.iter_mut().flat_map(|url| &mut url.servers) {
            server.user = Some(user.as_str().into());
            server.password = Some(password.clone());
        }
        self
    }

    /// Trusts the authorities in this PEM file instead of the system's (`ca`).
    #[must_use]
    pub fn ca_file(self, path: impl AsRef<Path>) -> Self {
        self.option("ca", path.as_ref().display())
    }

    /// Presents this PEM certificate chain and private key to the broker (`cert` and `key`).
    #[must_use]
    pub fn client_certificate(self, chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Self {
        self.option("cert", chain.as_ref().display()).option("key", key.as_ref().display())
    }

    /// Keeps dialling a broker that is not up yet, instead of failing at once (`wait=true`).
    /// A refused login or certificate still fails.
    #[must_use]
    pub fn wait_until_up(self) -> Self {
        self.option("wait", true)
    }

    /// The time allowed to each attempt to connect and log in (`connect_timeout`). Defaults to 5
    /// seconds.
    #[must_use]
    pub fn connect_timeout(self, timeout: Duration) -> Self {
        self.option("connect_timeout", timeout.as_secs_f64())
    }

    /// How often an idle connection is probed (`keepalive`). Defaults to 5 seconds, and is at
    /// least 1. A link that has gone silent is given up within four such periods.
    #[must_use]
    pub fn keepalive(self, period: Duration) -> Self {
        self.option("keepalive", period.as_secs_f64())
    }

    /// Sets any URL option, such as MQTT's `qos`, or `max_payload` for a broker that does not
    /// announce its size limit.
    #[must_use]
    pub fn option(mut self, name: &str, value: impl fmt::Display) -> Self {
        let value = value.to_string();
        self.url = self.url.and_then(|mut url| {
            let kept_as = aliases::name_of(&url.scheme, name, &value);
            url.options.retain(|(key, _)| key != kept_as);
            aliases::add_option(&mut url, name, value.into()).map(|()| url)
        });
        self
    }

    /// If the URL names no host, as in `nats://?wait=true`, takes the servers and logins from
    /// `fallback`. Its own options win, and TLS is used if either asks for it.
    #[must_use]
    pub fn or_servers_of(mut self, fallback: impl FnOnce() -> Self) -> Self {
        self.url = self.url.and_then(|mut url| {
            if url.servers.is_empty() {
                let fallback = fallback().url?;
                if !is_tls(&url.scheme) {
                    url.scheme = fallback.scheme;
                }
                url.servers = fallback.servers;
                url.options.splice(..0, fallback.options);
            }
            Ok(url)
        });
        self
    }

    /// Makes connecting check the settings and then stop, with [`DialOptions::stop_if_checking`]'s
    /// error.
    #[doc(hidden)]
    #[must_use]
    pub fn check_only(mut self) -> Self {
        self.check_only = true;
        self
    }

    /// Ignores unknown options, so that a URL with a protocol's options can open a bare connection.
    #[doc(hidden)]
    #[must_use]
    pub fn ignore_unknown_options(mut self) -> Self {
        self.ignores_unknown = true;
        self
    }

    /// The URL's scheme, in lower case.
    pub fn scheme(&self) -> Result<&str> {
        self.url.as_ref().map(|url| url.scheme.as_str()).map_err(Error::clone)
    }

    /// Internal: refuses a URL that names another protocol, and takes the options that set limits.
    #[doc(hidden)]
    pub fn take_common(&mut self, protocol: &str, limits: &mut Limits) -> Result<()> {
        if let Some(other) = self.protocol.filter(|named| *named != protocol) {
            return Err(Error::invalid(format_args!("the URL is for {other}, not for {protocol}")));
        }
        for (name, limit) in [
            ("message_bytes", &mut limits.message_bytes),
            ("queued_bytes", &mut limits.queued_bytes),
            ("running_handlers", &mut limits.running_handlers),
        ] {
            *limit = self.take_option(name)?.map_or(*limit, NonZeroUsize::get);
        }
        limits.prefetch = self.take_option("prefetch")?.map_or(limits.prefetch, NonZeroU16::get);
        if let Some(grace) = self.take_option::<String>("shutdown_grace")? {
            let grace = text::duration(&grace);
            limits.shutdown_grace =
                grace.map_err(|error| error.context("option shutdown_grace"))?;
        }
        Ok(())
    }

    /// Internal: removes an option that the calling protocol or broker client understands, and
    /// parses it.
    #[doc(hidden)]
    pub fn take_option<T>(&mut self, name: &'static str) -> Result<Option<T>>
    where
        T: std::str::FromStr<Err: fmt::Display>,
    {
        self.known.push(name);
        let options = &mut self.url.as_mut().map_err(|error| error.clone())?.options;
        let last = options.extract_if(.., |(key, _)| key == name).last();
        last.map(|(_, value)| value.expose().parse())
            .transpose()
            .map_err(|error| Error::invalid(format_args!("option {name}: {error}")))
    }

    /// Internal: the settings that a broker client connects with. An option that nobody took is an
    /// error.
    #[doc(hidden)]
    pub fn into_dial(mut self) -> Result<DialOptions> {
        let (ca, cert, key) =
            (self.take_option("ca")?, self.take_option("cert")?, self.take_option("key")?);
        let wait = self.take_option("wait")?.unwrap_or(false);
        let connect_timeout = self.take_period("connect_timeout")?;
        let keepalive = self.take_period("keepalive")?.max(Duration::from_secs(1));
        let max_payload = self.take_option("max_payload")?;
        let (server_name, client_name) =
            (self.take_option("server_name")?, self.take_option("client_name")?);
        let url::Url { scheme, servers, path, options } = self.url?;
        if let Some((name, _)) = options.first().filter(|_| !self.ignores_unknown) {
            let hint = match text::suggest(name, &self.known) {
                hint if hint.is_empty() => format!("; the options are {}", self.known.join(", ")),
                hint => hint,
            };
            return Err(Error::invalid(format_args!("unknown option {name:?}{hint}")));
        }
        let identity = match (cert, key) {
            (Some(cert), Some(key)) => Some((cert, key)),
            (None, None) => None,
            _ => {
                return Err(Error::invalid("the options cert and key must be given together"));
            }
        };
        let tls = is_tls(&scheme);
        if !tls && (ca.is_some() || identity.is_some()) {
            return Err(Error::invalid(format_args!(
                "certificates are given, but {scheme}:// is clear text; use the broker's TLS scheme"
            )));
        }
        Ok(DialOptions {
            scheme,
            servers,
            path,
            tls,
            ca,
            identity,
            server_name,
            client_name,
            wait,
            connect_timeout,
            keepalive,
            max_payload,
            check_only: self.check_only,
        })
    }

    fn take_period(&mut self, name: &'static str) -> Result<Duration> {
        let Some(value) = self.take_option::<String>(name)? else {
            return Ok(Duration::from_secs(5));
        };
        let period =
            text::duration(&value).map_err(|e| e.context(format_args!("option {name}")))?;
        Ok(period.min(Duration::from_secs(3600)))
    }
}

fn is_tls(scheme: &str) -> bool {
    matches!(scheme, "tls" | "amqps" | "rediss" | "mqtts" | "nsqs")
}

impl From<&str> for Broker {
    fn from(url: &str) -> Self {
        Self::new(url)
    }
}

impl From<String> for Broker {
    fn from(url: String) -> Self {
        Self::new(&url)
    }
}

impl From<&String> for Broker {
    fn from(url: &String) -> Self {
        Self::new(url)
    }
}

impl From<&Broker> for Broker {
    fn from(broker: &Broker) -> Self {
        broker.clone()
    }
}

/// The URL without credentials or options.
impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Ok(url) = &self.url else {
            return f.write_str("<invalid URL>");
        };
        let servers: Vec<_> = url.servers.iter().map(ToString::to_string).collect();
        write!(f, "{}://{}", url.scheme, servers.join(","))?;
        url.path.iter().try_for_each(|path| write!(f, "/{path}"))
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Broker({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setters_and_url_options_agree() {
        let by_url = Broker::new("amqps://u:p@h?ca=ca.pem&wait=true&keepalive=2s");
        let by_setter = Broker::new("amqps://h")
            .credentials("u", "p")
            .ca_file("ca.pem")
            .wait_until_up()
            .keepalive(Duration::from_secs(2));
        assert_eq!(by_url.into_dial().unwrap(), by_setter.into_dial().unwrap());
    }

    #[test]
    fn a_misspelt_option_draws_a_suggestion() {
        let mut broker = Broker::new("nats://h?serialiser=json");
        assert_eq!(broker.take_option::<String>("serializer").unwrap(), None);
        let error = broker.into_dial().unwrap_err().to_string();
        assert_eq!(error, "unknown option \"serialiser\"; did you mean \"serializer\"?");
    }

    #[test]
    fn a_fallback_supplies_only_missing_servers_and_never_drops_tls() {
        let with_fallback = |url| Broker::new(url).or_servers_of(|| "nats://b:1".into());
        assert_eq!(with_fallback("nats://a").to_string(), "nats://a");
        assert_eq!(with_fallback("tls://").to_string(), "tls://b:1");
        assert!(with_fallback("nats://?wait=true").into_dial().unwrap().wait);
    }

    #[test]
    fn certificates_with_a_clear_text_scheme_are_refused() {
        assert!(Broker::new("nats://h?ca=ca.pem").into_dial().is_err());
    }

    #[test]
    fn no_form_of_a_broker_shows_the_password() {
        for url in [
            "nats://u:hunter2@h",
            "nats://hunter2@h",
            "nats://u:hunter2",
            "u:hunter2@h",
            "nats://u:hunter2@h:x",
            "nats://u:hun/ter2?a=hunter2@h",
            "nats://u:1?hunter2@h",
            "nats://h?password=hunter2",
        ] {
            let broker = Broker::new(url);
            let shown = format!("{broker} {broker:?} {:?}", broker.clone().into_dial());
            assert!(!shown.contains("ter2"), "{shown}");
        }
    }
}
