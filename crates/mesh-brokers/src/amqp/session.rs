//! One connection to RabbitMQ: logging in, and requests such as declarations.

use std::{
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::StreamExt;
use lapin::{
    Channel, Connection, Event,
    options::{ExchangeDeclareOptions, QueueDeclareOptions},
    uri::{AMQPUri, SASLMechanism},
};
use mesh_core::{
    Broker, Error, ErrorKind, Result,
    kit::Task,
    text,
    transport::{
        DialOptions, Server, ServerInfo,
        amqp::{Exchange, ExchangeKind, check_name},
    },
};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{
    convert::from_lapin_error,
    frame_filter::{ClientState, FRAME_MAX, FrameFilter},
    publisher::Publisher,
    runtime,
    socket_state::SocketState,
    validate,
};
use crate::{
    dial::{Dialer, login, unreachable},
    reconnect::{Session, disconnected},
    socket::hung_up,
};

/// How many requests may await their answer at once, each on a channel of its own.
const MAX_REQUESTS: usize = 64;

/// How many of those channels are kept open for later requests.
const MAX_IDLE_CHANNELS: usize = 2;

const CHANNEL_CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// AMQP's own URL options.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    heartbeat: Option<u16>,
    mechanism: Option<SASLMechanism>,
}

pub(super) struct AmqpSession {
    connection: Connection,
    pub(super) socket_state: CloseOnDrop,
    pub(super) client_state: Arc<ClientState>,
    pub(super) publisher: Publisher,
    pub(super) confirms: super::confirm::Confirms,
    /// The idle channels for declarations and other requests.
    idle: Mutex<Vec<Arc<Channel>>>,
    requests: tokio::sync::Semaphore,
    server_info: ServerInfo,
    /// How often exchanges and bindings are declared again. Nobody is told when they are deleted.
    redeclare_interval: Duration,
    _watcher: Task,
}

/// Closes the socket when dropped, so that no thread of lapin outlives a session or a handshake.
pub(super) struct CloseOnDrop(pub(super) Arc<SocketState>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close_socket();
    }
}

impl Options {
    pub(super) fn take(broker: &mut Broker) -> Result<Self> {
        let heartbeat = broker.take_option("amqp_heartbeat").map_err(|_| {
            Error::invalid("option heartbeat: AMQP's is a number of seconds up to 65535")
        })?;
        Ok(Self { heartbeat, mechanism: broker.take_option("auth_mechanism")? })
    }
}

impl AmqpSession {
    pub(super) async fn open(
        dialer: &Dialer,
        server: &Server,
        options: Options,
        client_state: Arc<ClientState>,
    ) -> Result<Self> {
        let (dial, uri) = (&dialer.dial, uri(&dialer.dial, server, options)?);
        let socket_state = CloseOnDrop(Arc::new(SocketState::new(dialer.open(server).await?)));
        let filter = FrameFilter::new(socket_state.0.clone(), client_state.clone());
        let failed = |error| not_connected(&socket_state.0, &error);
        let name = dial.client_name.as_deref();
        let connection = runtime::handshake(uri, name, filter).await.map_err(failed)?;
        let watcher = Task::spawn(watch(&connection, socket_state.0.lost.clone()));
        let publishing = connection.create_channel().await.map_err(failed)?;
        socket_state.0.publishing_channel.store(publishing.id(), Relaxed);
        let (product, version) = socket_state.0.server.lock().clone();
        let server_info = ServerInfo::new(&product, version.as_deref(), server);
        let max_payload = dial.max_payload.unwrap_or(default_max_payload(&server_info));
        Ok(Self {
            connection,
            socket_state,
            client_state,
            publisher: Publisher::new(publishing, max_payload),
            confirms: Default::default(),
            idle: Mutex::default(),
            requests: tokio::sync::Semaphore::new(MAX_REQUESTS),
            server_info,
            redeclare_interval: dial.keepalive * 6,
            _watcher: watcher,
        })
    }

    pub(super) async fn channel(&self) -> Result<Arc<Channel>> {
        let channel = Arc::new(self.connection.create_channel().await.map_err(from_lapin_error)?);
        self.socket_state.0.channels.lock().insert(channel.id(), Arc::downgrade(&channel));
        Ok(channel)
    }

    /// The error for a failure on `channel`, with the broker's reason if the broker closed the
    /// channel.
    pub(super) fn channel_error(&self, channel: &Channel, error: lapin::Error) -> Error {
        let reason = self.socket_state.0.close_reasons.lock().get(&channel.id()).cloned();
        reason.unwrap_or_else(|| from_lapin_error(error))
    }

    pub(super) async fn declare_exchange(&self, exchange: &Exchange) -> Result<()> {
        validate::exchange_name(&exchange.name)?;
        let kind = match exchange.kind {
            ExchangeKind::Fanout => lapin::ExchangeKind::Fanout,
            _ => lapin::ExchangeKind::Topic,
        };
        let options = ExchangeDeclareOptions { durable: exchange.durable, ..Default::default() };
        let name = exchange.name.as_str().into();
        self.with_channel(|channel| async move {
            channel.exchange_declare(name, kind, options, Default::default()).await
        })
        .await
    }

