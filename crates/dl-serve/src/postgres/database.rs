//! Connecting to the database, and what its errors mean.

use std::{error::Error as _, fmt, sync::Arc, time::Duration};

use dripline::{Config, DriplineError, Error, ErrorKind, Keys, Result, ReturnCode};
use mesh_core::{Secret, kit::Task};
use parking_lot::Mutex;
use tokio_postgres::{Client, NoTls, Transaction, error::SqlState};

/// How long any one step may take before its connection is given up.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

/// The server times a statement out before this client does. It also ends a transaction whose
/// connection was lost unnoticed, which settles whether that was committed.
const SERVER_TIMEOUTS: &str = "SET LOCAL statement_timeout = '8s'; \
                               SET LOCAL idle_in_transaction_session_timeout = '20s'";

/// The database of one service. Cheap to clone.
#[derive(Clone)]
pub(super) struct Database {
    settings: Arc<tokio_postgres::Config>,
    /// Its name and server, for messages.
    label: Arc<str>,
    idle: Arc<Mutex<Option<Connection>>>,
}

/// A connection to the database, which is closed when it is dropped.
pub(super) struct Connection {
    pub(super) client: Client,
    _driver: Task,
}

impl Database {
    pub(super) fn read(keys: &Keys, config: &Config) -> Result<Self> {
        let name: String = keys.required("database_name")?;
        let server: String = keys.required("database_server")?;
        let (host, port) = host_and_port(&server)
            .ok_or_else(|| keys.error("database_server", "it must be host or host:port"))?;
        let login = config.login("postgres")?;
        let [user, password] = login.map(|part| part.unwrap_or_else(|| Secret::from("postgres")));
        let mut settings = tokio_postgres::Config::new();
        settings.host(host).port(port).dbname(&name).application_name(keys.name());
        settings.user(user.expose()).password(password.expose());
        let label = format!("the database {name} at {host}:{port}").into();
        Ok(Self { settings: settings.into(), label, idle: Arc::default() })
    }

    /// The idle connection if it is still open, or else a new one.
    pub(super) async fn connect(&self) -> Result<Connection> {
        let idle = self.idle.lock().take();
        if let Some(connection) = idle.filter(|connection| !connection.client.is_closed()) {
            return Ok(connection);
        }
        let (client, driver) = step(self.settings.connect(NoTls)).await.map_err(|error| {
            let code = if is_outage(&error) {
                ReturnCode::RESOURCE_CONNECTION
            } else {
                ReturnCode::RESOURCE_ERROR
            };
            DriplineError::new(code, format_args!("cannot connect to {self}: {error}"))
        })?;
        // The client reports the driver's failure at its next step.
        Ok(Connection { client, _driver: Task::spawn(async move { drop(driver.await) }) })
    }

    /// Keeps a connection for the next use, unless its last `outcome` puts it in doubt.
    pub(super) fn release<T>(&self, connection: Connection, outcome: &Result<T>) {
        if outcome.as_ref().err().is_none_or(is_refusal) {
            *self.idle.lock() = Some(connection);
        }
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label)
    }
}

impl Connection {
    pub(super) async fn begin(&mut self) -> Result<Transaction<'_>> {
        let transaction = step(self.client.transaction()).await?;
        step(transaction.batch_execute(SERVER_TIMEOUTS)).await?;
        Ok(transaction)
    }
}

/// Waits for one step, and gives its failure a return code.
pub(super) async fn step<T>(
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    let (code, message) = match tokio::time::timeout(STEP_TIMEOUT, work).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => match (error.as_db_error(), error.source()) {
            (Some(reported), _) => (code_for(reported.code()), reported.message().to_owned()),
            (None, Some(cause)) => (ReturnCode::NO_RESPONSE, format!("{error}: {cause}")),
            (None, None) => (ReturnCode::NO_RESPONSE, error.to_string()),
        },
        Err(_) => {
            (ReturnCode::NO_RESPONSE, format!("the database was silent for {STEP_TIMEOUT:?}"))
        }
    };
    Err(DriplineError::new(code, message).into())
}

/// Whether the database has turned down these values, and would do so again.
pub(super) fn is_refusal(error: &Error) -> bool {
    error.kind() == ErrorKind::Invalid
}

/// Whether the database is down, as opposed to the service's file or login being wrong.
pub(super) fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Timeout)
}

fn code_for(state: &SqlState) -> ReturnCode {
    let class = state.code().get(..2).unwrap_or_default();
    // These classes are temporary: the connection, a deadlock, resources such as disk space, a
    // shutdown, or a system error.
    let passes = ["08", "40", "53", "57", "58"].contains(&class)
        || [SqlState::READ_ONLY_SQL_TRANSACTION, SqlState::LOCK_NOT_AVAILABLE].contains(state)
        || *state == SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT;
    if passes {
        ReturnCode::RESOURCE_CONNECTION
    } else if *state == SqlState::UNDEFINED_TABLE {
        ReturnCode::RESOURCE_ERROR
    } else {
        ReturnCode::INVALID_VALUE
    }
}

fn host_and_port(server: &str) -> Option<(&str, u16)> {
    let (host, port) = match server.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, port.parse().ok()?)
        }
        _ => (server, 5432),
    };
    let host = host.trim_matches(['[', ']']);
    (!host.is_empty() && !host.contains('@')).then_some((host, port))
}
