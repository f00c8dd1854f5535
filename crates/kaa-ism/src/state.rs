//! What the handles, tasks and handlers of one replica share, and how it starts and stops.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use mesh_core::{
    Error, Limits, Result, Stats,
    kit::{Consumer, Lifecycle, Monitor, Phase, Receive},
    transport::pubsub::{Message, PubSub, Subject},
};

use crate::{
    Layout,
    client::Calls,
    service::Endpoints,
    wire::{
        Schema,
        datum::{Datum, Head},
        stamp::Stamp,
        subject::{Address, Scope},
    },
};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) instance: String,
    pub(crate) id: String,
    pub(crate) timeout: Duration,
    pub(crate) clock_skew: Duration,
    pub(crate) layout: Layout,
    pub(crate) layouts: Vec<(&'static Schema, Layout)>,
    pub(crate) limits: Limits,
}

pub(crate) struct ReplicaState {
    pub(crate) settings: Settings,
    pub(crate) broker: Arc<dyn PubSub>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) calls: Calls,
    pub(crate) endpoints: Endpoints,
    /// Reads the replica's own subjects. It never waits for a handler, since replies come there.
    reader: OnceLock<Consumer>,
}

/// Takes what arrives on the replica's own subjects.
struct OwnSubjects(Arc<ReplicaState>);

impl ReplicaState {
    pub(crate) async fn start(broker: Arc<dyn PubSub>, settings: Settings) -> Result<Arc<Self>> {
        let own = format!("{}{}.>", Scope::Replica.prefix(), settings.id);
        let inbox = broker.subscribe(&own, None).await?;
        let monitor = Arc::new(Monitor::new("kaa"));
        let state = Arc::new(Self {
            broker,
            lifecycle: Lifecycle::new(&settings.limits, monitor.clone()),
            monitor,
            calls: Calls::new(&settings.id, settings.limits.pending_calls),
            endpoints: Endpoints::default(),
            reader: OnceLock::new(),
            settings,
        });
        state.reader.get_or_init(|| {
            state.lifecycle.consume_until_closed(vec![inbox], OwnSubjects(state.clone()))
        });
        Ok(state)
    }

    pub(crate) fn layout(&self, schema: &Schema) -> Layout {
        let own = self.settings.layouts.iter().find(|(other, _)| *other == schema);
        own.map_or(self.settings.layout, |(_, layout)| *layout)
    }

    pub(crate) fn datum<'a>(&self, schema: &'static Schema, payload: &'a [u8]) -> Datum<'a> {
        Datum::new(schema, payload, self.layout(schema))
    }

    /// Returns the common fields for a message that is made now.
    pub(crate) fn stamp<'a>(&'a self, correlation_id: &'a str) -> Stamp<'a> {
        Stamp {
            correlation_id,
            timestamp: unix_millis(),
            replica: &self.settings.id,
            instance: &self.settings.instance,
            ..Stamp::default()
        }
    }

    /// Returns a message's time left, if it is limited. An expired message is counted and is an
    /// error.
    pub(crate) fn time_left(&self, message: &Message, head: &Head<'_>) -> Result<Option<Duration>> {
        head.time_left(unix_millis, self.settings.clock_skew)
            .inspect_err(|error| self.monitor.refused(&message.subject, error))
    }

    /// Publishes, without allocating a future if the connection has room.
    pub(crate) async fn publish(
        &self,
        to: &Subject,
        reply: Option<&Subject>,
        payload: &Bytes,
    ) -> Result<()> {
        // A sender in a loop would otherwise starve the task that writes. It yields first, so that
        // a future which is dropped there has sent nothing.
        tokio::task::coop::consume_budget().await;
        if !self.broker.try_publish(to, reply, payload) {
            return self.broker.publish(to, reply, payload.clone()).await;
        }
        Ok(())
    }

    /// Counts a payload that does not decode.
    pub(crate) fn undecodable(&self, message: &Message, correlation_id: &str, error: &Error) {
        let why = format_args!("{error} (correlation id {correlation_id})");
        self.monitor.bad_message(&message.subject, why);
    }

    /// Returns once the broker has all that was sent, and its notices about that have been read.
    pub(crate) async fn flush_and_catch_up(&self) -> Result<()> {
        self.broker.flush().await?;
        self.reader.wait().catch_up().await;
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        self.lifecycle.scheduler().stats(self.calls.len(), self.broker.dropped())
    }

    /// Runs the steps of a shutdown. Pass it to [`Lifecycle::shutdown`], which runs it to the end
    /// even if the caller's future is dropped.
    pub(crate) async fn stop(self: Arc<Self>) {
        let (lifecycle, grace) = (&self.lifecycle, self.lifecycle.new_grace_deadline());
        lifecycle.stop_intake(grace).await;
        lifecycle.best_effort("take what was on its way", self.flush_and_catch_up()).await;
        lifecycle.enter(Phase::Draining);
        lifecycle.scheduler().drain(grace).await;
        self.calls.close();
        // The broker confirms an UNSUB, but notices a closed socket only some time later. Until
        // then it would route messages here, and their senders would not get the "no responders"
        // notice that unpins a session.
        let unsubscribe = async {
            self.reader.wait().stop().await;
            Ok(())
        };
        lifecycle.best_effort("unsubscribe", unsubscribe).await;
        self.broker.close().await;
        self.endpoints.clear();
    }
}

impl Receive<Message> for OwnSubjects {
    /// Hands a message to the call that awaits it, or else to a handler.
    async fn receive(&mut self, message: Message) {
        let (state, subject) = (&self.0, message.subject.clone());
        let address = match Address::parse(subject.as_str()) {
            Ok(address) => address,
            Err(error) => return state.monitor.bad_message(&subject, error),
        };
        let reply_to = state.calls.known_subject(&address.path);
        if message.no_responders {
            return reply_to.iter().for_each(|to| state.calls.on_no_responders(to, address.serial));
        }
        let unclaimed = match &reply_to {
            Some(reply_to) => state.take_reply(reply_to, address.serial, message),
            None => Some(message),
        };
        let Some(message) = unclaimed else { return };
        match state.endpoints.find_direct(&address.path) {
            Some(endpoint) => endpoint.deliver(state, message).await,
            None if reply_to.is_some() => state.monitor.late_reply(),
            None => state.monitor.refused(&subject, "this replica has no handler for it"),
        }
    }
}

impl std::fmt::Debug for ReplicaState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {}", self.settings.id, self.settings.instance)
    }
}

fn unix_millis() -> i64 {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(crate) fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}
