//! The traits that protocols use to reach a broker, one for each shape of broker.
//!
//! `mesh-brokers` implements them over sockets and [`mem`](crate::mem) without. Every
//! implementation redials a lost broker for ever and restores what was declared and subscribed.
//! While the link is down, sending fails at once with [`ErrorKind::Disconnected`].

pub(crate) mod aliases;
pub mod amqp;
#[doc(hidden)]
pub mod budget;
mod inbox;
pub mod nsq;
pub mod pubsub;
pub(crate) mod url;

use std::{fmt, path::PathBuf, time::Duration};

use async_trait::async_trait;
pub use inbox::{Inbox, Source};
use tokio::sync::watch;

/// The first release's names for these types.
#[doc(hidden)]
pub use self::{DialOptions as Dial, LinkState as Link};
use crate::{Error, ErrorKind, Result, Secret};

/// What every connection to a broker has, whatever its shape. Dropping one closes it abruptly.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let connection = mesh_core::mem::pubsub("connection-example", &Default::default());
/// connection.check_health()?;
/// connection.close().await;
/// assert!(connection.check_health().is_err());
/// # Ok(())
/// # }
/// ```
#[async_trait]
pub trait Connection: fmt::Debug + Send + Sync + 'static {
    /// Follows the state of the link.
    fn link(&self) -> watch::Receiver<LinkState>;

    /// The largest payload that can be published.
    fn max_payload(&self) -> usize;

    /// How many messages were lost because an [`Inbox`] was full.
    fn dropped(&self) -> u64;

    /// The server in use, once one has been reached. In-memory brokers have none.
    fn server_info(&self) -> Option<ServerInfo> {
        None
    }

    /// Fails, with the cause, unless messages can be sent and every subscription is in place.
    ///
    /// The [link](Self::link) can be up while the broker blocks publishers, or while it refuses one
    /// queue or subject. So a health check should call this.
    fn check_health(&self) -> Result<()> {
        self.link().borrow().check()
    }

    /// Sends what is buffered, closes the connection and ends every [`Inbox`].
    async fn close(&self);
}

/// What a server says about itself.
///
/// ```
/// let info = mesh_core::transport::ServerInfo::new("RabbitMQ", Some("4.2.5"), "rabbit-1:5672");
/// assert_eq!(info.to_string(), "RabbitMQ 4.2.5 at rabbit-1:5672");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerInfo {
    /// The product's name. An MQTT broker does not give one, so this is the protocol's version.
    pub product: String,
    /// The product's version, if the server gives it.
    pub version: Option<String>,
    /// The host and port that were dialled.
    pub address: String,
}

impl ServerInfo {
    /// Creates the description. Text from the server is made safe to print.
    pub fn new(product: &str, version: Option<&str>, address: impl fmt::Display) -> Self {
        let safe = |text: &str| crate::text::printable(text).into_owned();
        Self { product: safe(product), version: version.map(safe), address: address.to_string() }
    }
}

impl fmt::Display for ServerInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.product)?;
        self.version.iter().try_for_each(|version| write!(f, " {version}"))?;
        write!(f, " at {}", self.address)
    }
}

/// The state of a connection.
///
/// ```
/// use mesh_core::{ErrorKind, transport::LinkState};
///
/// assert!(LinkState::Up(0).check().is_ok());
/// assert_eq!(LinkState::Down.check().unwrap_err().kind(), ErrorKind::Disconnected);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Connected after this many reconnections, with everything restored that the broker allows.
    /// The count reveals a reconnection even to a watcher that never saw `Down`.
    Up(u64),
    /// Being redialled.
    Down,
    /// Closed for good.
    Closed,
}

impl LinkState {
    /// The error for sending in this state, if sending is not possible.
    pub fn check(self) -> Result<()> {
        match self {
            Self::Up(_) => Ok(()),
            Self::Down => Err(Error::new(
                ErrorKind::Disconnected,
                "the connection to the broker is down and being redialled",
            )),
            Self::Closed => Err(Error::new(ErrorKind::Closed, "the connection is closed")),
        }
    }
}

/// Refuses a payload of `bytes` that is over a broker's `limit`.
pub fn check_payload(bytes: usize, limit: usize) -> Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::TooLarge,
        format_args!("a message of {bytes} bytes is over the broker connection's limit of {limit}"),
    ))
}

/// A checked [`Broker`](crate::Broker): the settings that a broker client connects with.
///
/// ```
/// let dial = mesh_core::Broker::new("amqps://rabbit-1,rabbit-2/lab").into_dial()?;
/// assert!(dial.tls);
/// assert_eq!((dial.servers.len(), dial.path.as_deref()), (2, Some("lab")));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DialOptions {
    /// The URL's scheme, in lower case.
    pub scheme: String,
    /// The cluster's members, in the order to try them. Empty if the URL names no host.
    pub servers: Vec<Server>,
    /// The URL's path, unescaped and without its first slash.
    pub path: Option<String>,
    /// Whether the scheme demands TLS.
    pub tls: bool,
    /// The authorities to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// The client's certificate chain and private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name that the server's certificate must have, if it is not the host that is dialled.
    pub server_name: Option<String>,
    /// The name under which the broker lists this connection.
    pub client_name: Option<String>,
    /// Whether the first connection waits for a broker that is not up.
    pub wait: bool,
    /// The time allowed to each attempt.
    pub connect_timeout: Duration,
    /// How often an idle connection is probed.
    pub keepalive: Duration,
    /// The broker's size limit, if the user stated it.
    pub max_payload: Option<usize>,
    pub(crate) check_only: bool,
}

impl DialOptions {
    /// Fails as [`ErrorKind::Closed`] if the settings are only being checked. A broker client calls
    /// this once it has read all of them, and before it opens a socket.
    #[doc(hidden)]
    pub fn stop_if_checking(&self) -> Result<()> {
        if self.check_only {
            return Err(Error::new(ErrorKind::Closed, "the settings are valid"));
        }
        Ok(())
    }
}

/// One member of a broker cluster.
///
/// ```
/// let dial = mesh_core::Broker::new("nats://user:secret@[::1]:4222").into_dial()?;
/// assert_eq!(dial.servers[0].host, "::1");
/// assert_eq!(dial.servers[0].to_string(), "[::1]:4222");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Server {
    /// A name or an IP address, without brackets.
    pub host: String,
    /// The port, unless it is the broker's usual one.
    pub port: Option<u16>,
    /// The user. It is secret too, since without a password it is a token.
    pub user: Option<Secret>,
    /// The password.
    pub password: Option<Secret>,
}

/// `host[:port]`.
impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]", self.host)?;
        } else {
            f.write_str(&self.host)?;
        }
        self.port.iter().try_for_each(|port| write!(f, ":{port}"))
    }
}
