//! Redis 6 or later, through the redis crate. RESP3 lets one socket both publish and subscribe.

use std::{
    collections::BTreeSet,
    error::Error as StdError,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result,
    kit::Task,
    transport::{
        Server,
        pubsub::{PubSub, Subject},
    },
};
use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Cmd, ProtocolVersion, PushInfo, PushKind, RedisConnectionInfo,
    RedisError, Value,
    aio::{MultiplexedConnection, SendError},
};
use tokio_util::sync::CancellationToken;

use super::{
    Topics,
    routes::{Pattern, Routes, Via},
};
use crate::{
    dial::{Dialer, login, unreachable},
    reconnect::{Session, disconnected},
    socket::explain,
};

/// By default Redis hangs up on a subscriber for whom it holds 32 MiB, or 8 MiB for a minute.
const MAX_PAYLOAD: usize = 8 << 20;

/// Messages that may wait for the socket before `publish` does.
const OUTGOING_MESSAGES: usize = 1024;

/// After this many bytes a `publish` waits for the server, since the queue counts only messages.
const OUTGOING_BYTES: usize = 4 << 20;

pub(crate) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    super::start::<Redis>(Dialer::new(broker.into_dial()?, 6379, 6379)?, limits, ()).await
}

struct Redis {
    connection: MultiplexedConnection,
    /// Channels, and globs as [`Pattern::Wild`].
    subscribed: Mutex<BTreeSet<Pattern>>,
    lost: CancellationToken,
    /// Bytes published since a `publish` last waited for the server.
    unflushed: AtomicUsize,
    max_payload: usize,
    _driver: Task,
}

impl Topics for Redis {
    const NAME: &str = "Redis";
    type Options = ();

    async fn open(dialer: Dialer, server: Server, (): (), routes: Arc<Routes>) -> Result<Self> {
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(OUTGOING_MESSAGES)
            .set_write_backpressure_boundary(64 * 1024)
            .set_push_sender(move |push| -> Result<(), SendError> {
                deliver(&routes, push);
                Ok(())
            });
        let (socket, settings) = (dialer.open(&server).await?, settings(&server));
        let opened = MultiplexedConnection::new_with_config(&settings, socket, config);
        let (connection, driver) = opened.await.map_err(|error| not_connected(&error))?;
        let lost = CancellationToken::new();
        let (ended, probe) = (lost.clone().drop_guard(), connection.clone());
        let keepalive = dialer.dial.keepalive;
        let driver = Task::spawn(async move {
            tokio::select! {
                () = driver => {}
                () = until_silent(probe, keepalive) => {}
                () = ended.token().cancelled() => {}
            }
        });
        Ok(Self {
            connection,
            subscribed: Mutex::default(),
            unflushed: AtomicUsize::new(0),
            lost,
            max_payload: dialer.dial.max_payload.unwrap_or(MAX_PAYLOAD),
            _driver: driver,
        })
    }

    async fn publish(&self, to: &Subject, payload: Bytes) -> Result<()> {
        if self.unflushed.fetch_add(payload.len(), Relaxed) >= OUTGOING_BYTES {
            self.flush().await?;
            self.unflushed.store(payload.len(), Relaxed);
        }
        let mut command = Cmd::with_capacity(3, 7 + to.as_bytes().len() + payload.len());
        command.arg("PUBLISH").arg(&to.as_bytes()[..]).arg(&payload[..]).set_no_response(true);
        self.send(&command).await
    }

    async fn cover(&self, wanted: BTreeSet<Pattern>) -> Result<()> {
        let widen = |pattern| match pattern {
            Pattern::Wild(pattern) => Pattern::Wild(glob(&pattern)),
            exact => exact,
        };
        let wanted: BTreeSet<_> = wanted.into_iter().map(widen).collect();
        let before = self.subscribed.lock().clone();
        for old in before.difference(&wanted) {
            self.subscribed.lock().remove(old);
            self.send(&command("UNSUBSCRIBE", old)).await?;
        }
        for new in wanted.difference(&before) {
            self.send(&command("SUBSCRIBE", new)).await?;
            self.subscribed.lock().insert(new.clone());
        }
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        match self.send(&redis::cmd("PING")).await {
            // For a user who may not ping, the refusal is as good an answer.
            Err(error) if error.kind() == ErrorKind::Denied => Ok(()),
            outcome => outcome,
        }
    }
}

