//! What the handles, tasks and handlers of one replica share, and how it starts and stops.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use mesh_core::{
    Deadline, Error, Limits, Result, Stats,
    kit::{Monitor, Task, Workers},
    transport::{
        Inbox,
        pubsub::{Message, PubSub},
    },
};
use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, mpsc, oneshot},
    time::timeout_at,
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

pub(crate) struct Member {
    pub(crate) settings: Settings,
    pub(crate) bus: Arc<dyn PubSub>,
    pub(crate) monitor: Monitor,
    pub(crate) workers: Workers,
    pub(crate) calls: Calls,
    pub(crate) endpoints: Endpoints,
    /// Reads the replica's own subjects. It never waits for a handler, since replies come there.
    reader: Mutex<Option<Task>>,
    orders: mpsc::Sender<Order>,
    stopped: OnceCell<()>,
}

/// Makes a reader yield now and then. What its messages gave rise to then leaves, so the broker and
/// the other end work while the rest is read.
#[derive(Default)]
pub(crate) struct Pace(u8);

impl Pace {
    pub(crate) async fn step(&mut self) {
        self.0 = (self.0 + 1) % 32;
        if self.0 == 0 {
            tokio::task::yield_now().await;
        }
    }
}

/// What the reader of the replica's own subjects can be asked to do.
enum Order {
    /// Say when all that has arrived has been read.
    CatchUp(oneshot::Sender<()>),
    /// Unsubscribe, read what was on its way, and end.
    Leave,
}

impl Member {
    pub(crate) async fn start(bus: Arc<dyn PubSub>, settings: Settings) -> Result<Arc<Self>> {
        let own = format!("{}{}.>", Scope::Replica.prefix(), settings.id);
        let inbox = bus.subscribe(&own, None).await?;
        let (orders, ordered) = mpsc::channel(1024);
        let member = Arc::new(Self {
            bus,
            monitor: Monitor::new("kaa"),
            workers: Workers::new(settings.limits.running_handlers),
            calls: Calls::new(&settings.id, settings.limits.pending_calls),
            endpoints: Endpoints::default(),
            reader: Mutex::default(),
            orders,
            stopped: OnceCell::new(),
            settings,
        });
        *member.reader.lock() = Some(Task::spawn(member.clone().read(inbox, ordered)));
        Ok(member)
    }

    pub(crate) fn layout(&self, schema: &Schema) -> Layout {
        let own = self.settings.layouts.iter().find(|(other, _)| *other == schema);
        own.map_or(self.settings.layout, |(_, layout)| *layout)
    }

    pub(crate) fn datum<'a>(&self, schema: &'static Schema, payload: &'a [u8]) -> Datum<'a> {
        Datum::new(schema, payload, self.layout(schema))
    }

    /// The common fields of a message made now.
    pub(crate) fn stamp<'a>(&'a self, correlation_id: &'a str) -> Stamp<'a> {
        Stamp {
            correlation_id,
            timestamp: unix_millis(),
            replica: &self.settings.id,
            instance: &self.settings.instance,
            ..Stamp::default()
        }
    }

    /// A message's time left, if it is limited. An expired message is counted, and is an error.
    pub(crate) fn time_left(&self, message: &Message, head: &Head<'_>) -> Result<Option<Duration>> {
        head.time_left(unix_millis, self.settings.clock_skew)
            .inspect_err(|error| self.monitor.refused(&message.subject, error))
    }

    /// Counts a payload that does not decode.
    pub(crate) fn undecodable(&self, message: &Message, correlation_id: &str, error: &Error) {
        let why = format_args!("{error} (correlation id {correlation_id})");
        self.monitor.bad_message(&message.subject, why);
    }

    /// Returns once the broker has all that was sent, and its notices about that have been read.
    pub(crate) async fn settle(&self) -> Result<()> {
        self.bus.flush().await?;
        let (done, caught_up) = oneshot::channel();
        // A reader that has ended has nothing left to read.
        let _ = self.orders.send(Order::CatchUp(done)).await;
        let _ = caught_up.await;
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        self.monitor.stats(self.calls.len(), self.workers.running(), self.bus.dropped())
    }

    pub(crate) async fn shutdown(&self) {
        let stop = async {
            let grace = Deadline::after(self.settings.limits.shutdown_grace);
            let intake = async {
                self.endpoints.stop().await;
                // With the link down nothing is on its way.
                let _ = self.settle().await;
            };
            let _ = timeout_at(grace.instant(), intake).await;
            self.workers.drain(grace.remaining()).await;
            self.calls.close();
            let _ = timeout_at(grace.instant(), self.leave()).await;
            self.bus.close().await;
            self.cancel();
        };
        self.stopped.get_or_init(|| stop).await;
    }

    /// Ends every task, and with them their references to this.
    pub(crate) fn cancel(&self) {
        self.workers.cancel();
        self.calls.close();
        self.endpoints.clear();
        self.reader.lock().take();
    }

    /// Closing alone would leave a moment in which the broker still routes messages here, and they
    /// would be lost instead of drawing the notice on which a session falls back.
    async fn leave(&self) {
        let reader = self.reader.lock().take();
        if let (Some(reader), Ok(())) = (reader, self.orders.send(Order::Leave).await) {
            reader.join().await;
        }
    }

    async fn read(self: Arc<Self>, mut inbox: Inbox<Message>, mut orders: mpsc::Receiver<Order>) {
        let mut pace = Pace::default();
        loop {
            tokio::select! {
                biased;
                Some(order) = orders.recv() => match order {
                    Order::Leave => inbox.stop().await,
                    Order::CatchUp(done) => {
                        let queued = std::iter::from_fn(|| inbox.try_next());
                        for message in queued.take(self.settings.limits.queued_messages) {
                            self.sort(message).await;
                        }
                        let _ = done.send(());
                    }
                },
                message = inbox.next() => match message {
                    Some(message) => {
                        self.sort(message).await;
                        pace.step().await;
                    }
                    None => return,
                },
            }
        }
    }

    /// Hands a message on a replica subject to the call that awaits it, or else to a handler.
    async fn sort(self: &Arc<Self>, message: Message) {
        let subject = message.subject.clone();
        let address = match Address::parse(subject.as_str()) {
            Ok(address) => address,
            Err(error) => return self.monitor.bad_message(&subject, error),
        };
        let lane = self.calls.known_lane(&address.path);
        if message.no_responders {
            return lane.iter().for_each(|lane| self.calls.notice(lane, address.call));
        }
        let unclaimed = match &lane {
            Some(lane) => self.take_reply(lane, address.call, message),
            None => Some(message),
        };
        let Some(message) = unclaimed else { return };
        match self.endpoints.on_replica(&address.path) {
            Some(endpoint) => self.deliver(&endpoint, message).await,
            None if lane.is_some() => self.monitor.late_reply(),
            None => self.monitor.refused(&subject, "this replica has no handler for it"),
        }
    }
}

impl std::fmt::Debug for Member {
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
