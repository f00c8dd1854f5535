//! A fixture that lets one test treat all five protocols alike.

use std::{fmt, path::Path, process::Command, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures_util::stream::BoxStream;
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Limits,
    mesh::{Event, Handler, Mesh, Request, Response},
};
use serde_json::Value;

use crate::lab::{self, Kind, Lab, MAX_WAIT};

/// Each kind of broker, and the protocols that run on it.
pub const BROKERS: [(Kind, &[Protocol]); 5] = [
    (Kind::Nats, &[Protocol::Moleculer, Protocol::Kaa]),
    (Kind::Redis, &[Protocol::Moleculer]),
    (Kind::Mqtt, &[Protocol::Moleculer]),
    (Kind::Amqp, &[Protocol::Moleculer, Protocol::Postman, Protocol::Dripline]),
    (Kind::Nsq, &[Protocol::Ensq]),
];

/// A protocol on a broker, and a service's name that nothing else uses there.
#[derive(Clone, Debug)]
pub struct ProtocolFixture {
    /// The protocol.
    pub protocol: Protocol,
    /// The kind of broker.
    pub kind: Kind,
    /// The service's name, and Moleculer's namespace.
    pub name: String,
    /// The broker's URL, without options.
    pub broker: String,
    options: Vec<String>,
}

impl ProtocolFixture {
    /// A new name on the broker at this URL.
    pub fn new(lab: &Lab, protocol: Protocol, kind: Kind, broker: String) -> Self {
        let name = lab.unique("svc");
        let namespace = (protocol == Protocol::Moleculer).then(|| format!("namespace={name}"));
        Self { protocol, kind, name, broker, options: namespace.into_iter().collect() }
    }

    /// A new name on Moleculer's TCP transporter, among the nodes `host:port/id,…`.
    pub fn over_tcp(lab: &Lab, nodes: &str) -> Self {
        // It delivers as NATS does: at most once.
        Self::new(lab, Protocol::Moleculer, Kind::Nats, format!("tcp://{nodes}"))
    }

    /// Whether this is Moleculer's TCP transporter.
    pub fn is_tcp(&self) -> bool {
        self.broker.starts_with("tcp://")
    }

