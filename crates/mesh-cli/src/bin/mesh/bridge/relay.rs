//! Carrying events from one end of a route to the other, through a queue of the route's own.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::{StreamExt, stream::BoxStream};
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Error, ErrorKind, Limits,
    kit::{Backoff, Monitor, Scheduler, WorkQueue},
    mesh::{Event, Mesh},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    config::{DEFAULT_TIMEOUT, Events, Route},
    copies::Copies,
    counters::{Counters, Outcome},
    headers::{self, Content},
};

/// How long events are held once the destination's broker is back, so that listeners can reconnect
/// too. The official NATS clients redial every 2 seconds. A Moleculer member pings its listeners
/// instead.
const RESUME_DELAY: Duration = Duration::from_secs(3);

/// How long the broker may take to confirm an event that is sent just before it expires.
const CONFIRM_GRACE: Duration = Duration::from_millis(500);

/// How long a bridge that is stopping still waits for a destination's broker that is down.
const STOP_GRACE: Duration = Duration::from_secs(2);

/// How many events are taken ahead from a broker that would otherwise keep them.
const READ_AHEAD: usize = 256;

/// An event route, with the mesh of its destination.
pub(super) struct Relay {
    route: Arc<Route>,
    events: Events,
    destination: Arc<dyn Mesh>,
    counters: Arc<Counters>,
    scheduler: Scheduler,
    queue: WorkQueue,
    /// Whether a full queue pauses the source's broker instead of dropping events.
    applies_backpressure: bool,
    source_json: bool,
    destination_state: Mutex<DestinationState>,
    /// Set when the bridge begins to stop.
    stop_waiting: OnceLock<Deadline>,
}

#[derive(Clone, Copy)]
enum DestinationState {
    Down,
    /// The broker is up, and its listeners are assumed to be back from this time on.
    Up(Instant),
}

/// Hands each event to every relay, until the source has shut down. It never waits for a
/// destination, so an event's age counts from here.
pub(super) async fn distribute(
    events: BoxStream<'static, Event>,
    relays: Vec<Arc<Relay>>,
    mut copies: Option<Copies>,
) {
    let mut batches = events.ready_chunks(64);
    while let Some(batch) = batches.next().await {
        let arrived = Instant::now();
        for event in batch {
            if let Some(copies) = copies.as_mut().filter(|_| event.broadcast)
                && copies.another_forwards(arrived).await
            {
                continue;
            }
            for relay in &relays {
                relay.accept(event.clone(), arrived).await;
            }
        }
    }
}

impl Relay {
    /// With `is_alone`, no other route reads the same subscription.
    pub(super) fn new(
        route: Arc<Route>,
        events: Events,
        destination: Arc<dyn Mesh>,
        counters: Arc<Counters>,
        is_alone: bool,
    ) -> Arc<Self> {
        let source = &route.from.url;
        let has_queues = source.protocol != Protocol::Dripline
            && source.broker.scheme().is_ok_and(|scheme| scheme.starts_with("amqp"));
        let applies_backpressure = has_queues && is_alone;
        let mut limits = Limits::default();
        // One queue of a scheduler may take two thirds of its bytes.
        limits.queued_bytes = events.queue_bytes.saturating_add(events.queue_bytes / 2);
        if applies_backpressure && route.timeout.is_none() {
            limits.queued_messages = READ_AHEAD;
        }
        let scheduler = Scheduler::new(&limits, Arc::new(Monitor::new("bridge")));
        Arc::new(Self {
            queue: scheduler.ordered_queue(1),
            source_json: source.carries_json(),
            destination_state: Mutex::new(DestinationState::Up(Instant::now())),
            stop_waiting: OnceLock::new(),
            route,
            events,
            destination,
            counters,
            scheduler,
            applies_backpressure,
        })
    }

    pub(super) fn begin_stopping(&self) {
        self.stop_waiting.get_or_init(|| Deadline::after(STOP_GRACE));
    }

    /// Passes on what waits until `deadline`, and drops the rest.
    pub(super) async fn drain(&self, deadline: Deadline) {
        self.scheduler.drain(deadline).await;
    }

