//! The calling side.

use std::{sync::Arc, time::Duration};

use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result, Stats,
    kit::{Monitor, Pending, Task},
    transport::nsq::{Address, Mailbox, Message, Name, Nsq, Subscription},
};
use parking_lot::RwLock;
use serde::{Serialize, de::DeserializeOwned};
use uuid::Uuid;

use crate::{
    Body, Call, Encoding, PROTOCOL,
    wire::{REENCODE, Request, Response},
};

/// Responses are finished as they are read, so this only has to keep the connection busy.
const PREFETCH: u16 = 2500;

/// Calls endpoints. Cheap to clone; dropping the last clone closes its connections.
///
/// It uses one nsqd at a time, for its requests and their responses both, and moves to the next
/// when that one is lost. Calls that await a response then fail as `Disconnected`.
#[derive(Clone, Debug)]
pub struct Caller(Arc<Inner>);

/// Sets up a [`Caller`].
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
    limits: Limits,
    advertise: Option<Address>,
}

#[derive(Debug)]
struct Inner {
    nsq: Arc<dyn Nsq>,
    settings: Settings,
    reply_topic: Name,
    calls: Arc<Calls>,
    _reader: Task,
}

#[derive(Debug)]
struct Calls {
    pending: Pending<[u8; 16], Response>,
    monitor: Arc<Monitor>,
    /// The nsqd that has the reply topic now.
    nsqd: RwLock<Option<Address>>,
}

impl Caller {
    /// A caller on this broker, such as `nsq://localhost:4150` or `mem://name`.
    pub fn builder(broker: impl Into<Broker>) -> CallerBuilder {
        CallerBuilder {
            broker: broker.into(),
            settings: Settings {
                name: "rpc".to_owned(),
                encoding: Encoding::Json,
                timeout: Duration::from_secs(10),
                limits: Limits::default(),
                advertise: None,
            },
        }
    }

    /// Calls the endpoint that reads `topic`. If that lacks the encoding and says so, the request
    /// is sent once more, as JSON.
    ///
    /// NSQ keeps a request until somebody reads it, so a topic that nobody serves is a `Timeout`,
    /// and the request may still run later.
    ///
    /// ```
    /// # use {ensq_rpc::*, std::time::Duration};
    /// # async fn example(caller: Caller) -> Result<()> {
    /// let answer: Term = caller
    ///     .call("math", &(Term::atom("add"), 5, 3))
    ///     .encoding(Encoding::Bert)
    ///     .timeout(Duration::from_secs(1))
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn call<'a, T, R>(&'a self, topic: &'a str, request: &'a T) -> Call<'a, R>
    where
        T: Serialize + Sync + ?Sized,
        R: DeserializeOwned,
    {
        Call {
            caller: self,
            topic,
            encoding: self.0.settings.encoding,
            timeout: self.0.settings.timeout,
            deadline: None,
            write: Box::new(|encoding| Body::encode(encoding, request)),
            read: |body, limits| body.decode(limits),
        }
    }

    /// Calls with a body that is already encoded, and gives the response undecoded. The body is
    /// [transcoded](Body::transcode) only if another encoding is asked for.
    pub fn call_raw<'a>(&'a self, topic: &'a str, body: Body) -> Call<'a, Body> {
        Call {
            caller: self,
            topic,
            encoding: body.encoding,
            timeout: self.0.settings.timeout,
            deadline: None,
            write: Box::new(move |encoding| body.transcode(encoding, &self.0.settings.limits)),
            read: |body, _| Ok(body),
        }
    }

    /// The topic on which its responses arrive.
    pub fn reply_topic(&self) -> &str {
        self.0.reply_topic.as_str()
    }

    /// Whether an nsqd has its reply topic now. A lost connection is redialled for ever.
    pub fn is_connected(&self) -> bool {
        self.0.calls.nsqd.read().is_some() && self.0.nsq.link().borrow().check().is_ok()
    }

    /// What it is waiting for and has turned away.
    pub fn stats(&self) -> Stats {
        let Calls { pending, monitor, .. } = &*self.0.calls;
        monitor.stats(pending.len(), 0, self.0.nsq.dropped())
    }

    /// Fails the calls that await a response, and closes the connections.
    pub async fn shutdown(&self) {
        self.0.calls.pending.close();
        self.0.nsq.close().await;
    }

    pub(crate) async fn exchange<R>(
        &self,
        (id, topic): (Uuid, &str),
        encoding: Encoding,
        deadline: Deadline,
        write: impl Fn(Encoding) -> Result<Body>,
        read: impl FnOnce(Body, &Limits) -> Result<R>,
    ) -> Result<R> {
        let inner = &*self.0;
        let call = async {
            let name = Name::new(topic)?;
            let body = write(encoding).map_err(Error::invalid)?;
            if deadline.remaining().is_zero() {
                let why = format_args!("no time is left to call {topic:?}");
                return Err(Error::new(ErrorKind::Timeout, why).with_may_have_run(false));
            }
            let mut response = inner.send(&name, id, body).await?;
            if response.encoding == REENCODE && encoding != Encoding::Json {
                let body = write(Encoding::Json).map_err(|error| {
                    let why = format_args!("{topic:?} lacks {encoding} and asks for JSON: {error}");
                    Error::remote(ErrorKind::Unsupported, why)
                })?;
                response = inner.send(&name, id, body).await?;
            }
            let outcome = open(response, encoding, topic);
            let outcome = outcome.and_then(|body| read(body, &inner.settings.limits));
            outcome.inspect_err(|error| {
                if error.kind() == ErrorKind::Malformed && !error.is_remote() {
                    inner.calls.monitor.bad_message(topic, error);
                }
            })
        };
        (inner.calls.monitor.call(topic, id, deadline.run(topic, call))).await
    }
}

