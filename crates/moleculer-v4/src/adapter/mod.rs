//! A node behind the protocol-neutral [`Mesh`] trait.
//!
//! Targets are action names, payloads are JSON, headers are `meta`, and the correlation id is the
//! request id.

mod convert;
mod rejoin;
mod watch;

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result, Stats, kit,
    mesh::{Event, Handler, Mesh, Peer, Request, Response, Watch},
};
use serde_json::json;
use tokio::sync::Mutex;

pub use watch::decode;

use crate::{Content, Context, Node, Service, registry::NodeRecord, service};

/// The built-in actions that describe the whole cluster.
const LISTINGS: [&str; 4] = ["$node.list", "$node.services", "$node.actions", "$node.events"];

/// Joins the cluster at `broker`, with the URL options that [`NodeBuilder`](crate::NodeBuilder)
/// names.
pub async fn join(broker: Broker, limits: Limits) -> Result<Arc<dyn Mesh>> {
    Ok(Arc::new(Member {
        node: Node::builder(broker).limits(limits).start().await?,
        services: Mutex::default(),
        rejoin: rejoin::Rejoin::default(),
    }))
}

#[derive(Debug)]
struct Member {
    node: Node,
    /// The services by name. Targets that are served one by one may belong to one service.
    services: Mutex<HashMap<String, Service>>,
    rejoin: rejoin::Rejoin,
}

#[async_trait]
impl Mesh for Member {
    async fn call(&self, request: Request) -> Result<Response> {
        if let Some(method) = &request.method {
            let why = format_args!("Moleculer has no methods such as {method:?}, only actions");
            return Err(Error::invalid(why));
        }
        let (core, deadline) = (&self.node.core, request.deadline);
        let params = if request.binary {
            convert::byte_stream(request.payload, core)?
        } else {
            convert::content(request.payload, core)?
        };
        // This node answers these itself, from what it has discovered.
        if request.node.is_none() && LISTINGS.contains(&request.target.as_str()) {
            let end = deadline.map_or(core.discovery.complete_at, Deadline::instant);
            tokio::time::sleep_until(core.discovery.complete_at.min(end)).await;
            core.sync_registry().await;
        }
        let reply = {
            let mut call = self.node.call::<Content>(&request.target, params);
            for (name, value) in convert::meta(&request.headers) {
                call = call.meta(name, value);
            }
            for (name, value) in &request.meta {
                call = call.meta(name, value);
            }
            if let Some(node) = &request.node {
                call = call.node(node);
            }
            if let Some(id) = &request.correlation_id {
                call = call.request_id(id);
            }
            if let Some(deadline) = deadline {
                call = call.deadline(deadline);
            }
            call.reply()
        };
        let reply = reply.await?;
        let binary = convert::is_byte_stream(&reply.data);
        let payload = convert::payload(reply.data, &request.target, deadline, core).await?;
        let mut response = Response::new(payload);
        response.headers = convert::headers(&reply.meta);
        response.binary = binary;
        Ok(response)
    }

    async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()> {
        let serve = move |ctx, params| answer(handler.clone(), ctx, params);
        match target.rsplit_once('.') {
            Some((service, action)) => {
                let new = || Service::new(service);
                self.extend(service, new, |s| s.action(action, serve)).await
            }
            None => {
                // The service gets a name of its own, since its setting would rename the actions of
                // another service of that name.
                let name = format!("{target}-action");
                let new = || Service::new(&name).settings(json!({"$noServiceNamePrefix": true}));
                self.extend(&name, new, |s| s.action(target, serve)).await
            }
        }
    }

    async fn emit(&self, event: Event) -> Result<()> {
        let core = &self.node.core;
        let data = convert::content(event.payload, core)?;
        let mut emit = if event.broadcast {
            self.node.broadcast(&event.name, data)
        } else {
            self.node.emit(&event.name, data)
        };
        for (name, value) in convert::meta(&event.headers) {
            emit = emit.meta(name, value);
        }
        if let Some(id) = &event.correlation_id {
            emit = emit.request_id(id);
        }
        let listeners = || self.listeners(&event.name, None).unwrap_or_default();
        self.rejoin.wait(&self.node, listeners).await;
        core.transit.link().check()?;
        if core.registry.read().catalog.groups_of(&event.name, &[]).is_empty() {
            core.sync_registry().await;
        }
        emit.await?;
        self.node.flush().await.map_err(|e| e.with_may_have_run(true))
    }

