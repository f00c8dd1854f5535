//! A cacher's options.

use std::{str::FromStr, time::Duration};

use mesh_core::{Broker, Error, Result, text};

use crate::wire::Version;

/// Where a node keeps the results of actions that have `cache`, for
/// [`NodeBuilder::cacher`](crate::NodeBuilder::cacher). Each setter names its URL option.
///
/// ```
/// use std::time::Duration;
///
/// use moleculer_v4::{Cacher, Node};
///
/// let builder = Node::builder("nats://localhost").cacher(Cacher::memory().ttl(Duration::from_secs(30)));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Cacher {
    pub(super) redis: Option<Broker>,
    pub(super) ttl: Option<Duration>,
    prefix: String,
    pub(super) max_params_length: Option<usize>,
    pub(super) max_bytes: usize,
    pub(super) keys: Option<Version>,
}

impl Cacher {
    /// Keeps entries in this process, and drops the least recently used when it is full
    /// (`cacher=memory`).
    pub fn memory() -> Self {
        Self {
            redis: None,
            ttl: None,
            prefix: String::new(),
            max_params_length: None,
            max_bytes: 64 << 20,
            keys: None,
        }
    }

    /// Keeps entries in Redis, as JSON, where Node.js services share them (`cacher=redis://…`).
    /// Needs the cargo feature `redis`.
    pub fn redis(server: impl Into<Broker>) -> Self {
        Self { redis: Some(server.into()), ..Self::memory() }
    }

    /// How long an entry lives if its action does not say (`cacher_ttl`). Defaults to for ever.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// The prefix of each key in Redis, which a hyphen follows (`cacher_prefix`). Defaults to
    /// `MOL`, or to `MOL-<namespace>`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Shortens the params in a key to this length with a hash (`cacher_max_params_length`). As in
    /// Node.js, a length under 44 is ignored. Defaults to no limit.
    pub fn max_params_length(mut self, length: usize) -> Self {
        self.max_params_length = Some(length);
        self
    }

    /// The most that the memory cacher holds (`cacher_max_bytes`). Defaults to 64 MiB.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// Writes keys as the Moleculer of this protocol version does (`cacher_keys=4` or `5`); 0.15
    /// puts strings in quotes. Defaults to the version of the cluster's Node.js nodes, and to 4
    /// while they have both.
    pub fn keys(mut self, version: Version) -> Self {
        self.keys = Some(version);
        self
    }

    /// These options, with the store of `other`.
    pub(crate) fn with_store_of(self, other: Self) -> Self {
        Self { redis: other.redis, ..self }
    }

    /// Removes the cacher's options from the URL, and lets them override `cacher`.
    pub(crate) fn take_options(mut cacher: Option<Self>, url: &mut Broker) -> Result<Option<Self>> {
        if let Some(store) = url.take_option::<Self>("cacher")? {
            cacher = Some(cacher.unwrap_or_else(Self::memory).with_store_of(store));
        }
        let ttl = url.take_option::<String>("cacher_ttl")?.map(|ttl| text::duration(&ttl));
        let ttl = ttl.transpose().map_err(|error| error.context("option cacher_ttl"))?;
        let (prefix, bytes) =
            (url.take_option("cacher_prefix")?, url.take_option("cacher_max_bytes")?);
        let length = url.take_option("cacher_max_params_length")?;
        let keys = match url.take_option::<String>("cacher_keys")?.as_deref() {
            None => None,
            Some("4") => Some(Version::V4),
            Some("5") => Some(Version::V5),
            Some(_) => return Err(Error::invalid("option cacher_keys: it must be 4 or 5")),
        };
        let Some(cacher) = cacher else {
            if ttl.is_some() || prefix.is_some() || bytes.or(length).is_some() || keys.is_some() {
                return Err(Error::invalid("the cacher_… options need the option cacher"));
            }
            return Ok(None);
        };
        Ok(Some(Self {
            redis: cacher.redis,
            ttl: ttl.or(cacher.ttl),
            prefix: prefix.unwrap_or(cacher.prefix),
            max_params_length: length.or(cacher.max_params_length),
            max_bytes: bytes.unwrap_or(cacher.max_bytes),
            keys: keys.or(cacher.keys),
        }))
    }

    pub(super) fn key_prefix(&self, namespace: &str) -> String {
        match (self.prefix.as_str(), namespace) {
            ("", "") => "MOL-".into(),
            ("", namespace) => format!("MOL-{namespace}-"),
            (prefix, _) => format!("{prefix}-"),
        }
    }
}

/// Reads a Redis URL, or one of Node.js's names: `Memory`, `MemoryLRU`, or `Redis` for the one on
/// this host.
impl FromStr for Cacher {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "memory" | "memorylru" | "true" => Ok(Self::memory()),
            "redis" => Ok(Self::redis("redis://localhost")),
            url if url.starts_with("redis") && url.contains("://") => Ok(Self::redis(text)),
            // The text is not quoted, since a mistyped URL may hold a password.
            _ => Err(Error::invalid("a cacher must be memory or a redis:// URL")),
        }
    }
}
