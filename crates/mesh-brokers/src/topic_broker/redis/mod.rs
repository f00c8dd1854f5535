//! Publishing and subscribing on Redis 6 or later. RESP3 lets one socket do both.
//!
//! The redis crate encodes and parses every command but PUBLISH. Its connection is not used here:
//! it passes each message through two channels and a general parser, which takes more time than
//! all the rest of a call.

mod driver;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod wire;

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use driver::Driver;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result, text,
    transport::{
        Server, ServerInfo,
        pubsub::{PubSub, Subject},
    },
};
use parking_lot::Mutex;
use redis::{Cmd, Value};
use tokio_util::sync::CancellationToken;

use super::{
    TopicSession,
    routes::{Pattern, Routes},
};
use crate::{
    dial::Dialer,
    permissions::Permissions,
    reconnect::{Session, disconnected},
    redis_server::{self, Connection, Master, Options},
};

/// By default Redis hangs up on a subscriber for whom it holds 32 MiB, or 8 MiB for a minute.
const MAX_PAYLOAD: usize = 8 << 20;

pub(crate) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let (dialer, options) = redis_server::dialer(broker)?;
    super::start::<Redis>(dialer, limits, options).await
}

struct Redis {
    master: Master<Arc<Driver>>,
    /// Channels, and globs as [`Pattern::Wild`].
    subscribed: Mutex<BTreeSet<Pattern>>,
    max_payload: usize,
    permissions: Permissions,
}

impl TopicSession for Redis {
    const NAME: &str = "Redis";
    type Options = Options;

    async fn open(
        dialer: Dialer,
        server: Server,
        options: &Options,
        routes: Arc<Routes>,
    ) -> Result<Self> {
        Ok(Self {
            subscribed: Mutex::default(),
            max_payload: dialer.dial.max_payload.unwrap_or(MAX_PAYLOAD),
            permissions: Permissions::new(),
            master: Master::open(dialer, server, options, routes).await?,
        })
    }

    async fn publish(&self, to: &Subject, payload: Bytes) -> Result<()> {
        let driver = &self.master.connection;
        driver.write_buffer.wait_for_capacity().await;
        if !self.permissions.needs_permission_check(to) {
            driver.write_buffer.push(|out| driver.publish(out, to, &payload));
            return Ok(());
        }
        let reply = driver.round_trip(|out| wire::publish(out, to, &payload));
        let confirmation = async { Some(accepted(reply.await?)) };
        let confirmation = Box::pin(self.permissions.check(to, confirmation)).await;
        confirmation
            .inspect_err(|why| driver.log.warn(format_args!("the broker refuses {to}: {why}")))
    }

    fn try_publish(&self, to: &Subject, payload: &[u8]) -> bool {
        let driver = &self.master.connection;
        !self.permissions.needs_permission_check(to)
            && driver.write_buffer.try_push(|out| driver.publish(out, to, payload))
    }

    async fn sync_subscriptions(&self, wanted: BTreeSet<Pattern>) -> Result<Vec<Error>> {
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

    fn is_subscribed(&self, pattern: &Pattern) -> bool {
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
        accepted(self.master.connection.send(command).await.map_err(|_| disconnected())?)
    }
}

/// Fails, in the server's words, if `reply` is an error.
fn accepted(reply: Value) -> Result<()> {
    let Value::ServerError(error) = reply else {
        return Ok(());
    };
    let words = format!("{} {}", error.code(), error.details().unwrap_or_default());
    Err(Error::new(ErrorKind::Denied, text::printable(&words)))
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

/// Returns a glob that matches everything with the prefix of `pattern` before its first wildcard.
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

#[cfg(test)]
mod tests {
    #[test]
    fn a_glob_escapes_its_prefix_and_ends_at_the_first_wildcard() {
        assert_eq!(super::glob("a[1].b?.*.c"), r"a\[1\].b\?.*");
        assert_eq!(super::glob(">"), "*");
    }
}
