//! One socket to a NATS server.
//!
//! async-nats would redial by itself, but it would then send what was queued before the loss, and
//! it cannot be told to give up. So each of its clients is used for one socket only.

use std::{
    error::Error as _,
    io,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use async_nats::{
    Auth, AuthError, Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, Subscriber,
};
use bytes::Bytes;
use futures_util::StreamExt;
use mesh_core::{
    Error, ErrorKind, Result, text,
    transport::{Server, pubsub::Subject},
};
use tokio::sync::{Mutex, broadcast};
use tokio_util::sync::CancellationToken;

use crate::{
    dial::{Dialer, login, unreachable},
    reconnect::{Dropped, Session, disconnected},
    socket::{explain, hung_up},
};

/// The start of the subjects on which a connection sends itself a message.
pub(super) const PROBE_PREFIX: &str = "_INBOX.probe.";

/// Messages that may wait for the socket before `publish` does.
const OUTGOING_MESSAGES: usize = 1024;

/// After this many bytes a `publish` waits for the socket, since async-nats counts only messages.
const OUTGOING_BYTES: usize = 4 << 20;

/// A subscription, in the terms to make it again.
pub(super) struct SubscriptionSpec {
    pub(super) pattern: String,
    pub(super) group: Option<String>,
}

pub(super) struct NatsSession {
    client: Client,
    lost: CancellationToken,
    /// The server's `-ERR` lines.
    errors: broadcast::Sender<String>,
    /// Held while waiting to hear whether a subscription is allowed; `None` without logins.
    permissions: Option<Mutex<()>>,
    /// Bytes published since a `publish` last waited for the socket.
    unflushed: AtomicUsize,
    max_payload: usize,
    timeout: Duration,
}

impl NatsSession {
    pub(super) async fn open(
        dialer: &Dialer,
        server: &Server,
        capacity: usize,
        dropped: Dropped,
    ) -> Result<Self> {
        let (lost, errors) = (CancellationToken::new(), broadcast::Sender::new(256));
        let used = CancellationToken::new();
        let on_event = on_event(lost.clone(), errors.clone(), dropped);
        let options = log_in_once(server, used.clone())
            .max_reconnects(1)
            .ignore_discovered_servers()
            // Longer than the limit that the dialler sets and reports.
            .connection_timeout(dialer.dial.connect_timeout * 2)
            .ping_interval(dialer.dial.keepalive)
            .client_capacity(OUTGOING_MESSAGES)
            .subscription_capacity(capacity)
            .skip_subject_validation(true)
            .event_callback(move |event| {
                on_event(event);
                std::future::ready(())
            });
        #[cfg(feature = "tls")]
        let options = match &dialer.security.config {
            Some(config) => options.require_tls(true).tls_client_config((**config).clone()),
            None => options,
        };
        let client = options.connect(format!("nats://{server}")).await.map_err(refusal)?;
        used.cancel();
        let announced = client.max_payload();
        Ok(Self {
            permissions: client.server_info().auth_required.then(Mutex::default),
            max_payload: dialer.dial.max_payload.map_or(announced, |own| own.min(announced)),
            timeout: dialer.dial.keepalive * 4,
            unflushed: AtomicUsize::new(0),
            client,
            lost,
            errors,
        })
    }

    pub(super) async fn publish(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        payload: Bytes,
    ) -> Result<()> {
        let name = |subject: &Subject| {
            async_nats::Subject::from_utf8(subject.as_bytes().clone()).map_err(Error::invalid)
        };
        if self.unflushed.fetch_add(payload.len(), Relaxed) >= OUTGOING_BYTES {
            self.client.flush().await.map_err(|_| disconnected())?;
            self.unflushed.store(payload.len(), Relaxed);
        }
        let sent = match reply {
            Some(reply) => self.client.publish_with_reply(name(to)?, name(reply)?, payload).await,
            None => self.client.publish(name(to)?, payload).await,
        };
        sent.map_err(|_| disconnected())
    }

    /// Subscribes without waiting for the server.
    pub(super) async fn subscribe(&self, spec: &SubscriptionSpec) -> Result<Subscriber> {
        let pattern = spec.pattern.clone();
        let subscribed = match spec.group.clone() {
            Some(group) => self.client.queue_subscribe(pattern, group).await,
            None => self.client.subscribe(pattern).await,
        };
        subscribed.map_err(|error| match error.kind() {
            async_nats::SubscribeErrorKind::Other => disconnected(),
            _ => Error::invalid(format_args!("{:?}: {error}", spec.pattern)),
        })
    }

    /// Subscribes, and waits until the server has accepted or refused.
    pub(super) async fn subscribe_checked(&self, spec: &SubscriptionSpec) -> Result<Subscriber> {
        let Some(permissions) = &self.permissions else {
            let subscriber = self.subscribe(spec).await?;
            return self.round_trip().await.map(|()| subscriber);
        };
        let _turn = permissions.lock().await;
        let mut errors = self.errors.subscribe();
        let subscriber = self.subscribe(spec).await?;
        // Errors and messages reach us by different tasks, so only a later error proves that
        // there was no earlier one. A subject that goes on after `>` draws a harmless one.
        let marker = format!("{}.>.x", self.probe_subject());
        let _marker = self.client.subscribe(marker.clone()).await;
        let refused = format!("Subscription to {:?}", spec.pattern);
        let verdict = async {
            loop {
                match errors.recv().await {
                    Ok(error) if error.contains(&refused) => {
                        return Err(Error::new(ErrorKind::Denied, error));
                    }
                    Ok(error) if error.contains("Invalid Subject") || error.contains(&marker) => {
                        return Ok(());
                    }
                    _ => {}
                }
            }
        };
        match tokio::time::timeout(Duration::from_secs(2), verdict).await {
            Ok(verdict) => verdict?,
            Err(_) => self.round_trip().await?,
        }
        Ok(subscriber)
    }

    /// Unsubscribes at the server, while `subscriber` still takes what is on its way.
    pub(super) async fn unsubscribe(&self, subscriber: &mut Subscriber) -> Result<()> {
        // `unsubscribe` and `drain` both discard messages in flight. A limit too large for the
        // server to read makes it unsubscribe at once, while async-nats goes on counting.
        subscriber.unsubscribe_after(u64::MAX).await.map_err(|_| disconnected())?;
        self.round_trip().await
    }

    /// Returns once the server has handled all that was sent. async-nats's `flush` only empties
    /// its own buffer and its PONGs cannot be seen, so this sends a message to itself. For a user
    /// who may not do that, the server's refusal serves as the answer.
    pub(super) async fn round_trip(&self) -> Result<()> {
        let (subject, mut errors) = (self.probe_subject(), self.errors.subscribe());
        let mut echo = self.client.subscribe(subject.clone()).await.map_err(|_| disconnected())?;
        let sent = self.client.publish(subject.clone(), Bytes::new()).await;
        sent.map_err(|_| disconnected())?;
        let refused = async { while !errors.recv().await.is_ok_and(|e| e.contains(&subject)) {} };
        tokio::select! {
            echo = echo.next() => echo.map(drop).ok_or_else(disconnected),
            () = refused => Ok(()),
            // By now a silent link has been given up, so the answer was merely not passed on.
            () = tokio::time::sleep(self.timeout) => self.check(),
        }
    }

    fn probe_subject(&self) -> String {
        self.client.new_inbox().replacen("_INBOX.", PROBE_PREFIX, 1)
    }
}

impl Session for NatsSession {
    fn lost(&self) -> &CancellationToken {
        &self.lost
    }

    async fn finish(&self) -> Result<()> {
        self.round_trip().await
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }
}

/// Options that log in until `used` is cancelled, which foils async-nats's one attempt to redial.
fn log_in_once(server: &Server, used: CancellationToken) -> ConnectOptions {
    let mut auth = Auth::new();
    let user = server.user.as_ref().map(|user| user.expose().to_owned());
    match &server.password {
        Some(password) => (auth.username, auth.password) = (user, Some(password.expose().into())),
        None => auth.token = user,
    }
    ConnectOptions::with_auth_callback(move |_nonce| {
        std::future::ready(match used.is_cancelled() {
            true => Err(AuthError::new("another client has taken over")),
            false => Ok(auth.clone()),
        })
    })
}

fn on_event(
    lost: CancellationToken,
    errors: broadcast::Sender<String>,
    dropped: Dropped,
) -> impl Fn(Event) + Send + Sync {
    // In a flood async-nats drops events, but it also drops this function when the client ends.
    let ended = lost.drop_guard();
    move |event| match event {
        Event::Disconnected | Event::Closed => ended.token().cancel(),
        Event::SlowConsumer(_) => dropped.count(),
        Event::ServerError(error) => {
            let error = text::printable(&error.to_string()).to_string();
            if !error.contains(PROBE_PREFIX) && !error.contains("Invalid Subject") {
                tracing::warn!("the broker reports: {error}");
            }
            let _ = errors.send(error);
        }
        _ => {}
    }
}

fn refusal(error: ConnectError) -> Error {
    let cause = error.source();
    let why = cause.map_or_else(|| error.to_string(), ToString::to_string);
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            login("authorization violation")
        }
        ConnectErrorKind::Tls => {
            // What follows a semicolon is advice on async-nats's own options.
            let why = why.split(';').next().unwrap_or_default();
            Error::new(ErrorKind::Tls, format_args!("TLS failed: {why}"))
        }
        _ => match cause.and_then(|cause| cause.downcast_ref::<io::Error>()) {
            Some(io) => explain(io),
            None if why == "broken pipe" => hung_up(),
            None => unreachable(why),
        },
    }
}
