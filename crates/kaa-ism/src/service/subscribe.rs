//! The builder that a replica's `serve`, `receive` and `listen` return.

use std::{fmt, marker::PhantomData, sync::Arc};

use futures_util::future::BoxFuture;
use mesh_core::Result;

use super::{SubscriptionOptions, endpoint::Endpoint, handler::Handler};
use crate::{
    Event,
    state::ReplicaState,
    wire::{Filter, Record, Schema, subject::Scope},
};

/// A subscription that starts when it is awaited, and lasts until the replica stops. The future
/// ends once the broker has the subscription.
///
/// ```
/// # async fn example(replica: kaa_ism::Replica) -> Result<(), Box<dyn std::error::Error>> {
/// use kaa_ism::{Context, Result, catalogue::cdtp::ConfigUpdated};
///
/// async fn reload(_ctx: Context, event: ConfigUpdated) -> Result<()> {
///     println!("{} has a new configuration", event.endpoint_id);
///     Ok(())
/// }
///
/// replica.listen(reload).from("ecr").every_replica().await?;
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing is received until this is awaited"]
pub struct Subscribe<'a, T> {
    state: &'a Arc<ReplicaState>,
    source: Source,
    options: SubscriptionOptions,
    handler: Handler,
    shared: bool,
    originator: Option<&'a str>,
    only: Option<&'a str>,
    record: PhantomData<fn(T)>,
}

#[derive(Debug)]
enum Source {
    Record(&'static Schema),
    Filter(Filter),
}

impl<'a, T> Subscribe<'a, T> {
    /// Delivers each message to every replica of the instance, instead of to one of them.
    /// Revocations and cache invalidation need this.
    pub fn every_replica(mut self) -> Self {
        self.shared = false;
        self
    }

    pub(crate) fn to<R: Record>(state: &'a Arc<ReplicaState>, handler: Handler) -> Self {
        Self::as_instance(state, &state.settings.instance, R::SCHEMA, handler)
    }

    pub(crate) fn as_instance(
        state: &'a Arc<ReplicaState>,
        instance: &str,
        schema: &'static Schema,
        handler: Handler,
    ) -> Self {
        let options = SubscriptionOptions {
            instance: instance.to_owned(),
            schema: Some(schema),
            ..SubscriptionOptions::default()
        };
        Self::new(state, Source::Record(schema), options, handler)
    }

    pub(crate) fn matching(state: &'a Arc<ReplicaState>, filter: Filter, handler: Handler) -> Self {
        let options = SubscriptionOptions {
            instance: state.settings.instance.clone(),
            ..SubscriptionOptions::default()
        };
        Self::new(state, Source::Filter(filter), options, handler)
    }

    pub(crate) fn variant(mut self, only: Option<&'a str>) -> Self {
        self.only = only;
        self
    }

    /// Marks the handler as one whose caller waits, so that a request is refused rather than queued.
    pub(crate) fn serving_requests(mut self) -> Self {
        self.options.serves_requests =
            self.options.schema.is_some_and(|schema| schema.response().is_some());
        self
    }

    /// Handles one message at a time, in the queue group of this name or in none.
    pub(crate) fn in_order_as(mut self, group: Option<&str>) -> Self {
        self.options.in_order = true;
        self.shared = group.is_some();
        self.options.instance = group.map_or(self.options.instance, str::to_owned);
        self.options.allows_duplicate_pattern = true;
        self
    }

    fn new(
        state: &'a Arc<ReplicaState>,
        source: Source,
        options: SubscriptionOptions,
        handler: Handler,
    ) -> Self {
        let (originator, only) = (None, None);
        Self {
            state,
            source,
            options,
            handler,
            shared: true,
            originator,
            only,
            record: PhantomData,
        }
    }

    /// The patterns to subscribe to, and the pattern of the paths to accept on the replica's own
    /// subjects.
    fn patterns(&self) -> Result<(Vec<String>, Option<String>)> {
        let schema = match &self.source {
            Source::Filter(filter) => return Ok((vec![filter.as_str().to_owned()], None)),
            Source::Record(schema) => schema,
        };
        let (scope, name) = match (schema.is_event(), self.originator) {
            (true, None) => (Scope::Events, "*"),
            (true, Some(name)) => (Scope::Events, Scope::Events.check_name(name)?),
            (false, _) => (Scope::Service, Scope::Service.check_name(&self.options.instance)?),
        };
        let paths = schema.template().patterns(self.only, schema.is_event())?;
        let patterns =
            paths.iter().map(|path| format!("{}{name}.{path}", scope.prefix())).collect();
        Ok((patterns, paths.into_iter().next().filter(|_| !schema.is_event())))
    }
}

impl<'a, R: Record> Subscribe<'a, R> {
    /// Takes only one of the record's subjects: a variant such as `delete`, one time series, or
    /// one filter id.
    pub fn only(self, variant: &'a str) -> Self {
        self.variant(Some(variant))
    }
}

macro_rules! event_options {
    () => {
        /// Drops events whose `originatorReplicaId` is this replica's. Those of its siblings pass,
        /// as do events without that field.
        pub fn ignore_own(mut self) -> Self {
            self.options.ignore_own = true;
            self
        }

        /// Handles one event at a time, in order of arrival, instead of concurrently.
        pub fn in_order(mut self) -> Self {
            self.options.in_order = true;
            self
        }
    };
}

impl<'a, E: Event> Subscribe<'a, E> {
    /// Takes only the events of the instance with this name.
    pub fn from(mut self, originator: &'a str) -> Self {
        self.originator = Some(originator);
        self
    }

    event_options!();
}

impl Subscribe<'_, Filter> {
    event_options!();
}

impl<'a, T: 'a> IntoFuture for Subscribe<'a, T> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (patterns, direct_pattern) = self.patterns()?;
            let options = Arc::new(self.options);
            let group = self.shared.then_some(options.instance.as_str());
            let endpoint = Endpoint::new(self.state, options.clone(), self.handler, direct_pattern);
            endpoint.subscribe(self.state, &patterns, group).await
        })
    }
}

impl<T> fmt::Debug for Subscribe<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscribe").field(&self.source).finish()
    }
}
