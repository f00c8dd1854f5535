//! A service's alert handlers.

use std::fmt;

use futures_util::future::BoxFuture;
use mesh_core::text::printable;

use super::phase::{Phase, Progress};
use crate::{Client, Result, Subscription, wire::Message};

pub(super) struct Consumer {
    pub(super) patterns: Vec<String>,
    pub(super) handler:
        Box<dyn Fn(Client, Message) -> BoxFuture<'static, Result<()>> + Send + Sync>,
}

impl Consumer {
    pub(super) async fn run(self, client: Client, mut alerts: Subscription, progress: Progress) {
        let mut stopping = std::pin::pin!(progress.reached(Phase::Stopping));
        let mut stopped = false;
        loop {
            tokio::select! {
                biased;
                () = &mut stopping, if !stopped => {
                    stopped = true;
                    alerts.stop().await;
                }
                alert = alerts.next() => match alert {
                    Some(alert) => self.handle(&client, alert).await,
                    None => return,
                },
            }
        }
    }

    async fn handle(&self, client: &Client, alert: Message) {
        let (key, id) = (alert.routing_key.clone(), alert.correlation_id.clone());
        let handling = async { (self.handler)(client.clone(), alert).await };
        if let Err(error) = client.bus().monitor.handle("alerts", id, handling).await {
            let (key, error) = (printable(&key), error.to_string());
            tracing::warn!(%key, "an alert handler failed: {}", printable(&error));
        }
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.patterns).finish()
    }
}
