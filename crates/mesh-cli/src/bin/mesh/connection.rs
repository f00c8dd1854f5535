//! A connection to a mesh's broker that does not join the mesh, so that no member learns of it.

use std::{sync::Arc, time::Duration};

use mesh_cli::MeshUrl;
use mesh_core::{
    Limits, Result,
    transport::{self, amqp::Amqp, nsq::Nsq, pubsub::PubSub},
};
use tokio::time::Instant;

pub(crate) enum Connection {
    PubSub(Arc<dyn PubSub>),
    Amqp(Arc<dyn Amqp>),
    Nsq(Arc<dyn Nsq>),
}

impl Connection {
    /// Leaves the protocol's own options aside. The size limit is the broker's alone.
    pub(crate) async fn open(url: &MeshUrl) -> Result<Self> {
        let (broker, mut limits) = (url.broker.clone().ignore_unknown_options(), Limits::default());
        limits.message_bytes = 1 << 30;
        let scheme = match broker.scheme()? {
            "mem" => url.protocol.schemes()[0],
            scheme => scheme,
        };
        Ok(match scheme {
            "amqp" | "amqps" => Self::Amqp(mesh_brokers::amqp(broker, &limits).await?),
            "nsq" | "nsqs" => Self::Nsq(mesh_brokers::nsq(broker, &limits).await?),
            _ => Self::PubSub(mesh_brokers::pubsub(broker, &limits).await?),
        })
    }

    pub(crate) fn base(&self) -> &dyn transport::Connection {
        match self {
            Self::PubSub(connection) => &**connection,
            Self::Amqp(connection) => &**connection,
            Self::Nsq(connection) => &**connection,
        }
    }

    /// Whether the broker can share a subject's messages among its subscribers.
    pub(crate) fn can_balance(&self) -> bool {
        !matches!(self, Self::PubSub(connection) if !connection.has_groups())
    }

    /// nsqd answers no command that changes nothing, so there this times a new connection.
    pub(crate) async fn round_trip(&self, url: &MeshUrl) -> Result<Duration> {
        let start = Instant::now();
        match self {
            Self::PubSub(connection) => connection.flush().await?,
            Self::Amqp(connection) => connection.flush().await?,
            Self::Nsq(_) => drop(Self::open(url).await?),
        }
        Ok(start.elapsed())
    }
}
