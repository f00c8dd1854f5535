//! Describing an endpoint.

use std::{collections::BTreeMap, fmt, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Serialize, de::DeserializeOwned};

use super::{Context, args};
use crate::{Error, Operation, Result, names, sensor::Instrument, wire::json};

pub(super) type Handler = Box<dyn Fn(Context) -> BoxFuture<'static, Result<Bytes>> + Send + Sync>;

/// A named thing that answers requests: a service itself, or one of its children.
///
/// Every endpoint also answers `ping`, `lock`, `unlock`, `is-locked` and `set_condition`. An
/// unknown command or operation is answered with 306, an unknown attribute with 310, a set without
/// a value with 303, and arguments that do not fit the handler's type with 304.
///
/// A handler's error is answered with the code of its [`DriplineError`](crate::DriplineError), or
/// else the nearest for its kind; a panic with 999. Wrap a handler that calls a blocking driver in
/// [`blocking`](crate::blocking).
///
/// ```
/// let heater = dripline::Endpoint::new("heater")
///     .get("max_watts", |_| async { Ok(40.0) })
///     .set("watts", |_, watts: f64| async move { Ok(watts.min(40.0)) })
///     .cmd("off", |_, ()| async { Ok(()) });
/// ```
#[must_use = "an endpoint does nothing until a service hosts it"]
pub struct Endpoint {
    pub(super) name: String,
    pub(super) get: BTreeMap<String, Handler>,
    pub(super) set: BTreeMap<String, Handler>,
    pub(super) cmd: BTreeMap<String, Handler>,
    pub(super) conditions: BTreeMap<i64, Handler>,
    pub(super) fallback: Option<Handler>,
    pub(super) mode: Mode,
    pub(crate) instrument: Option<Arc<Instrument>>,
    /// The first error in the description, which is reported when the service starts.
    deferred_error: Option<Error>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// One request at a time, in the service's queue.
    Synchronous,
    /// One at a time, in a queue of its own. "Synchronous" and "asynchronous" are dripline-cpp's
    /// terms.
    Asynchronous,
    /// Many at once.
    Concurrent,
}

