//! Channels: the durable messages of `@moleculer/channels`.
//!
//! They have a broker connection of their own, and never touch the transporter.

mod adapter;
mod consumer;
mod handler;
mod message;
mod send;
mod settings;

use std::{collections::HashMap, sync::Arc, time::Duration};

use adapter::{Adapter, DeadLetters, Reader, Subscription};
use consumer::{Consumer, Handle, Policy};
use futures_util::{FutureExt, future::join_all};
pub use handler::Channel;
use mesh_core::{Deadline, Error, Result, transport::pubsub::Subject};
use message::{ContextFields, Message};
use parking_lot::Mutex;
pub use send::ChannelSend;
pub use settings::Channels;
use tokio::sync::watch;

use crate::{
    Context, Service,
    builder::Config,
    node::{Core, new_id},
    service::context::CallInfo,
    wire::{Codec, Text},
};

/// How long the broker may take to set up one subscription.
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(30);

/// A node's channels, if it has any, and the consumers of its services.
#[derive(Debug)]
pub(crate) struct ChannelHub {
    connection: Option<Connection>,
    /// The consumers by the full name of their service, or `None` once the node is stopping.
    consumers: Mutex<Option<HashMap<String, Vec<Consumer>>>>,
    is_open: watch::Sender<bool>,
}

/// The subscriptions of one service, whose messages the broker keeps from now on.
pub(crate) struct Subscriptions(Vec<(Box<dyn Reader>, Policy)>);

#[derive(Debug)]
struct Connection {
    adapter: Box<dyn Adapter>,
    settings: Channels,
    prefix: String,
    codec: Codec,
}

/// Subscribes to each channel of a service, or fails.
pub(crate) async fn subscribe(core: &Arc<Core>, service: &Service) -> Result<Subscriptions> {
    let (service_name, mut subscribed) = (service.full_name(), Vec::new());
    for (index, channel) in service.channels.iter().enumerate() {
        let subscribe = async {
            if service.channels[..index].iter().any(|earlier| earlier.name == channel.name) {
                return Err(Error::invalid("it has two handlers"));
            }
            let connection = core.channels.connected()?;
            let policy = connection.policy(core, &service_name, channel)?;
            let reader = connection.adapter.subscribe(policy.subscription.clone());
            Ok((Deadline::after(SUBSCRIBE_TIMEOUT).run("the broker", reader).await?, policy))
        };
        let context = format!("service {service_name:?} cannot consume {:?}", channel.name);
        subscribed.push(subscribe.await.map_err(|error| error.context(context))?);
    }
    Ok(Subscriptions(subscribed))
}

impl ChannelHub {
    pub(crate) async fn connect(config: &Config) -> Result<Self> {
        let mut connection = None;
        if let Some(settings) = &config.channels {
            let codec = Codec::new(settings.serializer, &config.limits);
            let adapter = adapter::connect(settings, codec, &config.limits).await;
            connection = Some(Connection {
                adapter: adapter.map_err(|error| error.context("channels"))?,
                prefix: settings.prefix.as_ref().unwrap_or(&config.namespace).clone(),
                settings: settings.clone(),
                codec,
            });
        }
        let consumers = Mutex::new(Some(HashMap::new()));
        Ok(Self { connection, consumers, is_open: watch::Sender::new(false) })
    }

    /// Lets the consumers take messages. This waits until all of the node's services have started,
    /// or a message could use up its tries on calls to one that has not.
    pub(crate) fn start(&self, service: &str, Subscriptions(all): Subscriptions) {
        if let Some(consumers) = &mut *self.consumers.lock() {
            let spawn =
                |(reader, policy)| Consumer::spawn(reader, policy, self.is_open.subscribe());
            consumers.insert(service.to_owned(), all.into_iter().map(spawn).collect());
        }
    }

    /// Lets consumers take messages. Before all the node's services have started, a waiting message
    /// could use up its tries on a call to one of them.
    pub(crate) fn open(&self) {
        self.is_open.send_replace(true);
    }

    /// Stops the consumers of one service, or of all for good, and waits for their handlers.
    pub(crate) async fn stop(&self, service: Option<&str>) {
        let stopping = match service {
            Some(service) => self.consumers.lock().as_mut().and_then(|all| all.remove(service)),
            None => self.consumers.lock().take().map(|all| all.into_values().flatten().collect()),
        };
        join_all(stopping.into_iter().flatten().map(Consumer::stop)).await;
    }

    /// Whether the calling code is a channel's handler in this service.
    pub(crate) fn is_current(&self, service: &str) -> bool {
        let all = self.consumers.lock();
        let consumers = all.as_ref().and_then(|all| all.get(service));
        consumers.into_iter().flatten().any(|consumer| consumer.queue.is_current())
    }

