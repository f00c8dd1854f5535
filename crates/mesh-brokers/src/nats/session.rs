//! One socket to a NATS server: publishing and subscribing.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use mesh_core::{
    Broker, Error, ErrorKind, Result,
    kit::Task,
    transport::{Server, ServerInfo, pubsub::Subject},
};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{
    driver::{Driver, is_subscription_limit},
    handshake::{self, LoggedIn, Options},
    subscriptions::{Overlap, SubscriptionSpec, Subscriptions},
    wire::{self, PermissionError},
};
use crate::{
    dial::Dialer,
    reconnect::{Session, disconnected},
};

/// The time for a subscription, or a message, to reach every server of a cluster.
pub(super) const PROPAGATION_DELAY: Duration = Duration::from_secs(1);

pub(super) struct NatsSession {
    pub(super) driver: Arc<Driver>,
    /// Set once another session is taking over.
    pub(super) overlap: Mutex<Option<Overlap>>,
    subscriptions: Arc<Subscriptions>,
    server_info: ServerInfo,
    has_headers: bool,
    stated_max_payload: usize,
    /// The server whose login is reused for advertised servers, if those may be dialled.
    template: Option<Server>,
    _task: Task,
}

impl NatsSession {
    pub(super) async fn open(
        dialer: &Dialer,
        server: &Server,
        options: &Options,
        subscriptions: Arc<Subscriptions>,
    ) -> Result<Self> {
        let LoggedIn { socket, input, info } = handshake::log_in(dialer, server, options).await?;
        let keepalive = dialer.dial.keepalive;
        let driver = Arc::new(Driver::new(&info));
        let run = driver.clone().run((socket, input), subscriptions.clone(), keepalive);
        Ok(Self {
            driver,
            overlap: Mutex::default(),
            subscriptions,
            server_info: ServerInfo::new("nats-server", Some(&info.version), server),
            has_headers: info.headers,
            stated_max_payload: dialer.dial.max_payload.unwrap_or(usize::MAX),
            template: options.advertised.then(|| server.clone()),
            _task: Task::spawn(run),
        })
    }

    pub(super) async fn publish(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        headers: &[u8],
        payload: &[u8],
    ) -> Result<()> {
        if !headers.is_empty() && !self.has_headers {
            return Err(Error::new(ErrorKind::Unsupported, "this NATS server has no headers"));
        }
        let driver = &*self.driver;
        driver.write_buffer.wait_for_capacity().await;
        let write = |out: &mut _| wire::publish(out, to, reply, headers, payload);
        if !self.needs_permission_check(to) {
            driver.write_buffer.push(write);
            return Ok(());
        }
        let errors = driver.round_trip(write);
        let refusal = Some(PermissionError::Publish(to.as_str().to_owned()));
        let confirmation =
            async { Some(denied(errors.await?, |e| wire::parse_permission_error(e) == refusal)) };
        Box::pin(driver.permissions.check(to, confirmation)).await
    }

    /// Publishes and returns true, unless that would have to wait for room or for a confirmation.
    pub(super) fn try_publish(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        payload: &[u8],
    ) -> bool {
        !self.needs_permission_check(to)
            && self.driver.write_buffer.try_push(|out| wire::publish(out, to, reply, &[], payload))
    }

    fn needs_permission_check(&self, to: &Subject) -> bool {
        self.driver.is_restricted.load(Relaxed)
            && self.driver.permissions.needs_permission_check(to)
    }

    /// Subscribes, and waits until the server has accepted or refused.
    pub(super) async fn subscribe(&self, id: u64, spec: &SubscriptionSpec) -> Result<()> {
        let errors = self.driver.round_trip(|out| self.driver.subscribe(out, id, spec));
        let refusal = Some(PermissionError::Subscription(spec.pattern.clone()));
        let errors = errors.await.ok_or_else(disconnected)?;
        denied(errors, |error| {
            wire::parse_permission_error(error) == refusal || is_subscription_limit(error)
        })
    }

    /// Makes every wanted subscription that the server lacks.
    pub(super) async fn restore(&self) -> Result<()> {
        let errors = self.driver.round_trip(|out| {
            self.subscriptions.for_each_wanted(|id, spec| self.driver.subscribe(out, id, spec));
        });
        let mut errors = errors.await.ok_or_else(disconnected)?;
        if errors.iter().any(|error| is_subscription_limit(error)) {
            self.driver.forget_subscriptions();
        }
        // Sorting makes the same refusals give the same error, which is then logged only once.
        errors.sort();
        denied(errors, |error| {
            matches!(wire::parse_permission_error(error), Some(PermissionError::Subscription(_)))
                || is_subscription_limit(error)
        })
    }

    /// Returns once the server has handled all that was sent.
    pub(super) async fn flush(&self) -> Result<()> {
        self.driver.round_trip(|_| {}).await.map(drop).ok_or_else(disconnected)
    }
}

/// Fails with the first of the server's `errors` that is `relevant`.
fn denied(errors: Vec<String>, relevant: impl Fn(&str) -> bool) -> Result<()> {
    let error = errors.into_iter().find(|error| relevant(error));
    error.map_or(Ok(()), |error| Err(Error::new(ErrorKind::Denied, error)))
}

impl Session for NatsSession {
    fn lost(&self) -> &CancellationToken {
        &self.driver.lost
    }

    async fn finish(&self) -> Result<()> {
        self.flush().await
    }

    fn max_payload(&self) -> usize {
        self.driver.max_payload.load(Relaxed).min(self.stated_max_payload)
    }

    fn server_info(&self) -> ServerInfo {
        self.server_info.clone()
    }

    async fn needs_restore(&self) {
        self.driver.restore_needed.notified().await;
    }

    async fn leaving(&self) {
        self.driver.lame_duck.cancelled().await;
    }

    async fn drain(&self) -> Result<()> {
        let unsubscribe = |out: &mut _| {
            self.subscriptions.for_each_wanted(|id, _| self.driver.unsubscribe(out, id))
        };
        self.driver.round_trip(unsubscribe).await;
        // The new session may yet bring copies of what this one has delivered.
        tokio::time::sleep(PROPAGATION_DELAY).await;
        self.flush().await
    }

    fn advertised(&self) -> Vec<Server> {
        let server = |address: &String| {
            let mut server = self.template.clone()?;
            let dial = Broker::new(&format!("nats://{address}")).into_dial().ok()?;
            let named = dial.servers.into_iter().next()?;
            (server.host, server.port) = (named.host, Some(named.port?));
            Some(server)
        };
        self.driver.connect_urls.lock().iter().filter_map(server).collect()
    }
}