impl CallerBuilder {
    /// The encoding of requests; JSON.
    pub fn encoding(mut self, encoding: Encoding) -> Self {
        self.settings.encoding = encoding;
        self
    }

    /// How long a call waits; 10 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Its bounds.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// How its reply topic, `<name>-<random>#ephemeral`, begins; `rpc`. Up to 37 characters.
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

    /// Connects, and returns once nsqd has the reply topic.
    pub async fn start(self) -> Result<Caller> {
        self.settings.reply_topic()?;
        let nsq = mesh_brokers::nsq(self.broker, &self.settings.limits).await?;
        (self.settings.attach(nsq, Monitor::new(PROTOCOL).into())).await
    }
}

impl Settings {
    /// A new reply topic, once the whole reply address is seen to fit an envelope.
    pub(crate) fn reply_topic(&self) -> Result<Name> {
        if let Some(Address { host, port, .. }) = &self.advertise
            && (*port == 0 || !(1..=255).contains(&host.len()))
        {
            let why = "the advertised address needs a port and a host of 1 to 255 bytes";
            return Err(Error::invalid(why));
        }
        let (high, low) = Uuid::new_v4().as_u64_pair();
        Name::new(format!("{}-{:016x}#ephemeral", self.name, high ^ low))
            .map_err(|error| error.context("the caller's name makes no reply topic"))
    }

    pub(crate) async fn attach(self, nsq: Arc<dyn Nsq>, monitor: Arc<Monitor>) -> Result<Caller> {
        let reply_topic = self.reply_topic()?;
        let subscription = Subscription::new(reply_topic, Name::new("rpc#ephemeral")?, PREFETCH);
        let mut mailbox = nsq.subscribe_one(subscription).await?;
        let pending = Pending::new(self.limits.pending_calls);
        let nsqd = RwLock::new(mailbox.nsqd.borrow_and_update().clone());
        let calls = Arc::new(Calls { pending, monitor, nsqd });
        Ok(Caller(Arc::new(Inner {
            nsq,
            settings: self,
            reply_topic,
            _reader: Task::spawn(calls.clone().read(mailbox, reply_topic)),
            calls,
        })))
    }
}

impl Inner {
    async fn send(&self, topic: &Name, id: Uuid, body: Body) -> Result<Response> {
        // Registered before the nsqd is chosen, so that no loss of that nsqd goes unnoticed.
        let mut response = self.calls.pending.register(id.into_bytes(), ())?;
        let nsqd = self.calls.nsqd.read().clone().ok_or_else(|| {
            let why = "the connection to nsqd is down and being redialled";
            Error::new(ErrorKind::Disconnected, why)
        })?;
        let Address { host, port, .. } = self.settings.advertise.as_ref().unwrap_or(&nsqd);
        let reply = (host.as_bytes(), (*port).into(), self.reply_topic.as_bytes());
        let request =
            Request::encode_parts(id.as_bytes(), body.encoding.code(), reply, &body.bytes)?;
        tokio::select! {
            biased;
            Err(error) = self.nsq.publish(&nsqd, topic, request) => Err(error),
            response = &mut response => response,
        }
    }
}

impl Calls {
    async fn read(self: Arc<Self>, mut mailbox: Mailbox, topic: Name) {
        let (inbox, nsqd) = (&mut mailbox.inbox, &mut mailbox.nsqd);
        loop {
            let changed = {
                let mut changed = std::pin::pin!(nsqd.changed());
                loop {
                    tokio::select! {
                        Some(message) = inbox.next() => self.accept(message, &topic),
                        changed = &mut changed => break changed,
                    }
                }
            };
            while let Some(message) = inbox.try_next() {
                self.accept(message, &topic);
            }
            // The reply topic went with its consumer, and whatever was in it.
            *self.nsqd.write() = None;
            let why = "lost the connection to nsqd before the response came";
            let lost = Error::new(ErrorKind::Disconnected, why).with_may_have_run(true);
            self.pending.fail_where(|_, ()| Some(lost.clone()));
            if changed.is_err() {
                return;
            }
            *self.nsqd.write() = nsqd.borrow_and_update().clone();
        }
    }

    fn accept(&self, message: Message, topic: &Name) {
        message.receipt.finish();
        match Response::decode(message.body) {
            Ok(response) => {
                if !self.pending.complete(&{ response.id }, Ok(response)) {
                    self.monitor.late_reply();
                }
            }
            Err(error) => self.monitor.bad_message(topic, error),
        }
    }
}

/// The body of the response to a request that was first sent in the encoding `asked`.
fn open(response: Response, asked: Encoding, topic: &str) -> Result<Body> {
    match (response.encoding, Encoding::from_code(response.encoding)) {
        (code, _) if code == asked.code() => Ok(Body::new(asked, response.body)),
        (_, Some(encoding)) => Ok(Body::new(encoding, response.body)),
        (REENCODE, _) => Err(Error::remote(
            ErrorKind::Unsupported,
            format_args!("{topic:?} asks for a request in JSON again"),
        )),
        (code, None) => {
            Err(Error::malformed(format_args!("the response has the unknown encoding {code}")))
        }
    }
}
