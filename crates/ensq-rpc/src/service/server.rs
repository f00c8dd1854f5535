//! Taking requests from topics, and the life of each from its envelope to its FIN.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Result, Stats,
    kit::{Backoff, Lifecycle, Monitor, Phase, Receive, WorkQueue},
    transport::{
        check_payload,
        nsq::{Address, AllowList, Message, Name, Nsq, Subscription},
    },
};
use tokio::sync::Mutex;
use uuid::Uuid;

use super::{Context, Dispatch, Handler, Settings};
use crate::wire::{self, Body, Response};

/// How long publishing a response is retried while its nsqd is down, before the request is
/// requeued.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEUE_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Server {
    shared: Arc<Shared>,
    pub(super) lifecycle: Lifecycle,
    /// Locked while a topic is being subscribed to.
    topics: Mutex<HashSet<Name>>,
}

#[derive(Debug)]
struct Shared {
    nsq: Arc<dyn Nsq>,
    monitor: Arc<Monitor>,
    settings: Settings,
    channel: Name,
    allowed: AllowList,
}

/// One topic and its handler.
struct Route {
    shared: Arc<Shared>,
    topic: Name,
    handler: Handler,
    queue: WorkQueue,
}

/// Takes the requests of one topic.
struct Requests(Arc<Route>);

impl Server {
    pub(crate) async fn connect(
        broker: Broker,
        settings: Settings,
        monitor: Arc<Monitor>,
    ) -> Result<Self> {
        let channel = Name::new(&settings.channel)?;
        let allowed = (settings.allowed.join(",").parse::<AllowList>())
            .map_err(|error| error.context("allow_reply_to"))?;
        Ok(Self {
            lifecycle: Lifecycle::new(&settings.limits, monitor.clone()),
            shared: Arc::new(Shared {
                nsq: mesh_brokers::nsq(broker, &settings.limits).await?,
                monitor,
                settings,
                channel,
                allowed,
            }),
            topics: Mutex::default(),
        })
    }

    pub(crate) fn nsq(&self) -> &Arc<dyn Nsq> {
        &self.shared.nsq
    }

    pub(crate) async fn serve(&self, topic: &str, handler: Handler) -> Result<()> {
        let (topic, shared) = (Name::new(topic)?, self.shared.clone());
        let mut topics = self.topics.lock().await;
        self.lifecycle.ensure_not_reached(Phase::Stopping)?;
        if topics.contains(&topic) {
            return Err(Error::invalid(format_args!("{topic:?} is already served")));
        }
        // Requests that cannot run yet are better left for another instance.
        let limits = &shared.settings.limits;
        let prefetch = limits.running_handlers.min(limits.prefetch.into()) as u16;
        let mut subscription = Subscription::new(topic, shared.channel, prefetch);
        subscription.max_attempts = shared.settings.max_attempts;
        let inbox = shared.nsq.subscribe(subscription).await?;
        let route =
            Route { shared, topic, handler, queue: self.lifecycle.scheduler().request_limiter() };
        self.lifecycle.consume_until_stopping(vec![inbox], Requests(route.into()))?;
        topics.insert(topic);
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        self.lifecycle.scheduler().stats(0, self.shared.nsq.dropped())
    }

    /// Answers what was on its way or running, within the grace. It then runs `before_closing`, and
    /// closes the connections.
    pub(crate) async fn shutdown(&self, before_closing: impl Future<Output = ()> + Send + 'static) {
        let (lifecycle, nsq) = (self.lifecycle.clone(), self.shared.nsq.clone());
        let steps = async move {
            lifecycle.drain().await;
            before_closing.await;
            nsq.close().await;
        };
        self.lifecycle.shutdown(steps).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.lifecycle.abort_unless_stopping();
    }
}

impl Receive<Message> for Requests {
    async fn receive(&mut self, message: Message) {
        // Once the endpoint has stopped, the request goes back to nsqd.
        if let Ok(permit) = self.0.queue.reserve(message.body.len()).await {
            let route = self.0.clone();
            permit.submit(|| route.process(message));
        }
    }
}

impl Route {
    async fn process(self: Arc<Self>, message: Message) {
        let Err(error) = self.handle_request(message.body, message.attempts).await else {
            return message.receipt.finish();
        };
        let (monitor, topic) = (&self.shared.monitor, &self.topic);
        match error.kind() {
            ErrorKind::Malformed => monitor.bad_message(topic, error),
            kind if is_transient(kind) => {
                monitor.warning(topic, "handing a request back", error);
                return message.receipt.requeue(REQUEUE_DELAY);
            }
            _ => monitor.refused(topic, error),
        }
        message.receipt.finish();
    }