    pub(super) async fn consumers(&self, queue: &str) -> Result<Option<u32>> {
        // To RabbitMQ the empty name means the channel's last queue, and line breaks mean nothing.
        if queue.is_empty()
            || queue.contains(['\r', '\n'])
            || validate::is_malformed_direct_reply_to(queue)
        {
            return Ok(None);
        }
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let answer = self.with_channel(|channel| async move {
            channel.queue_declare(queue.into(), options, Default::default()).await
        });
        match answer.await {
            Ok(queue) => Ok(Some(queue.consumer_count())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Runs a request on a channel of its own, so that one that hangs delays no other.
    pub(super) async fn with_channel<T, F>(&self, request: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let _guard = self.requests.acquire().await;
        let idle = self.idle.lock().pop();
        // For cancel safety the channel is stored again only after the answer. A refusal closes it,
        // even if this future has been dropped.
        let channel = match idle {
            Some(channel) => channel,
            None => self.channel().await?,
        };
        let answer = request(Channel::clone(&channel)).await.map_err(from_lapin_error)?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CHANNELS {
            idle.push(channel);
        }
        Ok(answer)
    }
}

impl Session for AmqpSession {
    fn lost(&self) -> &CancellationToken {
        &self.socket_state.0.lost
    }

    async fn finish(&self) -> Result<()> {
        let start = Instant::now();
        // lapin logs an error if the connection closes while a dropped channel is still closing.
        let _kept_open: Vec<_> = loop {
            // Frames leave in order, so this answer also follows every acknowledgement.
            self.publisher.flush(self).await?;
            let all: Option<_> =
                self.socket_state.0.channels.lock().values().map(Weak::upgrade).collect();
            // A channel whose queue hangs does not close for a minute.
            if all.is_some() || start.elapsed() > CHANNEL_CLOSE_TIMEOUT {
                break all.unwrap_or_default();
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        };
        self.connection.close(200, "OK".into()).await.map_err(from_lapin_error)
    }

    fn max_payload(&self) -> usize {
        self.publisher.max_payload.load(Relaxed)
    }

    fn server_info(&self) -> ServerInfo {
        self.server_info.clone()
    }

    async fn needs_restore(&self) {
        let socket_state = &self.socket_state.0;
        let _ =
            tokio::time::timeout(self.redeclare_interval, socket_state.restore_needed.notified())
                .await;
        let _ = socket_state.blocked.subscribe().wait_for(Option::is_none).await;
    }

    fn abort(&self) {
        self.socket_state.0.close_socket();
    }

    fn check_unblocked(&self) -> Result<()> {
        self.socket_state.0.check_unblocked()
    }

    /// Also fails on `connection.blocked`. The broker then reads nothing from this connection, so
    /// no answer would come.
    async fn run_while_available<T>(
        &self,
        work: impl Future<Output = Result<T>> + Send,
    ) -> Result<T> {
        self.check_unblocked()?;
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.lost().cancelled() => Err(disconnected()),
            error = self.socket_state.0.until_blocked() => Err(error),
        }
    }
}

/// The default `max_message_size`, which RabbitMQ does not announce.
fn default_max_payload(server: &ServerInfo) -> usize {
    let major = server.version.as_deref().and_then(|v| v.split('.').next()?.parse::<u32>().ok());
    if server.product.contains("RabbitMQ") && major >= Some(4) { 16 << 20 } else { 128 << 20 }
}

/// lapin's settings. It is given a socket, so it needs no address.
fn uri(dial: &DialOptions, server: &Server, options: Options) -> Result<AMQPUri> {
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
    uri.query.heartbeat = options.heartbeat.or(Some(dial.keepalive.as_secs_f64().round() as u16));
    uri.query.frame_max = Some(FRAME_MAX as u32);
    uri.query.auth_mechanism = options.mechanism;
    Ok(uri)
}

fn watch(connection: &Connection, lost: CancellationToken) -> impl Future<Output = ()> + use<> {
    let (mut events, status) = (connection.events_listener().boxed(), connection.status().clone());
    async move {
        while let Some(event) = events.next().await {
            if matches!(event, Event::Error(_)) && !status.connected() && !status.closing() {
                break;
            }
        }
        lost.cancel();
    }
}

fn not_connected(socket_state: &SocketState, error: &lapin::Error) -> Error {
    match error.kind() {
        lapin::ErrorKind::ProtocolError(refusal) if matches!(refusal.get_id(), 403 | 530) => {
            login(text::printable(refusal.get_message().as_str()))
        }
        _ => socket_state
            .failure
            .lock()
            .take()
            .unwrap_or_else(|| if error.is_io_error() { hung_up() } else { unreachable(error) }),
    }
}
