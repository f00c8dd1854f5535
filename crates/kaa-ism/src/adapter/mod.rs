//! Kaa behind the [`Mesh`] trait, with the catalogue's records as JSON.
//!
//! A target is `instance.protocol.message-type`, and an event's name is
//! `originator.entity-type.event-group.event-type`. Either may be a whole `kaa.v1.` subject.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use mesh_core::{
    Broker, Error, Limits, Result, Stats, kit,
    mesh::{Event, Handler, Headers, Mesh, Peer, Request, Response, Sighting, Watch, unsupported},
    text,
    transport::pubsub,
};
use parking_lot::Mutex;

use crate::{
    Context, KaaError, Layout, Replica, Subscribe, catalogue,
    client::{Body, OutgoingMessage, To},
    service::handler,
    wire::{
        Filter, Schema,
        datum::Datum,
        json::{self, Secrets},
        subject::{Address, Scope, token},
    },
};

/// Joins a Kaa cluster. The URL's options are `node` (the replica id), `instance` (`mesh`),
/// `layout` (such as `before-2024-11`) and `clock_skew`.
pub async fn join(mut broker: Broker, limits: Limits) -> Result<Arc<dyn Mesh>> {
    let node = broker.take_option::<String>("node")?;
    let instance = broker.take_option("instance")?.unwrap_or_else(|| String::from("mesh"));
    let layout = broker.take_option("layout")?.unwrap_or_default();
    let skew = broker.take_option::<String>("clock_skew")?;
    let mut builder = Replica::builder(broker, instance).layout(layout).limits(limits);
    if let Some(node) = node {
        builder = builder.id(node);
    }
    if let Some(skew) = skew {
        builder =
            builder.clock_skew(text::duration(&skew).map_err(|e| e.context("option clock_skew"))?);
    }
    Ok(Arc::new(Kaa(builder.start().await?, TargetCache::default())))
}

/// Decodes one payload, passwords and tokens included. `topic` is its subject, or else the name of
/// its record. `serializer` is `avro` or a [`Layout`].
pub fn decode(topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
    let layout = match serializer {
        None | Some("avro") => Layout::CURRENT,
        Some(layout) => {
            layout.parse().map_err(|e: Error| e.context("Kaa's only serializer is avro"))?
        }
    };
    let mut named = catalogue::schemas().filter(|schema| schema.name() == topic);
    let schema = match (named.next(), named.next()) {
        (Some(schema), None) => schema,
        _ => resolve(topic, true).map_err(Error::invalid)?.0,
    };
    sighting(topic, Datum::new(schema, bytes, layout), Secrets::Shown)
}

#[derive(Debug)]
struct Kaa(Replica, TargetCache);

