//! The cacher: where results are kept, and the handle through which handlers reach them.

mod action;
mod flight;
mod key;
mod memory;
mod redis;
mod settings;

use std::{fmt, sync::Arc, time::Duration};

pub(crate) use action::CachePolicy;
use mesh_core::{Deadline, Limits, Result};
use serde::{Serialize, de::DeserializeOwned};
pub use settings::Cacher;

use self::{flight::Flights, memory::MemoryStore, redis::RedisStore};
use crate::Payload;

/// The longest that a call waits for one answer from the cache.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A node's cache: `broker.cacher` in Node.js. Keys are given without the cacher's prefix.
///
/// A cache that is down fails no call. Reads miss, writes are skipped, and removals are carried out
/// when it is back. A node without a [`Cacher`] has a cache that stays empty.
///
/// ```
/// # async fn handler(ctx: moleculer_v4::Context) -> moleculer_v4::Result<()> {
/// ctx.cache().set("rates.eur", &1.08, None).await?;
/// let rate: Option<f64> = ctx.cache().get("rates.eur").await?;
/// ctx.cache().clean("rates.**").await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy)]
pub struct Cache<'a> {
    shared: Option<&'a SharedCache>,
    deadline: Option<Deadline>,
}

/// The one cache of a node.
pub(crate) struct SharedCache {
    settings: Cacher,
    store: Store,
    flights: Flights,
}

enum Store {
    Memory(MemoryStore),
    Redis(RedisStore),
}

/// The entries to remove.
#[derive(Debug)]
enum Removal {
    Key(String),
    Pattern(String),
}

impl SharedCache {
    /// Opens the cache. Fails for a wrong URL or login, but not for a Redis that is down.
    pub(crate) async fn open(
        settings: Cacher,
        namespace: &str,
        limits: &Limits,
    ) -> Result<Arc<Self>> {
        let store = match &settings.redis {
            None => Store::Memory(MemoryStore::new(settings.max_bytes)),
            Some(broker) => {
                let store =
                    RedisStore::open(broker.clone(), settings.key_prefix(namespace), limits);
                Store::Redis(store.await.map_err(|error| error.context("cacher"))?)
            }
        };
        Ok(Arc::new(Self { settings, store, flights: Flights::default() }))
    }

    /// Empties a cache in memory, which may have missed the events that clean it.
    pub(crate) fn on_reconnect(&self) {
        if let Store::Memory(memory) = &self.store {
            memory.remove(&Removal::Pattern("**".into()));
        }
    }

    /// Gives Redis the removals that are still waiting, and disconnects.
    pub(crate) async fn close(&self) {
        if let Store::Redis(redis) = &self.store {
            redis.close().await;
        }
    }
}

impl<'a> Cache<'a> {
    pub(crate) fn new(shared: Option<&'a SharedCache>, deadline: Option<Deadline>) -> Self {
        Self { shared, deadline }
    }

    /// The entry under `key`. Fails only if there is one and it is not a `T`.
    pub async fn get<T: DeserializeOwned>(self, key: &str) -> Result<Option<T>> {
        let parse = |value: Payload| value.parse().map_err(mesh_core::Error::failed);
        let parsed = self.read(key).await.ok().flatten().map(parse).transpose();
        parsed.map_err(|error| error.context(format_args!("the cache's entry {key:?}")))
    }

    /// Stores `value` for `ttl`, or else for the cacher's own time to live. Fails only if the value
    /// cannot be serialized.
    pub async fn set(self, key: &str, value: &impl Serialize, ttl: Option<Duration>) -> Result<()> {
        self.write(key, &Payload::new(value)?, ttl).await;
        Ok(())
    }

    /// Removes one entry: `del` in Node.js.
    pub async fn delete(self, key: &str) {
        self.remove(Removal::Key(key.to_owned())).await;
    }

    /// Removes the entries that match `pattern`. `products.**` matches all results of that service.
    ///
    /// As in Node.js, the memory cacher reads an [event pattern](crate::event_matches), and Redis
    /// reads a glob.
    pub async fn clean(self, pattern: &str) {
        self.remove(Removal::Pattern(pattern.to_owned())).await;
    }

    /// Reads an entry. Fails if the cache is down.
    async fn read(self, key: &str) -> Result<Option<Payload>> {
        match self.shared.map(|shared| &shared.store) {
            None => Ok(None),
            Some(Store::Memory(memory)) => Ok(memory.get(key)),
            Some(Store::Redis(redis)) => redis.get(key, self.timeout()).await,
        }
    }

    async fn write(self, key: &str, value: &Payload, ttl: Option<Duration>) {
        let Some(shared) = self.shared.filter(|_| !value.is_undefined()) else { return };
        let ttl = ttl.or(shared.settings.ttl).filter(|ttl| !ttl.is_zero());
        match &shared.store {
            Store::Memory(memory) => memory.set(key, value, ttl),
            Store::Redis(redis) => redis.set(key, value, ttl, self.timeout()).await,
        }
    }

    async fn remove(self, removal: Removal) {
        let Some(shared) = self.shared else { return };
        shared.flights.invalidate(&removal);
        match &shared.store {
            Store::Memory(memory) => memory.remove(&removal),
            Store::Redis(redis) => redis.remove(removal, self.timeout()).await,
        }
    }

    /// How long to wait for the cache. One that does not answer must leave the handler most of the
    /// call's time.
    fn timeout(self) -> Duration {
        self.deadline.map_or(TIMEOUT, |deadline| TIMEOUT.min(deadline.remaining() / 4))
    }
}

impl fmt::Debug for Cache<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.shared).finish()
    }
}

impl fmt::Debug for SharedCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}
