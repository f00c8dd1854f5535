//! A connection that outlives its sockets: one session at a time, redialled when it is lost.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    kit::{Backoff, Task},
    transport::{Connection, Dial, Link, Server},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::dial::Dialer;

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

    /// Declares and subscribes whatever `session` lacks. It is retried until it succeeds.
    fn restore(&self, session: &Self::Session) -> impl Future<Output = Result<()>> + Send;

    /// Lets go of a session that is over. With `for_good`, ends every inbox too.
    fn release(&self, for_good: bool);

    /// Hears that a restored session can be sent on.
    fn resume(&self) {}
}

/// One socket to a broker.
pub(crate) trait Session: Send + Sync + 'static {
    /// Cancelled when the socket breaks or falls silent.
    fn lost(&self) -> &CancellationToken;

    /// Sends what is buffered and takes leave of the broker.
    fn finish(&self) -> impl Future<Output = Result<()>> + Send;

    /// The largest payload that the broker takes, as far as is known.
    fn max_payload(&self) -> usize;

    /// Resolves when something must be restored although the socket is sound.
    fn damaged(&self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Gives up the socket without a word.
    fn abort(&self) {
        self.lost().cancel();
    }

    /// Fails if the session is lost.
    fn check(&self) -> Result<()> {
        match self.lost().is_cancelled() {
            true => Err(disconnected()),
            false => Ok(()),
        }
    }

    /// Runs `work` unless the session is lost first.
    fn guard<T>(
        &self,
        work: impl Future<Output = Result<T>> + Send,
    ) -> impl Future<Output = Result<T>> + Send {
        async {
            tokio::select! {
                biased;
                outcome = work => outcome,
                () = self.lost().cancelled() => Err(disconnected()),
            }
        }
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
    dial: Dial,
    link: watch::Sender<Link>,
    session: RwLock<Option<Arc<C::Session>>>,
    message_bytes: usize,
    max_payload: AtomicUsize,
    dropped: Dropped,
}

/// Counts the messages that were lost to a full inbox.
#[derive(Clone, Debug, Default)]
pub(crate) struct Dropped(Arc<AtomicU64>);

impl Dropped {
    pub(crate) fn count(&self) {
        let total = self.0.fetch_add(1, Relaxed) + 1;
        if total.is_power_of_two() {
            tracing::warn!(total, "dropping messages: an inbox is full (queued_messages)");
        }
    }
}

/// The error for work that a lost session cut short.
pub(crate) fn disconnected() -> Error {
    Error::new(ErrorKind::Disconnected, "the connection to the broker was lost")
}

impl<C: Client> Handle<C> {
    /// Makes the first connection, and keeps one up from then on.
    pub(crate) async fn start(
        mut dialer: Dialer,
        limits: &Limits,
        client: impl FnOnce(Dropped) -> C,
    ) -> Result<Arc<Self>> {
        let dropped = Dropped::default();
        let client = client(dropped.clone());
        let session = Arc::new(dialer.first(|dialer, server| client.open(dialer, server)).await?);
        let connection = Arc::new(ReconnectingConnection {
            client,
            dial: dialer.dial.clone(),
            link: watch::Sender::new(Link::Down),
            session: RwLock::new(None),
            message_bytes: limits.message_bytes,
            max_payload: AtomicUsize::new(0),
            dropped,
        });
        connection.enter(Link::Up(0), Some(session.clone()));
        let reconnect_task = Mutex::new(Some(Task::spawn(connection.clone().run(dialer, session))));
        Ok(Arc::new(Self { connection, reconnect_task }))
    }
}

impl<C: Client> ReconnectingConnection<C> {
    /// The session to send on, or the reason why there is none.
    pub(crate) fn session(&self) -> Result<Arc<C::Session>> {
        let session = self.session.read().clone();
        match session {
            Some(session) if session.check().is_ok() => Ok(session),
            _ => self.link.borrow().check().and(Err(disconnected())),
        }
    }

    async fn run(self: Arc<Self>, mut dialer: Dialer, mut session: Arc<C::Session>) {
        for reconnections in 1.. {
            while session.lost().run_until_cancelled(session.damaged()).await.is_some()
                && self.restore(&session).await.is_ok()
            {}
            if !self.enter(Link::Down, None) {
                return;
            }
            tracing::warn!("lost the connection to the broker; redialling");
            loop {
                self.client.release(false);
                drop(session);
                session = Arc::new(dialer.again(|d, server| self.client.open(d, server)).await);
                if self.restore(&session).await.is_ok() {
                    break;
                }
                session.abort();
            }
            if !self.enter(Link::Up(reconnections), Some(session.clone())) {
                return;
            }
            self.client.resume();
            tracing::info!(reconnections, "reconnected to the broker");
        }
    }

    /// Fails only with the session. A refusal is waited out: after a break that the broker has
    /// not noticed yet, it still holds the exclusive queues of the session before.
    async fn restore(&self, session: &C::Session) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
        let mut told = String::new();
        let retry = async {
            while let Err(error) = self.client.restore(session).await {
                if error.kind() != ErrorKind::Disconnected && error.to_string() != told {
                    tracing::warn!("cannot restore a subscription yet: {error}");
                    told = error.to_string();
                }
                backoff.sleep().await;
            }
            Ok(())
        };
        session.guard(retry).await
    }

    /// Changes state and aborts the session before. False once closed, which is final.
    fn enter(&self, link: Link, session: Option<Arc<C::Session>>) -> bool {
        self.link.send_if_modified(|state| {
            if *state == Link::Closed {
                return false;
            }
            if let Some(session) = &session {
                let limit = session.max_payload().min(self.message_bytes);
                self.max_payload.store(limit, Relaxed);
            }
            if let Some(before) = std::mem::replace(&mut *self.session.write(), session) {
                before.abort();
            }
            *state = link;
            true
        })
    }

    fn end(&self) {
        self.enter(Link::Closed, None);
        self.client.release(true);
    }
}

#[async_trait]
impl<C: Client> Connection for Handle<C> {
    fn link(&self) -> watch::Receiver<Link> {
        self.connection.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        self.connection.max_payload.load(Relaxed)
    }

    fn dropped(&self) -> u64 {
        self.connection.dropped.0.load(Relaxed)
    }

    async fn close(&self) {
        let connection = &self.connection;
        // Closed comes first, so that the broker's hanging up is not taken for a loss.
        let mut last = None;
        connection.link.send_modify(|state| {
            *state = Link::Closed;
            last = connection.session.write().take();
        });
        if let Some(session) = last {
            let finish = session.guard(session.finish());
            if !matches!(
                tokio::time::timeout(connection.dial.keepalive * 4, finish).await,
                Ok(Ok(()))
            ) {
                tracing::debug!("the broker did not confirm the close");
            }
            session.abort();
        }
        self.reconnect_task.lock().take();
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
