//! Calling endpoints, and sending and receiving alerts.

mod builder;
mod call;
mod lockout;
mod replies;
mod reply;
mod subscription;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::ClientBuilder;
use bytes::Bytes;
pub use call::Call;
use mesh_core::{Deadline, kit::Lifecycle};
use replies::Replies;
pub use reply::Reply;
use serde::{Serialize, de::DeserializeOwned};
pub use subscription::Subscription;

use crate::{
    Broker, LockoutKey, Operation, Result, Stats,
    connection::Connection,
    names,
    wire::{Kind, Message, SenderInfo, json},
};

/// A member of a mesh that makes requests and sends and receives alerts. Cheap to clone.
///
/// All of its calls share one connection and one reply queue. A target is `endpoint` or
/// `endpoint.specifier`. A request is never sent twice: when a call fails,
/// [`Error::may_have_run`](crate::Error::may_have_run) tells whether it is safe to do so.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use dripline::{Client, Reading, Sensor, Service};
/// # let gain = Sensor::key_value_store("gain", 1.5);
/// # let _service = Service::builder("mem://client-example", "store").endpoint(gain).start().await?;
///
/// let client = Client::builder("mem://client-example").start().await?;
/// client.set("gain", 2.5).await?;
/// let reading: Reading<f64> = client.get("gain").await?;
/// assert_eq!(reading.value_raw, 2.5);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    inner: Arc<Inner>,
    sender: Arc<SenderInfo>,
    key: LockoutKey,
}

struct Inner {
    connection: Connection,
    replies: Replies,
    lifecycle: Lifecycle,
    timeout: Duration,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.lifecycle.abort_unless_stopping();
    }
}

impl Client {
    /// Sets up a client of the mesh at `broker`: `amqp://`, `amqps://` or `mem://`.
    pub fn builder(broker: impl Into<Broker>) -> ClientBuilder {
        ClientBuilder::new(broker.into())
    }

    /// Reads a value. A sensor answers with a [`Reading`](crate::Reading).
    pub async fn get<R: DeserializeOwned>(&self, target: &str) -> Result<R> {
        self.call(Operation::Get, target).send().await?.parse()
    }

    /// Changes a value.
    pub async fn set(&self, target: &str, value: impl Serialize) -> Result<Reply> {
        let call = self.call(Operation::Set, target);
        call.payload(&[value]).send().await
    }

    /// Runs `endpoint.command`. A struct or map gives named arguments, a tuple or list positional
    /// ones, and `()` none.
    pub async fn cmd<R: DeserializeOwned>(&self, target: &str, args: impl Serialize) -> Result<R> {
        let call = self.call(Operation::Cmd, target);
        call.payload(&args).send().await?.parse()
    }

    /// Asks whether an endpoint is there. [`Reply::sender`] tells who hosts it.
    pub async fn ping(&self, endpoint: &str) -> Result<Reply> {
        self.call(Operation::Cmd, endpoint).specifier("ping").await
    }

    /// A request with options. Await it to send it.
    pub fn call<'a>(&'a self, operation: Operation, target: &'a str) -> Call<'a> {
        Call::new(self, operation, target)
    }

    /// A command for every service, such as `ping` or `set_condition`. Finish it with
    /// [`Call::collect`].
    ///
    /// ```
    /// # async fn stop_everything(client: dripline::Client) -> dripline::Result<()> {
    /// let second = std::time::Duration::from_secs(1);
    /// for reply in client.broadcast("set_condition").payload(&100).collect(second).await? {
    ///     println!("{}: {}", reply.sender().service_name(), reply.code());
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn broadcast<'a>(&'a self, command: &'a str) -> Call<'a> {
        let everyone = &self.connection().settings.broadcast_key;
        self.call(Operation::Cmd, everyone).specifier(command)
    }

    /// Sends an alert, and returns once the broker has it. Nobody need be listening.
    pub async fn alert(&self, routing_key: &str, payload: impl Serialize) -> Result<()> {
        let alert = self.message(Kind::Alert, routing_key, json::encode(&payload)?);
        self.send(alert).await
    }

    /// Sends text for people as the alert `status_message.<name>.<severity>`. The usual
    /// severities are `notice`, `alert` and `critical`.
    pub async fn status_message(&self, severity: &str, text: &str) -> Result<()> {
        let key = format!("status_message.{}.{severity}", self.sender.service_name());
        self.alert(&key, text).await
    }

    /// Sends any message as it is, and returns once the broker has it. No reply is awaited.
    pub async fn send(&self, mut message: Message) -> Result<()> {
        let connection = self.connection();
        names::check_key("routing key", &message.routing_key)?;
        names::check_text("specifier", &message.specifier)?;
        names::check_text("timestamp", &message.timestamp)?;
        message.payload = json::or_null(message.payload);
        json::check(&message.payload, connection.limits.nesting)?;
        let key = message.routing_key.clone();
        let sent = async {
            connection.send(message).await?;
            let flushed = connection.amqp.flush().await;
            flushed.map_err(|error| error.with_may_have_run(true))
        };
        Deadline::after(self.inner.timeout).run(&key, sent).await
    }

    /// Receives the alerts whose routing keys match any of `patterns`, where `*` is one word and
    /// `#` any number: `sensor_value.*`, `heartbeat.#`. Every subscriber gets its own copy.
    pub async fn subscribe<P: AsRef<str>>(&self, patterns: &[P]) -> Result<Subscription> {
        self.monitor(&[], patterns).await
    }

    /// Receives copies of the requests and replies, and of the alerts, that match the patterns.
    ///
    /// A request that a monitor receives counts as routed. So while one watches `#`, anybody's call
    /// to an unknown endpoint times out instead of failing at once.
    pub async fn monitor<P>(&self, requests: &[P], alerts: &[P]) -> Result<Subscription>
    where
        P: AsRef<str>,
    {
        Subscription::open(self, requests, alerts).await
    }

    /// Whether the broker is connected, takes messages and has every queue of this connection.
    pub fn is_connected(&self) -> bool {
        self.inner.connection.amqp.check_health().is_ok()
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        let Inner { connection, replies, .. } = &*self.inner;
        let pending = replies.pending.len();
        connection.monitor.stats(pending, 0, connection.amqp.dropped())
    }

    /// Returns once the broker has all that was sent before.
    ///
    /// A call that was answered, or an alert that returned, needs no flush. Only the last replies
    /// and sensor readings of a program that ends without a shutdown need it.
    pub async fn flush(&self) -> Result<()> {
        Deadline::after(self.inner.timeout).run("the broker", self.connection().amqp.flush()).await
    }

    /// Fails the calls that still wait, ends its subscriptions and closes the connection, for every
    /// clone. It happens once, and goes on if the future is dropped.
    pub async fn shutdown(&self) {
        self.inner.replies.pending.close();
        let amqp = self.connection().amqp.clone();
        self.inner.lifecycle.shutdown(async move { amqp.close().await }).await;
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.inner.connection
    }

    pub(crate) fn sender(&self) -> SenderInfo {
        SenderInfo::clone(&self.sender)
    }

    /// The same connection, under a service's name.
    pub(crate) fn named(&self, name: &str) -> Self {
        Self { sender: Arc::new(SenderInfo::local(name)), ..self.clone() }
    }

    pub(crate) fn message(&self, kind: Kind, routing_key: &str, payload: Bytes) -> Message {
        Message::new(kind, routing_key, self.sender(), payload)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("name", &self.sender.service_name()).finish_non_exhaustive()
    }
}
