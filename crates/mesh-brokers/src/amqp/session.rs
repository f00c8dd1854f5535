//! One socket to RabbitMQ: logging in, publishing and asking.

use std::{collections::HashSet, sync::Arc};

use futures_util::{FutureExt, StreamExt};
use lapin::{
    Channel, Connection, Event,
    options::{BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions},
    uri::AMQPUri,
};
use mesh_core::{
    Error, ErrorKind, Result,
    kit::Task,
    text,
    transport::{
        Dial, Server,
        amqp::{Exchange, ExchangeKind, Message, check_name},
    },
};
use parking_lot::RwLock;
use tokio::sync::{Mutex, Notify};
use tokio_util::sync::CancellationToken;

use super::{
    convert::{refusal, take_properties},
    frame_filter::{Control, FRAME_MAX, FrameFilter, Hooks},
    runtime, validate,
};
use crate::{
    dial::{Dialer, login, unreachable},
    reconnect::Session,
    socket::hung_up,
};

/// The default `max_message_size` of RabbitMQ 3, which it does not announce.
const MAX_PAYLOAD: usize = 128 << 20;

/// How many exchanges are remembered to exist.
const KNOWN_EXCHANGES: usize = 1024;

pub(super) struct AmqpSession {
    connection: Connection,
    pub(super) control: CloseOnDrop,
    /// Told when the broker has cancelled a consumer or closed the publishing channel.
    pub(super) damage: Arc<Notify>,
    publishing: RwLock<Arc<Channel>>,
    /// The channel for declarations and questions, which are made one at a time.
    asking: Mutex<Option<Channel>>,
    exchanges: RwLock<HashSet<String>>,
    max_payload: usize,
    pub(super) confirms: super::confirm::Confirms,
    _watcher: Task,
}

/// Closes the socket when dropped, so that no thread of lapin outlives a session or a handshake.
pub(super) struct CloseOnDrop(pub(super) Arc<Control>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.cut();
    }
}

impl AmqpSession {
    pub(super) async fn open(dialer: &Dialer, server: &Server, hooks: Arc<Hooks>) -> Result<Self> {
        let uri = uri(&dialer.dial, server)?;
        let (filter, control) = FrameFilter::new(dialer.open(server).await?, hooks);
        let control = CloseOnDrop(control);
        let failed = |error| not_connected(&control.0, &error);
        let connection = runtime::handshake(uri, filter).await.map_err(failed)?;
        let watcher = Task::spawn(watch(&connection, control.0.lost.clone()));
        let publishing = connection.create_channel().await.map_err(failed)?;
        Ok(Self {
            connection,
            control,
            damage: Arc::default(),
            publishing: RwLock::new(Arc::new(publishing)),
            asking: Mutex::default(),
            exchanges: RwLock::default(),
            max_payload: dialer.dial.max_payload.unwrap_or(MAX_PAYLOAD),
            confirms: Default::default(),
            _watcher: watcher,
        })
    }

    pub(super) async fn channel(&self) -> Result<Channel> {
        self.connection.create_channel().await.map_err(refusal)
    }

    pub(super) async fn declare_exchange(&self, exchange: &Exchange) -> Result<()> {
        let kind = match exchange.kind {
            ExchangeKind::Fanout => lapin::ExchangeKind::Fanout,
            _ => lapin::ExchangeKind::Topic,
        };
        let options = ExchangeDeclareOptions { durable: exchange.durable, ..Default::default() };
        self.exchange(&exchange.name, kind, options).await
    }