    /// The broker's name in the report.
    pub fn label(&self) -> &'static str {
        if self.is_tcp() { "TCP" } else { self.kind.label() }
    }

    /// A copy that reaches the same service by another URL.
    #[must_use]
    pub fn via(&self, broker: String) -> Self {
        Self { broker, ..self.clone() }
    }

    /// A copy with a further URL option.
    #[must_use]
    pub fn with(&self, option: impl Into<String>) -> Self {
        let mut fixture = self.clone();
        fixture.options.push(option.into());
        fixture
    }

    /// A copy with this node id, where the protocol addresses nodes.
    #[must_use]
    pub fn as_node(&self, id: &str) -> Self {
        match self.protocol {
            Protocol::Moleculer => self.with(format!("node={id}")),
            _ => self.clone(),
        }
    }

    /// A copy with long timeouts, for a busy machine on which links fall silent and discovery is
    /// slow.
    #[must_use]
    pub fn with_long_timeouts(&self) -> Self {
        let fixture = self.with("keepalive=30").with("connect_timeout=30");
        match self.protocol {
            Protocol::Moleculer => fixture.with("discovery=60s").with("heartbeat_timeout=120s"),
            _ => fixture,
        }
    }

    /// The mesh's URL.
    pub fn url(&self) -> String {
        let mark = if self.options.is_empty() { "" } else { "?" };
        format!("{}+{}{mark}{}", self.protocol, self.broker, self.options.join("&"))
    }

    /// The service's target.
    pub fn target(&self) -> String {
        self.target_of(&self.name)
    }

    /// The target of a service called `name`.
    pub fn target_of(&self, name: &str) -> String {
        self.protocol.echo_target(name)
    }

    /// Whether several instances can serve one target.
    pub fn has_instances(&self) -> bool {
        self.protocol != Protocol::Dripline
    }

    /// Whether the broker delivers a request again when its instance is lost.
    pub fn redelivers(&self) -> bool {
        matches!(self.kind, Kind::Amqp | Kind::Nsq) && self.protocol != Protocol::Dripline
    }

    /// Joins with the default limits.
    pub async fn join(&self) -> Result<Arc<dyn Mesh>> {
        self.join_with(|_| {}).await
    }

    /// Joins with the limits as `change` leaves them.
    pub async fn join_with(&self, change: impl FnOnce(&mut Limits)) -> Result<Arc<dyn Mesh>> {
        let mut limits = Limits::default();
        change(&mut limits);
        Ok(mesh_cli::join(&self.url(), limits).await?)
    }

    /// Joins, and serves the target.
    pub async fn serve(&self, handler: impl Handler) -> Result<Arc<dyn Mesh>> {
        let member = self.join().await?;
        member.serve(&self.target(), Arc::new(handler)).await?;
        Ok(member)
    }

    /// The command for a service process that notes the [`number`] of each request in `runs`.
    pub fn echo_service(&self, runs: &Path) -> Result<Command> {
        let mut command = lab::program("echo-service")?;
        command.arg(self.url()).arg(self.target()).arg(runs);
        Ok(command)
    }

    /// The command for a service process that also listens, and logs each event's number in
    /// `events`.
    pub fn listening_echo_service(&self, runs: &Path, events: &Path) -> Result<Command> {
        let mut command = self.echo_service(runs)?;
        if let Some(name) = self.event_name() {
            command.arg("--listen").arg(name).arg("--events").arg(events);
        }
        Ok(command)
    }

    /// A request that an echo service answers with the same [`text`], which must need no escaping.
    pub fn request(&self, text: &str, timeout: Duration) -> Request {
        let payload = format!(r#"{{"{}":"{text}"}}"#, self.protocol.echo_field());
        let mut request = Request::new(self.target(), payload);
        request.deadline = Some(Deadline::after(timeout));
        request
    }

    /// The name of the service's event, if the protocol has events.
    pub fn event_name(&self) -> Option<String> {
        let name = &self.name;
        match self.protocol {
            Protocol::Moleculer | Protocol::Dripline => Some(format!("{name}.happened")),
            Protocol::Postman => Some(format!("{name}-events")),
            Protocol::Kaa => Some(format!("{name}.endpoint.lifecycle.registered")),
            Protocol::Ensq => None,
        }
    }

    /// An event with this [`text`], which must need no escaping.
    pub fn event(&self, text: &str) -> Event {
        let payload = match self.protocol {
            Protocol::Kaa => format!(r#"{{"appVersionName":"v1","endpointId":"{text}"}}"#).into(),
            _ => self.request(text, MAX_WAIT).payload,
        };
        Event::new(self.event_name().unwrap_or_default(), payload)
    }

    /// Has `member` listen to the service's event.
    pub async fn listen(&self, member: &dyn Mesh) -> Result<BoxStream<'static, Event>> {
        let name = self.event_name().context("the protocol has no events")?;
        Ok(member.listen(&name, "listeners").await?)
    }

    /// Makes one call, which must be echoed.
    pub async fn echoes(&self, caller: &dyn Mesh, sent: &str) -> Result<()> {
        let reply = caller.call(self.request(sent, MAX_WAIT)).await;
        let reply = reply.with_context(|| format!("calling with {sent:.40}"))?;
        let received = text(self.protocol, &reply.payload);
        ensure!(received == sent, "sent {sent:.40}, received {received:.40}");
        Ok(())
    }

    /// Calls until a call succeeds.
    pub async fn until_served(&self, caller: &dyn Mesh) -> Result<()> {
        let served =
            async || caller.call(self.request("again", Duration::from_secs(2))).await.is_ok();
        lab::until("a call succeeds", served).await
    }
}

impl fmt::Display for ProtocolFixture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.protocol, if self.is_tcp() { "tcp" } else { self.kind.scheme() })
    }
}

/// The handler that answers with the request's payload.
pub async fn echo(request: Request) -> mesh_core::Result<Response> {
    Ok(Response::new(request.payload))
}

/// The text in a request or its echo; empty if there is none.
pub fn text(protocol: Protocol, payload: &[u8]) -> String {
    let mut value: Value = serde_json::from_slice(payload).unwrap_or_default();
    match value.get_mut(protocol.echo_field()).map(Value::take) {
        Some(Value::String(text)) => text,
        _ => String::new(),
    }
}

/// The number with which a text begins, before any padding.
pub fn number(text: &str) -> Option<u64> {
    text.split(' ').next()?.parse().ok()
}
