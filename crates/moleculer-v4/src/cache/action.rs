//! Answering an action's calls from the cache.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use mesh_core::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Cache, SharedCache,
    flight::{FlightResult, Leader, Role},
    key::{Call, KeyFormat},
};
use crate::{Action, Content, Context, Next, Payload, node::versions, wire::Version};

/// An action's `cache` property.
#[derive(Default, Deserialize)]
pub(crate) struct CachePolicy {
    enabled: Option<bool>,
    keys: Option<Vec<String>>,
    /// The time to live, in seconds.
    ttl: Option<f64>,
}

impl Action {
    /// Caches the action's results in the node's [`Cacher`](crate::Cacher), under a key made from
    /// all params. Errors and streams are not cached, and a call whose `meta` has `$cache: false`
    /// bypasses the cache.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use moleculer_v4::Action;
    ///
    /// let get = Action::new("get", |_ctx, (): ()| async { Ok("a product") })
    ///     .cache_keys(["id", "#user.id"])
    ///     .cache_ttl(Duration::from_secs(30));
    /// ```
    #[must_use]
    pub fn cache(mut self) -> Self {
        self.definition.entry("cache").or_insert(true.into());
        self
    }

    /// Like [`cache`](Self::cache), with a key made from the params at these paths alone. `#name`
    /// is a member of `meta`, and in Moleculer 0.15's keys `@name` is a header.
    #[must_use]
    pub fn cache_keys<'a>(self, paths: impl IntoIterator<Item = &'a str>) -> Self {
        self.cache_option("keys", paths.into_iter().collect())
    }

    /// Like [`cache`](Self::cache), with entries that live this long. Zero is for ever.
    #[must_use]
    pub fn cache_ttl(self, ttl: Duration) -> Self {
        let seconds =
            if ttl.subsec_nanos() == 0 { json!(ttl.as_secs()) } else { json!(ttl.as_secs_f64()) };
        self.cache_option("ttl", seconds)
    }

    fn cache_option(mut self, name: &str, value: Value) -> Self {
        let mut cache =
            self.definition.remove("cache").filter(Value::is_object).unwrap_or_default();
        cache[name] = value;
        self.property("cache", cache)
    }
}

impl CachePolicy {
    /// The policy of `action`, if it is cached.
    pub(crate) fn of(action: &Action) -> Result<Option<Self>> {
        let policy = match action.definition.get("cache") {
            None | Some(Value::Null | Value::Bool(false)) => return Ok(None),
            Some(Value::Bool(true)) => Self::default(),
            Some(options) => {
                let parsed = Payload::new(options)?.parse();
                parsed.map_err(|mismatch| Error::invalid(mismatch).context("cache"))?
            }
        };
        if policy.ttl.is_some_and(|ttl| Duration::try_from_secs_f64(ttl).is_err()) {
            return Err(Error::invalid("cache: the ttl must be a number of seconds, from 0 up"));
        }
        Ok((policy.enabled != Some(false)).then_some(policy))
    }

    pub(crate) fn wrap(self, shared: Arc<SharedCache>, next: Next) -> Next {
        let action = Arc::new(CachedAction { policy: self, shared, next });
        Next::new(move |ctx, params| {
            let bypass = ctx.meta().get("$cache").is_some_and(|use_it| use_it.parse() == Ok(false));
            if bypass || params.is_stream() {
                return action.next.run_boxed(ctx, params);
            }
            let action = action.clone();
            async move { action.run(ctx, params).await }.boxed()
        })
    }
}

struct CachedAction {
    policy: CachePolicy,
    shared: Arc<SharedCache>,
    next: Next,
}

impl CachedAction {
    async fn run(&self, ctx: Context, params: Content) -> Result<Content> {
        let version = self.shared.settings.keys.unwrap_or_else(|| versions::of_node_js(ctx.core()));
        let key = self.key(&ctx, &params.value, version)?;
        loop {
            let mut flight = match self.shared.flights.join(&key, &ctx) {
                Role::Leader(leader) => return self.lead(leader, &key, version, ctx, params).await,
                Role::Follower(flight) => flight,
                Role::Nested => break,
            };
            let result = flight.changed().await.ok().and_then(|()| flight.borrow().clone());
            match result {
                Some(FlightResult::Value(value)) => return Ok(from_cache(&ctx, value)),
                Some(FlightResult::NothingToShare) => break,
                None => {}
            }
        }
        self.next.run(ctx, params).await
    }

    async fn lead(
        &self,
        leader: Leader<'_>,
        key: &str,
        version: Version,
        ctx: Context,
        params: Content,
    ) -> Result<Content> {
        let cache = Cache::new(Some(&self.shared), ctx.deadline());
        let found = cache.read(key).await;
        // Moleculer 0.14 cannot tell a stored null from a miss.
        if let Ok(Some(value)) = &found
            && !(value.is_null() && version == Version::V4)
        {
            leader.complete(FlightResult::Value(value.clone()));
            return Ok(from_cache(&ctx, value.clone()));
        }
        let outcome = self.next.run(ctx, params).await;
        let result = outcome.as_ref().ok().filter(|result| !result.is_stream());
        let value = result.map(|result| result.value.clone());
        if let Some(value) = value.as_ref().filter(|_| found.is_ok() && leader.is_current()) {
            cache.write(key, value, self.policy.ttl.map(Duration::from_secs_f64)).await;
        }
        leader.complete(value.map_or(FlightResult::NothingToShare, FlightResult::Value));
        outcome
    }

    fn key(&self, ctx: &Context, params: &Payload, version: Version) -> Result<String> {
        let paths = self.policy.keys.as_deref();
        let reads = |mark| paths.into_iter().flatten().any(|path| path.starts_with(mark));
        let mut call = Call { params: params.to_tree()?, ..Call::default() };
        if reads('#') {
            call.meta = ctx.meta().to_tree()?;
        }
        if reads('@') {
            call.headers = ctx.headers().to_tree()?;
        }
        let format =
            KeyFormat { version, max_params_length: self.shared.settings.max_params_length };
        Ok(format.key(ctx.name(), paths, &call))
    }
}

fn from_cache(ctx: &Context, value: Payload) -> Content {
    ctx.0.state.lock().from_cache = true;
    value.into()
}
