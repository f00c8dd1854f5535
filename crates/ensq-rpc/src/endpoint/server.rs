//! Taking requests from topics, and the life of each from its envelope to its FIN.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Result, Stats,
    kit::{Backoff, Monitor, Task, Workers},
    text::printable,
    transport::{
        Inbox, check_payload,
        nsq::{Address, AllowList, Message, Name, Nsq, Subscription},
    },
};
use tokio::sync::{Mutex, watch};
use uuid::Uuid;

use super::{Context, Handler, Outcome, Settings};
use crate::wire::{self, Body, Response};

/// How long a response is offered to an nsqd that is down, before its request is handed back.
const REPLY_PATIENCE: Duration = Duration::from_secs(3);
const REQUEUE_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Server {
    shared: Arc<Shared>,
    workers: Workers,
    stopping: watch::Sender<bool>,
    intakes: Mutex<HashMap<Name, Task>>,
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
}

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
            workers: Workers::new(settings.limits.running_handlers),
            shared: Arc::new(Shared {
                nsq: mesh_brokers::nsq(broker, &settings.limits).await?,
                monitor,
                settings,
                channel,
                allowed,
            }),
            stopping: watch::Sender::new(false),
            intakes: Mutex::default(),
        })
    }

    pub(crate) fn nsq(&self) -> &Arc<dyn Nsq> {
        &self.shared.nsq
    }

    pub(crate) async fn serve(&self, topic: &str, handler: Handler) -> Result<()> {
        let (topic, shared) = (Name::new(topic)?, self.shared.clone());
        let mut intakes = self.intakes.lock().await;
        if *self.stopping.borrow() {
            return Err(Error::new(ErrorKind::Closed, "this end has shut down"));
        }
        if intakes.contains_key(&topic) {
            return Err(Error::invalid(format_args!("{topic:?} is already served")));
        }
        // Requests that cannot run yet are better left for another instance.
        let limits = &shared.settings.limits;
        let prefetch = limits.running_handlers.min(limits.prefetch.into()) as u16;
        let mut subscription = Subscription::new(topic, shared.channel, prefetch);
        subscription.max_attempts = shared.settings.max_attempts;
        let inbox = shared.nsq.subscribe(subscription).await?;
        let route = Arc::new(Route { shared, topic, handler });
        let intake = route.take_in(inbox, self.workers.clone(), self.stopping.subscribe());
        intakes.insert(topic, Task::spawn(intake));
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        let Shared { monitor, nsq, .. } = &*self.shared;
        monitor.stats(0, self.workers.running(), nsq.dropped())
    }

    /// Stops intake, and answers what was on its way or running, within the grace.
    pub(crate) async fn drain(&self) {
        // Held throughout, so that a second shutdown waits for the first.
        let mut intakes = self.intakes.lock().await;
        self.stopping.send_replace(true);
        if intakes.is_empty() && self.workers.running() == 0 {
            return;
        }
        let grace = Deadline::after(self.shared.settings.limits.shutdown_grace);
        for (_, intake) in intakes.drain() {
            // One that is late is cancelled, and its requests go back to nsqd.
            let _ = tokio::time::timeout_at(grace.instant(), intake.join()).await;
        }
        self.workers.drain(grace.remaining()).await;
    }

    pub(crate) async fn close(&self) {
        self.shared.nsq.close().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Intake ends first, or a cancelled request would come straight back and use up an attempt.
        self.intakes.get_mut().clear();
        self.workers.cancel();
    }
}

impl Route {
    async fn take_in(
        self: Arc<Self>,
        mut inbox: Inbox<Message>,
        workers: Workers,
        mut stopping: watch::Receiver<bool>,
    ) {
        let mut stop = std::pin::pin!(async { drop(stopping.wait_for(|stop| *stop).await) });
        let mut stopped = false;
        loop {
            let message = tokio::select! {
                biased;
                () = &mut stop, if !stopped => {
                    inbox.stop().await;
                    stopped = true;
                    continue;
                }
                message = inbox.next() => message,
            };
            let Some(message) = message else { return };
            let Ok(slot) = workers.reserve().await else {
                return;
            };
            slot.spawn(self.clone().process(message));
        }
    }

    async fn process(self: Arc<Self>, message: Message) {
        let Err(error) = self.answer(message.body, message.attempts).await else {
            return message.receipt.finish();
        };
        let (monitor, topic) = (&self.shared.monitor, &self.topic);
        match error.kind() {
            ErrorKind::Malformed => monitor.bad_message(topic, error),
            kind if is_passing(kind) => {
                tracing::warn!(%topic, "handing a request back: {}", printable(&error.to_string()));
                return message.receipt.requeue(REQUEUE_DELAY);
            }
            _ => monitor.refused(topic, error),
        }
        message.receipt.finish();
    }

    async fn answer(&self, envelope: Bytes, attempts: u16) -> Result<()> {
        let request = wire::Request::decode(envelope)?;
        let (nsqd, reply_topic) = self.reply_address(&request).await?;
        let (id, encodings) = (request.id, &self.shared.settings.encodings);
        let response = match encodings.iter().find(|e| e.code() == request.encoding) {
            None => Response::reencode(id),
            Some(&encoding) => {
                let body = Body::new(encoding, request.body);
                let context = Context { id, attempts, encoding };
                match self.respond(context, body).await {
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

    /// Runs the handler. `None` is silence, which is all that the protocol has for an error.
    async fn respond(&self, context: Context, body: Body) -> Option<Response> {
        let (shared, topic) = (&*self.shared, &self.topic);
        let (monitor, limits) = (&shared.monitor, &shared.settings.limits);
        let Context { id, encoding, .. } = context;
        let mut undecodable = false;
        let handling = async {
            let body = match (self.handler.begin)(context, body, limits) {
                Outcome::Running(handler) => handler.await?,
                Outcome::Reencode => return Ok(Response::reencode(id)),
                Outcome::Undecodable(error) => {
                    undecodable = true;
                    return Err(Error::invalid(error));
                }
            };
            check_payload(Response::OVERHEAD + body.bytes.len(), shared.nsq.max_payload())?;
            Ok(Response::new(id, body))
        };
        let error = match monitor.handle(topic.as_str(), Uuid::from_bytes(id), handling).await {
            Ok(response) => return Some(response),
            Err(error) => error,
        };
        let body = (self.handler.on_error)(&error, encoding);
        if undecodable {
            monitor.bad_message(topic, error);
        } else if body.is_none() {
            tracing::warn!(%topic, "no response is sent: {}", printable(&error.to_string()));
        }
        body.map(|body| Response::new(id, body))
    }

    /// Publishing twice does no harm, since a caller takes one response for each id.
    async fn publish(&self, nsqd: &Address, topic: &Name, response: Bytes) -> Result<()> {
        let mut retries = None;
        loop {
            let error = match self.shared.nsq.publish(nsqd, topic, response.clone()).await {
                Err(error) if is_passing(error.kind()) => error,
                outcome => return outcome,
            };
            let (until, backoff) = retries
                .get_or_insert_with(|| (Deadline::after(REPLY_PATIENCE), Backoff::default()));
            if until.remaining().is_zero() || error.kind() == ErrorKind::Closed {
                return Err(error);
            }
            tokio::time::sleep(backoff.pause().min(until.remaining())).await;
        }
    }
}

/// Whether another try, later or by another instance, may go better.
fn is_passing(kind: ErrorKind) -> bool {
    use ErrorKind::{Closed, Disconnected, Overloaded, Unavailable, Unreachable};
    matches!(kind, Closed | Disconnected | Overloaded | Unavailable | Unreachable)
}
