//! One action and its options.

use std::{fmt, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Error, Result};
use serde_json::{Map, Value};

use crate::{
    Bulkhead, CircuitBreaker, Content, Context, FromContent, IntoContent, Retry, Strategy,
    middleware::BoxHandler, policy::to_millis,
};

pub(crate) type Fallback =
    Arc<dyn Fn(Context, Error) -> BoxFuture<'static, Result<Content>> + Send + Sync>;

/// An action with options, for [`Service::action_with`](crate::Service::action_with).
///
/// ```
/// use std::time::Duration;
///
/// use moleculer_v4::{Action, Bulkhead, Service};
///
/// let render = Action::new("render", |_ctx, page: String| async move { Ok(page.len()) })
///     .timeout(Duration::from_secs(3))
///     .bulkhead(Bulkhead::new(2, 20))
///     .property("rest", "POST /render");
/// let pdf = Service::new("pdf").action_with(render);
/// ```
#[derive(Clone)]
pub struct Action {
    pub(crate) name: String,
    pub(crate) handler: BoxHandler,
    pub(crate) visibility: Visibility,
    pub(crate) bulkhead: Option<Bulkhead>,
    pub(crate) fallback: Option<Fallback>,
    pub(crate) cancel_at_deadline: Option<bool>,
    /// Its definition in this node's INFO.
    pub(crate) definition: Map<String, Value>,
    pub(crate) schema: Option<crate::params::Schema>,
    pub(crate) accept_strings: Option<bool>,
}

/// Who may call an action.
///
/// ```
/// use moleculer_v4::{Action, Visibility};
///
/// let purge = Action::new("purge", |_ctx, (): ()| async { Ok(()) });
/// let purge = purge.visibility(Visibility::Protected);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Visibility {
    /// Any node may call it, and an API gateway may publish it.
    #[default]
    Published,
    /// Any node may call it.
    Public,
    /// Only services on the same node find it. As in Node.js, this is no access control: the action
    /// is announced, and a request that another node sends all the same is served.
    Protected,
    /// Only its own service may call it. Other nodes do not see it.
    Private,
}

impl Action {
    /// An action whose `handler` takes the params as `P`. Params that do not fit are answered
    /// with a `ValidationError` that names the field.
    pub fn new<P, R, F>(
        name: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        R: IntoContent,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        Self {
            name: name.into(),
            handler: BoxHandler::typed(handler),
            visibility: Visibility::default(),
            bulkhead: None,
            fallback: None,
            cancel_at_deadline: None,
            definition: Map::new(),
            schema: None,
            accept_strings: None,
        }
    }

    /// Sets who may call the action. Defaults to [`Visibility::Published`].
    #[must_use]
    pub fn visibility(mut self, visibility: Visibility) -> Self {
        self.visibility = visibility;
        self.property("visibility", format!("{visibility:?}").to_lowercase())
    }

    /// Advertises a timeout, for callers that set none on the call.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        self.property("timeout", to_millis(timeout))
    }

    /// Whether the handler is cancelled once its caller has stopped waiting. Defaults to the
    /// [node's setting](crate::NodeBuilder::cancel_at_deadline). Turn it off for work that must not
    /// stop halfway, such as a debit and its credit.
    #[must_use]
    pub fn cancel_at_deadline(mut self, cancel: bool) -> Self {
        self.cancel_at_deadline = Some(cancel);
        self
    }

    /// Advertises the retry policy that callers should use.
    #[must_use]
    pub fn retry(self, retry: Retry) -> Self {
        self.property("retryPolicy", retry.describe())
    }

    /// Advertises the circuit breaker that callers should use.
    #[must_use]
    pub fn circuit_breaker(self, breaker: CircuitBreaker) -> Self {
        self.property("circuitBreaker", breaker.describe())
    }

    /// Advertises the strategy that callers should use. A custom one cannot be advertised, and is
    /// refused.
    #[must_use]
    pub fn strategy(mut self, strategy: Strategy) -> Self {
        strategy.advertise(&mut self.definition);
        self
    }

    /// Limits how many of its calls run at once on this node.
    #[must_use]
    pub fn bulkhead(mut self, bulkhead: Bulkhead) -> Self {
        self.bulkhead = Some(bulkhead);
        self.property("bulkhead", bulkhead.describe())
    }

    /// Answers in place of the handler when that fails, times out or has a full bulkhead.
    #[must_use]
    pub fn fallback<R, F>(
        mut self,
        fallback: impl Fn(Context, Error) -> F + Send + Sync + 'static,
    ) -> Self
    where
        R: IntoContent,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.fallback = Some(Arc::new(move |ctx, error| {
            let codec = *ctx.core().codec();
            let encode = move |result: Result<R>| result?.into_content(&codec);
            fallback(ctx, error).map(encode).boxed()
        }));
        self
    }

    /// Adds to the definition that other nodes see, in the form that it has in Node.js. This
    /// node itself acts on `params`, `rest`, `cache` and `tracing`.
    #[must_use]
    pub fn property(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.schema.take_if(|_| name == "params");
        self.definition.insert(name.to_owned(), value.into());
        self
    }
}

impl Visibility {
    pub(crate) fn is_local(self) -> bool {
        matches!(self, Self::Protected | Self::Private)
    }
}

impl fmt::Debug for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Action").field("name", &self.name).finish_non_exhaustive()
    }
}
