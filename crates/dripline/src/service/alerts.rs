//! A service's alert handlers.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use mesh_core::kit::{Lifecycle, Phase, Receive, WorkQueue};

use crate::{Client, Result, reader::Received, wire::Message};

pub(super) struct AlertHandler {
    pub(super) patterns: Vec<String>,
    pub(super) handler:
        Box<dyn Fn(Client, Message) -> BoxFuture<'static, Result<()>> + Send + Sync>,
}

/// Takes the alerts of one handler.
struct Alerts {
    handler: Arc<AlertHandler>,
    client: Client,
    queue: WorkQueue,
    lifecycle: Lifecycle,
}

impl AlertHandler {
    pub(super) async fn start(self, client: &Client, lifecycle: &Lifecycle) -> Result<()> {
        let inbox = client.subscribe(&self.patterns).await?.inbox;
        let queue = lifecycle.scheduler().ordered_queue(1);
        let alerts = Alerts {
            handler: self.into(),
            client: client.clone(),
            queue,
            lifecycle: lifecycle.clone(),
        };
        lifecycle.consume_until_stopping(vec![inbox], alerts).map(drop)
    }

    async fn handle(self: Arc<Self>, client: Client, alert: Message, lifecycle: Lifecycle) {
        if lifecycle.has_reached(Phase::Closed) {
            let why = "the service shut down before its turn";
            return client.connection().monitor.dropped(1, &alert.routing_key, why);
        }
        let id = alert.correlation_id.clone();
        let handling = async { (self.handler)(client.clone(), alert).await };
        // A failure has been counted and logged, and nobody else can be told.
        let _ = client.connection().monitor.handle("alerts", id, handling).await;
    }
}

impl Receive<Received> for Alerts {
    /// While it waits for room, further alerts wait at the broker.
    async fn receive(&mut self, received: Received) {
        let Ok(alert) = self.client.connection().check(received) else { return };
        match self.queue.reserve(alert.memory_size()).await {
            Ok(permit) => {
                let (handler, client) = (self.handler.clone(), self.client.clone());
                let lifecycle = self.lifecycle.clone();
                permit.submit(|| handler.handle(client, alert, lifecycle));
            }
            Err(error) => self.client.connection().monitor.dropped(1, &alert.routing_key, error),
        }
    }
}

impl fmt::Debug for AlertHandler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.patterns).finish()
    }
}
