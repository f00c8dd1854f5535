//! Reaching a Redis master, directly or by asking Sentinel, and noticing when it ceases to be one.

use std::{error::Error as StdError, io, sync::Arc, time::Duration};

use mesh_core::{
    Broker, Error, ErrorKind, Result, Secret,
    kit::Task,
    text,
    transport::{Server, ServerInfo},
};
use redis::{
    AsyncConnectionConfig, Cmd, ProtocolVersion, RedisConnectionInfo, RedisError, Value,
    aio::MultiplexedConnection,
};
use tokio_util::sync::CancellationToken;

use crate::{
    dial::{Dialer, login, unreachable},
    socket::{Socket, from_io_error},
};

/// How often Sentinel is asked whether the master has changed.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);

/// Redis's own URL options.
#[derive(Clone, Debug)]
pub(crate) struct Options {
    /// The database number. It matters only to keys, since all databases share their channels.
    pub(crate) database: u32,
    sentinel: Option<Sentinel>,
}

/// The master's name, and the login at the sentinels. The URL's own login is the master's.
#[derive(Clone, Debug)]
struct Sentinel {
    name: String,
    user: Option<Secret>,
    password: Option<Secret>,
}

/// One connection that speaks RESP3. Its clones share the socket.
pub(crate) trait Connection: Clone + Send + Sync + 'static {
    /// What this kind of connection is made with.
    type Config: Send;

    /// Logs in on `socket`. The returned task drives the connection until `lost` is cancelled, and
    /// cancels it on failure.
    fn log_in(
        socket: Socket,
        login: &RedisConnectionInfo,
        config: Self::Config,
        lost: CancellationToken,
    ) -> impl Future<Output = Result<(Self, Task)>> + Send;

    /// Sends a command and gives its reply, which may be the server's error.
    fn send(&self, command: &Cmd) -> impl Future<Output = Result<Value>> + Send;
}

/// A connection to a master. It is lost when that falls silent or is replaced.
pub(crate) struct Master<C = MultiplexedConnection> {
    pub(crate) connection: C,
    pub(crate) lost: CancellationToken,
    pub(crate) server_info: ServerInfo,
    _tasks: [Task; 2],
}

/// Reads the URL.
pub(crate) fn dialer(mut broker: Broker) -> Result<(Dialer, Options)> {
    let mut secret = |name| broker.take_option::<String>(name).map(|text| text.map(Secret::from));
    let (user, password) = (secret("sentinel_user")?, secret("sentinel_password")?);
    let sentinel = broker.take_option("sentinel")?.map(|name| Sentinel { name, user, password });
    let database = broker.take_option("db")?;
    let dial = broker.into_dial()?;
    let in_path = dial.path.as_deref().map(str::parse).transpose().map_err(|_| {
        Error::invalid(
            "bad broker URL: its path must be the number of a database; \
             for a Moleculer namespace, write ?namespace=NAME",
        )
    })?;
    let port = if sentinel.is_some() { 26379 } else { 6379 };
    let database = in_path.or(database).unwrap_or(0);
    Ok((Dialer::new(dial, port, port)?, Options { database, sentinel }))
}

impl<C: Connection> Master<C> {
    /// Connects to `server`, or to the master that it names if it is a sentinel.
    pub(crate) async fn open(
        dialer: Dialer,
        server: Server,
        options: &Options,
        config: C::Config,
    ) -> Result<Self> {
        let Some(sentinel) = options.sentinel.clone() else {
            return Self::open_at(&dialer, &server, config, std::future::pending()).await;
        };
        let (asking, _driver) = sentinel.connect(&dialer, &server).await?;
        let master = sentinel.ask(&asking, &server).await?;
        let replaced = sentinel.until_replaced(dialer.clone(), master.to_string());
        let opened = Self::open_at(&dialer, &master, config, replaced).await;
        opened.map_err(|error| error.context(format_args!("its master {master}")))
    }

    async fn open_at(
        dialer: &Dialer,
        server: &Server,
        config: C::Config,
        replaced: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self> {
        let lost = CancellationToken::new();
        let (connection, driver) = connect::<C>(dialer, server, config, lost.clone()).await?;
        let hello = connection.send(&redis::cmd("HELLO")).await?;
        check_is_master(&hello)?;
        if let Some(name) = &dialer.dial.client_name {
            // A user who may not set a name is served without one.
            connection.send(redis::cmd("CLIENT").arg("SETNAME").arg(name)).await?;
        }
        let product = match field(&hello, "server").as_deref() {
            None | Some("redis") => "Redis".to_owned(),
            Some(other) => other.to_owned(),
        };
        let server_info = ServerInfo::new(&product, field(&hello, "version").as_deref(), server);
        let silent = until_silent_or_demoted(connection.clone(), dialer.dial.keepalive);
        let ended = lost.clone().drop_guard();
        let watcher = Task::spawn(async move {
            let _ended = ended;
            tokio::select! {
                () = silent => {}
                () = replaced => {}
            }
        });
        Ok(Self { connection, lost, server_info, _tasks: [driver, watcher] })
    }
}

impl Sentinel {
    async fn connect(
        &self,
        dialer: &Dialer,
        server: &Server,
    ) -> Result<(MultiplexedConnection, Task)> {
        let mut server = server.clone();
        (server.user, server.password) = (self.user.clone(), self.password.clone());
        let config = AsyncConnectionConfig::new();
        connect(dialer, &server, config, CancellationToken::new()).await.map_err(|error| {
            if error.kind() != ErrorKind::Login {
                return error;
            }
            error.context("a sentinel's login is given by sentinel_password and sentinel_user")
        })
    }

