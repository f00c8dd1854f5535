//! A caller's settings, and connecting.

use std::{sync::Arc, time::Duration};

use mesh_core::{
    Broker, Error, Limits, Result,
    kit::{Lifecycle, Monitor},
    transport::nsq::{Address, Name, Nsq, Subscription},
};
use uuid::Uuid;

use super::{Caller, Inner, replies::Replies};
use crate::{Encoding, PROTOCOL};

/// Responses are finished as they are read, so this only has to keep the connection busy.
const PREFETCH: u16 = 2500;

/// Sets up a [`Caller`].
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use ensq_rpc::{Caller, Encoding};
///
/// let caller = Caller::builder("nsq://localhost:4150")
///     .encoding(Encoding::Bert)
///     .advertise("nsq-1.example", 4150)
///     .start()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CallerBuilder {
    broker: Broker,
    pub(crate) settings: Settings,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    name: String,
    pub(crate) encoding: Encoding,
    pub(crate) timeout: Duration,
    pub(super) limits: Limits,
    pub(super) advertise: Option<Address>,
    pub(crate) durable_replies: bool,
}

impl CallerBuilder {
    pub(super) fn new(broker: Broker) -> Self {
        Self {
            broker,
            settings: Settings {
                name: "rpc".to_owned(),
                encoding: Encoding::Json,
                timeout: Duration::from_secs(10),
                limits: Limits::default(),
                advertise: None,
                durable_replies: false,
            },
        }
    }

    /// The encoding of requests. Defaults to JSON.
    pub fn encoding(mut self, encoding: Encoding) -> Self {
        self.settings.encoding = encoding;
        self
    }

    /// How long a call waits. Defaults to 10 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Sets the bounds on messages and on calls that await a response.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// The start of its reply topic's name, `<name>-<random>#ephemeral`, in up to 37 characters.
    /// Defaults to `rpc`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// The address that endpoints know this caller's one nsqd by, if it is not the one that the
    /// caller dials, such as `localhost` or a tunnel.
    pub fn advertise(mut self, host: &str, port: u16) -> Self {
        self.settings.advertise = Some(Address::new(host, port));
        self
    }

    /// Has nsqd keep responses on disk when its memory queue is full, instead of dropping them
    /// (`reply_topic=durable`). Defaults to off.
    ///
    /// An nsqd with `--mem-queue-size=0` needs this. The reply topic, `<name>-<random>.replies`,
    /// then stays there until somebody deletes it.
    pub fn durable_reply_topic(mut self) -> Self {
        self.settings.durable_replies = true;
        self
    }

    /// Connects, and returns once nsqd has the reply topic. Dropping the future closes the
    /// connections.
    pub async fn start(mut self) -> Result<Caller> {
        self.broker.take_common(PROTOCOL, &mut self.settings.limits)?;
        self.settings.durable_replies |= take_durable_replies(&mut self.broker)?;
        self.settings.reply_topic()?;
        let nsq = mesh_brokers::nsq(self.broker, &self.settings.limits).await?;
        (self.settings.attach(nsq, Monitor::new(PROTOCOL).into())).await
    }
}

impl Settings {
    /// Makes up a reply topic, and checks that the whole reply address fits an envelope.
    pub(crate) fn reply_topic(&self) -> Result<Name> {
        if let Some(Address { host, port, .. }) = &self.advertise
            && (*port == 0 || !(1..=255).contains(&host.len()))
        {
            let why = "the advertised address needs a port and a host of 1 to 255 bytes";
            return Err(Error::invalid(why));
        }
        let (high, low) = Uuid::new_v4().as_u64_pair();
        let ending = if self.durable_replies { ".replies" } else { "#ephemeral" };
        Name::new(format!("{}-{:016x}{ending}", self.name, high ^ low))
            .map_err(|error| error.context("the caller's name makes no reply topic"))
    }

    pub(crate) async fn attach(self, nsq: Arc<dyn Nsq>, monitor: Arc<Monitor>) -> Result<Caller> {
        let reply_topic = self.reply_topic()?;
        let channel = if self.durable_replies { "rpc" } else { "rpc#ephemeral" };
        let subscription = Subscription::new(reply_topic, Name::new(channel)?, PREFETCH);
        let mailbox = nsq.subscribe_one(subscription).await?;
        let lifecycle = Lifecycle::new(&self.limits, monitor);
        let replies = Replies::spawn(mailbox, reply_topic, &lifecycle, self.limits.pending_calls);
        Ok(Caller(Arc::new(Inner { nsq, settings: self, reply_topic, replies, lifecycle })))
    }
}

/// Takes the URL option `reply_topic`, and tells whether it asks for a durable one.
pub(crate) fn take_durable_replies(broker: &mut Broker) -> Result<bool> {
    match broker.take_option::<String>("reply_topic")?.as_deref() {
        None | Some("ephemeral") => Ok(false),
        Some("durable") => Ok(true),
        Some(_) => Err(Error::invalid("option reply_topic: it must be ephemeral or durable")),
    }
}