    async fn handle_request(&self, envelope: Bytes, attempts: u16) -> Result<()> {
        let request = wire::Request::decode(envelope)?;
        let (nsqd, reply_topic) = self.reply_address(&request).await?;
        let (id, encodings) = (request.id, &self.shared.settings.encodings);
        let response = match encodings.iter().find(|e| e.code() == request.encoding) {
            None => Response::reencode(id),
            Some(&encoding) => {
                let body = Body::new(encoding, request.body);
                let context = Context { id, attempts, encoding };
                match self.run_handler(context, body).await {
                    Some(response) => response,
                    None => return Ok(()),
                }
            }
        };
        let published = self.publish(&nsqd, &reply_topic, response.encode()).await;
        published.map_err(|error| error.context("cannot publish the response"))
    }

    async fn reply_address(&self, request: &wire::Request) -> Result<(Address, Name)> {
        let unusable = |why: &dyn std::fmt::Display| {
            Error::malformed(format_args!("unusable reply address: {why}"))
        };
        let topic = Name::new(&request.topic).map_err(|error| unusable(&error))?;
        let host = (str::from_utf8(&request.host).ok())
            .filter(|host| !host.is_empty() && !host.contains(|c| c <= ' '))
            .ok_or_else(|| unusable(&format_args!("{:?} is no host", request.host)))?;
        let port = (u16::try_from(request.port).ok().filter(|port| *port != 0))
            .ok_or_else(|| unusable(&format_args!("{} is no port", request.port)))?;
        match self.shared.nsq.admit(host, port, &self.shared.allowed).await {
            Ok(nsqd) => Ok((nsqd, topic)),
            Err(error) if error.kind() == ErrorKind::Denied => Err(Error::new(
                ErrorKind::Denied,
                format_args!("{error}; to respond there, add it to allow_reply_to"),
            )),
            Err(error) => Err(error),
        }
    }

    /// Runs the handler. Returns `None` if there is to be no response, since the protocol has no
    /// error reply.
    async fn run_handler(&self, context: Context, body: Body) -> Option<Response> {
        let (shared, topic) = (&*self.shared, &self.topic);
        let (monitor, limits) = (&shared.monitor, &shared.settings.limits);
        let Context { id, encoding, .. } = context;
        let handling = async {
            let body = match (self.handler.dispatch)(context, body, limits) {
                Dispatch::Running(handler) => handler.await?,
                Dispatch::Reencode => return Ok(Response::reencode(id)),
                Dispatch::Undecodable(error) => {
                    monitor.bad_message(topic, &error);
                    return Err(Error::invalid(error).mark_counted());
                }
            };
            check_payload(Response::OVERHEAD + body.bytes.len(), shared.nsq.max_payload())?;
            Ok(Response::new(id, body))
        };
        let error = match monitor.handle(topic.as_str(), Uuid::from_bytes(id), handling).await {
            Ok(response) => return Some(response),
            Err(error) => error,
        };
        (self.handler.on_error)(&error, encoding).map(|body| Response::new(id, body))
    }

    /// Publishes a response, with retries. A caller discards a repeated response. Only a repeated
    /// REENCODE can fail its call, since the request is then sent again with the same id.
    async fn publish(&self, nsqd: &Address, topic: &Name, response: Bytes) -> Result<()> {
        let mut retries = None;
        loop {
            let error = match self.shared.nsq.publish(nsqd, topic, response.clone()).await {
                Err(error) if is_transient(error.kind()) => error,
                outcome => return outcome,
            };
            let (until, backoff) =
                retries.get_or_insert_with(|| (Deadline::after(REPLY_TIMEOUT), Backoff::default()));
            if until.remaining().is_zero() || error.kind() == ErrorKind::Closed {
                return Err(error);
            }
            tokio::time::sleep(backoff.pause().min(until.remaining())).await;
        }
    }
}

/// Whether another try, later or by another instance, may go better.
fn is_transient(kind: ErrorKind) -> bool {
    use ErrorKind::{Closed, Disconnected, Overloaded, Unavailable, Unreachable};
    matches!(kind, Closed | Disconnected | Overloaded | Unavailable | Unreachable)
}
