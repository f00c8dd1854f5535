//! The endpoints behind the targets that a member serves.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use mesh_core::{
    mesh::{Handler, Request},
    text,
};
use parking_lot::{Mutex, RwLock};

use crate::{
    Client, Context, Endpoint, Error, ErrorKind, Operation, Result, Service, Stats, names, service,
};

pub(super) struct Serving {
    client: Client,
    node: Option<String>,
    heartbeat_interval: Option<Duration>,
    /// `None` after shutdown. It is locked while an endpoint starts.
    endpoints: tokio::sync::Mutex<Option<Endpoints>>,
    services: Mutex<HashMap<String, Service>>,
}

type Endpoints = HashMap<String, Arc<Routes>>;

/// The handlers of one endpoint by specifier. The one for `""` takes what the others do not.
struct Routes {
    name: String,
    handlers: RwLock<HashMap<String, Arc<dyn Handler>>>,
}

impl Serving {
    pub(super) fn new(
        client: Client,
        node: Option<String>,
        heartbeat_interval: Option<Duration>,
    ) -> Self {
        Self {
            client,
            node,
            heartbeat_interval,
            endpoints: Some(HashMap::new()).into(),
            services: Mutex::default(),
        }
    }

    pub(super) async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()> {
        let (name, specifier) = self.split(target)?;
        let mut endpoints = self.endpoints.lock().await;
        let closed = || Error::new(ErrorKind::Closed, "this member has shut down");
        let endpoints = endpoints.as_mut().ok_or_else(closed)?;
        if let Some(node) = self.node.as_ref().filter(|node| !self.hosts(node) && *node != name) {
            self.start(Routes::new(node), endpoints).await?;
        }
        if let Some(routes) = endpoints.get(name) {
            return routes.add(specifier, handler);
        }
        let routes = Routes::new(name);
        routes.add(specifier, handler)?;
        self.start(routes, endpoints).await
    }

    pub(super) fn hosts(&self, service: &str) -> bool {
        self.services.lock().contains_key(service)
    }

    /// Adds the services' running handlers and waiting requests to the client's figures.
    pub(super) fn stats(&self) -> Stats {
        let mut total = self.client.stats();
        for stats in self.services.lock().values().map(Service::stats) {
            total.running_handlers += stats.running_handlers;
            total.waiting_messages += stats.waiting_messages;
        }
        total
    }

    /// Whether the calling code is a handler of one of the services.
    pub(super) fn is_current(&self) -> bool {
        self.services.lock().values().any(Service::is_current)
    }

    pub(super) async fn shutdown(&self) {
        *self.endpoints.lock().await = None;
        let services: Vec<_> = self.services.lock().values().cloned().collect();
        join_all(services.iter().map(Service::shutdown)).await;
    }

    fn split<'a>(&self, target: &'a str) -> Result<(&'a str, &'a str)> {
        let (name, specifier) = names::split(target);
        names::check_endpoint(name)?;
        names::check_text("specifier", specifier)?;
        let built_in = |operation| service::is_built_in(operation, specifier);
        if name == self.client.connection().settings.broadcast_key
            || built_in(Operation::Cmd)
            || built_in(Operation::Get)
        {
            let message = format_args!("{target:?} is built into every dripline service");
            return Err(Error::invalid(message));
        }
        Ok((name, specifier))
    }

    /// Starts an endpoint: as a child of the node's service if that runs, else as a service.
    async fn start(&self, routes: Arc<Routes>, endpoints: &mut Endpoints) -> Result<()> {
        let answering = routes.clone();
        let endpoint = Endpoint::new(&routes.name)
            .concurrent()
            .fallback(move |context| answering.answer(&context));
        let parent = (self.node.as_ref()).and_then(|node| self.services.lock().get(node).cloned());
        if let Some(parent) = parent {
            parent.attach(endpoint).await?;
        } else {
            let mut spec = service::ServiceSpec::new(endpoint);
            spec.heartbeat_interval = self.heartbeat_interval.unwrap_or(spec.heartbeat_interval);
            let service = spec.start(&self.client, false).await?;
            self.services.lock().insert(routes.name.clone(), service);
        }
        endpoints.insert(routes.name.clone(), routes);
        Ok(())
    }
}

impl Routes {
    fn new(name: &str) -> Arc<Self> {
        Arc::new(Self { name: name.into(), handlers: RwLock::default() })
    }

    fn add(&self, specifier: &str, handler: Arc<dyn Handler>) -> Result<()> {
        let mut handlers = self.handlers.write();
        if handlers.contains_key(specifier) {
            let target = self.target(specifier);
            return Err(Error::invalid(format_args!("{target:?} is served already")));
        }
        handlers.insert(specifier.into(), handler);
        Ok(())
    }

    fn answer(&self, context: &Context) -> impl Future<Output = Result<Bytes>> + use<> {
        let (operation, specifier) = (context.operation(), context.specifier());
        let handlers = self.handlers.read();
        let handler = handlers.get(specifier).or_else(|| handlers.get("")).cloned();
        let handler = handler.ok_or_else(|| {
            let hint = text::suggest(specifier, handlers.keys());
            service::unknown(&self.name, operation, specifier, &hint)
        });
        let received = context.request();
        let payload = super::without_null(&received.payload);
        let mut request = Request::new(self.target(specifier), payload);
        request.method = Some(operation.as_str().into());
        request.correlation_id = Some(received.correlation_id.clone()).filter(|id| !id.is_empty());
        async move { Ok(handler?.handle(request).await?.payload) }
    }

    fn target(&self, specifier: &str) -> String {
        match specifier {
            "" => self.name.clone(),
            _ => [&self.name, specifier].join("."),
        }
    }
}

impl fmt::Debug for Serving {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.services.lock().keys()).finish()
    }
}
