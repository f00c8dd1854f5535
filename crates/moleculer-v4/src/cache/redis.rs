//! Entries in Redis, which may be down at any time.
//!
//! A removal that was lost would leave a stale entry for good. So removals queue until Redis has
//! confirmed them, and while they are behind, this node reads nothing from the cache.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use mesh_brokers::commands::{self, Command, Redis, Reply, escape_glob};
use mesh_core::{Broker, Deadline, Error, ErrorKind, Limits, Result, kit::Task};
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use super::{Removal, TIMEOUT};
use crate::Payload;

/// How many removals may wait for Redis.
const MAX_REMOVALS: usize = 10_000;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// A queued removal, and the sender that reports its end. `None` only marks a place in the queue.
type Queued = (Option<Removal>, oneshot::Sender<()>);

pub(super) struct RedisStore {
    server: Arc<Server>,
    removals: mpsc::Sender<Queued>,
    _worker: Task,
}

struct Server {
    /// Empty until Redis has first been reached.
    connection: OnceLock<Arc<dyn Redis>>,
    prefix: String,
    limits: Limits,
    /// Whether a removal has failed, and the queue has not been emptied since.
    is_behind: AtomicBool,
    /// Whether the latest command failed, so that an outage is logged once.
    is_failing: AtomicBool,
}

impl RedisStore {
    pub(super) async fn open(broker: Broker, prefix: String, limits: &Limits) -> Result<Self> {
        let connection = match commands::redis(broker.clone(), limits).await {
            Ok(connection) => OnceLock::from(connection),
            Err(error) if error.kind() == ErrorKind::Unreachable => {
                tracing::warn!(%error, "starting without the cache");
                OnceLock::new()
            }
            Err(error) => return Err(error),
        };
        let is_failing = connection.get().is_none().into();
        let limits = limits.clone();
        let server =
            Arc::new(Server { connection, prefix, limits, is_behind: false.into(), is_failing });
        let (removals, queue) = mpsc::channel(MAX_REMOVALS);
        let worker = server.clone();
        let work = async move {
            tokio::join!(worker.connect(broker), worker.remove_queued(queue));
        };
        Ok(Self { server, removals, _worker: Task::spawn(work) })
    }

    pub(super) async fn get(&self, key: &str, limit: Duration) -> Result<Option<Payload>> {
        let server = &self.server;
        if server.is_behind.load(Relaxed) {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the cache has removals to catch up on",
            ));
        }
        let json = server.run(Command::new("GET").arg(server.key(key)), limit).await?.into_bytes();
        // What is not JSON counts as missing, and the next result replaces it.
        Ok(json.and_then(|json| Payload::from_json(json, &server.limits).ok()))
    }

    pub(super) async fn set(
        &self,
        key: &str,
        value: &Payload,
        ttl: Option<Duration>,
        limit: Duration,
    ) {
        let Ok(json) = value.to_json() else { return };
        let mut command = Command::new("SET").arg(self.server.key(key)).arg(json);
        if let Some(ttl) = ttl {
            command = command.arg("PX").number(ttl.as_millis().clamp(1, 1 << 53) as u64);
        }
        let _logged = self.server.run(command, limit).await;
    }

    /// Waits up to `limit` for the removal, which stays queued after that.
    pub(super) async fn remove(&self, removal: Removal, limit: Duration) {
        self.enqueue(Some(removal), limit).await;
    }

    pub(super) async fn close(&self) {
        self.enqueue(None, TIMEOUT).await;
        if self.server.is_behind.load(Relaxed) {
            tracing::warn!(
                "stopping before the cache took every removal; it may have stale entries"
            );
        }
        if let Some(connection) = self.server.connection.get() {
            let _ = timeout(TIMEOUT, connection.close()).await;
        }
    }

    async fn enqueue(&self, removal: Option<Removal>, limit: Duration) {
        let (report, done) = oneshot::channel();
        if self.removals.try_send((removal, report)).is_err() {
            tracing::warn!("{MAX_REMOVALS} removals wait for the cache, and a further one is lost");
        } else if !self.server.is_behind.load(Relaxed) {
            let _still_queued = timeout(limit, done).await;
        }
    }
}

impl Server {
    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    async fn connect(&self, broker: Broker) {
        while self.connection.get().is_none() {
            sleep(RETRY_INTERVAL * 4).await;
            match commands::redis(broker.clone(), &self.limits).await {
                Ok(connection) => drop(self.connection.set(connection)),
                Err(error) => tracing::debug!(%error, "the cache is still down"),
            }
        }
    }

    async fn run(&self, command: Command, limit: Duration) -> Result<Reply> {
        let reply = match self.connection.get() {
            Some(connection) => {
                Deadline::after(limit).run("the cache", connection.run(command)).await
            }
            None => Err(Error::new(ErrorKind::Disconnected, "the cache has not been reached yet")),
        };
        match (&reply, self.is_failing.swap(reply.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!(%error, "going on without the cache"),
            (Ok(_), true) => tracing::info!("the cache answers again"),
            _ => {}
        }
        reply
    }

    async fn remove_queued(&self, mut queue: mpsc::Receiver<Queued>) {
        while let Some((removal, report)) = queue.recv().await {
            let mut report = Some(report);
            while let Some(removal) = &removal
                && self.remove(removal).await.is_err()
            {
                self.is_behind.store(true, Relaxed);
                report.take();
                sleep(RETRY_INTERVAL).await;
            }
            drop(report);
            if queue.is_empty() {
                self.is_behind.store(false, Relaxed);
            }
        }
    }

    async fn remove(&self, removal: &Removal) -> Result<()> {
        let glob = match removal {
            Removal::Key(key) => {
                return self.run(Command::new("DEL").arg(self.key(key)), TIMEOUT).await.map(drop);
            }
            Removal::Pattern(pattern) => escape_glob(&self.prefix) + &pattern.replace("**", "*"),
        };
        // Each step's keys are deleted before the next is read, so any number of them may match.
        let mut cursor = Bytes::from("0");
        loop {
            let scan = Command::new("SCAN").arg(&cursor).arg("MATCH").arg(&glob);
            let reply = self.run(scan.arg("COUNT").number(1000), TIMEOUT).await?.into_list();
            let Ok([Reply::Bytes(next), Reply::List(keys)]) = <[Reply; 2]>::try_from(reply) else {
                return Err(Error::malformed("Redis answered SCAN without a cursor"));
            };
            if !keys.is_empty() {
                let keys = keys.into_iter().filter_map(Reply::into_bytes);
                self.run(keys.fold(Command::new("DEL"), Command::arg), TIMEOUT).await?;
            }
            if next == "0" {
                return Ok(());
            }
            cursor = next;
        }
    }
}
