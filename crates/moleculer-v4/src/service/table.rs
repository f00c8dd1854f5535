//! The services that run on this node, and their handlers by name.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use mesh_core::{Error, ErrorKind, Result, kit::Consumer, text};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::{LocalHandler, definition::Hook};
use crate::{
    Service,
    node::Core,
    routing,
    transporter::BalancedTopic,
    wire::{Event, Text},
};

#[derive(Default)]
pub(crate) struct Services {
    table: RwLock<Table>,
    /// Held while the list of services changes and is announced.
    pub(super) announcing: tokio::sync::Mutex<()>,
    /// The subscriptions that the broker balances.
    pub(super) balanced: Mutex<HashMap<BalancedTopic, Consumer>>,
}

#[derive(Default)]
pub(crate) struct Table {
    /// The services, in the order in which they started.
    services: Vec<Entry>,
    actions: HashMap<String, Arc<LocalHandler>>,
    /// The event handlers, by pattern and group.
    listeners: BTreeMap<(String, String), Listeners>,
    /// Whether the node has begun to run its `stopped` hooks.
    stopped: bool,
}

type Entry = (Stage, Arc<RunningService>);

/// How far a service's removal has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Announced,
    /// It is no longer announced, but still serves.
    Withdrawn,
    /// Only its own handlers can still call it.
    Draining,
}

#[derive(Default)]
struct Listeners {
    all: Vec<Arc<LocalHandler>>,
    next_index: AtomicUsize,
}

/// A service that is ready to run.
pub(super) struct RunningService {
    pub(super) name: Text,
    pub(super) stopped_hook: Option<Hook>,
    /// Set once the hook has run.
    pub(super) stopped: OnceCell<()>,
    /// The outcome of its removal.
    pub(super) removed: OnceCell<Result<()>>,
    /// Its entry in the node's INFO packet.
    description: Value,
    actions: Vec<Arc<LocalHandler>>,
    /// Its event handlers, each with its group.
    listeners: Vec<(String, Arc<LocalHandler>)>,
}

impl Services {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read()
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Table> {
        self.table.write()
    }

    pub(crate) fn clear(&self) {
        // Dropped outside the lock, since a handler may hold the node's last handle.
        let _services = std::mem::take(&mut *self.table.write());
    }
}

impl RunningService {
    pub(super) fn new(service: &Service, core: &Core) -> Result<Arc<Self>> {
        let actions = service.actions.iter().map(|a| LocalHandler::of_action(core, service, a));
        let listeners = service.listeners.iter().map(|listener| {
            (listener.group.clone(), Arc::new(LocalHandler::of_listener(core, service, listener)))
        });
        Ok(Arc::new(Self {
            name: service.full_name().into(),
            stopped_hook: service.stopped.clone(),
            stopped: OnceCell::new(),
            removed: OnceCell::new(),
            description: service.describe(),
            actions: actions.map(|action| action.map(Arc::new)).collect::<Result<_>>()?,
            listeners: listeners.collect(),
        }))
    }

    /// Returns whether the calling code is one of its handlers.
    pub(super) fn is_current(&self) -> bool {
        self.handlers().any(|handler| handler.queue.is_current())
    }

    /// Waits until none of its handlers is running or has a message waiting.
    pub(super) async fn idle(&self) {
        // Two passes are made, since a handler may start one that was already found idle.
        for handler in self.handlers().chain(self.handlers()).collect::<Vec<_>>() {
            handler.queue.idle().await;
        }
    }

    fn handlers(&self) -> impl Iterator<Item = &Arc<LocalHandler>> {
        self.actions.iter().chain(self.listeners.iter().map(|(_, handler)| handler))
    }
}

impl Table {
    pub(crate) fn action(&self, name: &str) -> Option<Arc<LocalHandler>> {
        self.actions.get(name).cloned()
    }

    /// Returns an action of `service`, if that service is being removed.
    pub(crate) fn leaving_action(&self, service: &str, name: &str) -> Option<Arc<LocalHandler>> {
        let leaving = self.services.iter().filter(|(stage, _)| *stage != Stage::Announced);
        let mut actions = leaving.filter(|(_, s)| s.name == service).flat_map(|(_, s)| &s.actions);
        actions.find(|action| action.name == name).cloned()
    }

    /// Returns whether a handler in `group` listens to `event`. `None` stands for any group.
    pub(crate) fn listens_to(&self, event: &str, group: Option<&str>) -> bool {
        let mut keys = self.listeners.keys().filter(|(_, g)| group.is_none_or(|group| g == group));
        keys.any(|(pattern, _)| routing::event_matches(pattern, event))
    }

    /// Returns the `services` of INFO.
    pub(crate) fn descriptions(&self) -> Vec<Value> {
        self.announced().map(|service| service.description.clone()).collect()
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped
    }