    /// The master's address, with the login of `template`.
    async fn ask(&self, sentinel: &MultiplexedConnection, template: &Server) -> Result<Server> {
        let (mut question, name) = (redis::cmd("SENTINEL"), &self.name);
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
        let why = match sentinel.send(&question).await? {
            Value::Nil => format!("this sentinel knows no master called {name:?}"),
            Value::ServerError(error) if error.code() == "ERR" => {
                "this server is not a sentinel".to_owned()
            }
            Value::ServerError(error) => text::printable(&error.to_string()).into_owned(),
            address => match redis::from_redis_value::<(String, u16)>(address) {
                Ok((host, port)) => {
                    let mut master = template.clone();
                    (master.host, master.port) = (text::printable(&host).into(), Some(port));
                    return Ok(master);
                }
                Err(_) => "the answer is not an address".to_owned(),
            },
        };
        Err(Error::invalid(format_args!("option sentinel: {why}")))
    }

    /// Resolves when a sentinel names another master. The old one may go on for a while, unaware.
    async fn until_replaced(self, dialer: Dialer, master: String) {
        let limit = dialer.dial.connect_timeout;
        for server in dialer.dial.servers.iter().cycle() {
            tokio::time::sleep(SENTINEL_INTERVAL).await;
            let connected = tokio::time::timeout(limit, self.connect(&dialer, server)).await;
            let Ok(Ok((asking, _driver))) = connected else {
                continue;
            };
            while let Ok(Ok(named)) = tokio::time::timeout(limit, self.ask(&asking, server)).await {
                if named.to_string() != master {
                    return tracing::warn!("Sentinel has replaced the master {master} by {named}");
                }
                tokio::time::sleep(SENTINEL_INTERVAL).await;
            }
        }
    }
}

impl Connection for MultiplexedConnection {
    type Config = AsyncConnectionConfig;

    async fn log_in(
        socket: Socket,
        login: &RedisConnectionInfo,
        config: AsyncConnectionConfig,
        lost: CancellationToken,
    ) -> Result<(Self, Task)> {
        let opened = Self::new_with_config(login, socket, config.set_response_timeout(None));
        let (connection, driver) = opened.await.map_err(|error| not_connected(&error))?;
        let ended = lost.drop_guard();
        let driver = async move { ended.token().run_until_cancelled(driver).await.unwrap_or(()) };
        Ok((connection, Task::spawn(driver)))
    }

    async fn send(&self, command: &Cmd) -> Result<Value> {
        self.clone().send_packed_command(command).await.map_err(|error| not_connected(&error))
    }
}

async fn connect<C: Connection>(
    dialer: &Dialer,
    server: &Server,
    config: C::Config,
    lost: CancellationToken,
) -> Result<(C, Task)> {
    C::log_in(dialer.open(server).await?, &settings(server), config, lost).await
}

fn field(hello: &Value, name: &str) -> Option<String> {
    let text = |value: &Value| redis::from_redis_value_ref::<String>(value).ok();
    text(hello.as_map_iter()?.find(|(key, _)| text(key).as_deref() == Some(name))?.1)
}

/// Refuses a replica or a sentinel, where a published message reaches nobody else. A replica in a
/// Redis Cluster does pass messages on.
fn check_is_master(hello: &Value) -> Result<()> {
    match (field(hello, "mode").as_deref(), field(hello, "role").as_deref()) {
        (Some("sentinel"), _) => Err(Error::invalid(
            "this is a Redis Sentinel; name the master to use with the option sentinel=NAME",
        )),
        (Some("cluster"), _) => Ok(()),
        (_, Some("replica" | "slave")) => Err(unreachable("this is a replica, not the master")),
        _ => Ok(()),
    }
}

async fn until_silent_or_demoted(connection: impl Connection, period: Duration) {
    let hello = redis::cmd("HELLO");
    loop {
        tokio::time::sleep(period).await;
        let Ok(Ok(answer)) = tokio::time::timeout(period * 2, connection.send(&hello)).await else {
            return;
        };
        if check_is_master(&answer).is_err() {
            return tracing::warn!("the Redis server has become a replica");
        }
    }
}

fn settings(server: &Server) -> RedisConnectionInfo {
    let settings =
        RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3).set_skip_set_lib_name();
    match (&server.user, &server.password) {
        (Some(user), Some(password)) if !user.expose().is_empty() => {
            settings.set_username(user.expose()).set_password(password.expose())
        }
        (_, Some(password)) | (Some(password), None) => settings.set_password(password.expose()),
        (None, None) => settings,
    }
}

pub(crate) fn not_connected(error: &RedisError) -> Error {
    let cause =
        error.source().map(|cause| match cause.downcast_ref::<Arc<dyn StdError + Send + Sync>>() {
            Some(shared) => &**shared,
            None => cause,
        });
    if let Some(io) = cause.and_then(|cause| cause.downcast_ref::<io::Error>()) {
        return from_io_error(io);
    }
    // A server without HELLO quotes the command back, password and all, so no text is passed on.
    let lacks_hello = error.kind() == redis::ErrorKind::RESP3NotSupported
        || error.detail().is_some_and(|detail| detail.starts_with("unknown command `HELLO`"));
    match (error.kind(), error.code()) {
        (_, Some("NOAUTH")) => login("the server wants a password"),
        (redis::ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
            login("wrong user or password")
        }
        _ if lacks_hello => Error::new(ErrorKind::Unsupported, "the server is older than Redis 6"),
        (redis::ErrorKind::Io, _) => unreachable(error),
        (_, Some(code)) => unreachable(format_args!("the server answers {code}")),
        _ => unreachable("the server does not answer as Redis does; does it expect TLS?"),
    }
}
