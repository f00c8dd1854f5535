//! The task that reads and writes the socket of one NATS session, and the state that it shares.
//!
//! A server answers in order, so an error about a command arrives before the PONG for a later PING.

use std::{
    collections::{HashMap, VecDeque},
    fmt::Write,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{BufMut, BytesMut};
use mesh_core::{Result, text};
use parking_lot::Mutex;
use tokio::{
    io::ReadHalf,
    sync::{Notify, oneshot},
};
use tokio_util::sync::CancellationToken;

use super::{
    subscriptions::{SubscriptionSpec, Subscriptions},
    wire::{self, Info, Op, PermissionError},
};
use crate::{
    broker_log::BrokerLog, incoming::read_frames, keepalive::until_silent,
    permissions::Permissions, socket::Socket, write_buffer::WriteBuffer,
};

/// How many errors are kept between two PONGs.
const MAX_ERRORS: usize = 256;

/// nats-server's default.
const DEFAULT_MAX_PAYLOAD: usize = 1 << 20;

pub(super) struct Driver {
    pub(super) write_buffer: WriteBuffer,
    pub(super) lost: CancellationToken,
    /// Cancelled when the server enters lame-duck mode.
    pub(super) lame_duck: CancellationToken,
    /// It is notified when the server has revoked a subscription.
    pub(super) restore_needed: Notify,
    pub(super) permissions: Permissions,
    /// Whether this user may lack a permission.
    pub(super) is_restricted: AtomicBool,
    pub(super) max_payload: AtomicUsize,
    /// The cluster's addresses, as the server last gave them.
    pub(super) connect_urls: Mutex<Vec<String>>,
    /// The patterns that the server has, or is about to have, by id. Lock `write_buffer` before
    /// this.
    subscribed: Mutex<HashMap<u64, String>>,
    /// For each unanswered PING, the channel that gets the errors which precede its PONG.
    pings: Mutex<VecDeque<oneshot::Sender<Vec<String>>>>,
    received_data: AtomicBool,
    log: BrokerLog,
}

impl Driver {
    pub(super) fn new(info: &Info) -> Self {
        let driver = Self {
            write_buffer: WriteBuffer::default(),
            lost: CancellationToken::new(),
            lame_duck: CancellationToken::new(),
            restore_needed: Notify::new(),
            permissions: Permissions::new(),
            is_restricted: AtomicBool::new(info.auth_required),
            max_payload: AtomicUsize::new(DEFAULT_MAX_PAYLOAD),
            connect_urls: Mutex::default(),
            subscribed: Mutex::default(),
            pings: Mutex::default(),
            received_data: AtomicBool::new(true),
            log: BrokerLog::default(),
        };
        driver.update(info);
        driver
    }

    pub(super) async fn run(
        self: Arc<Self>,
        (socket, input): (Socket, BytesMut),
        subscriptions: Arc<Subscriptions>,
        keepalive: Duration,
    ) {
        let _ended = self.lost.drop_guard_ref();
        let (reader, writer) = tokio::io::split(socket);
        let ping = || drop(self.round_trip(|_| {}));
        tokio::select! {
            read = self.read(reader, input, &subscriptions) => {
                read.unwrap_or_else(|error| tracing::debug!("reading from NATS: {error}"));
            }
            _ = self.write_buffer.write_to(writer) => {}
            () = until_silent(&self.received_data, keepalive, ping) => {}
            () = self.lost.cancelled() => {}
        }
    }

    /// Queues what `write` appends, and a PING. The future yields the errors that the server sent
    /// before the PONG, or `None` if the session is lost first.
    pub(super) fn round_trip<W: FnOnce(&mut BytesMut)>(
        &self,
        write: W,
    ) -> impl Future<Output = Option<Vec<String>>> + use<'_, W> {
        let (waiter, answer) = oneshot::channel();
        self.write_buffer.push(|out| {
            write(out);
            out.put_slice(wire::PING);
            self.pings.lock().push_back(waiter);
        });
        async { self.lost.run_until_cancelled(answer).await?.ok() }
    }

    /// Appends SUB, unless the server has this subscription.
    pub(super) fn subscribe(&self, out: &mut BytesMut, id: u64, spec: &SubscriptionSpec) {
        if self.subscribed.lock().insert(id, spec.pattern.clone()).is_none() {
            // Writing to a growable buffer cannot fail.
            let _ = match &spec.group {
                Some(group) => write!(out, "SUB {} {group} {id}\r\n", spec.pattern),
                None => write!(out, "SUB {} {id}\r\n", spec.pattern),
            };
        }
    }

    /// Appends UNSUB. The server ignores one for an id that it does not have.
    pub(super) fn unsubscribe(&self, out: &mut BytesMut, id: u64) {
        self.subscribed.lock().remove(&id);
        let _ = write!(out, "UNSUB {id}\r\n");
    }

    async fn read(
        &self,
        socket: ReadHalf<Socket>,
        input: BytesMut,
        subscriptions: &Subscriptions,
    ) -> Result<()> {
        let (session, mut errors) = (fastrand::u64(..), Vec::new());
        read_frames(socket, input, |input| {
            let Some((op, length)) = wire::decode(input)? else {
                self.received_data.store(true, Relaxed);
                return Ok(None);
            };
            match op {
                Op::Message(incoming) => subscriptions.deliver(session, &incoming),
                Op::Info(json) => self.update(&Info::parse(json)?),
                Op::Error(error) => {
                    let error = self.on_error(error);
                    errors.extend((errors.len() < MAX_ERRORS).then_some(error));
                }
                // With a full buffer no PONG is needed, since the server takes any traffic as a
                // sign of life.
                Op::Ping if self.write_buffer.is_full() => {}
                Op::Ping => self.write_buffer.push(|out| out.put_slice(wire::PONG)),
                Op::Pong => {
                    let waiter = self.pings.lock().pop_front();
                    drop(waiter.map(|waiter| waiter.send(std::mem::take(&mut errors))));
                }
                Op::Ok => {}
            }
            Ok(Some(length))
        })
        .await
    }

    fn update(&self, info: &Info) {
        if let Some(max_payload) = info.max_payload {
            self.max_payload.store(max_payload, Relaxed);
        }
        if let Some(urls) = &info.connect_urls {
            self.connect_urls.lock().clone_from(urls);
        }
        if info.lame_duck {
            self.lame_duck.cancel();
        }
    }

    /// Logs an error of the server and acts on it. Returns its text.
    fn on_error(&self, error: &[u8]) -> String {
        let error = String::from_utf8_lossy(error);
        self.log.warn(format_args!("the broker reports: {error}"));
        match wire::parse_permission_error(&error) {
            Some(PermissionError::Publish(subject)) => {
                self.is_restricted.store(true, Relaxed);
                self.permissions.mark_refused(&subject);
            }
            // The error need not name the group or id, so every subscription to this pattern is
            // sent again. The server ignores a SUB for an id that it has.
            Some(PermissionError::Subscription(pattern)) => {
                self.subscribed.lock().retain(|_, subscribed| *subscribed != pattern);
                self.restore_needed.notify_one();
            }
            None => {}
        }
        text::printable(&error).into_owned()
    }

    /// Makes the next restore subscribe to everything, after a refusal that named no subscription.
    pub(super) fn forget_subscriptions(&self) {
        self.subscribed.lock().clear();
    }
}

/// Returns whether `error` says that the connection has as many subscriptions as it may.
pub(super) fn is_subscription_limit(error: &str) -> bool {
    error.eq_ignore_ascii_case("maximum subscriptions exceeded")
}