    async fn listen(&self, pattern: &str, group: &str) -> Result<BoxStream<'static, Event>> {
        let lifecycle = &self.node.core.lifecycle;
        let (sink, events) = kit::event_stream(lifecycle);
        let wants_internal = pattern.starts_with('$');
        let forward = move |ctx: Context, data: Content| {
            let sink = sink.clone();
            async move {
                if wants_internal || !ctx.name().starts_with('$') {
                    sink.send(convert::event(&ctx, data.value())?).await;
                }
                Ok(())
            }
        };
        let listen = |service: Service| {
            let mut service = service.event(pattern, forward);
            if let Some(listener) = service.listeners.last_mut() {
                listener.queue = Some(lifecycle.scheduler().ordered_queue(1));
            }
            service
        };
        self.extend(group, || Service::new(group), listen).await?;
        Ok(events)
    }

    async fn watch(&self, pattern: Option<&str>) -> Result<Watch> {
        watch::watch(&self.node, pattern).await
    }

    async fn peers(&self) -> Result<Vec<Peer>> {
        let core = &self.node.core;
        tokio::time::sleep_until(core.discovery.complete_at).await;
        core.transit.link().check()?;
        core.sync_registry().await;
        let mut peers: Vec<_> = core.registry.read().others().map(peer).collect();
        if peers.is_empty() {
            return Err(Error::new(
                ErrorKind::NotFound,
                crate::node::unknown_senders::no_peers_hint(core),
            ));
        }
        peers.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        Ok(peers)
    }

    async fn ping(&self, peer: &str, timeout: Duration) -> Result<Duration> {
        self.node.ping(peer, timeout).await
    }

    fn listeners(&self, event: &str, group: Option<&str>) -> Option<Vec<String>> {
        let groups = Vec::from_iter(group.map(str::to_owned));
        let nodes = self.node.core.registry.read().catalog.broadcast_to(event, &groups);
        Some(nodes.iter().map(|node| node.peer.id.to_string()).collect())
    }

    fn is_connected(&self) -> bool {
        self.node.is_connected()
    }

    fn stats(&self) -> Stats {
        self.node.stats()
    }

    async fn flush(&self) -> Result<()> {
        self.node.flush().await
    }

    async fn shutdown(&self) {
        self.node.shutdown().await;
        self.services.lock().await.clear();
    }
}

impl Member {
    /// Adds to the service `name`, and announces it anew.
    async fn extend(
        &self,
        name: &str,
        new: impl FnOnce() -> Service,
        add: impl FnOnce(Service) -> Service,
    ) -> Result<()> {
        if name == "$node" {
            return Err(Error::invalid("the service \"$node\" is built in"));
        }
        let mut services = self.services.lock().await;
        let service = add(services.get(name).cloned().unwrap_or_else(new));
        service::lifecycle::install(&self.node.core, std::slice::from_ref(&service), true).await?;
        services.insert(name.to_owned(), service);
        Ok(())
    }
}

async fn answer(handler: Arc<dyn Handler>, ctx: Context, params: Content) -> Result<Content> {
    let binary = convert::is_byte_stream(&params);
    let payload = convert::payload(params, ctx.name(), ctx.deadline(), ctx.core()).await?;
    let mut request = Request::new(ctx.name(), payload);
    request.headers = convert::headers(&ctx.meta());
    request.deadline = ctx.deadline();
    request.binary = binary;
    request.correlation_id = Some(ctx.request_id().to_owned());
    let response = handler.handle(request).await?;
    convert::update_meta(&ctx, &response.headers)?;
    if response.binary {
        return convert::byte_stream(response.payload, ctx.core());
    }
    Ok(convert::result(response.payload, ctx.core()))
}

fn peer(record: &NodeRecord) -> Peer {
    let mut peer = Peer::new(&*record.peer.id);
    let (details, client) = (&record.details, &record.details.client);
    peer.host = Some(details.hostname.clone()).filter(|host| !host.is_empty());
    let software = ["type", "version"].map(|part| client[part].as_str().unwrap_or_default());
    peer.software = Some(software.join(" ").trim().to_owned()).filter(|s| !s.is_empty());
    for offer in &record.offers {
        let actions = offer.actions.iter().map(|action| action.name.to_string());
        let events = offer.events.iter().map(|(_, event)| event.name.to_string());
        peer.targets.extend(actions.filter(|name| !name.starts_with("$node.")));
        peer.events.extend(events);
    }
    peer
}
