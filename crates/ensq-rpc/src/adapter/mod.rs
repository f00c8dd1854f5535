//! ensq-rpc behind the protocol-neutral [`Mesh`], for programs such as `mesh`.
//!
//! A target is a topic. Payloads are JSON text, transcoded to and from BERT and MessagePack, and
//! any bytes in the binary encoding. The protocol has no error reply, so by a convention of this
//! module a handler's error is answered with the body
//! `{"$error":{"kind":"not_found","message":"..."}}`, and exactly that is read as an error.

mod describe;
mod errors;
mod ids;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::BoxStream};
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result, Stats,
    kit::Monitor,
    mesh::{self, Event, Mesh, Peer, Response, Sighting, Watch, unsupported},
    transport::nsq::{Message, Name, Subscription},
};
use tokio::sync::OnceCell;
use uuid::Uuid;

use crate::{
    Body, Caller, Encoding, Endpoint, PROTOCOL, client,
    service::{Dispatch, Handler, Server},
};

/// Joins the mesh at `broker`. In addition to the options of [`mesh_brokers::nsq`], the URL takes:
///
/// | Option | Default | Meaning |
/// | --- | --- | --- |
/// | `encoding` | `json` | of calls: `json`, `bert`, `msgpack` or `binary`. All are served |
/// | `channel` | `rpc` | the channel that is served |
/// | `allow_reply_to` | | [further nsqds](crate::EndpointBuilder::allow_reply_to) to respond to |
/// | `max_attempts` | 5 | how often a request is delivered |
/// | `node` | `rpc` | how the reply topic begins |
/// | `reply_topic` | `ephemeral` | or [`durable`](crate::CallerBuilder::durable_reply_topic) |
/// | `advertise` | | the `host:port` that endpoints know this caller's nsqd by |
pub async fn join(mut broker: Broker, mut limits: Limits) -> Result<Arc<dyn Mesh>> {
    broker.take_common(PROTOCOL, &mut limits)?;
    let mut calling = Caller::builder(&broker).limits(limits.clone());
    if let Some(encoding) = broker.take_option("encoding")? {
        calling = calling.encoding(encoding);
    }
    if let Some(name) = broker.take_option::<String>("node")? {
        calling = calling.name(name);
    }
    if let Some(address) = broker.take_option::<String>("advertise")? {
        let (host, port) = (address.rsplit_once(':'))
            .and_then(|(host, port)| Some((host, port.parse().ok()?)))
            .ok_or_else(|| Error::invalid("option advertise: it must be host:port"))?;
        calling = calling.advertise(host.trim_matches(['[', ']']), port);
    }
    calling.settings.durable_replies = crate::client::take_durable_replies(&mut broker)?;
    calling.settings.reply_topic()?;

    let mut serving = Endpoint::builder(&broker).limits(limits.clone());
    if let Some(channel) = broker.take_option::<String>("channel")? {
        serving = serving.channel(channel);
    }
    if let Some(nsqds) = broker.take_option::<String>("allow_reply_to")? {
        serving = serving.allow_reply_to(nsqds);
    }
    if let Some(attempts) = broker.take_option("max_attempts")? {
        serving = serving.max_attempts(attempts);
    }
    let monitor = Arc::new(Monitor::new(PROTOCOL));
    Ok(Arc::new(Member {
        server: Server::connect(broker, serving.settings, monitor.clone()).await?,
        calling: calling.settings,
        caller: Arc::default(),
        ids: ids::Ids::default(),
        monitor,
        limits,
    }))
}

/// Decodes one envelope. Nothing in it says whether it is a request or a response, so it is taken
/// for a request if it has a usable reply address, unless `serializer` is `request` or `response`.
pub fn decode(topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
    let (bytes, limits) = (Bytes::copy_from_slice(bytes), Limits::default());
    match serializer {
        Some("request") => describe::request(topic, bytes, &limits),
        Some("response") => describe::response(topic, bytes, &limits),
        Some(other) if other.parse::<Encoding>().is_err() => Err(Error::invalid(format_args!(
            "an envelope names its own encoding; the serializer can be request or response, \
             not {other:?}"
        ))),
        _ => describe::either(topic, bytes, &limits),
    }
}

#[derive(Debug)]
struct Member {
    server: Server,
    calling: client::Settings,
    /// Started by the first call, so that a member that only serves needs no reply topic.
    caller: Arc<OnceCell<Caller>>,
    ids: ids::Ids,
    monitor: Arc<Monitor>,
    limits: Limits,
}

impl Member {
    async fn caller(&self, target: &str, deadline: Deadline) -> Result<&Caller> {
        if let Some(caller) = self.caller.get() {
            return Ok(caller);
        }
        let (nsq, monitor) = (self.server.nsq().clone(), self.monitor.clone());
        let starting = (self.caller).get_or_try_init(|| self.calling.clone().attach(nsq, monitor));
        let started = deadline.run(target, Box::pin(starting)).await;
        started.map_err(|error| match error.kind() {
            ErrorKind::Unreachable => Error::new(ErrorKind::Disconnected, error),
            _ => error.with_may_have_run(false),
        })
    }
}

