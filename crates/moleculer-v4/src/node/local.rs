//! The services that run on this node.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use mesh_core::{Error, Result, kit::catch_panic};
use serde_json::{Value, json};
use tokio::time::timeout_at;

use super::builder::Config;
use crate::{
    Content, Context, MoleculerError, Next, Service, Visibility,
    error::Class,
    policy::Compartment,
    routing,
    service::{Fallback, Hook},
    transporter::Shared,
    wire::{Event, Text},
};

/// The handler of an action or of an event, with all that surrounds it.
pub(crate) struct LocalHandler {
    pub(crate) service: Text,
    pub(crate) visibility: Visibility,
    /// The action's name or the subscription's pattern.
    name: String,
    handler: Next,
    bulkhead: Option<Compartment>,
    fallback: Option<Fallback>,
}

/// A service that is ready to run.
pub(super) struct Running {
    pub(super) name: Text,
    pub(super) stopped: Option<Hook>,
    entry: Value,
    actions: Vec<Arc<LocalHandler>>,
    /// With their groups.
    listeners: Vec<(String, Arc<LocalHandler>)>,
}

/// The services in the order in which they started, and their handlers by name.
#[derive(Default)]
pub(crate) struct Local {
    pub(super) services: Vec<Arc<Running>>,
    /// Services that are no longer announced, but still serve.
    pub(super) leaving: Vec<Arc<Running>>,
    actions: HashMap<String, Arc<LocalHandler>>,
    /// By pattern and group.
    listeners: BTreeMap<(String, String), Listeners>,
}

#[derive(Default)]
struct Listeners {
    all: Vec<Arc<LocalHandler>>,
    turn: AtomicUsize,
}

impl LocalHandler {
    /// Runs the handler until the context's deadline, and the fallback if that fails.
    pub(crate) async fn run(&self, ctx: &Context, params: Content) -> Result<Content> {
        let node = &ctx.core().id;
        let work = pin!(async {
            let _turn = match &self.bulkhead {
                Some(bulkhead) => Some(bulkhead.enter().await.ok_or_else(|| self.full(ctx))?),
                None => None,
            };
            let outcome = self.handler.run(ctx.clone(), params).await;
            outcome.map_err(|error| self.disguise(error, node))
        });
        let timed = pin!(async {
            let Some(deadline) = ctx.deadline() else {
                return work.await;
            };
            let late = |_| Err(Class::Timeout.error(&self.name, Some(node)).into());
            (timeout_at(deadline.instant(), work).await).unwrap_or_else(late)
        });
        let monitor = &ctx.core().monitor;
        let outcome = monitor.handle(&self.name, ctx.request_id(), timed).await;
        // The context may outlive the handler, and an upload that it never took must not.
        let _untaken = ctx.0.state.lock().stream.take();
        match (outcome, &self.fallback) {
            (Err(error), Some(fallback)) => {
                catch_panic(async { fallback(ctx.clone(), error).await }).await
            }
            (outcome, _) => outcome,
        }
    }

    fn full(&self, ctx: &Context) -> Error {
        let core = ctx.core();
        let error = Class::QueueFull.error(&self.name, Some(&core.id));
        core.monitor.refused(ctx.sender(), &error);
        error.into()
    }

    /// A handler that passes on the refusal of its own recursive call has nonetheless run.
    fn disguise(&self, error: Error, node: &str) -> Error {
        if error.detail::<MoleculerError>().is_none() {
            return error;
        }
        let sent = MoleculerError::of(&error, node);
        match sent.is_refusal(&self.name, node) {
            true => sent.with_data(json!({"action": self.name})).into(),
            false => error,
        }
    }
}

