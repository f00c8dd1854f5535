//! Redis 6 or later, through the redis crate. RESP3 lets one socket both publish and subscribe.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result, text,
    transport::{
        Server, ServerInfo,
        pubsub::{PubSub, Subject},
    },
};
use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, Cmd, PushInfo, PushKind, Value, aio::SendError};
use tokio_util::sync::CancellationToken;

use super::{
    Topics,
    routes::{Pattern, Routes, Via},
};
use crate::{
    broker_log::BrokerLog,
    dial::Dialer,
    permissions::Permissions,
    reconnect::{Session, disconnected},
    redis_server::{self, Master, Options},
};

/// By default Redis hangs up on a subscriber for whom it holds 32 MiB, or 8 MiB for a minute.
const MAX_PAYLOAD: usize = 8 << 20;

/// Messages that may wait for the socket before `publish` does.
const OUTGOING_MESSAGES: usize = 1024;

/// After this many bytes a `publish` waits for the server, since the queue counts only messages.
const OUTGOING_BYTES: usize = 4 << 20;

pub(crate) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let (dialer, options) = redis_server::dialer(broker)?;
    super::start::<Redis>(dialer, limits, options).await
}

struct Redis {
    master: Master,
    /// Channels, and globs as [`Pattern::Wild`].
    subscribed: Mutex<BTreeSet<Pattern>>,
    /// Bytes published since a `publish` last waited for the server.
    unflushed: AtomicUsize,
    max_payload: usize,
    permissions: Permissions,
    log: BrokerLog,
}

impl Topics for Redis {
    const NAME: &str = "Redis";
    type Options = Options;

    async fn open(
        dialer: Dialer,
        server: Server,
        options: &Options,
        routes: Arc<Routes>,
    ) -> Result<Self> {
        let config = AsyncConnectionConfig::new()
            .set_pipeline_buffer_size(OUTGOING_MESSAGES)
            .set_write_backpressure_boundary(64 * 1024)
            .set_push_sender(move |push| -> Result<(), SendError> {
                deliver(&routes, push);
                Ok(())
            });
        Ok(Self {
            subscribed: Mutex::default(),
            unflushed: AtomicUsize::new(0),
            max_payload: dialer.dial.max_payload.unwrap_or(MAX_PAYLOAD),
            permissions: Permissions::new(),
            log: BrokerLog::default(),
            master: Master::open(dialer, server, options, config).await?,
        })
    }

    async fn publish(&self, to: &Subject, payload: Bytes) -> Result<()> {
        if self.unflushed.fetch_add(payload.len(), Relaxed) >= OUTGOING_BYTES {
            self.flush().await?;
            self.unflushed.store(payload.len(), Relaxed);
        }
        let mut command = Cmd::with_capacity(3, 7 + to.as_bytes().len() + payload.len());
        command.arg("PUBLISH").arg(&to.as_bytes()[..]).arg(&payload[..]);
        if !self.permissions.is_check_due(to) {
            return self.send(command.set_no_response(true)).await;
        }
        let verdict = async {
            match self.lost().run_until_cancelled(self.send(&command)).await? {
                Err(error) if error.kind() == ErrorKind::Disconnected => None,
                verdict => Some(verdict),
            }
        };
        let verdict = Box::pin(self.permissions.check(to, verdict)).await;
        verdict.inspect_err(|why| self.log.warn(format_args!("the broker refuses {to}: {why}")))
    }

    async fn cover(&self, wanted: BTreeSet<Pattern>) -> Result<Vec<Error>> {
        let wanted: BTreeSet<_> = wanted.into_iter().map(widen).collect();
        let before = self.subscribed.lock().clone();
        for old in before.difference(&wanted) {
            self.subscribed.lock().remove(old);
            self.send(&command("UNSUBSCRIBE", old)).await?;
        }
        let mut refusals = Vec::new();
        for new in wanted.difference(&before) {
            match self.send(&command("SUBSCRIBE", new)).await {
                Ok(()) => drop(self.subscribed.lock().insert(new.clone())),
                Err(error) if error.kind() == ErrorKind::Denied => refusals.push(error),
                Err(error) => return Err(error),
            }
        }
        Ok(refusals)
    }

    fn covers(&self, pattern: &Pattern) -> bool {
        self.subscribed.lock().contains(&widen(pattern.clone()))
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
        match self.master.connection.clone().send_packed_command(command).await {
            Ok(Value::ServerError(error)) => {
                let words = format!("{} {}", error.code(), error.details().unwrap_or_default());
                Err(Error::new(ErrorKind::Denied, text::printable(&words)))
            }
            Ok(_) => Ok(()),
            Err(_) => Err(disconnected()),
        }
    }
}

impl Session for Redis {
    fn lost(&self) -> &CancellationToken {
        &self.master.lost
    }

    async fn finish(&self) -> Result<()> {
        self.flush().await
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn server_info(&self) -> ServerInfo {
        self.master.server_info.clone()
    }
}

fn widen(pattern: Pattern) -> Pattern {
    match pattern {
        Pattern::Wild(pattern) => Pattern::Wild(glob(&pattern)),
        exact => exact,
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

#[cfg(test)]
mod tests {
    #[test]
    fn a_glob_escapes_its_prefix_and_ends_at_the_first_wildcard() {
        assert_eq!(super::glob("a[1].b?.*.c"), r"a\[1\].b\?.*");
        assert_eq!(super::glob(">"), "*");
    }
}
