//! A running sensor: its readings, its schedule and its built-in commands.

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use mesh_core::Deadline;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::{
    ATTRIBUTES, Reading,
    logging::{Logging, Published},
    reading::Calibration,
};
use crate::{
    Client, Context, Endpoint, Error, Result,
    service::RequestQueue,
    wire::{Kind, json},
};

/// The time from the start of a schedule to its first reading.
const FIRST_READING_DELAY: Duration = Duration::from_millis(150);

pub(super) type Read = Box<dyn Fn() -> BoxFuture<'static, Result<Value>> + Send + Sync>;
pub(super) type Write = Box<dyn Fn(Value) -> BoxFuture<'static, Result<Value>> + Send + Sync>;

pub(crate) struct Instrument {
    pub(super) name: String,
    pub(super) read: Read,
    pub(super) calibration: Calibration,
    pub(super) logging: watch::Sender<Logging>,
    pub(super) last: Mutex<Option<Published>>,
}

impl Instrument {
    /// Takes readings for ever, each as a job in `queue`. Those that a busy queue has no time for
    /// are skipped, not saved up.
    pub(crate) async fn schedule(self: Arc<Self>, queue: RequestQueue, client: Client) {
        let mut settings = self.logging.subscribe();
        loop {
            let period = settings.borrow_and_update().period();
            // The sender is in `self`, so waiting on the settings cannot fail.
            let Some(period) = period else {
                let _ = settings.changed().await;
                continue;
            };
            let mut next = Instant::now() + FIRST_READING_DELAY;
            loop {
                let replanned = settings.wait_for(|logging| logging.period() != Some(period));
                if timeout_at(next, replanned).await.is_ok() {
                    break;
                }
                queue.log(self.clone(), client.clone()).await;
                // Count from the scheduled time rather than from now, so that readings do not
                // drift.
                let late = next.elapsed().as_nanos() % period.as_nanos();
                next = Deadline::after(period - Duration::from_nanos(late as u64)).instant();
            }
        }
    }

    pub(crate) async fn log_on_schedule(&self, client: &Client) {
        let monitor = &client.connection().monitor;
        let logged = monitor.handle(&self.name, "schedule", self.log_if_due(client));
        // A failure has been counted and logged, and the next reading may go better.
        let _ = logged.await;
    }

    pub(super) fn into_endpoint(self, write: Option<Write>) -> Endpoint {
        let this = Arc::new(self);
        let mut endpoint = Endpoint::new(&this.name);
        endpoint.instrument = Some(this.clone());
        endpoint = endpoint.get("", {
            let this = this.clone();
            move |_| {
                let this = this.clone();
                async move { this.reading().await }
            }
        });
        if let Some(write) = write {
            let this = this.clone();
            endpoint =
                endpoint.set("", move |context, value| this.clone().set(context, write(value)));
        }
        this.add_commands(this.add_attributes(endpoint))
    }

    fn add_attributes(self: &Arc<Self>, mut endpoint: Endpoint) -> Endpoint {
        for attribute in ATTRIBUTES {
            let (reader, writer) = (self.clone(), self.clone());
            endpoint = endpoint
                .get(attribute.name, move |_| {
                    let value = (attribute.get)(&reader.logging.borrow());
                    async move { Ok(json!({ "values": [value] })) }
                })
                .set(attribute.name, move |_, value: Value| {
                    let changed = writer.change(|logging| (attribute.set)(logging, &value));
                    std::future::ready(changed.map_err(|error| error.context(attribute.name)))
                });
        }
        endpoint
    }

    fn add_commands(self: &Arc<Self>, endpoint: Endpoint) -> Endpoint {
        let switch = |stopped: bool| {
            let this = self.clone();
            move |_, ()| {
                std::future::ready(this.change(|logging| {
                    logging.stopped = stopped;
                    if !stopped && logging.period().is_none() {
                        return Err(Error::invalid("set log_interval before start_logging"));
                    }
                    Ok(())
                }))
            }
        };
        let this = self.clone();
        endpoint.cmd("start_logging", switch(false)).cmd("stop_logging", switch(true)).cmd(
            "scheduled_log",
            move |context, ()| {
                let this = this.clone();
                async move { this.log_if_due(context.client()).await }
            },
        )
    }

    /// Changes the settings, unless that would make them invalid.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Logging) -> Result<()>) -> Result<()> {
        let mut outcome = Ok(());
        self.logging.send_modify(|logging| {
            let mut edited = logging.clone();
            outcome = edit(&mut edited).and_then(|()| edited.check(&self.name));
            if outcome.is_ok() {
                *logging = edited;
            }
        });
        outcome
    }

    async fn reading(&self) -> Result<Option<Reading>> {
        match (self.read)().await? {
            Value::Null => Ok(None),
            raw => self.calibration.apply(raw).map(Some),
        }
    }

    async fn set(
        self: Arc<Self>,
        context: Context,
        written: BoxFuture<'static, Result<Value>>,
    ) -> Result<Value> {
        let reply = written.await?;
        if !self.logging.borrow().get_on_set {
            return Ok(reply);
        }
        let reading = self.reading().await?;
        let log_on_set = self.logging.borrow().log_on_set;
        if let Some(reading) = reading.clone().filter(|_| log_on_set) {
            self.publish(context.client(), reading).await?;
        }
        serde_json::to_value(reading).map_err(Error::failed)
    }

    async fn log_if_due(&self, client: &Client) -> Result<()> {
        let is_due = |reading: &Reading| {
            let (logging, last) = (self.logging.borrow(), self.last.lock());
            logging.is_due(last.as_ref(), reading, Instant::now())
        };
        match self.reading().await?.filter(is_due) {
            Some(reading) => self.publish(client, reading).await,
            None => Ok(()),
        }
    }

    async fn publish(&self, client: &Client, reading: Reading) -> Result<()> {
        let key = self.logging.borrow().routing_key(&self.name);
        let alert = client.message(Kind::Alert, &key, json::encode(&reading)?);
        client.connection().send(alert).await?;
        // Record it only after it was sent, so that a change during an outage is published
        // afterwards.
        let at = Instant::now();
        *self.last.lock() = Some(Published { reading, at });
        Ok(())
    }
}

impl fmt::Debug for Instrument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Instrument")
            .field("name", &self.name)
            .field("logging", &*self.logging.borrow())
            .finish_non_exhaustive()
    }
}