    /// Returns one handler for each pattern and group that `event` matches, or all for a broadcast.
    pub(super) fn handlers(&self, event: &Event) -> Vec<Arc<LocalHandler>> {
        let (name, mut chosen) = (event.event.as_str(), Vec::new());
        for ((pattern, group), Listeners { all, next_index }) in &self.listeners {
            let wanted = event.groups.is_empty() || event.groups.iter().any(|g| g == &**group);
            if !(wanted && routing::event_matches(pattern, name)) {
                continue;
            }
            if event.broadcast {
                chosen.extend_from_slice(all);
            } else {
                chosen.push(all[next_index.fetch_add(1, Relaxed) % all.len()].clone());
            }
        }
        chosen
    }

    /// Returns the actions and event subscriptions that the broker is to balance.
    pub(super) fn balanced_topics(&self) -> Vec<BalancedTopic> {
        let mut topics = Vec::new();
        for service in self.announced().filter(|s| s.name != "$node") {
            let public = service.actions.iter().filter(|a| !a.visibility.is_local());
            topics.extend(public.map(|action| BalancedTopic::Action(action.name.clone())));
            topics.extend(service.listeners.iter().map(|(group, handler)| {
                let (group, pattern) = (group.clone(), handler.name.clone());
                BalancedTopic::Event { group, pattern }
            }));
        }
        topics
    }

    /// Returns the latest service of this name, even one that is being removed.
    pub(super) fn find(&self, name: &str) -> Result<Arc<RunningService>> {
        let found = self.services.iter().rfind(|(_, service)| service.name == name);
        found.map(|(_, service)| service.clone()).ok_or_else(|| {
            let hint = text::suggest(name, self.announced().map(|service| &service.name));
            Error::new(ErrorKind::NotFound, format_args!("this node has no service {name:?}{hint}"))
        })
    }

    /// Fails if another service has the same name, or an action of the same name.
    pub(super) fn check(&self, new: &RunningService) -> Result<()> {
        let taken = |what, name: &str| {
            let why = format_args!("this node already has the {what} {name:?}");
            Err(Error::invalid(why))
        };
        if self.announced().any(|service| service.name == new.name) {
            return taken("service", &new.name);
        }
        let others = self.announced().flat_map(|service| &service.actions);
        let mut names: HashSet<_> = others.map(|other| &other.name).collect();
        let twice = new.actions.iter().find(|new| !names.insert(&new.name));
        twice.map_or(Ok(()), |action| taken("action", &action.name))
    }

    /// Adds all of `new` or none, and returns the services that were announced before.
    pub(super) fn install(
        &mut self,
        new: Vec<Arc<RunningService>>,
        replace: bool,
    ) -> Result<Vec<Arc<RunningService>>> {
        let before = self.announced().cloned().collect();
        for service in new {
            self.services.retain(|(_, old)| !(replace && old.name == service.name));
            if let Err(error) = self.check(&service) {
                self.restore(before);
                return Err(error);
            }
            self.services.push((Stage::Announced, service));
        }
        self.index();
        Ok(before)
    }

    /// Undoes an [`install`](Self::install).
    pub(super) fn restore(&mut self, announced: Vec<Arc<RunningService>>) {
        self.services.retain(|(stage, _)| *stage != Stage::Announced);
        self.services.extend(announced.into_iter().map(|service| (Stage::Announced, service)));
        self.index();
    }

    pub(super) fn advance(&mut self, service: &Arc<RunningService>, to: Stage) {
        let entries = self.services.iter_mut().filter(|(_, other)| Arc::ptr_eq(other, service));
        entries.for_each(|(stage, _)| *stage = to);
        self.index();
    }

    pub(super) fn remove(&mut self, service: &Arc<RunningService>) {
        self.services.retain(|(_, other)| !Arc::ptr_eq(other, service));
    }

    /// Records that the `stopped` hooks are about to run, and returns every service.
    pub(super) fn stop(&mut self) -> Vec<Arc<RunningService>> {
        self.stopped = true;
        self.services.iter().map(|(_, service)| service.clone()).collect()
    }

    fn announced(&self) -> impl Iterator<Item = &Arc<RunningService>> {
        let announced = self.services.iter().filter(|(stage, _)| *stage == Stage::Announced);
        announced.map(|(_, service)| service)
    }

    fn index(&mut self) {
        self.actions.clear();
        self.listeners.clear();
        for (_, service) in self.services.iter().filter(|(stage, _)| *stage != Stage::Draining) {
            let named = |action: &Arc<LocalHandler>| (action.name.clone(), action.clone());
            self.actions.extend(service.actions.iter().map(named));
            for (group, handler) in &service.listeners {
                let listeners = self.listeners.entry((handler.name.clone(), group.clone()));
                listeners.or_default().all.push(handler.clone());
            }
        }
    }
}
