//! A Node.js process or a Rust node behind the same commands, so that a case runs in both
//! directions.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use moleculer_v4::{
    Broker, Content, Error, MoleculerError, Node, NodeBuilder, Payload, Protocol, Serializer,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{
    probe,
    values::{Plan, Tagged, consume},
};
use crate::lab::{self, Kind, Lab, MAX_WAIT, Process, free_port};

/// Which implementation a side runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Implementation {
    Node14,
    Node15,
    Rust(Protocol),
}

/// What the nodes of one cluster agree on.
pub(super) struct Cluster {
    lab: Lab,
    pub serializer: Serializer,
    /// The broker, or `None` for the TCP transporter.
    pub broker: Option<Kind>,
    pub url: String,
    pub namespace: String,
    pub balancer: bool,
    /// The interval and the timeout in seconds, in place of the defaults.
    pub heartbeat: Option<(u64, u64)>,
    /// The events that each node listens to.
    pub pattern: &'static str,
    /// On MQTT, whether topics have levels and packets go at QoS 1.
    pub mqtt_levels: bool,
    /// Further URL options of the Rust nodes.
    pub url_options: Vec<(&'static str, String)>,
    /// Further settings of `peer.js`: broker `options`, `transmit` middlewares, another `runtime`.
    pub node_js: Value,
    /// For TCP, the nodes started so far, as `host:port/nodeID`.
    peers: Vec<String>,
}

/// One node with the probe service.
pub(super) struct TestNode {
    pub id: String,
    pub service: String,
    pub implementation: Implementation,
    pub serializer: Serializer,
    engine: Engine,
}

enum Engine {
    Node(Box<Mutex<Process>>),
    Rust(Node),
}

impl Implementation {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Node14 => "Moleculer 0.14",
            Self::Node15 => "Moleculer 0.15",
            Self::Rust(_) => "Rust",
        }
    }

    /// The Rust node that speaks the same protocol.
    pub(super) fn counterpart(self) -> Self {
        match self {
            Self::Node15 => Self::Rust(Protocol::V5),
            _ => Self::Rust(Protocol::V4),
        }
    }
}

impl Cluster {
    /// A namespace of its own on the run's shared broker.
    pub(super) async fn new(lab: &Lab, broker: Option<Kind>, with: Serializer) -> Result<Self> {
        let url = match broker {
            Some(kind) => lab.shared(kind).await?.url(),
            None => String::new(),
        };
        Ok(Self {
            lab: lab.clone(),
            serializer: with,
            broker,
            url,
            namespace: lab.unique("ns"),
            balancer: true,
            heartbeat: None,
            pattern: "thing.*",
            mqtt_levels: false,
            url_options: Vec::new(),
            node_js: json!({}),
            peers: Vec::new(),
        })
    }

    pub(super) async fn nats(lab: &Lab) -> Result<Self> {
        Self::new(lab, Some(Kind::Nats), Serializer::Json).await
    }

    /// Starts a node whose service is called `service`, or after itself if that is empty.
    pub(super) async fn join(
        &mut self,
        implementation: Implementation,
        id: &str,
        service: &str,
    ) -> Result<TestNode> {
        let service = if service.is_empty() { id } else { service };
        let engine = match implementation {
            Implementation::Rust(protocol) => {
                let services = probe::services(service, self.pattern);
                let builder = self.builder(id)?.protocol(protocol);
                Engine::Rust(
                    services.into_iter().fold(builder, NodeBuilder::service).start().await?,
                )
            }
            _ => Engine::Node(Box::new(self.spawn(implementation, id, service).await?.into())),
        };
        Ok(TestNode {
            id: id.into(),
            service: service.into(),
            implementation,
            serializer: self.serializer,
            engine,
        })
    }

    /// Starts a Node.js node, `node`, then a Rust node, `rust`, and waits until they know each other.
    pub(super) async fn pair(&mut self, implementation: Implementation) -> Result<[TestNode; 2]> {
        let node = self.join(implementation, "node", "").await?;
        let rust = self.join(implementation.counterpart(), "rust", "").await?;
        node.meet(&rust).await?;
        Ok([node, rust])
    }

    /// A Rust node of this cluster, without services.
    pub(super) fn builder(&mut self, id: &str) -> Result<NodeBuilder> {
        let url = match self.broker {
            Some(_) if self.mqtt_levels => format!("{}?separator=/&qos=1", self.url),
            Some(_) => self.url.clone(),
            None => format!("tcp://{}", self.list(id)?),
        };
        let options = self.url_options.iter();
        let url = options.fold(Broker::new(&url), |url, (name, value)| url.option(name, value));
        let builder = Node::builder(url).id(id).namespace(&self.namespace);
        let mut builder = builder.serializer(self.serializer).timeout(MAX_WAIT);
        if let Some((interval, timeout)) = self.heartbeat {
            builder =
                builder.heartbeat(Duration::from_secs(interval), Duration::from_secs(timeout));
        }
        Ok(if self.balancer { builder } else { builder.disable_balancer() })
    }

