//! The five protocols, as the programs know them.

use std::{fmt, str::FromStr, sync::Arc};

use mesh_core::{
    Broker, Error, Limits, Result,
    mesh::{Mesh, Sighting},
    text,
};

/// One of the five protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// Moleculer.
    Moleculer,
    /// postman.
    Postman,
    /// dripline.
    Dripline,
    /// ensq-rpc.
    Ensq,
    /// Kaa ISM.
    Kaa,
}

impl Protocol {
    /// All of them.
    pub const ALL: [Self; 5] =
        [Self::Moleculer, Self::Postman, Self::Dripline, Self::Ensq, Self::Kaa];

    /// Its name in a URL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Moleculer => "moleculer",
            Self::Postman => "postman",
            Self::Dripline => "dripline",
            Self::Ensq => "ensq",
            Self::Kaa => "kaa",
        }
    }

    /// The schemes of the brokers that it runs on, the usual one first.
    pub fn schemes(self) -> &'static [&'static str] {
        match self {
            Self::Moleculer => {
                &["nats", "tls", "redis", "rediss", "mqtt", "mqtts", "amqp", "amqps", "tcp", "mem"]
            }
            Self::Postman | Self::Dripline => &["amqp", "amqps", "mem"],
            Self::Ensq => &["nsq", "nsqs", "mem"],
            Self::Kaa => &["nats", "tls", "mem"],
        }
    }

    /// The field of a JSON payload that an echo service sends back. Kaa has no free-form record;
    /// its field is that of `efmp.ep-filters-request`.
    pub fn echo_field(self) -> &'static str {
        match self {
            Self::Kaa => "endpointId",
            _ => "data",
        }
    }

    /// A target called `name` that can echo [`echo_field`](Self::echo_field).
    pub fn echo_target(self, name: &str) -> String {
        match self {
            Self::Moleculer | Self::Dripline => format!("{name}.echo"),
            Self::Postman | Self::Ensq => name.to_owned(),
            Self::Kaa => format!("{name}.efmp.ep-filters-request"),
        }
    }

    /// Joins a mesh of this protocol.
    pub async fn join(self, broker: Broker, limits: Limits) -> Result<Arc<dyn Mesh>> {
        match self {
            Self::Moleculer => moleculer_v4::adapter::join(broker, limits).await,
            Self::Postman => postman::adapter::join(broker, limits).await,
            Self::Dripline => dripline::adapter::join(broker, limits).await,
            Self::Ensq => ensq_rpc::adapter::join(broker, limits).await,
            Self::Kaa => kaa_ism::adapter::join(broker, limits).await,
        }
    }

    /// Decodes one message.
    pub fn decode(self, topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
        match self {
            Self::Moleculer => moleculer_v4::adapter::decode(topic, serializer, bytes),
            Self::Postman => postman::adapter::decode(topic, serializer, bytes),
            Self::Dripline => dripline::adapter::decode(topic, serializer, bytes),
            Self::Ensq => ensq_rpc::adapter::decode(topic, serializer, bytes),
            Self::Kaa => kaa_ism::adapter::decode(topic, serializer, bytes),
        }
    }
}

/// Takes the name in a URL, or that of the crate.
impl FromStr for Protocol {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let lower = name.to_ascii_lowercase();
        let short = match lower.as_str() {
            "moleculer-v4" => "moleculer",
            "ensq-rpc" => "ensq",
            "kaa-ism" => "kaa",
            other => other,
        };
        Self::ALL.into_iter().find(|protocol| protocol.name() == short).ok_or_else(|| {
            let names = Self::ALL.map(Self::name);
            let (all, hint) = (names.join(", "), text::suggest(name, names));
            Error::invalid(format_args!("unknown protocol {name:?} (there are {all}){hint}"))
        })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
