//! Dripline behind the traits of [`mesh_core::mesh`], for programs that work with any protocol.

mod describe;
mod serving;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use mesh_core::{
    kit::Lifecycle,
    mesh::{Event, Handler, Headers, Mesh, Peer, Request, Response, Sighting, Watch, unsupported},
    text,
    transport::amqp::check_name,
};
use serving::Serving;

use crate::{
    Broker, Client, Error, Limits, LockoutKey, Operation, Reply, Result, Settings, wire::Kind,
};

/// Joins the mesh at `broker`. Its URL may have these options:
///
/// | Option | Default | Meaning |
/// | --- | --- | --- |
/// | `node` | | The service that hosts all served targets. Without it, each endpoint is a service |
/// | `lockout_key` | | The key that every call offers |
/// | `heartbeat_interval` | `60s` | The time between a service's heartbeats; `0` for none |
/// | `ping_wait` | `1s` | How long `peers` collects replies |
/// | `requests_exchange`, `alerts_exchange`, `max_payload_size`, `heartbeat_routing_key`, `broadcast_key`, `message_wait` | | See [`Settings`] |
pub async fn join(mut broker: Broker, limits: Limits) -> Result<Arc<dyn Mesh>> {
    let node: Option<String> = broker.take_option("node")?;
    let key = broker.take_option("lockout_key")?;
    let heartbeat_interval = take_duration(&mut broker, "heartbeat_interval")?;
    let ping_wait = take_duration(&mut broker, "ping_wait")?;
    let settings = take_settings(&mut broker)?;
    let mut builder = Client::builder(broker).settings(settings).limits(limits);
    if let Some(node) = &node {
        crate::names::check_endpoint(node).map_err(|error| error.context("option node"))?;
        builder = builder.name(node);
    }
    let client = builder.start().await?;
    Ok(Arc::new(Member {
        serving: Serving::new(client.clone(), node, heartbeat_interval).into(),
        lifecycle: Lifecycle::new(&client.connection().limits, client.connection().monitor.clone()),
        client: client.with_key(key.unwrap_or(LockoutKey::NONE)),
        ping_wait: ping_wait.unwrap_or(Duration::from_secs(1)),
    }))
}

/// Describes the body of a message that was sent with the routing key `topic`.
///
/// Everything else about a dripline message is in its AMQP headers, so a body alone does not show
/// whether it is a request, a reply or an alert.
pub fn decode(topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
    match serializer {
        None | Some("json") => describe::of_body(topic, bytes),
        Some(other) => {
            Err(Error::invalid(format_args!("dripline's only serializer is json, not {other:?}")))
        }
    }
}

#[derive(Debug)]
struct Member {
    client: Client,
    serving: Arc<Serving>,
    /// Makes the services and the client shut down as one.
    lifecycle: Lifecycle,
    ping_wait: Duration,
}

#[async_trait]
impl Mesh for Member {
    async fn call(&self, request: Request) -> Result<Response> {
        refuse_headers(&request.headers)?;
        let operation = match request.method.as_deref() {
            Some(method) => method.parse()?,
            None if request.payload.is_empty() => Operation::Get,
            None => Operation::Cmd,
        };
        let mut call = self.client.call(operation, &request.target);
        if let Some(deadline) = request.deadline {
            call = call.deadline(deadline);
        }
        if let Some(id) = usable_id(&request.correlation_id) {
            call = call.correlation_id(id);
        }
        let reply = call.json(request.payload).send().await?;
        Ok(Response::new(reply.into_message().payload))
    }

    async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()> {
        self.serving.serve(target, handler).await
    }

    async fn emit(&self, event: Event) -> Result<()> {
        refuse_headers(&event.headers)?;
        let mut alert = self.client.message(Kind::Alert, &event.name, event.payload);
        if let Some(id) = usable_id(&event.correlation_id) {
            alert.correlation_id = id.into();
        }
        self.client.send(alert).await
    }