impl Running {
    pub(super) fn new(service: &Service, config: &Config) -> Arc<Self> {
        let name = Text::from(service.full_name());
        let actions = service.actions.iter().map(|action| LocalHandler {
            service: name.clone(),
            visibility: action.visibility,
            name: service.action_name(action),
            handler: action.handler.clone().wrapped(&config.action_middleware),
            bulkhead: action.bulkhead.or(config.bulkhead).map(Compartment::new),
            fallback: action.fallback.clone(),
        });
        let listeners = service.listeners.iter().map(|listener| {
            let handler = LocalHandler {
                service: name.clone(),
                visibility: Visibility::default(),
                name: listener.pattern.clone(),
                handler: listener.handler.clone().wrapped(&config.event_middleware),
                bulkhead: config.bulkhead.map(Compartment::new),
                fallback: None,
            };
            (listener.group.clone(), Arc::new(handler))
        });
        Arc::new(Self {
            actions: actions.map(Arc::new).collect(),
            listeners: listeners.collect(),
            stopped: service.stopped.clone(),
            entry: service.describe(),
            name,
        })
    }

    /// Once it is out of the table: whether a call or an event still has one of its handlers.
    pub(super) fn is_busy(&self) -> bool {
        let listeners = self.listeners.iter().map(|(_, handler)| handler);
        (self.actions.iter().chain(listeners)).any(|handler| Arc::strong_count(handler) > 1)
    }
}

impl Local {
    pub(crate) fn action(&self, name: &str) -> Option<Arc<LocalHandler>> {
        self.actions.get(name).cloned()
    }

    pub(super) fn listens_to(&self, event: &str) -> bool {
        let mut patterns = self.listeners.keys();
        patterns.any(|(pattern, _)| routing::event_matches(pattern, event))
    }

    /// For each pattern and group that `event` reaches: one handler, or all for a broadcast.
    pub(super) fn handlers(&self, event: &Event) -> Vec<Arc<LocalHandler>> {
        let (name, mut chosen) = (event.event.as_str(), Vec::new());
        for ((pattern, group), Listeners { all, turn }) in &self.listeners {
            let wanted = event.groups.is_empty() || event.groups.iter().any(|g| g == &**group);
            match wanted && routing::event_matches(pattern, name) {
                true if event.broadcast => chosen.extend_from_slice(all),
                true => chosen.push(all[turn.fetch_add(1, Relaxed) % all.len()].clone()),
                false => {}
            }
        }
        chosen
    }

    /// Refuses a service whose name or actions another has.
    pub(super) fn check(services: &[Arc<Running>], new: &Running) -> Result<()> {
        let taken = |what, name: &str| {
            let why = format_args!("this node already has the {what} {name:?}");
            Err(Error::invalid(why))
        };
        if services.iter().any(|service| service.name == new.name) {
            return taken("service", &new.name);
        }
        let others = services.iter().flat_map(|service| &service.actions);
        let mut names: std::collections::HashSet<_> = others.map(|other| &other.name).collect();
        let twice = new.actions.iter().find(|new| !names.insert(&new.name));
        twice.map_or(Ok(()), |action| taken("action", &action.name))
    }

    /// Rebuilds the tables after `services` or `leaving` changed.
    pub(super) fn index(&mut self) {
        self.actions.clear();
        self.listeners.clear();
        for service in self.leaving.iter().chain(&self.services) {
            let named = |action: &Arc<LocalHandler>| (action.name.clone(), action.clone());
            self.actions.extend(service.actions.iter().map(named));
            for (group, handler) in &service.listeners {
                let listeners = self.listeners.entry((handler.name.clone(), group.clone()));
                listeners.or_default().all.push(handler.clone());
            }
        }
    }

    /// The `services` of INFO.
    pub(super) fn entries(&self) -> Vec<Value> {
        let entries = self.services.iter().map(|service| service.entry.clone());
        entries.collect()
    }

    /// What the broker is to balance.
    pub(super) fn shared(&self) -> Vec<Shared> {
        let mut shared = Vec::new();
        for service in self.services.iter().filter(|s| s.name != "$node") {
            let public = service.actions.iter().filter(|a| !a.visibility.is_local());
            shared.extend(public.map(|action| Shared::Action(action.name.clone())));
            shared.extend(service.listeners.iter().map(|(group, handler)| {
                let (group, pattern) = (group.clone(), handler.name.clone());
                Shared::Event { group, pattern }
            }));
        }
        shared
    }
}
