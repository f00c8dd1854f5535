//! Choosing a server: the first connection, and redialling after a loss.

use mesh_core::{
    Error, ErrorKind, Result,
    kit::Backoff,
    transport::{DialOptions, Server},
};

use crate::socket::{Security, Socket};

/// Dials the members of one cluster in turn.
#[derive(Clone, Debug)]
pub(crate) struct Dialer {
    pub(crate) dial: DialOptions,
    pub(crate) security: Security,
    /// How many of the servers the URL names. The rest were advertised by those.
    given: usize,
    next: usize,
}

impl Dialer {
    /// Loads the certificates. A server without a port gets `plain_port`, or `tls_port` with TLS.
    pub(crate) fn new(mut dial: DialOptions, plain_port: u16, tls_port: u16) -> Result<Self> {
        if dial.servers.is_empty() {
            return Err(Error::invalid("bad broker URL: it names no host"));
        }
        for server in &mut dial.servers {
            server.port.get_or_insert(if dial.tls { tls_port } else { plain_port });
        }
        Ok(Self { security: Security::new(&dial)?, given: dial.servers.len(), dial, next: 0 })
    }

    /// Opens a socket to `server`, in TLS from the first byte if the scheme says so.
    pub(crate) async fn open(&self, server: &Server) -> Result<Socket> {
        let tcp = crate::socket::connect(&server.host, server.port.unwrap_or_default()).await?;
        self.security.wrap(self.certificate_name(server), tcp).await
    }

    /// The name that the certificate of `server` must have. A cluster advertises bare addresses,
    /// which certificates seldom list, so for those it is the URL's first host.
    pub(crate) fn certificate_name<'a>(&'a self, server: &'a Server) -> &'a str {
        let is_advertised = self.dial.servers[self.given..].contains(server);
        let is_address = server.host.parse::<std::net::IpAddr>().is_ok();
        let server = if is_advertised && is_address { &self.dial.servers[0] } else { server };
        self.dial.server_name.as_deref().unwrap_or(&server.host)
    }

    /// Replaces the servers that the cluster has advertised. They are dialled along with the URL's.
    #[cfg(any(feature = "nats", feature = "redis", feature = "mqtt", feature = "amqp"))]
    pub(crate) fn set_advertised(&mut self, advertised: Vec<Server>) {
        if advertised.is_empty() {
            return;
        }
        let servers = &mut self.dial.servers;
        servers.truncate(self.given);
        for server in advertised.into_iter().take(256) {
            if !servers.iter().any(|known| (&known.host, known.port) == (&server.host, server.port))
            {
                servers.push(server);
            }
        }
        self.next %= servers.len();
    }

    /// Makes the first connection: tries each server once or, with `wait=true`, until one is up. A
    /// refused login or certificate is reported in preference to a server that is down, and is
    /// never retried.
    pub(crate) async fn connect_first<T, F>(
        &mut self,
        connect: impl Fn(Self, Server) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.dial.stop_if_checking()?;
        let mut backoff = Backoff::default();
        let mut logged = false;
        loop {
            match self.round(&connect).await {
                Err(error) if self.dial.wait && error.kind() == ErrorKind::Unreachable => {
                    if !std::mem::replace(&mut logged, true) {
                        tracing::warn!("waiting for the broker: {error}");
                    }
                    backoff.sleep().await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Tries the servers, beginning after the one that was lost, until one connects.
    #[cfg(any(feature = "nats", feature = "redis", feature = "mqtt", feature = "amqp"))]
    pub(crate) async fn redial<T, F>(&mut self, connect: impl Fn(Self, Server) -> F) -> T
    where
        F: Future<Output = Result<T>>,
    {
        let mut backoff = Backoff::default();
        let mut logged = String::new();
        loop {
            backoff.sleep().await;
            match self.round(&connect).await {
                Ok(connection) => return connection,
                Err(error) if error.to_string() == logged => {}
                Err(error) => {
                    tracing::warn!("redialling: {error}");
                    logged = error.to_string();
                }
            }
        }
    }

    async fn round<T, F>(&mut self, connect: &impl Fn(Self, Server) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut errors = Vec::new();
        for _ in 0..self.dial.servers.len() {
            let server = self.dial.servers[self.next].clone();
            self.next = (self.next + 1) % self.dial.servers.len();
            let (limit, place) =
                (self.dial.connect_timeout, format!("{}://{server}", self.dial.scheme));
            let error = match tokio::time::timeout(limit, connect(self.clone(), server)).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) => error,
                Err(_) if self.dial.tls => unreachable(format_args!(
                    "no answer within {limit:?}; does it speak TLS on this port?"
                )),
                Err(_) => unreachable(format_args!("no answer within {limit:?}")),
            };
            errors.push(error.context(format_args!("cannot connect to {place}")));
        }
        match errors.iter().position(|error| error.kind() != ErrorKind::Unreachable) {
            Some(telling) => Err(errors.swap_remove(telling)),
            None => {
                Err(unreachable(errors.iter().map(Error::to_string).collect::<Vec<_>>().join("; ")))
            }
        }
    }
}

/// Refuses a URL with a path, for a broker to which it would mean nothing.
#[cfg(any(feature = "nats", feature = "mqtt", feature = "nsq"))]
pub(crate) fn refuse_path(dial: &DialOptions) -> Result<()> {
    if dial.path.is_none() {
        return Ok(());
    }
    let is_nsq = dial.scheme.starts_with("nsq");
    let hint = if is_nsq { "" } else { "; for a Moleculer namespace, write ?namespace=NAME" };
    Err(Error::invalid(format_args!("bad broker URL: {}:// takes no path{hint}", dial.scheme)))
}

/// The error for a server that is down, or is not the expected kind of broker.
pub(crate) fn unreachable(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unreachable, why)
}

/// The error for a server that refused the credentials.
pub(crate) fn login(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Login, format_args!("login refused: {why}"))
}
