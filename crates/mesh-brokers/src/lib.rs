//! The broker clients, behind the traits of [`mesh_core::transport`].
//!
//! Each broker is a cargo feature: `nats`, `redis`, `mqtt`, `amqp` and `nsq`, with `tls` for all
//! of them. `mem://` needs none. The protocol crates call this crate; programs rarely need to.
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> mesh_core::Result<()> {
//! let bus = mesh_brokers::pubsub("mem://example".into(), &Default::default()).await?;
//! assert!(bus.has_groups());
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "amqp")]
mod amqp;
#[cfg(any(feature = "nats", feature = "redis", feature = "mqtt", feature = "amqp"))]
mod broker_log;
#[doc(hidden)]
pub mod commands;
#[cfg(any(feature = "nats", feature = "redis"))]
mod decimal;
#[cfg(any(
    feature = "nats",
    feature = "redis",
    feature = "mqtt",
    feature = "amqp",
    feature = "nsq"
))]
mod dial;
#[cfg(any(feature = "nats", feature = "redis"))]
mod incoming;
#[cfg(any(feature = "nats", feature = "mqtt"))]
mod keepalive;
#[cfg(feature = "nats")]
mod nats;
#[cfg(any(feature = "nats", feature = "redis", feature = "mqtt"))]
mod permissions;
#[cfg(any(feature = "nats", feature = "redis", feature = "mqtt", feature = "amqp"))]
mod reconnect;
#[cfg(feature = "redis")]
mod redis_server;
#[cfg(any(
    feature = "nats",
    feature = "redis",
    feature = "mqtt",
    feature = "amqp",
    feature = "nsq"
))]
mod socket;
#[cfg(any(feature = "nats", feature = "redis", feature = "mqtt"))]
mod subject_cache;
#[cfg(feature = "tls")]
mod tls;
#[cfg(any(feature = "redis", feature = "mqtt"))]
mod topic_broker;
#[cfg(any(feature = "nats", feature = "redis", feature = "mqtt"))]
mod write_buffer;

#[cfg(feature = "nsq")]
mod nsq;

/// Internal: the checks that the fuzz targets in `fuzz/` make on this crate's private parsers.
#[cfg(any(fuzzing, test))]
pub mod fuzz {
    #[cfg(feature = "amqp")]
    pub use crate::amqp::fuzz::amqp_frames;
    #[cfg(feature = "nats")]
    pub use crate::nats::fuzz::nats_operations;
    #[cfg(feature = "nsq")]
    pub use crate::nsq::fuzz::{lookupd_answer, nsq_frames};
    #[cfg(feature = "redis")]
    pub use crate::topic_broker::redis::fuzz::redis_frames;
}

use std::sync::Arc;

use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result, mem, text,
    transport::{amqp::Amqp, nsq::Nsq, pubsub::PubSub},
};

/// Connects to NATS, Redis, MQTT or the in-memory subject broker.
pub async fn pubsub(broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    match broker.scheme()? {
        "mem" => Ok(mem::pubsub(&mem_name(broker)?, limits)),
        #[cfg(feature = "nats")]
        "nats" | "tls" => erased(nats::connect(broker, limits)).await,
        #[cfg(feature = "redis")]
        "redis" | "rediss" => erased(topic_broker::redis::connect(broker, limits)).await,
        #[cfg(feature = "mqtt")]
        "mqtt" | "mqtts" => erased(topic_broker::mqtt::connect(broker, limits)).await,
        scheme => Err(wrong_scheme(scheme, &["nats", "tls", "redis", "rediss", "mqtt", "mqtts"])),
    }
}

/// Connects to RabbitMQ or the in-memory AMQP broker.
pub async fn amqp(broker: Broker, limits: &Limits) -> Result<Arc<dyn Amqp>> {
    match broker.scheme()? {
        "mem" => Ok(mem::amqp(&mem_name(broker)?, limits)),
        #[cfg(feature = "amqp")]
        "amqp" | "amqps" => erased(amqp::connect(broker, limits)).await,
        scheme => Err(wrong_scheme(scheme, &["amqp", "amqps"])),
    }
}

/// Connects to NSQ or the in-memory nsqd.
///
/// The URL's hosts are nsqds. Its password, or else its user, is the AUTH secret. In addition to
/// the options of every [`Broker`], it takes:
///
/// | Option | Default | Meaning |
/// | --- | --- | --- |
/// | `lookupd` | | nsqlookupds' HTTP addresses, separated by commas; the URL then needs no host |
/// | `lookupd_interval` | `2s` | the longest pause between two questions to them |
/// | `auth_secret` | | the AUTH secret, for a URL without a host |
/// | `msg_timeout` | `4s` | how long nsqd keeps a message for a consumer that has died |
/// | `max_connections` | 128 | how many nsqds are published on at once, besides the URL's |
pub async fn nsq(broker: Broker, limits: &Limits) -> Result<Arc<dyn Nsq>> {
    match broker.scheme()? {
        "mem" => Ok(mem::nsq(&mem_name(broker)?, limits)),
        #[cfg(feature = "nsq")]
        "nsq" | "nsqs" => erased(nsq::connect(broker, limits)).await,
        scheme => Err(wrong_scheme(scheme, &["nsq", "nsqs"])),
    }
}

/// Hides a client library's types. The compiler would otherwise walk them all to prove that a
/// user's task is `Send`, and reach its recursion limit.
#[cfg(any(
    feature = "amqp",
    feature = "mqtt",
    feature = "nats",
    feature = "nsq",
    feature = "redis"
))]
fn erased<'a, T>(
    connect: impl Future<Output = T> + Send + 'a,
) -> std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>> {
    Box::pin(connect)
}

fn mem_name(broker: Broker) -> Result<String> {
    let dial = broker.into_dial()?;
    Ok(dial.servers.first().map(ToString::to_string).unwrap_or_default())
}

/// The error for an unusable scheme. `fitting` lists the schemes that would work with their cargo
/// feature on.
fn wrong_scheme(scheme: &str, fitting: &[&str]) -> Error {
    if fitting.contains(&scheme) {
        let feature = match scheme {
            "tls" | "nats" => "nats",
            "redis" | "rediss" => "redis",
            scheme => scheme.trim_end_matches('s'),
        };
        let message = format_args!("{scheme}:// needs the cargo feature {feature:?}");
        return Error::new(ErrorKind::Unsupported, message);
    }
    let (all, hint) = (fitting.join(", "), text::suggest(scheme, fitting));
    Error::invalid(format_args!("the scheme must be {all} or mem, not {scheme:?}{hint}"))
}