/// The target that was called last, resolved. The next is usually the same.
#[derive(Debug, Default)]
struct TargetCache(Mutex<(String, Option<(&'static Schema, pubsub::Subject)>)>);

impl TargetCache {
    fn resolve(&self, target: &str) -> Result<(&'static Schema, pubsub::Subject)> {
        let (name, resolved) = &mut *self.0.lock();
        if let Some(same) = resolved.as_ref().filter(|_| name == target) {
            return Ok(same.clone());
        }
        let found = resolve(target, false)?;
        target.clone_into(name);
        Ok(resolved.insert(found).clone())
    }
}

#[async_trait]
impl Mesh for Kaa {
    async fn call(&self, request: Request) -> Result<Response> {
        refuse_extras(&request.headers, request.method.as_deref())?;
        let (schema, subject) = self.1.resolve(&request.target)?;
        let response = schema.response().filter(|_| !schema.is_event()).ok_or_else(|| {
            Error::invalid(format_args!("{} is not a request; emit it instead", schema.name()))
        })?;
        let state = &self.0.state;
        let mut outgoing =
            OutgoingMessage::new(state, schema, Body::Json(&request.payload), To::Subject(subject));
        outgoing.correlation_id = request.correlation_id.as_deref();
        if let Some(deadline) = request.deadline {
            outgoing.time.set_deadline(deadline);
        }
        let open = |payload: &Bytes| {
            let datum = state.datum(response, payload);
            let text = json::write(datum, Secrets::Shown)?;
            match KaaError::check(datum.status()?) {
                Ok(()) => Ok(Response::new(text)),
                Err(error) => Err(error.with_payload(text)),
            }
        };
        outgoing.call(response, open).await
    }

    async fn serve(&self, target: &str, handler: Arc<dyn Handler>) -> Result<()> {
        let (schema, subject) = resolve(target, false).map_err(Error::invalid)?;
        let address = Address::parse(subject.as_str())?;
        if address.scope != Scope::Service {
            return Err(Error::invalid("a target to serve is instance.protocol.message-type"));
        }
        let target = Arc::<str>::from(target);
        let forward = move |ctx: Context, payload: Bytes| {
            let mut request = Request::new(&*target, payload);
            request.deadline = ctx.deadline();
            request.correlation_id = correlation_id(&ctx);
            let handler = handler.clone();
            async move { handler.handle(request).await }
        };
        let handler = handler::erase(Context::to_json, forward, answer);
        Subscribe::<()>::as_instance(&self.0.state, address.name, schema, handler)
            .serving_requests()
            .variant(schema.template().variant(&address.path))
            .await
    }

    async fn emit(&self, event: Event) -> Result<()> {
        refuse_extras(&event.headers, None)?;
        let (schema, subject) = resolve(&event.name, true).map_err(Error::invalid)?;
        let mut outgoing = OutgoingMessage::new(
            &self.0.state,
            schema,
            Body::Json(&event.payload),
            To::Subject(subject),
        );
        outgoing.correlation_id = event.correlation_id.as_deref();
        outgoing.post().await?;
        self.0.flush().await.map_err(|error| error.with_may_have_run(true))
    }

    async fn listen(&self, pattern: &str, group: &str) -> Result<BoxStream<'static, Event>> {
        let (state, filter) = (&self.0.state, Filter::events(pattern)?);
        let group = (!group.is_empty()).then(|| token("a queue group", group)).transpose()?;
        let (sink, events) = kit::event_stream(&state.lifecycle);
        let forward = move |ctx: Context, payload: Bytes| {
            let sink = sink.clone();
            async move {
                sink.send(event(&ctx, payload)).await;
                Ok(())
            }
        };
        let handler = handler::erase(Context::to_json, forward, Context::acknowledgement);
        Subscribe::<Filter>::matching(state, filter, handler).in_order_as(group).await?;
        Ok(events)
    }

    async fn watch(&self, pattern: Option<&str>) -> Result<Watch> {
        let pattern = match pattern {
            None => "kaa.v1.>".to_owned(),
            Some(whole) if whole.starts_with("kaa.v1.") || whole == "kaa.>" => whole.to_owned(),
            Some(tail) => format!("kaa.v1.*.{tail}"),
        };
        let state = self.0.state.clone();
        let inbox = state.broker.subscribe(&pattern, None).await?;
        let messages = inbox.filter(|message| std::future::ready(!message.no_responders));
        let sightings = messages.map(move |message| {
            let topic = message.subject.as_str();
            catalogue::find(topic)
                .and_then(|schema| {
                    sighting(topic, state.datum(schema, &message.payload), Secrets::Hidden)
                })
                .unwrap_or_else(|error| Sighting::undecodable(topic, &error))
        });
        let caveats = [
            "Responses sent to a subject outside kaa.v1, such as _INBOX, are not seen.",
            "NATS counts this watch as a subscriber, so a call to a missing instance times out instead of failing at once, and so does a session whose replica is gone.",
        ];
        Ok(Watch::new(sightings.boxed(), caveats.map(Into::into).into()))
    }

    async fn peers(&self) -> Result<Vec<Peer>> {
        Err(unsupported(
            "kaa",
            "list its members",
            "it has no discovery; instance names come from configuration",
        ))
    }

    fn is_connected(&self) -> bool {
        self.0.is_connected()
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }

    async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    async fn shutdown(&self) {
        self.0.shutdown().await;
    }
}

/// The record and subject of a target or, if `events`, of an event's name.
fn resolve(name: &str, events: bool) -> Result<(&'static Schema, pubsub::Subject)> {
    if name.starts_with("kaa.v1.") {
        let subject = pubsub::Subject::new(name)?;
        return Ok((catalogue::find(name)?, subject));
    }
    let shaped = name.split_once('.').filter(|(_, path)| path.contains('.'));
    let (instance, path) = shaped.ok_or_else(|| {
        Error::invalid(format_args!(
            "{name:?} is not instance.protocol.message-type, such as ecr.cdtp.request{}",
            if events { ", nor originator.entity-type.event-group.event-type" } else { "" }
        ))
    })?;
    let subject = Scope::Service.subject(instance, path)?;
    if let Some(schema) = catalogue::at(path, false) {
        return Ok((schema, subject));
    }
    let event = catalogue::at(path, true).ok_or_else(|| catalogue::unknown(path))?;
    Ok((event, Scope::Events.subject(instance, path)?))
}

/// Builds the paired response from a handler's reply, or from the payload of its error.
fn answer(ctx: &Context, reply: Result<Response>) -> Result<Option<Bytes>> {
    match reply {
        Ok(reply) => ctx.response_from_json(&reply.payload, None).map_err(|error| {
            Error::failed(format_args!("the handler's reply does not fit the response: {error}"))
        }),
        Err(error) => {
            match error.payload().map(|text| ctx.response_from_json(text, Some(&error))) {
                Some(Ok(Some(answer))) => Ok(Some(answer)),
                _ => Err(error),
            }
        }
    }
}

fn event(ctx: &Context, payload: Bytes) -> Event {
    let subject = ctx.message().subject.as_str();
    let name = subject.strip_prefix(Scope::Events.prefix()).unwrap_or(subject);
    let mut event = Event::new(name, payload);
    event.correlation_id = correlation_id(ctx);
    event
}

fn correlation_id(ctx: &Context) -> Option<String> {
    Some(ctx.correlation_id()).filter(|id| !id.is_empty()).map(Into::into)
}

fn sighting(topic: &str, datum: Datum<'_>, secrets: Secrets) -> Result<Sighting> {
    let fields = serde_json::from_slice(&json::write(datum, secrets)?).map_err(Error::malformed)?;
    Ok(Sighting::new(datum.schema.name(), topic, fields))
}

fn refuse_extras(headers: &Headers, method: Option<&str>) -> Result<()> {
    match (headers.is_empty(), method) {
        (true, None) => Ok(()),
        (false, _) => Err(unsupported("kaa", "send headers", "a message is one record")),
        (_, Some(_)) => {
            Err(unsupported("kaa", "send a method", "the message type says what to do"))
        }
    }
}
