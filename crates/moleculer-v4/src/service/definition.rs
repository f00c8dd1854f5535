//! Services as a program defines them.

use std::{fmt, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use mesh_core::{Error, Result, kit::WorkQueue};
use serde_json::{Map, Value, json};

use crate::{
    Action, Context, FromContent, IntoContent, Visibility, middleware::BoxHandler, registry,
};

pub(crate) type Hook = Arc<dyn Fn(Context) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// A named set of actions and event handlers. A handler keeps state by capturing it.
///
/// ```
/// use std::sync::{Arc, atomic::{AtomicU64, Ordering::Relaxed}};
///
/// use moleculer_v4::Service;
///
/// let count = Arc::new(AtomicU64::new(0));
/// let seen = count.clone();
/// let stats = Service::new("stats")
///     .version(2)
///     .event("user.*", move |_ctx, (): ()| {
///         seen.fetch_add(1, Relaxed);
///         async { Ok(()) }
///     })
///     .action("count", move |_ctx, (): ()| {
///         let count = count.clone();
///         async move { Ok(count.load(Relaxed)) }
///     });
/// assert_eq!(stats.full_name(), "v2.stats");
/// ```
#[derive(Clone)]
pub struct Service {
    pub(crate) name: String,
    pub(crate) version: Value,
    pub(crate) rest: Option<String>,
    pub(crate) action_hooks: Vec<crate::hooks::ActionHook>,
    settings: Value,
    metadata: Value,
    pub(crate) actions: Vec<Action>,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) channels: Vec<crate::Channel>,
    pub(crate) dependencies: Vec<String>,
    pub(crate) started: Option<Hook>,
    pub(crate) stopped: Option<Hook>,
}

#[derive(Clone, Debug)]
pub(crate) struct Listener {
    pub(crate) group: String,
    pub(crate) pattern: String,
    pub(crate) handler: BoxHandler,
    /// A queue to use instead of a new one.
    pub(crate) queue: Option<WorkQueue>,
}