    /// Dripline has no groups: the chunks of one alert would go to different members.
    async fn listen(&self, pattern: &str, _group: &str) -> Result<BoxStream<'static, Event>> {
        let alerts = self.client.subscribe(&[pattern]).await?;
        let events = stream::unfold(alerts, |mut alerts| async {
            let alert = alerts.next().await?;
            let mut event = Event::new(alert.routing_key, alert.payload);
            event.correlation_id = Some(alert.correlation_id).filter(|id| !id.is_empty());
            Some((event, alerts))
        });
        Ok(events.boxed())
    }

    async fn watch(&self, pattern: Option<&str>) -> Result<Watch> {
        let pattern = pattern.unwrap_or("#");
        let traffic = self.client.monitor(&[pattern], &[pattern]).await?;
        let sightings = stream::unfold(traffic, |mut traffic| async {
            let sighting = match traffic.next_or_error().await? {
                Ok(message) => describe::of_message(&message),
                Err((routing_key, error)) => Sighting::undecodable(routing_key, &error),
            };
            Some((sighting, traffic))
        });
        let mut caveats = vec![format!(
            "While this watch is bound to {pattern:?}, the broker counts every matching request as \
             routed, so a call to an unknown endpoint times out instead of failing at once."
        )];
        if pattern != "#" {
            let replies = "Replies are routed by the name of the caller's queue, so only the \
                           pattern \"#\" is sure to show them.";
            caveats.push(replies.into());
        }
        Ok(Watch::new(sightings.boxed(), caveats))
    }

    async fn peers(&self) -> Result<Vec<Peer>> {
        let ping = self.client.broadcast("ping");
        let mut peers: Vec<_> = ping.collect(self.ping_wait).await?.iter().map(peer).collect();
        peers.retain(|peer| !self.serving.hosts(&peer.id));
        peers.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(peers)
    }

    async fn ping(&self, peer: &str, timeout: Duration) -> Result<Duration> {
        let (target, start) = (format!("{peer}.ping"), tokio::time::Instant::now());
        self.client.call(Operation::Cmd, &target).timeout(timeout).send().await?;
        Ok(start.elapsed())
    }

    fn is_connected(&self) -> bool {
        self.client.is_connected()
    }

    fn stats(&self) -> mesh_core::Stats {
        self.serving.stats()
    }

    async fn flush(&self) -> Result<()> {
        self.client.flush().await
    }

    async fn shutdown(&self) {
        let (serving, client) = (self.serving.clone(), self.client.clone());
        let shut_down = self.lifecycle.shutdown(async move {
            serving.shutdown().await;
            client.shutdown().await;
        });
        if self.serving.is_current() {
            // The first poll starts it, and it waits for this handler.
            shut_down.now_or_never();
        } else {
            shut_down.await;
        }
    }
}

/// A service does not tell which children it has.
fn peer(reply: &Reply) -> Peer {
    let sender = reply.sender();
    let software = sender.versions().filter(|part| part.name != "dripline");
    let software: Vec<_> = software.map(|s| format!("{} {}", s.name, s.version)).collect();
    let mut peer = Peer::new(sender.service_name());
    peer.host = Some(sender.hostname().into());
    peer.software = Some(software.join(", ")).filter(|software| !software.is_empty());
    peer.targets = vec![peer.id.clone()];
    peer
}

/// The correlation id, unless it is too long for AMQP. Another protocol's long id must not fail its
/// call.
fn usable_id(correlation_id: &Option<String>) -> Option<&str> {
    let id = correlation_id.as_deref();
    id.filter(|id| check_name("correlation id", id).is_ok())
}

fn refuse_headers(headers: &Headers) -> Result<()> {
    if headers.is_empty() {
        Ok(())
    } else {
        Err(unsupported("dripline", "send headers", "its messages have a fixed set"))
    }
}

/// Dripline writes "no payload" as `null`.
fn without_null(payload: &Bytes) -> Bytes {
    match &payload[..] {
        b"null" => Bytes::new(),
        _ => payload.clone(),
    }
}

fn take_settings(broker: &mut Broker) -> Result<Settings> {
    let mut settings = Settings::default();
    for (name, setting) in [
        ("requests_exchange", &mut settings.requests_exchange),
        ("alerts_exchange", &mut settings.alerts_exchange),
        ("heartbeat_routing_key", &mut settings.heartbeat_routing_key),
        ("broadcast_key", &mut settings.broadcast_key),
    ] {
        if let Some(value) = broker.take_option(name)? {
            *setting = value;
        }
    }
    if let Some(size) = broker.take_option("max_payload_size")? {
        settings.max_payload_size = size;
    }
    if let Some(wait) = take_duration(broker, "message_wait")? {
        settings.message_wait = wait;
    }
    Ok(settings)
}

fn take_duration(broker: &mut Broker, name: &'static str) -> Result<Option<Duration>> {
    let value: Option<String> = broker.take_option(name)?;
    let duration = value.map(|value| text::duration(&value)).transpose();
    duration.map_err(|error| error.context(format_args!("option {name}")))
}