impl Redis {
    async fn send(&self, command: &Cmd) -> Result<()> {
        match self.connection.clone().send_packed_command(command).await {
            Ok(Value::ServerError(error)) => Err(Error::new(ErrorKind::Denied, error)),
            Ok(_) => Ok(()),
            Err(_) => Err(disconnected()),
        }
    }
}

impl Session for Redis {
    fn lost(&self) -> &CancellationToken {
        &self.lost
    }

    async fn finish(&self) -> Result<()> {
        self.flush().await
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }
}

pub(crate) fn settings(server: &Server) -> RedisConnectionInfo {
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

fn command(verb: &str, subscription: &Pattern) -> Cmd {
    let mut command = Cmd::new();
    match subscription {
        Pattern::Exact(channel) => command.arg(verb).arg(channel),
        Pattern::Wild(glob) => command.arg(format!("P{verb}")).arg(glob),
    };
    command
}

/// A glob for all that begins as `pattern` does before its first wildcard.
fn glob(pattern: &str) -> String {
    let mut glob = String::new();
    for token in pattern.split('.').take_while(|token| !matches!(*token, "*" | ">")) {
        for c in token.chars() {
            glob.extend(matches!(c, '*' | '?' | '[' | ']' | '\\').then_some('\\'));
            glob.push(c);
        }
        glob.push('.');
    }
    glob + "*"
}

fn deliver(routes: &Routes, push: PushInfo) {
    let mut parts = push.data.into_iter().map(|value| match value {
        Value::BulkString(bytes) => bytes,
        _ => Vec::new(),
    });
    match (push.kind, parts.next(), parts.next(), parts.next()) {
        (PushKind::Message, Some(channel), Some(payload), None) => {
            routes.deliver(&channel, payload.into(), Via::One(None));
        }
        (PushKind::PMessage, Some(by), Some(channel), Some(payload)) => {
            routes.deliver(
                &channel,
                payload.into(),
                Via::One(Some(&|pattern| glob(pattern).as_bytes() == by)),
            );
        }
        _ => {}
    }
}

pub(crate) async fn until_silent(mut connection: MultiplexedConnection, period: Duration) {
    let ping = redis::cmd("PING");
    loop {
        tokio::time::sleep(period).await;
        let answer = tokio::time::timeout(period * 2, connection.send_packed_command(&ping)).await;
        if !matches!(answer, Ok(Ok(_))) {
            return;
        }
    }
}

pub(crate) fn not_connected(error: &RedisError) -> Error {
    let cause =
        error.source().map(|cause| match cause.downcast_ref::<Arc<dyn StdError + Send + Sync>>() {
            Some(shared) => &**shared,
            None => cause,
        });
    if let Some(io) = cause.and_then(|cause| cause.downcast_ref::<io::Error>()) {
        return explain(io);
    }
    // A server without HELLO quotes the command back, password and all, so no text is passed on.
    match (error.kind(), error.code()) {
        (_, Some("NOAUTH")) => login("the server wants a password"),
        (redis::ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
            login("wrong user or password")
        }
        (redis::ErrorKind::RESP3NotSupported, _) => {
            Error::new(ErrorKind::Unsupported, "the server is older than Redis 6")
        }
        (redis::ErrorKind::Io, _) => unreachable(error),
        (_, Some(code)) => unreachable(format_args!("the server answers {code}")),
        _ => unreachable("the server does not answer as Redis does; does it expect TLS?"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_glob_escapes_its_prefix_and_ends_at_the_first_wildcard() {
        assert_eq!(super::glob("a[1].b?.*.c"), r"a\[1\].b\?.*");
        assert_eq!(super::glob(">"), "*");
    }
}
