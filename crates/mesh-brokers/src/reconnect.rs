//! A connection that outlives its sockets: one session at a time, redialled when it is lost.

use std::{
    convert::Infallible,
    fmt,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use futures_util::future::poll_immediate;
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    kit::{Backoff, Task},
    transport::{Connection, DialOptions, LinkState, Server, ServerInfo, budget::InboxBudget},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::dial::Dialer;

/// After this many refusals in a row, restoring slows down: each is a line in the broker's log.
const QUICK_RETRIES: u32 = 30;
const SLOW_RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// What one kind of broker adds to a [`ReconnectingConnection`]: its handshake and subscriptions.
pub(crate) trait Client: Send + Sync + Sized + 'static {
    /// One socket, logged in.
    type Session: Session;

    /// Connects and logs in.
    fn open(
        &self,
        dialer: Dialer,
        server: Server,
    ) -> impl Future<Output = Result<Self::Session>> + Send;

    /// Declares and subscribes whatever `session` lacks. One refusal must not keep it from the
    /// rest. It is retried until it succeeds.
    fn restore(&self, session: &Self::Session) -> impl Future<Output = Result<()>> + Send;

    /// Drops the state of a session that has ended. With `is_final`, it ends every inbox too.
    fn on_session_end(&self, is_final: bool);

    /// Is called when a restored session is ready for sending.
    fn resume(&self) {}

    /// Subscribes on `new` while `old`, which is [leaving](Session::leaving), still serves.
    fn take_over(
        &self,
        _old: &Self::Session,
        new: &Self::Session,
    ) -> impl Future<Output = Result<()>> + Send {
        self.restore(new)
    }
}

