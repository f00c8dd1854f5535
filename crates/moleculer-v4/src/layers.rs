//! The optional layers around handlers: the cache, validation, hooks, spans and metrics.
//!
//! A handler is wrapped once, when its service starts, and only in the layers that it uses. From
//! the outside in, an action has: spans and metrics, its fallback, timeout and bulkhead, the node's
//! middleware, the cache, the `params` schema, the service's hooks, and the handler.

use std::sync::Arc;

use mesh_core::{Broker, Error, Limits, Result};

use crate::{
    Action, Cache, Cacher, Context, CustomStrategy, Next, Node, NodeBuilder, Service, Tracing,
    cache::{CachePolicy, SharedCache},
    gateway,
    params::Validator,
    service::Listener,
    telemetry::{Metrics, Observer, SpanOptions, Subject, Tracer},
};

/// The layers that a node is to have.
#[derive(Debug, Default)]
pub(crate) struct LayerSettings {
    pub(crate) cacher: Option<Cacher>,
    pub(crate) tracing: Option<Tracing>,
    pub(crate) metrics: bool,
}

/// What the layers of all handlers on a node share.
#[derive(Debug, Default)]
pub(crate) struct Layers {
    pub(crate) cache: Option<Arc<SharedCache>>,
    pub(crate) tracer: Option<Arc<Tracer>>,
    pub(crate) metrics: Option<Arc<Metrics>>,
}

impl NodeBuilder {
    /// Caches the results of actions that have [`cache`](Action::cache) (`cacher`). Defaults to no
    /// cacher, so that those actions run every time.
    pub fn cacher(mut self, cacher: Cacher) -> Self {
        self.layers.cacher = Some(cacher);
        self
    }

    /// Reports a span for each sampled run of a handler (`tracing`). Defaults to off.
    pub fn tracing(mut self, tracing: Tracing) -> Self {
        self.layers.tracing = Some(tracing);
        self
    }

    /// Counts and times calls and events for `$node.metrics` (`metrics`). Defaults to off.
    pub fn metrics(mut self, enabled: bool) -> Self {
        self.layers.metrics = enabled;
        self
    }
}

impl Node {
    /// The cache in which this node keeps results.
    pub fn cache(&self) -> Cache<'_> {
        Cache::new(self.core.config.layers.cache.as_deref(), None)
    }
}

impl Context {
    /// The node's cache. If the cache stops answering, waiting for it uses only a part of this
    /// call's time.
    pub fn cache(&self) -> Cache<'_> {
        Cache::new(self.core().config.layers.cache.as_deref(), self.deadline())
    }
}

impl LayerSettings {
    /// Applies the URL's options to these settings, and connects to the cache.
    pub(crate) async fn open(
        self,
        url: &mut Broker,
        namespace: &str,
        limits: &Limits,
    ) -> Result<Layers> {
        let cacher = Cacher::take_options(self.cacher, url)?;
        let tracer = Tracing::take_options(self.tracing, url)?.map(Tracer::new).transpose()?;
        let metrics = url.take_option("metrics")?.unwrap_or(self.metrics);
        let cache = match cacher {
            Some(cacher) => Some(SharedCache::open(cacher, namespace, limits).await?),
            None => None,
        };
        Ok(Layers { cache, tracer, metrics: metrics.then(|| Arc::new(Metrics::new())) })
    }
}

impl Layers {
    /// The handler of `action` in the layers that lie inside the node's middleware.
    pub(crate) fn action_handler(&self, service: &Service, action: &Action) -> Result<Next> {
        let mut handler = service.with_hooks(&action.name, action.handler.clone());
        if action.accepts_strings() {
            handler = gateway::accept_strings(handler);
        }
        if let Some(validator) = in_action(action, Validator::of(action))? {
            handler = validator.wrap(handler);
        }
        if let Some(cache) = &self.cache
            && let Some(policy) = in_action(action, CachePolicy::of(action))?
        {
            handler = policy.wrap(cache.clone(), handler);
        }
        Ok(handler)
    }

    pub(crate) fn action_observer(
        &self,
        service: &Service,
        action: &Action,
    ) -> Result<Option<Box<Observer>>> {
        let options =
            self.tracer.as_ref().map(|_| SpanOptions::of(action.definition.get("tracing")));
        let tracer = self.tracer.clone().zip(in_action(action, options.transpose())?.flatten());
        Ok(Observer::new(subject(service, &action.name, None), tracer, self.metrics.clone()))
    }

    pub(crate) fn event_observer(
        &self,
        service: &Service,
        listener: &Listener,
    ) -> Option<Box<Observer>> {
        let tracer = self.tracer.clone().filter(|tracer| tracer.traces_events());
        let subject = subject(service, &listener.pattern, Some(listener.group.clone()));
        Observer::new(
            subject,
            tracer.map(|tracer| (tracer, SpanOptions::default())),
            self.metrics.clone(),
        )
    }

    /// Sends the last spans and lets go of the cache, once the handlers have ended.
    pub(crate) async fn close(&self, node: &Node) {
        if let Some(tracer) = &self.tracer {
            tracer.flush(node).await;
        }
        if let Some(cache) = &self.cache {
            cache.close().await;
        }
    }
}

/// Validates a service's options, so that a mistake is reported before the node connects.
pub(crate) fn check(service: &Service) -> Result<()> {
    service.check_hooks()?;
    for action in &service.actions {
        in_action(action, Validator::of(action))?;
        // A Node.js caller throws for the name of a strategy that it does not have.
        if action.definition.get("strategy").is_some_and(|name| name == CustomStrategy::NAME) {
            let why = "a custom strategy is the caller's; give it to NodeBuilder::strategy";
            return in_action(action, Err(Error::invalid(why)));
        }
    }
    Ok(())
}

fn in_action<T>(action: &Action, outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| error.context(format_args!("action {:?}", action.name)))
}

fn subject(service: &Service, name: &str, group: Option<String>) -> Subject {
    Subject {
        service: service.name.clone(),
        version: service.version.clone(),
        full_name: service.full_name(),
        name: name.to_owned(),
        group,
    }
}