    async fn spawn(
        &mut self,
        implementation: Implementation,
        id: &str,
        service: &str,
    ) -> Result<Process> {
        let transporter = match self.broker {
            // With its default prefetch of 1, an upload deadlocks a Node.js node.
            Some(Kind::Amqp) => {
                json!({"type": "AMQP", "options": {"url": self.url, "prefetch": 50}})
            }
            Some(_) if self.mqtt_levels => {
                let (host, port) = self.url.rsplit_once(':').context("a URL without a port")?;
                let host = host.trim_start_matches("mqtt://");
                json!({"type": "MQTT", "options": {"host": host, "port": port, "topicSeparator": "/", "qos": 1}})
            }
            Some(_) => json!(self.url),
            None => {
                json!({"type": "TCP", "options": {"udpDiscovery": false, "urls": self.list(id)?}})
            }
        };
        let config = json!({
            "moleculer": if implementation == Implementation::Node15 { 15 } else { 14 },
            "service": service,
            "pattern": self.pattern,
            "options": self.node_js["options"],
            "transmit": self.node_js["transmit"],
            "broker": {
                "nodeID": id,
                "namespace": self.namespace,
                "transporter": transporter,
                "serializer": self.serializer.as_str(),
                "heartbeatInterval": self.heartbeat.map_or(10, |(interval, _)| interval),
                "disableBalancer": !self.balancer,
                // Four characters a byte would put Node.js's default over what NATS and TCP take.
                "transit": {"maxChunkSize": 200_000},
            },
        });
        let mut command = lab::node("moleculer/peer.js")?;
        if let Some(runtime) = self.node_js["runtime"].as_str() {
            let script = std::mem::replace(&mut command, std::process::Command::new(runtime));
            command.args(script.get_args());
        }
        self.lab.spawn(command.arg(config.to_string()))?.ready().await
    }

    /// The peer list of a TCP node: itself and the first node. It hears of the rest by gossip.
    fn list(&mut self, id: &str) -> Result<String> {
        let own = format!("127.0.0.1:{}/{id}", free_port()?);
        self.peers.push(own.clone());
        Ok(match self.peers.len() {
            1 => own,
            _ => format!("{},{own}", self.peers[0]),
        })
    }
}

impl TestNode {
    /// The full name of one of its actions.
    pub(super) fn action(&self, name: &str) -> String {
        format!("{}.{name}", self.service)
    }

    /// Calls with `options` in Node.js's spelling, and returns `{data, meta}` or `{error, meta}`.
    pub(super) async fn call_with(&self, action: &str, mut options: Value) -> Result<Value> {
        options["action"] = action.into();
        self.ask("call", options).await
    }

    /// The result of a call that must succeed.
    pub(super) async fn call(&self, action: &str, params: Value) -> Result<Value> {
        let mut answer = self.call_with(action, json!({ "params": params })).await?;
        let data = answer.get_mut("data").map(Value::take);
        data.with_context(|| format!("{action} failed: {answer}"))
    }

    /// Runs a command of `peer.js`.
    pub(super) async fn ask(&self, command: &str, mut fields: Value) -> Result<Value> {
        match &self.engine {
            Engine::Node(process) => {
                fields["command"] = command.into();
                process.lock().await.ask(&fields).await
            }
            Engine::Rust(node) => self.run_command(node, command, &fields).await,
        }
    }

    /// The events and uploads that its service has seen.
    pub(super) async fn log(&self) -> Result<Vec<Value>> {
        let log = self.call_with(&self.action("log"), json!({"nodeID": self.id})).await?;
        Ok(Vec::deserialize(&log["data"])?)
    }

    /// Waits until each can call the other.
    pub(super) async fn meet(&self, other: &Self) -> Result<()> {
        self.sees(other, true).await?;
        other.sees(self, true).await
    }

    /// Waits until it has, or no longer has, the services of `other` in its registry.
    pub(super) async fn sees(&self, other: &Self, wanted: bool) -> Result<()> {
        let actions = [other.action("echo"), format!("v2.{}", other.action("version"))];
        let what = format!("{} {} {}", self.id, if wanted { "sees" } else { "drops" }, other.id);
        for action in actions {
            let listed = async || self.endpoints(&action).await.map(|at| at.contains(&other.id));
            lab::until(&what, async || listed().await.is_ok_and(|is| is == wanted)).await?;
        }
        Ok(())
    }