impl Service {
    /// A service without handlers.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            version: Value::Null,
            rest: None,
            action_hooks: Vec::new(),
            settings: json!({}),
            metadata: json!({}),
            actions: Vec::new(),
            listeners: Vec::new(),
            channels: Vec::new(),
            dependencies: Vec::new(),
            started: None,
            stopped: None,
        }
    }

    /// Sets the version, a number or a string. `posts` then becomes `v2.posts` or `staging.posts`.
    #[must_use]
    pub fn version(mut self, version: impl Into<Value>) -> Self {
        self.version = version.into();
        self
    }

    /// Sets the service's `settings`, an object that other nodes see, except for the paths listed
    /// in its `$secureSettings`. `$noServiceNamePrefix` and `$noVersionPrefix` act as in Node.js.
    #[must_use]
    pub fn settings(mut self, settings: Value) -> Self {
        self.settings = settings;
        self
    }

    /// Sets the service's `metadata`, an object that other nodes see.
    #[must_use]
    pub fn metadata(mut self, metadata: Value) -> Self {
        self.metadata = metadata;
        self
    }

    /// Adds an action, called as `<full name>.<name>`. See [`Action::new`].
    #[must_use]
    pub fn action<P, R, F>(
        self,
        name: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        R: IntoContent,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.action_with(Action::new(name, handler))
    }

    /// Adds an action with options.
    #[must_use]
    pub fn action_with(mut self, action: Action) -> Self {
        self.actions.push(action);
        self
    }

    /// Handles the events that [match](crate::event_matches) `pattern`, in the group that has
    /// the service's name. Handlers start in the order in which events arrive; a subscription that
    /// cannot keep up falls behind alone. Their errors are counted and logged.
    #[must_use]
    pub fn event<P, F>(
        self,
        pattern: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let group = self.name.clone();
        self.event_in(group, pattern, handler)
    }

    /// Like [`event`](Self::event), in another group.
    #[must_use]
    pub fn event_in<P, F>(
        mut self,
        group: impl Into<String>,
        pattern: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.listeners.push(Listener {
            group: group.into(),
            pattern: pattern.into(),
            handler: BoxHandler::typed(handler),
            queue: None,
        });
        self
    }

    /// Starts only once the service with this full name runs on some node.
    #[must_use]
    pub fn depends_on(mut self, full_name: impl Into<String>) -> Self {
        self.dependencies.push(full_name.into());
        self
    }

    /// Runs after the dependencies are there and before the service is announced. If it fails, the
    /// service does not start.
    #[must_use]
    pub fn started<F>(mut self, hook: impl Fn(Context) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.started = Some(Arc::new(move |ctx| hook(ctx).boxed()));
        self
    }

    /// Runs after the service was withdrawn and its handlers ended, while other services can still
    /// be called. Its error is logged.
    #[must_use]
    pub fn stopped<F>(mut self, hook: impl Fn(Context) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.stopped = Some(Arc::new(move |ctx| hook(ctx).boxed()));
        self
    }

    /// The name with its version.
    pub fn full_name(&self) -> String {
        if self.settings["$noVersionPrefix"] == true {
            self.name.clone()
        } else {
            registry::full_name(&self.name, &self.version)
        }
    }

    pub(crate) fn action_name(&self, action: &Action) -> String {
        if self.settings["$noServiceNamePrefix"] == true {
            action.name.clone()
        } else {
            format!("{}.{}", self.full_name(), action.name)
        }
    }

    /// Refuses what INFO cannot carry.
    pub(crate) fn check(&self) -> Result<()> {
        let mut patterns: Vec<_> = self.listeners.iter().map(|l| &l.pattern).collect();
        patterns.sort_unstable();
        let unnamed =
            |listener: &Listener| listener.pattern.is_empty() || listener.group.is_empty();
        let why = if self.name.is_empty() || self.actions.iter().any(|a| a.name.is_empty()) {
            "a service and each of its actions need a name".to_owned()
        } else if self.listeners.iter().any(unnamed) {
            "an event's pattern and group cannot be empty".to_owned()
        } else if let Some(twice) = patterns.windows(2).find(|pair| pair[0] == pair[1]) {
            format!("it subscribes to {:?} twice", twice[0])
        } else if !(self.version.is_null() || self.version.is_number() || self.version.is_string())
        {
            "its version must be a number or a string".to_owned()
        } else if !(self.settings.is_object() && self.metadata.is_object()) {
            "its settings and metadata must be objects".to_owned()
        } else if let Err(error) = crate::layers::check(self) {
            error.to_string()
        } else {
            return Ok(());
        };
        Err(Error::invalid(why).context(format_args!("service {:?}", self.name)))
    }

    /// Its entry in INFO.
    pub(crate) fn describe(&self) -> Value {
        let visible = |action: &&Action| action.visibility != Visibility::Private;
        let actions = self.actions.iter().filter(visible).map(|action| {
            let (name, mut definition) = (self.action_name(action), action.definition.clone());
            if let Some(Ok(schema)) = action.schema.as_ref().map(|_| action.params_schema()) {
                definition.insert("params".into(), json!(schema));
            }
            definition.insert("name".into(), name.as_str().into());
            definition.insert("rawName".into(), action.name.as_str().into());
            (name, definition.into())
        });
        let events = self.listeners.iter().map(|listener| {
            let mut definition = json!({"name": listener.pattern});
            if listener.group != self.name {
                definition["group"] = listener.group.as_str().into();
            }
            (listener.pattern.clone(), definition)
        });
        let mut entry = json!({
            "name": self.name,
            "fullName": self.full_name(),
            "settings": self.public_settings(),
            "metadata": self.metadata,
            "actions": Map::from_iter(actions),
            "events": Map::from_iter(events),
        });
        if !self.version.is_null() {
            entry["version"] = self.version.clone();
        }
        entry
    }

    fn public_settings(&self) -> Value {
        let mut settings = self.settings.clone();
        if let Some(base_path) = &self.rest {
            settings["rest"] = base_path.as_str().into();
        }
        let secure = self.settings["$secureSettings"].as_array();
        let paths = secure.into_iter().flatten().filter_map(Value::as_str);
        for path in paths.chain(["$secureSettings"]) {
            remove_path(&mut settings, path);
        }
        settings
    }
}

/// Removes what a path such as `db.password` or `keys[0]` names.
fn remove_path(value: &mut Value, path: &str) {
    let path = path.trim_start_matches(['.', '[', ']']);
    let (first, rest) = path.split_at(path.find(['.', '[', ']']).unwrap_or(path.len()));
    let inner = match value {
        Value::Object(members) => {
            members.remove(path);
            members.get_mut(first)
        }
        Value::Array(items) => first.parse().ok().and_then(|n: usize| items.get_mut(n)),
        _ => None,
    };
    match inner {
        Some(inner) if matches!(rest, "" | "]") => *inner = Value::Null,
        Some(inner) => remove_path(inner, rest),
        None => {}
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("name", &self.full_name())
            .field("actions", &self.actions)
            .finish_non_exhaustive()
    }
}