/// One socket to a broker.
pub(crate) trait Session: Send + Sync + 'static {
    /// Cancelled when the socket breaks or falls silent.
    fn lost(&self) -> &CancellationToken;

    /// Sends what is buffered, and disconnects cleanly.
    fn finish(&self) -> impl Future<Output = Result<()>> + Send;

    /// Returns the largest payload that the broker takes, as far as is known.
    fn max_payload(&self) -> usize;

    fn server_info(&self) -> ServerInfo;

    /// Resolves when a subscription or declaration must be restored although the socket is still
    /// up.
    fn needs_restore(&self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Resolves when the server asks its clients to move to another.
    fn leaving(&self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Receives the messages still in flight, after another session has taken over.
    fn drain(&self) -> impl Future<Output = Result<()>> + Send {
        self.finish()
    }

    /// Other members of the cluster that the server has named, and that may be dialled.
    fn advertised(&self) -> Vec<Server> {
        Vec::new()
    }

    /// Closes the socket without telling the broker.
    fn abort(&self) {
        self.lost().cancel();
    }

    /// Fails if the session is lost.
    fn check(&self) -> Result<()> {
        if self.lost().is_cancelled() { Err(disconnected()) } else { Ok(()) }
    }

    /// Fails while the broker reads nothing from this session.
    fn check_unblocked(&self) -> Result<()> {
        Ok(())
    }

    /// Runs `work` unless the session is lost first.
    fn run_while_available<T>(
        &self,
        work: impl Future<Output = Result<T>> + Send,
    ) -> impl Future<Output = Result<T>> + Send {
        run_until_lost(self.lost(), work)
    }
}

/// The handle behind a transport trait object. Dropping it closes the connection abruptly.
pub(crate) struct Handle<C: Client> {
    pub(crate) connection: Arc<ReconnectingConnection<C>>,
    reconnect_task: Mutex<Option<Task>>,
}

/// What a handle shares with its inboxes and with the task that redials.
pub(crate) struct ReconnectingConnection<C: Client> {
    pub(crate) client: C,
    dial: DialOptions,
    link: watch::Sender<LinkState>,
    session: RwLock<Option<Arc<C::Session>>>,
    /// Why a subscription is missing, while one is.
    unrestored: Mutex<Option<Error>>,
    message_bytes: usize,
    /// The latest session's server and payload limit, which are reported while there is no session.
    last_server: Mutex<Option<ServerInfo>>,
    last_max_payload: AtomicUsize,
    budget: InboxBudget,
}

/// Returns the error for work that a lost session cut short.
pub(crate) fn disconnected() -> Error {
    Error::new(ErrorKind::Disconnected, "the connection to the broker was lost")
}

impl<C: Client> Handle<C> {
    /// Makes the first connection, and keeps one up from then on.
    pub(crate) async fn start(
        mut dialer: Dialer,
        limits: &Limits,
        client: impl FnOnce(InboxBudget) -> C,
    ) -> Result<Arc<Self>> {
        let budget = InboxBudget::new(limits);
        let client = client(budget.clone());
        let session =
            Arc::new(dialer.connect_first(|dialer, server| client.open(dialer, server)).await?);
        let connection = Arc::new(ReconnectingConnection {
            client,
            dial: dialer.dial.clone(),
            link: watch::Sender::new(LinkState::Down),
            session: RwLock::new(None),
            unrestored: Mutex::default(),
            message_bytes: limits.message_bytes,
            last_server: Mutex::default(),
            last_max_payload: AtomicUsize::new(0),
            budget,
        });
        connection.enter(LinkState::Up(0), Some(session.clone()));
        let reconnect_task = Mutex::new(Some(Task::spawn(connection.clone().run(dialer, session))));
        Ok(Arc::new(Self { connection, reconnect_task }))
    }
}

impl<C: Client> ReconnectingConnection<C> {
    /// Returns the session to send on, or the reason why there is none.
    pub(crate) fn session(&self) -> Result<Arc<C::Session>> {
        let session = self.session.read().clone();
        match session {
            Some(session) if session.check().is_ok() => Ok(session),
            _ => self.link.borrow().check().and(Err(disconnected())),
        }
    }

    /// Calls `publish` if there is a session that takes a payload of `bytes`, and returns false
    /// otherwise.
    #[cfg(any(feature = "nats", feature = "redis", feature = "mqtt"))]
    pub(crate) fn try_publish(
        &self,
        bytes: usize,
        publish: impl FnOnce(&C::Session) -> bool,
    ) -> bool {
        self.session.read().as_deref().is_some_and(|session| {
            session.check().is_ok() && bytes <= self.payload_limit(session) && publish(session)
        })
    }

    /// Returns the largest payload that may be published on `session`.
    pub(crate) fn payload_limit(&self, session: &C::Session) -> usize {
        session.max_payload().min(self.message_bytes)
    }

    async fn run(self: Arc<Self>, mut dialer: Dialer, mut session: Arc<C::Session>) {
        let (mut reconnections, mut is_first) = (0, true);
        let mut _draining = None;
        loop {
            let restored = Notify::new();
            let maintain = async {
                if std::mem::take(&mut is_first) {
                    session.needs_restore().await;
                }
                self.maintain(&session, &restored).await
            };
            let serve = async {
                if *self.link.borrow() == LinkState::Down {
                    // After this time the link is reported up even if one declaration still hangs.
                    let limit = self.dial.connect_timeout * 2;
                    let _ = tokio::time::timeout(limit, restored.notified()).await;
                    reconnections += 1;
                    if self.enter(LinkState::Up(reconnections), Some(session.clone())) {
                        self.client.resume();
                        tracing::info!(reconnections, "reconnected to the broker");
                    }
                }
                self.successor(&mut dialer, &session).await
            };
            let successor = tokio::select! {
                biased;
                () = session.lost().cancelled() => None,
                never = maintain => match never {},
                successor = serve => Some(successor),
            };
            if let Some(successor) = successor {
                if !self.replace(successor.clone()) {
                    return;
                }
                let old = std::mem::replace(&mut session, successor);
                _draining =
                    Some(Task::spawn(
                        async move { drop(old.run_while_available(old.drain()).await) },
                    ));
                continue;
            }
            let was_up = *self.link.borrow() != LinkState::Down;
            if was_up && self.enter(LinkState::Down, None) {
                tracing::warn!("lost the connection to the broker; redialling");
            }
            if *self.link.borrow() == LinkState::Closed {
                return;
            }
            session.abort();
            self.client.on_session_end(false);
            dialer.set_advertised(session.advertised());
            drop(session);
            session = Arc::new(dialer.redial(|d, server| self.client.open(d, server)).await);
        }
    }

    /// Restores what `session` lacks, and notifies `restored` after each attempt. A refusal is
    /// retried, since an operator may grant the permission or the broker may release an exclusive
    /// queue.
    async fn maintain(&self, session: &C::Session, restored: &Notify) -> Infallible {
        loop {
            let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
            for attempt in 0_u32.. {
                let outcome = self.client.restore(session).await;
                if session.check().is_ok() && *self.link.borrow() != LinkState::Closed {
                    self.report(outcome.as_ref().err());
                    restored.notify_one();
                }
                if outcome.is_ok() {
                    break;
                }
                let pause =
                    if attempt < QUICK_RETRIES { backoff.pause() } else { SLOW_RETRY_INTERVAL };
                tokio::time::sleep(pause).await;
            }
            session.needs_restore().await;
        }
    }

    /// Records how an attempt to restore went, and logs a change.
    fn report(&self, error: Option<&Error>) {
        let error = error.map(|error| error.clone().context("cannot restore a subscription yet"));
        let before = std::mem::replace(&mut *self.unrestored.lock(), error.clone());
        match (before, error) {
            (Some(before), Some(now)) if before.to_string() == now.to_string() => {}
            (_, Some(now)) => tracing::warn!("{now}"),
            (Some(_), None) => tracing::info!("every subscription is restored"),
            (None, None) => {}
        }
    }

    /// Waits until the server asks its clients to leave, and prepares a session on another.
    async fn successor(&self, dialer: &mut Dialer, old: &C::Session) -> Arc<C::Session> {
        old.leaving().await;
        tracing::info!("{} is shutting down; moving to another server", old.server_info());
        loop {
            dialer.set_advertised(old.advertised());
            let new = dialer.redial(|d, server| self.client.open(d, server)).await;
            // A refused subscription is retried on the new session, like any other.
            let _ = new.run_while_available(pin!(self.client.take_over(old, &new))).await;
            if new.check().is_ok() {
                return Arc::new(new);
            }
        }
    }

    /// Switches to `session` without changing the link's state. Returns false once closed.
    fn replace(&self, session: Arc<C::Session>) -> bool {
        let link = self.link.borrow();
        let is_open = *link != LinkState::Closed;
        if is_open {
            self.remember(&session);
            *self.session.write() = Some(session);
        }
        is_open
    }

    /// Sets the link's state and aborts the previous session. Returns false once closed, which is
    /// final.
    fn enter(&self, link: LinkState, session: Option<Arc<C::Session>>) -> bool {
        self.link.send_if_modified(|state| {
            if *state == LinkState::Closed {
                return false;
            }
            session.iter().for_each(|session| self.remember(session));
            if let Some(before) = std::mem::replace(&mut *self.session.write(), session) {
                before.abort();
            }
            *state = link;
            true
        })
    }

    fn remember(&self, session: &C::Session) {
        self.last_max_payload.store(self.payload_limit(session), Relaxed);
        *self.last_server.lock() = Some(session.server_info());
    }

    fn end(&self) {
        self.enter(LinkState::Closed, None);
        self.client.on_session_end(true);
    }
}

#[async_trait]
impl<C: Client> Connection for Handle<C> {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.connection.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        match &*self.connection.session.read() {
            Some(session) => self.connection.payload_limit(session),
            None => self.connection.last_max_payload.load(Relaxed),
        }
    }

    fn dropped(&self) -> u64 {
        self.connection.budget.dropped()
    }

    fn server_info(&self) -> Option<ServerInfo> {
        self.connection.last_server.lock().clone()
    }

    fn check_health(&self) -> Result<()> {
        self.connection.session()?.check_unblocked()?;
        self.connection.unrestored.lock().clone().map_or(Ok(()), Err)
    }

    async fn close(&self) {
        let connection = &self.connection;
        // Closed comes first, so that the broker's hanging up is not taken for a loss.
        let mut last = None;
        connection.link.send_modify(|state| {
            *state = LinkState::Closed;
            last = connection.session.write().take();
        });
        self.reconnect_task.lock().take();
        if let Some(session) = last {
            let (finish, limit) =
                (session.run_while_available(session.finish()), connection.dial.keepalive * 4);
            if !matches!(tokio::time::timeout(limit, finish).await, Ok(Ok(()))) {
                tracing::debug!("the broker did not confirm the close");
            }
            session.abort();
        }
        connection.end();
    }
}

impl<C: Client> Drop for Handle<C> {
    fn drop(&mut self) {
        self.connection.end();
    }
}

impl<C: Client> fmt::Debug for Handle<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let link = *self.connection.link.borrow();
        write!(f, "{} connection ({link:?})", self.connection.dial.scheme)
    }
}

async fn run_until_lost<T>(
    lost: &CancellationToken,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let mut work = pin!(work);
    tokio::select! {
        biased;
        outcome = &mut work => return outcome,
        () = lost.cancelled() => {}
    }
    // The loss may have come just after `work` was polled. Only `work` knows whether its message
    // has left, so it is asked once more.
    poll_immediate(work).await.unwrap_or_else(|| Err(disconnected()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn work_that_handles_the_loss_itself_gives_the_outcome() {
        let lost = CancellationToken::new();
        let sent = async {
            lost.cancel();
            tokio::task::yield_now().await;
            Ok("sent")
        };
        assert_eq!(run_until_lost(&lost, sent).await.unwrap(), "sent");
        let unsent = run_until_lost::<()>(&lost, std::future::pending()).await;
        assert!(!unsent.unwrap_err().may_have_run());
    }
}
