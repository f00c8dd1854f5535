//! A Node.js process and a Rust node that consume channels alike, and note what they get.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use mesh_core::{Limits, transport::amqp::Queue};
use moleculer_v4::{Channel, Channels, Context, Error, Node, NodeBuilder, Service};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::lab::{self, Kind, Lab, MAX_WAIT, Process, Server};

/// A version of Moleculer for Node.js.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    V14,
    V15,
}

/// A namespace of its own on a broker.
pub(super) struct ChannelFixture {
    pub(super) lab: Lab,
    pub(super) kind: Kind,
    pub(super) url: String,
    pub(super) namespace: String,
}

/// The messages that a Rust node's handlers have begun, in the shape of `channels.js`.
#[derive(Clone, Default)]
pub(super) struct Log(Arc<Mutex<Vec<Value>>>);

/// A Node.js process.
pub(super) struct NodeJs(tokio::sync::Mutex<Process>);

impl Version {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::V14 => "Moleculer 0.14",
            Self::V15 => "Moleculer 0.15",
        }
    }
}

impl ChannelFixture {
    pub(super) fn new(lab: &Lab, server: &Server) -> Self {
        let (kind, url) = (server.kind(), server.url());
        Self { lab: lab.clone(), kind, url, namespace: lab.unique("shop") }
    }

    pub(super) fn channels(&self) -> Channels {
        Channels::new(&self.url).retry_delay(Duration::from_millis(10))
    }

    /// A Rust node. Channels do not touch the transporter, so it has one of its own.
    pub(super) fn rust(&self, channels: Channels) -> NodeBuilder {
        let builder = Node::builder(self.lab.unique("mem://channels")).id(self.lab.unique("rust"));
        builder.namespace(&self.namespace).timeout(MAX_WAIT).channels(channels)
    }

    /// A Rust node whose one service consumes one channel.
    pub(super) async fn consumer(&self, service: &str, channel: Channel) -> Result<Node> {
        let service = Service::new(service).channel_with(channel);
        Ok(self.rust(self.channels()).service(service).start().await?)
    }

    /// Starts Node.js with `services`, each an object of channels and their options.
    pub(super) async fn node_js(&self, version: Version, services: Value) -> Result<NodeJs> {
        let adapter = match self.kind {
            // Given a bare URL, this adapter would dial NATS's default port.
            Kind::Nats => json!({"type": "NATS", "options": {"nats": {"url": self.url}}}),
            _ => json!(self.url),
        };
        let config = json!({
            "moleculer": if version == Version::V15 { 15 } else { 14 },
            "nodeID": self.lab.unique("node"),
            "namespace": self.namespace,
            "adapter": adapter,
            "services": services,
        });
        let mut command = lab::node("moleculer/channels.js")?;
        Ok(NodeJs(self.lab.spawn(command.arg(config.to_string()))?.ready().await?.into()))
    }

    /// Collects what arrives in `FAILED_MESSAGES`, for as long as the returned value is kept.
    pub(super) async fn dead_letters(&self) -> Result<(Log, Box<dyn Send>)> {
        let log = Log::default();
        if self.kind != Kind::Amqp {
            let (noted, quiet) = (log.clone(), "FAILED_MESSAGES");
            let note = move |ctx: Context, payload: Value| {
                noted.note(&ctx, payload);
                async { Ok(()) }
            };
            let node = self.consumer("undertaker", Channel::new(quiet, note)).await?;
            return Ok((log, Box::new(node)));
        }
        // On AMQP the dead letters are in a plain queue, not in a channel.
        let broker = mesh_brokers::amqp(self.url.as_str().into(), &Limits::default()).await?;
        let mut queue = Queue::new(format!("{}.FAILED_MESSAGES", self.namespace));
        queue.durable = true;
        let (mut inbox, noted) = (broker.consume(queue).await?, log.clone());
        let task = mesh_core::kit::Task::spawn(async move {
            while let Some(delivery) = inbox.next().await {
                let message = delivery.message;
                let headers = message.headers.iter();
                let headers: Map<_, _> =
                    headers.map(|(name, value)| (name.clone(), value.as_str().into())).collect();
                let payload: Value = serde_json::from_slice(&message.body).unwrap_or_default();
                noted.0.lock().push(json!({"payload": payload, "headers": headers}));
            }
        });
        Ok((log, Box::new((broker, task))))
    }
}

impl Log {
    /// A handler that notes each message, then waits and fails as its payload asks.
    pub(super) fn channel(&self, name: &str) -> Channel {
        let log = self.clone();
        Channel::new(name, move |ctx: Context, payload: Value| {
            log.note(&ctx, payload.clone());
            async move {
                let millis = payload["millis"].as_u64().unwrap_or(0);
                tokio::time::sleep(Duration::from_millis(millis)).await;
                if payload["fail"] == true { Err(Error::failed("it broke")) } else { Ok(()) }
            }
        })
    }

    pub(super) fn note(&self, ctx: &Context, payload: Value) {
        self.0.lock().push(json!({
            "channel": ctx.name(),
            "payload": payload,
            "meta": ctx.meta().describe(),
            "headers": ctx.headers().describe(),
            "requestID": ctx.request_id(),
            "parentID": ctx.parent_id(),
            "level": ctx.level(),
            "caller": ctx.caller(),
            "tracing": ctx.tracing(),
        }));
    }

    pub(super) fn entries(&self) -> Vec<Value> {
        self.0.lock().clone()
    }

    /// Waits until it has `count` entries, and returns them all.
    pub(super) async fn wait_for(&self, count: usize) -> Result<Vec<Value>> {
        let what = format!("Rust has {count} messages");
        lab::until(&what, async || self.0.lock().len() >= count).await?;
        Ok(self.entries())
    }
}

impl NodeJs {
    pub(super) async fn ask(&self, command: Value) -> Result<Value> {
        self.0.lock().await.ask(&command).await
    }

    pub(super) async fn send(&self, channel: &str, payload: Value) -> Result<()> {
        self.ask(json!({"command": "send", "channel": channel, "payload": payload})).await.map(drop)
    }

    pub(super) async fn entries(&self) -> Result<Vec<Value>> {
        Ok(Vec::deserialize(self.ask(json!({"command": "log"})).await?)?)
    }

    /// Waits until it has `count` entries, and returns them all.
    pub(super) async fn wait_for(&self, count: usize) -> Result<Vec<Value>> {
        let enough = async || self.entries().await.is_ok_and(|log| log.len() >= count);
        lab::until(&format!("Node.js has {count} messages"), enough).await?;
        self.entries().await
    }
}

/// The `id` of each entry's payload, sorted.
pub(super) fn ids(entries: &[Value]) -> Vec<u64> {
    let mut ids: Vec<_> = entries.iter().filter_map(|it| it["payload"]["id"].as_u64()).collect();
    ids.sort_unstable();
    ids
}

/// Fails unless the value at each JSON pointer is as given.
pub(super) fn expect(entry: &Value, members: &[(&str, Value)]) -> Result<()> {
    for (pointer, expected) in members {
        ensure!(entry.pointer(pointer) == Some(expected), "{pointer} is not {expected} in {entry}");
    }
    Ok(())
}