    pub(super) async fn consumers(&self, queue: &str) -> Result<Option<u32>> {
        // To RabbitMQ the empty name means the channel's last queue, and line breaks mean nothing.
        if queue.is_empty() || queue.contains(['\r', '\n']) || validate::is_forged(queue) {
            return Ok(None);
        }
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let answer = self.ask(|channel| async move {
            channel.queue_declare(queue.into(), options, Default::default()).await
        });
        match answer.await {
            Ok(queue) => Ok(Some(queue.consumer_count())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn publish(&self, mut message: Message) -> Result<()> {
        validate::message(&message)?;
        let properties = take_properties(&mut message)?;
        let Message { exchange, routing_key, mandatory, body, .. } = message;
        // Publishing to a missing exchange would close the channel, and lose what others send.
        if !exchange.is_empty() && !self.exchanges.read().contains(&exchange) {
            let options = ExchangeDeclareOptions { passive: true, ..Default::default() };
            Box::pin(self.exchange(&exchange, lapin::ExchangeKind::Topic, options)).await?;
        }
        let channel = self.publishing().await?;
        self.control.0.room().await;
        // The three frames around a body take at least this much.
        let bytes = 39 + routing_key.len() + body.len();
        self.control.0.queued(bytes);
        let options = BasicPublishOptions { mandatory, immediate: false };
        let sending =
            channel.basic_publish(exchange.into(), routing_key.into(), options, &body, properties);
        // The first poll queues the frames. The rest only waits for lapin's thread to write them.
        match sending.now_or_never() {
            Some(Err(error)) => {
                self.control.0.sent(bytes);
                Err(refusal(error).with_may_have_run(true))
            }
            _ => Ok(()),
        }
    }

    /// A channel handles its methods in order, so any answer on it comes after the routing.
    pub(super) async fn flush(&self) -> Result<()> {
        let channel = self.publishing().await?;
        channel.basic_qos(0, Default::default()).await.map_err(refusal)
    }

    async fn publishing(&self) -> Result<Arc<Channel>> {
        let channel = self.publishing.read().clone();
        match channel.status().connected() {
            true => Ok(channel),
            false => Box::pin(self.reopen()).await,
        }
    }

    async fn reopen(&self) -> Result<Arc<Channel>> {
        let _turn = self.asking.lock().await;
        if !self.publishing.read().status().connected() {
            *self.publishing.write() = Arc::new(self.channel().await?);
            tracing::warn!("the broker refused a message, and dropped those sent right after it");
            self.exchanges.write().clear();
            self.control.0.sent(usize::MAX);
            self.damage.notify_one();
        }
        Ok(self.publishing.read().clone())
    }

    async fn exchange(
        &self,
        name: &str,
        kind: lapin::ExchangeKind,
        options: ExchangeDeclareOptions,
    ) -> Result<()> {
        if name.contains(['\r', '\n']) {
            return Err(Error::invalid(format_args!("{name:?} cannot be the name of an exchange")));
        }
        self.ask(|channel| async move {
            channel.exchange_declare(name.into(), kind, options, Default::default()).await
        })
        .await?;
        let mut known = self.exchanges.write();
        if known.len() >= KNOWN_EXCHANGES {
            known.clear();
        }
        known.insert(name.to_owned());
        Ok(())
    }

    async fn ask<T, F>(&self, question: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let mut slot = self.asking.lock().await;
        // Put back only after an answer: a refusal closes it, even if nobody waits to hear.
        let channel = match slot.take() {
            Some(channel) => channel,
            None => self.channel().await?,
        };
        let answer = question(channel.clone()).await.map_err(refusal)?;
        *slot = Some(channel);
        Ok(answer)
    }
}

impl Session for AmqpSession {
    fn lost(&self) -> &CancellationToken {
        &self.control.0.lost
    }

    async fn finish(&self) -> Result<()> {
        // Frames leave in order, so this answer also follows every acknowledgement.
        self.flush().await?;
        self.connection.close(200, "OK".into()).await.map_err(refusal)
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    async fn damaged(&self) {
        self.damage.notified().await;
    }

    fn abort(&self) {
        self.control.0.cut();
    }
}

/// lapin's settings. It is given a socket, so it needs no address.
fn uri(dial: &Dial, server: &Server) -> Result<AMQPUri> {
    let mut uri = AMQPUri::default();
    if let Some(user) = &server.user {
        let login = &mut uri.authority.userinfo;
        login.username = user.expose().to_owned();
        login.password = server.password.clone().unwrap_or_default().expose().to_owned();
    }
    if let Some(host) = &dial.path {
        check_name("virtual host", host)?;
        uri.vhost = host.clone();
    }
    // Either side gives up after two silent periods.
    uri.query.heartbeat = Some(dial.keepalive.as_secs_f64().round() as u16);
    uri.query.frame_max = Some(FRAME_MAX as u32);
    Ok(uri)
}

fn watch(connection: &Connection, lost: CancellationToken) -> impl Future<Output = ()> + use<> {
    let (mut events, status) = (connection.events_listener().boxed(), connection.status().clone());
    async move {
        while let Some(event) = events.next().await {
            match event {
                Event::Error(_) if !status.connected() && !status.closing() => break,
                Event::ConnectionBlocked(why) => {
                    tracing::warn!("the broker holds back publishers: {}", text::printable(&why));
                }
                _ => {}
            }
        }
        lost.cancel();
    }
}

fn not_connected(control: &Control, error: &lapin::Error) -> Error {
    match error.kind() {
        lapin::ErrorKind::ProtocolError(refusal) if matches!(refusal.get_id(), 403 | 530) => {
            login(text::printable(refusal.get_message().as_str()))
        }
        _ => control.failure.lock().take().unwrap_or_else(|| match error.is_io_error() {
            true => hung_up(),
            false => unreachable(error),
        }),
    }
}