impl Endpoint {
    /// An endpoint without handlers. Its name has no dots, and is unique in the whole mesh.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            get: BTreeMap::new(),
            set: BTreeMap::new(),
            cmd: BTreeMap::new(),
            conditions: BTreeMap::new(),
            fallback: None,
            mode: Mode::Synchronous,
            instrument: None,
            deferred_error: None,
        }
    }

    /// Answers gets of an attribute, or with `""` of the endpoint itself.
    pub fn get<F, Fut, R>(self, specifier: &str, handler: F) -> Self
    where
        F: Fn(Context) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        let handler = typed(|_| Ok(()), move |context, ()| handler(context));
        self.add(Operation::Get, specifier, handler)
    }

    /// Answers sets of an attribute, or with `""` of the endpoint itself. The handler gets the
    /// first of the payload's `values`.
    pub fn set<F, V, Fut, R>(self, specifier: &str, handler: F) -> Self
    where
        F: Fn(Context, V) -> Fut + Send + Sync + 'static,
        V: DeserializeOwned + 'static,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        self.add(Operation::Set, specifier, typed(args::first_value, handler))
    }

    /// Answers a command. What the handler gets depends on its type:
    ///
    /// | Type | Gets |
    /// | --- | --- |
    /// | a struct | positional arguments in the order of its fields, then named ones |
    /// | a tuple or `Vec` | the positional arguments |
    /// | a number, string, `bool` or enum | the only positional argument |
    /// | `()` | nothing; arguments are refused |
    /// | `serde_json::Value`, a map, or a struct with a field `values` | the payload as it is |
    pub fn cmd<F, A, Fut, R>(self, name: &str, handler: F) -> Self
    where
        F: Fn(Context, A) -> Fut + Send + Sync + 'static,
        A: DeserializeOwned + 'static,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        self.add(Operation::Cmd, name, typed(args::bind, handler))
    }

    /// Answers `set_condition` with this number; other numbers get 304.
    ///
    /// This is the emergency switch. The handler starts at once, even while the endpoint is locked
    /// or other handlers are running, so it must not need anything that they hold. A broadcast
    /// reaches only the service's own endpoint.
    pub fn condition<F, Fut, R>(mut self, number: i64, handler: F) -> Self
    where
        F: Fn(Context) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<R>> + Send + 'static,
        R: Serialize,
    {
        let handler = typed(|_| Ok(()), move |context, ()| handler(context));
        match self.conditions.insert(number, handler) {
            Some(_) => self.defer_error(format_args!("condition {number} has two handlers")),
            None => self,
        }
    }

    /// Answers every get, set and cmd that has no handler of its own. It returns JSON text, which
    /// is checked but not parsed; other text is sent as a JSON string.
    pub fn fallback<F, Fut>(mut self, handler: F) -> Self
    where
        F: Fn(Context) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Bytes>> + Send + 'static,
    {
        self.fallback = Some(Box::new(move |context| {
            let nesting = context.client().connection().limits.nesting;
            let answer = handler(context);
            Box::pin(async move { json::from_foreign(answer.await?, nesting) })
        }));
        self
    }

    /// Gives a child its own queue, for a separate instrument. It still handles one request at a
    /// time, in order, but does not take turns with the service and its synchronous children.
    pub fn asynchronous(mut self) -> Self {
        self.mode = Mode::Asynchronous;
        self
    }

    /// Runs up to [`Limits::running_handlers`](crate::Limits) of its handlers at once, in no
    /// particular order. This is for an endpoint with no instrument behind it.
    pub fn concurrent(mut self) -> Self {
        self.mode = Mode::Concurrent;
        self
    }

    pub(crate) fn defer_error(mut self, deferred_error: impl fmt::Display) -> Self {
        self.deferred_error.get_or_insert_with(|| Error::invalid(deferred_error));
        self
    }

    pub(super) fn check(&self) -> Result<()> {
        names::check_endpoint(&self.name)?;
        let deferred_error = self.deferred_error.clone();
        deferred_error.map_or(Ok(()), |e| Err(e.context(format_args!("endpoint {:?}", self.name))))
    }

    fn add(mut self, operation: Operation, specifier: &str, handler: Handler) -> Self {
        let handlers = match operation {
            Operation::Get => &mut self.get,
            Operation::Set => &mut self.set,
            _ => &mut self.cmd,
        };
        if handlers.insert(specifier.into(), handler).is_some() {
            return self.defer_error(format_args!("{operation} {specifier:?} has two handlers"));
        }
        if is_built_in(operation, specifier) {
            self.defer_error(format_args!("{operation} {specifier:?} is built in"))
        } else {
            self
        }
    }
}

impl From<&str> for Endpoint {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl From<String> for Endpoint {
    fn from(name: String) -> Self {
        Self::new(name)
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("name", &self.name)
            .field("mode", &self.mode)
            .finish_non_exhaustive()
    }
}

pub(crate) fn is_built_in(operation: Operation, specifier: &str) -> bool {
    matches!(
        (operation, names::split(specifier).0),
        (Operation::Get, "is-locked")
            | (Operation::Cmd, "ping" | "set_condition" | "lock" | "unlock")
    )
}

fn typed<F, A, Fut, R>(parse: fn(&[u8]) -> Result<A>, handler: F) -> Handler
where
    F: Fn(Context, A) -> Fut + Send + Sync + 'static,
    A: 'static,
    Fut: Future<Output = Result<R>> + Send + 'static,
    R: Serialize,
{
    Box::new(move |context| {
        let answer = parse(&context.request().payload).map(|args| handler(context, args));
        Box::pin(async move { json::encode(&answer?.await?).map_err(Error::failed) })
    })
}