    async fn accept(self: &Arc<Self>, mut event: Event, arrived: Instant) {
        let (route, entry) = (&*self.route, self.counters.enter());
        event.name = if self.events.renames {
            route.to.name.clone()
        } else {
            [&*route.to.name, &event.name].concat()
        };
        event.broadcast = self.events.broadcast.unwrap_or(event.broadcast);
        let content = Content::of(&event.payload, self.source_json, false);
        headers::keep_allowed(route, &mut event.headers, content, &route.to);
        // A slice would keep the whole of a larger buffer alive, uncounted.
        event.payload = event.payload.to_vec().into();

        let headers = event.headers.iter().map(|(name, value)| name.len() + value.len());
        let id = event.correlation_id.as_ref().map_or(0, String::len);
        let bytes = event.name.len() + event.payload.len() + id + headers.sum::<usize>();
        let permit = if self.applies_backpressure {
            self.queue.reserve(bytes).await
        } else {
            self.queue.try_reserve(bytes)
        };
        let Ok(permit) = permit else {
            return self.log_drop("the route's queue is full (queue_bytes)");
        };
        let relay = self.clone();
        permit.submit(move || async move { entry.finish(relay.forward(event, arrived).await) });
    }

    /// Forwards an event. If the destination's broker is down, it waits until the event is as old
    /// as the timeout. Without a `timeout` in the file, a mere backlog drops nothing.
    async fn forward(&self, event: Event, arrived: Instant) -> Outcome {
        let timeout = self.route.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let left = || timeout.saturating_sub(arrived.elapsed());
        let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(100));
        let mut why = String::new();
        while !(left().is_zero() && self.route.timeout.is_some()) {
            if let Some(resume) = self.resume_time() {
                // Waiting for the listeners must not make the event expire.
                let latest = Deadline::after(left().saturating_sub(CONFIRM_GRACE)).instant();
                if resume.min(latest) > Instant::now() {
                    sleep_until(resume.min(latest)).await;
                }
                let limit = self.route.timeout.map_or(DEFAULT_TIMEOUT, |_| left() + CONFIRM_GRACE);
                match Deadline::after(limit)
                    .run("the broker", self.destination.emit(event.clone()))
                    .await
                {
                    Ok(()) => return Outcome::Passed,
                    Err(error) if self.is_temporary(&error) => why = format!(": {error}"),
                    Err(error) => {
                        let error = error.context(format_args!("the event {:?}", event.name));
                        self.scheduler.monitor().failed(self.label(), &error);
                        return Outcome::Failed;
                    }
                }
            } else {
                why = ": its broker is down".to_owned();
            }
            if self.stop_waiting.get().is_some_and(|end| end.remaining().is_zero()) {
                self.log_drop(&format!("the bridge stopped before it could be sent{why}"));
                return Outcome::Dropped;
            }
            if left().is_zero() {
                break;
            }
            sleep(backoff.pause().min(left())).await;
        }
        self.log_drop(&format!("an event could not be sent within {timeout:?} (timeout){why}"));
        Outcome::Dropped
    }

    /// From when events may be sent, or `None` while the destination's broker is down.
    fn resume_time(&self) -> Option<Instant> {
        let mut state = self.destination_state.lock();
        let resume = match (self.destination.is_connected(), *state) {
            (false, _) => None,
            (true, DestinationState::Up(resume)) => Some(resume),
            (true, DestinationState::Down) if self.route.to.url.protocol == Protocol::Moleculer => {
                Some(Instant::now())
            }
            (true, DestinationState::Down) => Some(Instant::now() + RESUME_DELAY),
        };
        *state = resume.map_or(DestinationState::Down, DestinationState::Up);
        resume
    }

    /// Whether the event was certainly not sent, for a temporary reason. A postman service that
    /// restarts is waited for only if no event for another service can be stuck behind this one.
    fn is_temporary(&self, error: &Error) -> bool {
        !error.may_have_run()
            && match error.kind() {
                ErrorKind::Disconnected | ErrorKind::Overloaded => true,
                ErrorKind::NotFound | ErrorKind::Unavailable => self.events.renames,
                _ => false,
            }
    }

    fn log_drop(&self, why: &str) {
        self.scheduler.monitor().dropped(1, self.label(), why);
    }

    fn label(&self) -> String {
        format!("route {} to {}", self.route.number, self.route.to.url)
    }
}
