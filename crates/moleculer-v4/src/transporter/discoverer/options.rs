//! The builder method and URL options for the Redis discoverer.

use mesh_core::{Broker, Error, ErrorKind, Result};

use crate::{NodeBuilder, Serializer};

/// Where nodes announce themselves, if not on the transporter.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub(super) redis: Option<Broker>,
    pub(super) serializer: Serializer,
}

impl NodeBuilder {
    /// Joins a cluster whose nodes find each other through this Redis (`discoverer`). Needs the
    /// cargo feature `redis`. Defaults to discovery through the transporter.
    ///
    /// ```
    /// let builder = moleculer_v4::Node::builder("nats://nats").discoverer("redis://redis");
    /// ```
    pub fn discoverer(mut self, redis: impl Into<Broker>) -> Self {
        self.config.discoverer.redis = Some(redis.into());
        self
    }

    /// The serializer of the discoverer's values, which need not be the transporter's
    /// (`discoverer_serializer`). Defaults to JSON.
    pub fn discoverer_serializer(mut self, serializer: Serializer) -> Self {
        self.config.discoverer.serializer = serializer;
        self
    }
}

impl Options {
    pub(crate) fn is_on(&self) -> bool {
        self.redis.is_some()
    }

    /// Removes this module's options from the URL, and lets them override the builder's.
    pub(crate) fn take_from(&mut self, broker: &mut Broker) -> Result<()> {
        if let Some(url) = broker.take_option::<String>("discoverer")? {
            self.redis = (!url.eq_ignore_ascii_case("local")).then(|| Broker::new(&url));
        }
        self.serializer = broker.take_option("discoverer_serializer")?.unwrap_or(self.serializer);
        let Some(redis) = &self.redis else { return Ok(()) };
        let why = match redis.scheme().map_err(|error| error.context("the discoverer"))? {
            "redis" | "rediss" if broker.scheme()? == "tcp" => {
                "the TCP transporter finds nodes by gossip, and cannot use a discoverer"
            }
            "redis" | "rediss" if self.serializer.has_schema() => {
                "the discoverer's serializer cannot be protobuf or avro"
            }
            "redis" | "rediss" => return Ok(()),
            _ => "the discoverer must be a redis:// or rediss:// URL; etcd is not supported",
        };
        Err(Error::new(ErrorKind::Unsupported, why))
    }
}
