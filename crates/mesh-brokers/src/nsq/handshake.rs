//! The settings of a client, and IDENTIFY, TLS and AUTH on each of its connections.

use std::time::Duration;

use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result, Secret, text,
    transport::{DialOptions, Server, nsq::Address},
};
use serde::Deserialize;

use super::{frame::not_nsqd, wire::NsqdConnection};
use crate::{
    dial::{login, refuse_path, unreachable},
    socket::{self, Security},
};

pub(super) const PORT: u16 = 4150;

#[derive(Debug)]
pub(super) struct Settings {
    pub(super) dial: DialOptions,
    pub(super) limits: Limits,
    pub(super) lookupd: Option<Secret>,
    pub(super) lookupd_interval: Duration,
    /// How many nsqds may be published on besides those given.
    pub(super) max_connections: usize,
    security: Security,
    auth_secret: Option<Secret>,
    msg_timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Publisher,
    Consumer,
}

/// What nsqd answers to IDENTIFY. One that does not negotiate is taken to have the defaults.
#[derive(Debug, Deserialize)]
#[serde(default)]
pub(super) struct Features {
    pub(super) max_rdy_count: usize,
    /// The message timeout, in milliseconds.
    pub(super) msg_timeout: u32,
    pub(super) version: Option<String>,
    tls_v1: bool,
    auth_required: bool,
}

impl Default for Features {
    fn default() -> Self {
        Self {
            max_rdy_count: 2500,
            msg_timeout: 0,
            version: None,
            tls_v1: false,
            auth_required: false,
        }
    }
}

impl Settings {
    pub(super) fn new(mut broker: Broker, limits: &Limits) -> Result<Self> {
        let lookupd = broker.take_option::<String>("lookupd")?.map(Into::into);
        let auth_secret = broker.take_option::<String>("auth_secret")?.map(Into::into);
        let max_connections = broker.take_option("max_connections")?.unwrap_or(128);
        let mut period = |name, default| match broker.take_option::<String>(name)? {
            Some(value) => {
                text::duration(&value).map_err(|e| e.context(format_args!("option {name}")))
            }
            None => Ok(Duration::from_secs(default)),
        };
        let lookupd_interval = period("lookupd_interval", 2)?.max(Duration::from_millis(100));
        // With nsqd's default of a minute, the requests of a killed consumer would wait that long.
        let msg_timeout = period("msg_timeout", 4)?.min(Duration::from_secs(24 * 3600));
        let dial = broker.into_dial()?;
        refuse_path(&dial)?;
        if dial.servers.is_empty() && lookupd.is_none() {
            return Err(Error::invalid("bad broker URL: it names neither a host nor a lookupd"));
        }
        Ok(Self {
            security: Security::new(&dial)?,
            dial,
            limits: limits.clone(),
            lookupd,
            lookupd_interval,
            max_connections,
            auth_secret,
            msg_timeout,
        })
    }

    /// The AUTH secret for `nsqd`: its own if it was given with one, or else the common one.
    pub(super) fn secret(&self, nsqd: &Address) -> Option<&Secret> {
        fn login(server: &Server) -> Option<&Secret> {
            server.password.as_ref().or(server.user.as_ref())
        }
        let servers = || self.dial.servers.iter();
        let own = servers().find(|server| address(server) == *nsqd);
        (own.and_then(login)).or(self.auth_secret.as_ref()).or_else(|| servers().find_map(login))
    }

    /// Runs the steps of connecting to `nsqd` within the time allowed, and names it in any error.
    pub(super) async fn attempt<T>(
        &self,
        nsqd: &Address,
        steps: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (limit, scheme) = (self.dial.connect_timeout, &self.dial.scheme);
        tokio::time::timeout(limit, steps)
            .await
            .unwrap_or_else(|_| Err(unreachable(format_args!("no answer within {limit:?}"))))
            .map_err(|error| error.context(format_args!("cannot connect to {scheme}://{nsqd}")))
    }

    pub(super) async fn handshake(
        &self,
        nsqd: &Address,
        role: Role,
    ) -> Result<(NsqdConnection, Features)> {
        let heartbeat = self.dial.keepalive.min(Duration::from_secs(60));
        let largest = self.limits.message_bytes;
        let tcp = socket::connect(&nsqd.host, nsqd.port).await?;
        let mut clear = NsqdConnection::new(tcp, heartbeat, largest);
        clear.out.line(format_args!("  V2IDENTIFY"));
        clear.out.body(self.identity(role, heartbeat).as_bytes());
        let mut features = match &clear.response().await.map_err(name_the_option)?[..] {
            b"OK" => Features::default(),
            json => serde_json::from_slice(json).map_err(|_| not_nsqd())?,
        };
        if features.msg_timeout == 0 {
            features.msg_timeout = self.msg_timeout.as_millis() as u32;
        }
        if self.dial.tls && !features.tls_v1 {
            let why = "TLS failed: this nsqd offers none; start it with --tls-cert and --tls-key";
            return Err(Error::new(ErrorKind::Tls, why));
        }
        let socket = self
            .security
            .wrap(self.dial.server_name.as_deref().unwrap_or(&nsqd.host), clear.socket)
            .await?;
        let mut connection = NsqdConnection::new(socket, heartbeat, largest);
        if self.dial.tls {
            connection.response().await?;
        }
        if features.auth_required {
            self.authenticate(nsqd, &mut connection).await?;
        }
        Ok((connection, features))
    }

    fn identity(&self, role: Role, heartbeat: Duration) -> String {
        let host = gethostname::gethostname().to_string_lossy().into_owned();
        let mut identity = serde_json::json!({
            "client_id": self.dial.client_name.as_deref().or(host.split('.').next()),
            "hostname": host,
            "user_agent": concat!("mesh-brokers/", env!("CARGO_PKG_VERSION")),
            "feature_negotiation": true,
            "heartbeat_interval": heartbeat.as_millis(),
            "tls_v1": self.dial.tls,
        });
        // With output buffering, nsqd holds a message until its flush timer fires. It never holds
        // the answers to a publisher.
        if let Role::Consumer = role {
            identity["output_buffer_size"] = (-1).into();
            identity["msg_timeout"] = (self.msg_timeout.as_millis() as u32).into();
        }
        identity.to_string()
    }

    async fn authenticate(&self, nsqd: &Address, connection: &mut NsqdConnection) -> Result<()> {
        let secret = self.secret(nsqd).ok_or_else(|| {
            login("this nsqd requires AUTH; give the secret as in nsq://SECRET@host")
        })?;
        connection.out.line(format_args!("AUTH"));
        connection.out.body(secret.expose().as_bytes());
        match connection.response().await {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::Unreachable => Err(error),
            Err(error) => Err(login(error)),
        }
    }
}

/// Adds our option's name to nsqd's refusal of an IDENTIFY setting, which uses nsqd's name and
/// gives no valid range.
fn name_the_option(error: Error) -> Error {
    let text = error.to_string();
    if text.contains("heartbeat interval") {
        error.context("option keepalive must be within nsqd's --max-heartbeat-interval")
    } else if text.contains("msg timeout") {
        error.context("option msg_timeout must be from 1s up to nsqd's --max-msg-timeout")
    } else {
        error
    }
}

pub(super) fn address(server: &Server) -> Address {
    Address::new(&server.host, server.port.unwrap_or(PORT))
}