    /// Cancels every consumer at once.
    pub(crate) fn abandon(&self) {
        let _consumers = self.consumers.lock().take();
    }

    pub(crate) async fn close(&self) {
        if let Some(connection) = &self.connection {
            connection.adapter.close().await;
        }
    }

    /// Whether the link to the channels' broker is up, or there is none.
    pub(crate) fn is_connected(&self) -> bool {
        self.connection.as_ref().is_none_or(|connection| connection.adapter.is_connected())
    }

    fn connected(&self) -> Result<&Connection> {
        let why = "this node has no channels; set the option channels=<broker URL>";
        self.connection.as_ref().ok_or_else(|| Error::invalid(why))
    }
}

impl Connection {
    /// Puts the prefix before a name. Every adapter takes the names that NATS does, so that a
    /// program can move between them.
    fn full_name(&self, name: &str) -> Result<String> {
        let full = self.prefixed(name);
        Subject::new(full.as_str()).map_err(|error| error.context("bad channel name"))?;
        Ok(full)
    }

    fn prefixed(&self, name: &str) -> String {
        if self.prefix.is_empty() { name.to_owned() } else { format!("{}.{name}", self.prefix) }
    }

    fn policy(&self, core: &Arc<Core>, service: &str, channel: &Channel) -> Result<Policy> {
        let settings = &self.settings;
        let name = self.full_name(&channel.name)?;
        let group = channel.group.as_deref().unwrap_or(service);
        let max_in_flight = channel.max_in_flight.unwrap_or(settings.max_in_flight);
        if group.is_empty() || max_in_flight == 0 {
            return Err(Error::invalid("it needs a group's name, and max_in_flight of at least 1"));
        }
        let dead_letters = channel.dead_letters.as_ref().or(settings.dead_letters.as_ref());
        let dead_letters = dead_letters.map(|queue| self.full_name(queue)).transpose()?;
        // Validates a name and adds the prefix. Every adapter accepts the same names as NATS, so
        // that a program can switch brokers.
        let dead_letters = dead_letters.filter(|queue| *queue != name);
        let (registry, start) = (Arc::downgrade(core), self.prefixed(""));
        let is_in_cluster = move |consumer: &str| {
            let (Some(core), Some(rest)) = (registry.upgrade(), consumer.strip_prefix(&start))
            else {
                return false;
            };
            // A node's id may hold dots, so each dot is tried as its end.
            rest.match_indices('.')
                .any(|(end, _)| core.registry.read().online(&rest[..end]).is_some())
        };
        let subscription = Subscription {
            consumer: self.prefixed(&format!("{}.{service}.{name}", core.id)),
            channel: name,
            group: group.to_owned(),
            max_in_flight,
            dead_letters: dead_letters
                .map(|queue| DeadLetters { queue, exchange: self.prefixed("DEAD_LETTER") }),
            redeliver_after: settings.redeliver_after,
            is_in_cluster: Box::new(is_in_cluster),
        };
        Ok(Policy {
            subscription: Arc::new(subscription),
            handle: handle(core, service.into(), channel, self.codec),
            queue: core.lifecycle.scheduler().ordered_queue(max_in_flight.into()),
            max_tries: channel.max_retries.unwrap_or(settings.max_retries),
            retry_delay: settings.retry_delay,
            shutdown_grace: core.config.limits.shutdown_grace,
            monitor: core.monitor.clone(),
        })
    }
}

/// Gives a channel's handler its context and payload, in a span and with its panic caught.
fn handle(core: &Arc<Core>, service: Text, channel: &Channel, codec: Codec) -> Handle {
    let (core, name, handler) = (core.clone(), Text::from(&*channel.name), channel.handler.clone());
    Box::new(move |message: Result<Message>, earlier_tries| {
        let (core, name, handler) = (core.clone(), name.clone(), handler.clone());
        let service = Some(service.clone());
        let run = async move {
            let read = message.and_then(|message| {
                Ok((codec.decode_value(&message.payload)?, message.context(earlier_tries, &codec)?))
            });
            let (payload, ContextFields { info, meta, headers }) =
                read.inspect_err(|error| core.monitor.bad_message(&name, error))?;
            let info = CallInfo { id: new_id().1, name, sender: core.id.clone(), service, ..info };
            let ctx = Context::new(&core, info, meta, headers);
            let work = async { handler(ctx.clone(), payload.into()).await };
            core.monitor.handle(ctx.name(), ctx.request_id(), work).await
        };
        run.boxed()
    })
}