#[async_trait]
impl Mesh for Member {
    async fn call(&self, request: mesh::Request) -> Result<Response> {
        if request.method.is_some() || !request.headers.is_empty() {
            let why = "an envelope has no place for them";
            return Err(unsupported(PROTOCOL, "send a method or headers", why));
        }
        let (topic, encoding, limits) = (&request.target, self.calling.encoding, &self.limits);
        let deadline = (request.deadline).unwrap_or_else(|| Deadline::after(self.calling.timeout));
        let write = |encoding| to_body(&request.payload, encoding, limits);
        let read = |body, limits: &Limits| {
            let (payload, is_json) = to_payload(body, limits)?;
            match is_json.then(|| errors::read(&payload)).flatten() {
                Some(error) => Err(error),
                None => Ok(Response::new(payload)),
            }
        };
        let id = self.ids.choose(request.correlation_id.as_deref());
        let caller = self.caller(topic, deadline).await?;
        caller.exchange((id, topic), encoding, deadline, write, read).await
    }

    async fn serve(&self, target: &str, handler: Arc<dyn mesh::Handler>) -> Result<()> {
        let (topic, limits) = (target.to_owned(), Arc::new(self.limits.clone()));
        let mut bridged = Handler::new(move |context, body, _| {
            let encoding = body.encoding;
            let mut call = match to_payload(body, &limits) {
                Ok((payload, _)) => mesh::Request::new(&topic, payload),
                Err(error) => return Dispatch::Undecodable(error),
            };
            call.correlation_id = Some(Uuid::from_bytes(context.id()).hyphenated().to_string());
            let (handler, limits) = (handler.clone(), limits.clone());
            let running = async move {
                let response = handler.handle(call).await?;
                to_body(&response.payload, encoding, &limits)
                    .map_err(|error| Error::failed(format_args!("the handler's reply: {error}")))
            };
            Dispatch::Running(running.boxed())
        });
        bridged.on_error = errors::write;
        self.server.serve(target, bridged).await
    }

    async fn emit(&self, _: Event) -> Result<()> {
        Err(unsupported(PROTOCOL, "emit", NO_EVENTS))
    }

    async fn listen(&self, _: &str, _: &str) -> Result<BoxStream<'static, Event>> {
        Err(unsupported(PROTOCOL, "listen", NO_EVENTS))
    }

    async fn watch(&self, pattern: Option<&str>) -> Result<Watch> {
        let topics = pattern.ok_or_else(|| {
            Error::invalid("NSQ has no wildcards: name the topics to watch, separated by commas")
        })?;
        let topics: Vec<_> = (topics.split(',').map(Name::new)).collect::<Result<_>>()?;
        let channel = Name::new(format!("watch-{}#ephemeral", Uuid::new_v4().simple()))?;
        let mut streams = Vec::new();
        for topic in topics {
            let subscription = Subscription::new(topic, channel, self.limits.prefetch);
            let (inbox, limits) =
                (self.server.nsq().subscribe(subscription).await?, self.limits.clone());
            streams.push(inbox.map(move |message: Message| {
                message.receipt.finish();
                describe::either(topic.as_str(), message.body, &limits)
                    .unwrap_or_else(|error| Sighting::undecodable(topic.as_str(), &error))
            }));
        }
        let caveats = [
            "A topic with no channel yet keeps its requests for the first one: watching a topic \
             that was never served takes those requests, and all that come until it is served.",
            "Responses travel on each caller's own topic, and are seen only if that is named too.",
            "Watching creates the topic, and a channel that is deleted when the watch ends.",
        ];
        let sightings = futures_util::stream::select_all(streams).boxed();
        Ok(Watch::new(sightings, caveats.map(str::to_owned).into()))
    }

    /// Endpoints do not announce themselves, so these are the nsqds and their topics.
    async fn peers(&self) -> Result<Vec<Peer>> {
        let nodes = self.server.nsq().nodes().await.map_err(|error| match error.kind() {
            ErrorKind::Unsupported => unsupported(PROTOCOL, "list", &error.to_string()),
            _ => error,
        })?;
        let peers = nodes.into_iter().map(|node| {
            let mut peer = Peer::new(node.address.to_string());
            peer.host = Some(node.address.host.to_string());
            peer.software = Some(format!("nsqd {}", node.version));
            peer.targets = node.topics;
            peer.targets.retain(|topic| !describe::is_reply_topic(topic));
            peer.targets.sort();
            peer
        });
        Ok(peers.collect())
    }

    fn is_connected(&self) -> bool {
        self.server.nsq().link().borrow().check().is_ok()
    }

    fn stats(&self) -> Stats {
        let mut stats = self.server.stats();
        stats.pending_calls = self.caller.get().map_or(0, |c| c.stats().pending_calls);
        stats
    }

    async fn shutdown(&self) {
        // The caller stops last, since handlers may be making calls of their own.
        let caller = self.caller.clone();
        let stop_calling = async move {
            if let Some(caller) = caller.get() {
                caller.shutdown().await;
            }
        };
        self.server.shutdown(stop_calling).await;
    }
}

const NO_EVENTS: &str = "the protocol has no events or one-way requests";

fn to_body(payload: &Bytes, encoding: Encoding, limits: &Limits) -> Result<Body> {
    let json = match encoding {
        Encoding::Binary => return Ok(Body::new(encoding, payload.clone())),
        _ if payload.is_empty() => Body::new(Encoding::Json, "null"),
        _ => Body::new(Encoding::Json, payload.clone()),
    };
    match encoding {
        Encoding::Json => json.validate(limits).map(|()| json),
        _ => json.transcode(encoding, limits),
    }
}

/// The payload, and whether it is JSON.
fn to_payload(body: Body, limits: &Limits) -> Result<(Bytes, bool)> {
    match body.encoding {
        Encoding::Binary => Ok((body.bytes, false)),
        Encoding::Json => body.validate(limits).map(|()| (body.bytes, true)),
        _ => match body.transcode(Encoding::Json, limits) {
            Ok(json) => Ok((json.bytes, true)),
            Err(error) => Err(Error::malformed(error)),
        },
    }
}