    /// The nodes at which it believes `action` to be available.
    pub(super) async fn endpoints(&self, action: &str) -> Result<Vec<String>> {
        let all = self.look(self, "actions", json!({"withEndpoints": true})).await?;
        let entries = all.as_array().context("$node.actions gave no list")?.iter();
        let named = entries.filter(|entry| entry["name"] == action);
        let endpoints = named.filter_map(|entry| entry["endpoints"].as_array()).flatten();
        let available = endpoints.filter(|endpoint| endpoint["available"] == true);
        Ok(available.filter_map(|at| Some(at["nodeID"].as_str()?.to_owned())).collect())
    }

    /// What one of the `$node` actions of `other` answers.
    pub(super) async fn look(&self, other: &Self, action: &str, flags: Value) -> Result<Value> {
        let options = json!({"params": flags, "nodeID": other.id});
        let mut answer = self.call_with(&format!("$node.{action}"), options).await?;
        let data = answer.get_mut("data").map(Value::take);
        data.with_context(|| format!("$node.{action} failed: {answer}"))
    }

    pub(super) fn rust(&self) -> Result<&Node> {
        match &self.engine {
            Engine::Rust(node) => Ok(node),
            Engine::Node(_) => bail!("{} is not a Rust node", self.id),
        }
    }

    /// What a Node.js process has logged.
    pub(super) async fn stderr(&self) -> String {
        match &self.engine {
            Engine::Node(process) => process.lock().await.log(),
            Engine::Rust(_) => String::new(),
        }
    }

    /// Sends a signal to a Node.js process.
    pub(super) async fn signal(&self, signal: &str) -> Result<()> {
        match &self.engine {
            Engine::Node(process) => process.lock().await.signal(signal),
            Engine::Rust(_) => bail!("{} is not a process", self.id),
        }
    }

    async fn run_command(&self, node: &Node, command: &str, fields: &Value) -> Result<Value> {
        let text = |name| crate::vectors::text(fields, name);
        match command {
            "call" => return self.rust_call(node, text("action")?, fields).await,
            "ping" => {
                node.ping(text("nodeID")?, MAX_WAIT).await?;
                return Ok(json!({"nodeID": fields["nodeID"]}));
            }
            "stop" => node.shutdown().await,
            "emit" | "broadcast" => {
                let (name, data) = (text("event")?, Tagged(&fields["data"]));
                let mut event = match command {
                    "emit" => node.emit(name, data),
                    _ => node.broadcast(name, data),
                };
                for (name, value) in members(&fields["meta"]) {
                    event = event.meta(name, value);
                }
                for group in fields["groups"].as_array().into_iter().flatten() {
                    event = event.group(group.as_str().context("a group is not a string")?);
                }
                event.await?;
            }
            other => bail!("a Rust node has no command {other}"),
        }
        Ok(Value::Null)
    }

    async fn rust_call(&self, node: &Node, action: &str, fields: &Value) -> Result<Value> {
        let mut call = match (fields.get("upload"), fields.get("params")) {
            (Some(plan), _) => node.call(action, Plan::deserialize(plan)?.produce()?),
            (_, Some(params)) => node.call(action, Tagged(params)),
            _ => node.call::<Content>(action, ()),
        };
        for (name, value) in members(&fields["meta"]) {
            call = call.meta(name, value);
        }
        for (name, value) in members(&fields["headers"]) {
            call = call.header(name, value);
        }
        if let Some(millis) = fields["timeout"].as_u64() {
            call = call.timeout(Duration::from_millis(millis));
        }
        if let Some(id) = fields["requestID"].as_str() {
            call = call.request_id(id);
        }
        if let Some(id) = fields["nodeID"].as_str() {
            call = call.node(id);
        }
        Ok(match call.reply().await {
            Ok(reply) => {
                let data = if reply.data.is_stream() {
                    consume(reply.data).await?
                } else {
                    reply.data.value().describe()
                };
                let [meta, headers] = [&reply.meta, &reply.headers].map(Payload::describe);
                json!({"data": data, "meta": meta, "headers": headers})
            }
            Err(error) => json!({ "error": describe(&error) }),
        })
    }
}

fn members(object: &Value) -> impl Iterator<Item = (&String, Tagged<'_>)> {
    let members = object.as_object().into_iter().flatten();
    members.map(|(name, value)| (name, Tagged(value)))
}

fn describe(error: &Error) -> Value {
    match error.detail::<MoleculerError>() {
        None => json!({"name": error.kind().as_str(), "message": error.to_string()}),
        Some(error) => json!({
            "name": error.name(),
            "message": error.message(),
            "code": error.code(),
            "type": error.error_type(),
            "retryable": error.is_retryable(),
            "data": error.data(),
            "nodeID": error.node_id(),
        }),
    }
}
